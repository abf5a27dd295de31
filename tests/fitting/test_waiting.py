"""What is compiled, and when. Times are in benchmarks/speed/waiting.py."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer.util import potential_energy

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inputs.buckets import bucket
from numpyro_ssdgp.models.padding import padded
from tests.bound import build_model
from tests.compilations import compilations

T, Y, _ = signals.rectangle(0)
pytestmark = pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")


def test_the_counter_counts():
    with compilations() as names:
        jax.jit(lambda x: x + 1)(np.ones(3))
    assert len(names) == 1


@given(st.integers(1, 10**7))
def test_a_bucket_holds_its_size_and_wastes_little(size):
    assert size <= bucket(size) == bucket(bucket(size)) <= max(512, 1.25 * size)


@pytest.mark.parametrize("method", ["svi", pytest.param("nuts", marks=pytest.mark.slow)])
def test_length_order_gaps_and_values_compile_nothing(method, float32):
    def use(t, y, ahead):
        fit = ssdgp.fit(t, y, method=method, num_samples=60, progress_bar=False)
        assert fit.draws["y.length_scale.innovations"].shape[2:] == (len(t), 1)
        assert fit.predict(t.max() + np.arange(1, ahead + 1) / 100).mean.shape == (ahead,)

    use(T, Y, 3)
    order = np.random.default_rng(0).permutation(83)
    with compilations() as names:
        use(T[:70], 1e3 * Y[:70], 9)
        use(T[order], np.where(order % 9 == 0, np.nan, Y[order]), 20)
    assert names == []


def test_padding_changes_the_density_only_by_its_own_priors():
    order = np.random.default_rng(0).permutation(30)
    process = ssdgp.Matern(
        1.5, ssdgp.Exp(ssdgp.Matern(0.5, 0.1, 1.0, -2.0)), ssdgp.Known(1 + T[order])
    )
    process += ssdgp.Regression(np.sin(order), 1.0)
    model = build_model(T[order], Y[order], process, 0.1 + T[order], None, 0.1 + T[order] ** 2)
    padding, site = padded(model), "y.0.length_scale.innovations"
    normals = {site: np.random.default_rng(1).normal(size=(128, 1))}
    energy = jax.jit(lambda model, values: potential_energy(model, (), {}, values))
    log_prior, count = padding.surplus(normals)
    assert count == 98
    expected = energy(model, padding.to_series(normals)) - log_prior
    np.testing.assert_allclose(energy(padding.model, normals), expected, 1e-10)


@pytest.mark.slow
def test_the_reported_energy_is_that_of_the_series_itself():
    options = {"num_warmup": 20, "num_samples": 5, "num_chains": 1, "progress_bar": False}
    fit = ssdgp.fit(
        T[:30], Y[:30], ssdgp.Matern(0.5, 0.1, 1.0), noise_scale=0.1, noise_df=4, **options
    )
    model = build_model(T[:30], Y[:30], fit.process, 0.1, None, None, 4)
    energy = potential_energy(model, (), {}, {name: x[0, -1] for name, x in fit.draws.items()})
    np.testing.assert_allclose(fit.statistics["potential_energy"][0, -1], energy, 1e-8)


SECOND_PROCESS = """
import jax, numpy as np, numpyro_ssdgp as ssdgp
jax.config.update("jax_compilation_cache_dir", "cache")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
t = np.arange(40.0)
y = np.sin(t / 5) + np.random.default_rng(0).normal(0, 0.1, 40)
ssdgp.fit(t, y, num_warmup=20, num_samples=20, num_chains=1, progress_bar=False).predict(horizon=3)
print(events.count("cache_misses"), events.count("cache_hits"))
"""


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_persistent_cache(tmp_path):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", SECOND_PROCESS]
    # These seeds give NumPyro's sets of a prior's parameters different orders.
    first, second = (
        subprocess.check_output(
            command, cwd=tmp_path, env=environment | {"PYTHONHASHSEED": seed}
        ).split()
        for seed in "01"
    )
    assert int(first[0]) > 3
    assert int(second[0]) == 0 < int(second[1])


def drift(x, t):
    return -x


SDE = ssdgp.SDE(drift, lambda x, t: jnp.ones((1, 1)))
START, STEPS = dist.MultivariateNormal(np.zeros(1), np.eye(1)), np.arange(12) / 4


def observation(x, t):
    return dist.Normal(x[0], 0.3)


CALLS = {
    "SpectralGP": lambda y: ssdgp.SpectralGP(STEPS, np.array([0.3, 0.6]), 2.0, 1.0, 0.1).log_prob(
        y
    ),
    "spectrogram": lambda y: ssdgp.spectrogram(STEPS, y, np.array([0.3, 0.6])),
    "estimate_drift": lambda y: ssdgp.estimate_drift(STEPS, y),
    "gaussian_filter": lambda y: ssdgp.gaussian_filter(SDE, STEPS, START, observation, y),
    "gaussian_smoother": lambda y: ssdgp.gaussian_smoother(SDE, STEPS, START, observation, y),
    "particle_filter": lambda y: ssdgp.particle_filter(KEY, SDE, STEPS, START, observation, y),
    "particle_smoother": lambda y: ssdgp.particle_smoother(KEY, SDE, STEPS, START, observation, y),
    "marginal_particle_smoother": lambda y: ssdgp.marginal_particle_smoother(
        KEY, DEEP, STEPS, 0.1, y
    ),
}
QUICK = ("SpectralGP", "gaussian_filter", "particle_filter")
KEY, DEEP = jax.random.key(0), ssdgp.Matern(0.5, ssdgp.Exp(ssdgp.Matern(0.5, 1.0, 1.0)), 1.0)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)
def test_a_second_call_compiles_nothing(name):
    first, second = np.random.default_rng(0).normal(size=(2, 12))
    CALLS[name](first)
    with compilations() as names:
        CALLS[name](second)
    assert names == []


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ((dist.Normal, 0.3), (dist.Normal, 0.3 + 1e-9)),
        ((dist.Normal, np.full(2, 0.3)), (dist.Normal, np.array([0.3, 2.0]))),
        ((dist.Normal, 0.3), (dist.Laplace, 0.3)),
    ],
)
def test_a_filter_sees_what_a_function_closes_over_change(before, after):
    def noisy(x, t):
        return family(x[0], scale)

    def density(observation):
        y = np.multiply.outer(np.sin(STEPS), np.ones(np.shape(scale)))
        return ssdgp.gaussian_filter(SDE, STEPS, START, observation, y).log_likelihood

    family, scale = before
    first = density(noisy)
    family, scale = after
    assert first != density(noisy) == density(lambda x, t: noisy(x, t))


def test_off_a_terminal_progress_is_a_few_lines(capsys):
    with Progress("NUTS", True, 5000) as progress:
        for _ in range(5000):
            progress.update(1)
    first, *others = capsys.readouterr().err.splitlines()
    assert first == "NUTS: compiling"
    assert len(others) <= 2
    assert others[-1].startswith("NUTS: 5000 of 5000 steps")
