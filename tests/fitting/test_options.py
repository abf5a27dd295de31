import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.inference import diagnostics
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.svi.method import Variational
from tests.bound import build_model


def deep_process():
    return ssdgp.Matern(1.5, ssdgp.Exp(ssdgp.Matern(0.5, dist.LogNormal(), 1.0)), 1.0)


def test_an_option_of_another_method_is_not_ignored_silently():
    exact = {"process": ssdgp.Matern(0.5, 1.0, 1.0), "noise_scale": 0.1}
    with pytest.warns(UserWarning, match=r"'svi'` ignores \['num_chains'\]"):
        ssdgp.fit([0, 1], [0.2, 0.3], **exact, method="svi", num_chains=2)


def test_a_guide_gives_fewer_draws_of_a_long_path_unless_told_otherwise():
    counts = [Variational().num_draws(size) for size in (10, 10**5, 10**6, 10**8)]
    assert counts == [1000, 1000, 100, 50]
    assert Variational(num_samples=700).num_draws(10**6) == 700


def test_one_stuck_point_of_a_path_is_found_in_any_chunk(monkeypatch):
    monkeypatch.setattr(diagnostics, "_CHUNK_VALUES", 1000)
    path = np.random.default_rng(0).normal(size=(2, 500, 9, 1))
    calm = np.zeros((2, 500), bool)
    assert diagnostics._worst_r_hat(path) < 1.01
    path[0, :, -1] += 3
    with pytest.warns(ssdgp.ConvergenceWarning, match="R-hat of `path`"):
        diagnostics.warn_about_sampling({"path": path}, {"diverging": calm})


def test_the_traced_program_does_not_grow_with_the_series():
    def operations(size):
        t = np.arange(size)
        potential = Potential.of(build_model(t, np.sin(t), deep_process(), 0.1, None))
        lowered = jax.jit(Potential.evaluate).lower(potential, potential.layout.origin())
        return lowered.as_text().count("stablehlo.")

    assert 100 < operations(50) == operations(50_000)
