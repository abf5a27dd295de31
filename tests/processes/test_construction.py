import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Known, Matern
from tests.kinds import Spring

PARENT = Matern(0.5, 1.0, 1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Matern(1, 1.0, 1.0), "`nu`.*half-integer"),
        (lambda: Matern(-0.5, 1.0, 1.0), "`nu`.*half-integer"),
        (lambda: Matern(40.5, 1.0, 1.0), "`nu`.*limit"),
        (lambda: Matern(1.5, -1.0, 1.0), "`length_scale` must be positive"),
        (lambda: Matern(1.5, 1.0, np.nan), "`magnitude`.*finite"),
        (lambda: Matern(1.5, Known([1.0, 0.0]), 1.0), "`length_scale` must be positive"),
        (lambda: Matern(1.5, PARENT, 1.0), "`length_scale`.*Exp"),
        (lambda: Matern(1.5, dist.Normal(), 1.0), "`length_scale`.*LogNormal"),
        (lambda: Matern(1.5, dist.LogNormal().expand([3]).to_event(1), 1.0), "scalar"),
        (lambda: Matern(1.5, jnp.exp, 1.0), "`length_scale`.*Known"),
        (lambda: Matern(1.5, "long", 1.0), "`length_scale` must be a real number"),
        (lambda: PARENT + PARENT, "second process"),
        (lambda: PARENT + 1.0, "`mean`"),
        (lambda: ssdgp.Oscillator(-1.0, 1.0, 1.0), "`frequency`"),
        (lambda: Exp(2.0), "must be a process"),
        (lambda: ssdgp.Link(2.0, PARENT), "callable"),
        (lambda: Spring(1.0, -1.0, 1.0), "`damping` must be positive"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_kind_with_mismatched_matrices_is_refused():
    class Broken(Spring):
        def drift_matrix(self):
            return jnp.eye(3)

    with pytest.raises(ValueError, match=r"Broken.*drift_matrix"):
        ssdgp.SSDGP(Broken(1.0, 1.0, 1.0), [0.0, 1.0])


def test_processes_are_immutable_pytrees():
    process = Matern(1.5, Exp(Matern(0.5, 2.0, 3.0, mean=4.0)), 5.0, warped=True)
    doubled = jax.tree.map(lambda leaf: 2 * leaf, process)
    assert (doubled.length_scale.process.mean, doubled.magnitude) == (8.0, 10.0)
    assert (doubled.nu, doubled.warped) == (1.5, True)
    with pytest.raises(dataclasses.FrozenInstanceError):
        process.magnitude = 1.0


def test_walk_is_depth_first_in_argument_order():
    deep = Matern(0.5, Exp(Matern(0.5, 1.0, 1.0)), 1.0)
    process = Matern(1.5, Exp(deep), Exp(Matern(0.5, 1.0, 1.0))) + ssdgp.Oscillator(1.0, 1.0, 1.0)
    assert [name for name, _ in process.walk("y")] == [
        "y.0",
        "y.0.length_scale",
        "y.0.length_scale.length_scale",
        "y.0.magnitude",
        "y.1",
    ]


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        (Exp, np.exp),
        (ssdgp.Softplus, lambda u: np.log1p(np.exp(u))),
        (ssdgp.Arctan, lambda u: np.arctan(u) + np.pi / 2),
    ],
)
def test_links_are_the_thesis_s(link, expected):
    values = np.linspace(-20, 20, 9)
    np.testing.assert_allclose(link(PARENT).function(values), expected(values), rtol=1e-12)
