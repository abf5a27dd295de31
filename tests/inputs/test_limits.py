"""Problems past the limits of `docs/inputs.md` are refused, naming a cheaper way."""

import functools
import operator
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Euler, Exp, Matern
from numpyro_ssdgp.inputs import limits
from tests.entries import KEY
from tests.sde.oracles import BENES

T, LONG = np.arange(6.0), np.arange(300_000.0)


def chain(depth):
    return Matern(0.5, Exp(chain(depth - 1)) if depth > 1 else 1.0, 1.0)


def total(count, nu=0.5):
    return functools.reduce(operator.add, (Matern(nu, 1.0, 1.0) for _ in range(count)))


class Wide(ssdgp.Element):
    def drift_matrix(self):
        return -jnp.eye(65)

    def dispersion_matrix(self):
        return jnp.eye(65)


def problem(t=T, size=1, observed=1):
    return BENES, t, np.zeros(size), lambda x, t: dist.Normal(x[0]).expand([observed]), t


REFUSALS = [
    ("TREE_DEPTH", lambda: chain(21), "priors"),
    ("TREE_ELEMENTS", lambda: total(129), "SpectralGP"),
    ("STATE_SIZE", lambda: ssdgp.MarginalGP(total(24, 10.5), T, 1.0), "SpectralGP"),
    ("STATE_SIZE", lambda: ssdgp.latent("f", total(24, 10.5), T), "SpectralGP"),
    ("STATE_SIZE", lambda: ssdgp.gaussian_filter(*problem(size=257)), "batch"),
    ("STATE_SIZE", lambda: ssdgp.gaussian_filter(*problem(observed=257)), "covariates"),
    ("LYAPUNOV_SIZE", lambda: Wide().initial_covariance(), "initial_covariance"),
    ("TME_ORDER", lambda: ssdgp.TME(6), "substeps"),
    ("TME_DERIVATIVES", lambda: ssdgp.TME(5).moments(BENES, np.ones(40), 0.0, 1.0), "substeps"),
    ("SUBSTEPS", lambda: Euler(substeps=10**7), "TME"),
    ("GAUSS_HERMITE_ORDER", lambda: ssdgp.GaussHermite(101), "lower"),
    ("GAUSS_HERMITE_POINTS", lambda: ssdgp.GaussHermite().nodes(11), "Cubature"),
    ("STORED_NUMBERS", lambda: ssdgp.simulate(KEY, BENES, T, 0.0, Euler(), (10**8,)), "calls"),
    (
        "STORED_NUMBERS",
        lambda: ssdgp.particle_filter(KEY, *problem(), num_particles=10**8),
        "gaussian_",
    ),
    (
        "STORED_NUMBERS",
        lambda: ssdgp.marginal_particle_smoother(KEY, chain(2), T, 1.0, T, num_paths=10**8),
        "gaussian_",
    ),
    (
        "BACKWARD_PAIRS",
        lambda: ssdgp.particle_smoother(KEY, *problem(), num_particles=10**6, num_paths=10**6),
        "num_paths",
    ),
    ("DENSE_DGP_TIMES", lambda: ssdgp.DenseDGP(chain(1), LONG), "observe"),
    ("COVARIANCE_TIMES", lambda: ssdgp.conditional_covariance(chain(1), LONG), "MarginalGP"),
    (
        "COVARIANCE_SUBSTEPS",
        lambda: ssdgp.conditional_covariance(chain(1), T, substeps=10**7),
        "Lower",
    ),
    ("FREQUENCIES", lambda: ssdgp.SpectralGP(T, np.arange(1001), 1.0, 1.0, 1.0), "band"),
    ("FREQUENCIES", lambda: ssdgp.spectrogram(T, T, np.arange(1001)), "band"),
    ("SPECTRAL_CELLS", lambda: ssdgp.SpectralGP(LONG, np.arange(1000), 1.0, 1.0, 1.0), "pieces"),
    ("SPECTRAL_CELLS", lambda: ssdgp.spectrogram(LONG, LONG, np.arange(1000)), "pieces"),
    (
        "DRAWN_NUMBERS",
        lambda: ssdgp.fit(T, T, chain(2), noise_scale=0.1, num_samples=10**9),
        "knots",
    ),
]


@pytest.mark.parametrize(("name", "call", "remedy"), REFUSALS, ids=[row[0] for row in REFUSALS])
def test_a_refusal_states_the_limit_and_a_cheaper_way(name, call, remedy):
    with pytest.raises(ValueError, match=rf"limit is {getattr(limits, name):,}\. .*{remedy}"):
        call()


def test_the_largest_trees_are_accepted():
    assert ssdgp.SSDGP(chain(20), T).event_shape == (6, 20)
    assert ssdgp.SSDGP(total(128, 1.5), T).event_shape == (6, 256)


def test_the_manual_lists_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "inputs.md").read_text("utf-8")
    listed = re.findall(r"^\|[^|]+\| ([\d,]+) \|", page.partition("## Limits")[2], re.MULTILINE)
    assert listed == [f"{value:,}" for name, value in vars(limits).items() if name.isupper()]
