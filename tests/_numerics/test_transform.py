"""NumPyro's contract for a transform, applied to each of the package's."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Matern
from numpyro_ssdgp.distributions.tilt import Tilt
from numpyro_ssdgp.processes.realization import PriorChain

T = np.array([0.0, 1.1, 0.4, 2.0])
VALUES = np.array([0.5, 1.0, 2.0])
PROCESS = Matern(0.5, 5.0, 1.0)
SDE = ssdgp.JointSDE(PROCESS)


def tilt(values):
    steps = np.full((4, 1, 1), 0.5)
    prior = PriorChain(steps, steps, np.zeros(4), np.ones(()))
    return Tilt(prior, np.outer(values, T), np.ones(4))


def of(distribution):
    return lambda values: distribution(values).transforms[0]


# Each takes an array whose axis becomes a batch axis.
TRANSFORMS = {
    "SSDGP": of(lambda values: ssdgp.SSDGP(Matern(0.5, values, 1.0), T)),
    "joint SSDGP": of(lambda values: ssdgp.SSDGP(PROCESS, np.outer(values, T), ssdgp.Euler())),
    "DenseDGP": of(lambda values: ssdgp.DenseDGP(Matern(0.5, values, 1.0), T)),
    "SDEPath": of(
        lambda values: ssdgp.SDEPath(SDE, T, dist.Normal(values[:, None]).to_event(1), ssdgp.LCD())
    ),
    "initial state": of(lambda values: SDE.initial(np.outer(values, T + 1))),
    "Tilt": tilt,
}
each_transform = pytest.mark.parametrize("make", TRANSFORMS.values(), ids=TRANSFORMS)


@each_transform
@pytest.mark.parametrize("batch_shape", [(), (2, 1)])
def test_shapes_are_those_of_the_results(make, batch_shape):
    transform = make(VALUES)
    event_shape = (4, 1)[-transform.domain.event_dim :]
    x, shape = np.zeros(batch_shape + event_shape), (*batch_shape[:1], 3, *event_shape)
    for direction in (transform, transform.inv):
        assert direction.forward_shape(x.shape) == shape
        assert jax.eval_shape(direction.__call__, x).shape == shape
    base = dist.Normal(x).to_event(len(event_shape))
    assert dist.TransformedDistribution(base, transform).shape() == shape


@each_transform
def test_equality_goes_by_value(make):
    transform = make(VALUES)
    assert transform == jax.tree.map(lambda leaf: leaf, transform)
    assert transform.eq(pickle.loads(pickle.dumps(transform)))
    for other in (make(2 * VALUES), make(VALUES[:2]), transform.inv, None):
        assert transform != other
        assert not transform.eq(other)
    traced = jax.jit(lambda one, other: one.eq(other))
    assert traced(transform, make(VALUES.copy()))
    assert not traced(transform, make(2 * VALUES))
