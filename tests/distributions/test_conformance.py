"""NumPyro's contract for a distribution, applied to each of the package's."""

import pickle

import jax
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

from numpyro_ssdgp import SSDGP, Exp, MarginalGP, Matern

T = np.array([0.0, 1.1, 0.4, 2.0])
KEY = jax.random.key(0)
SCALES = np.array([0.5, 1.0, 2.0])
# Each takes one parameter, whose axes become batch axes, and has this event shape.
FAMILIES = {
    "MarginalGP": (lambda scale: MarginalGP(Matern(1.5, scale, 1.0, 0.5), T, 0.3), (4,)),
    "SSDGP": (lambda scale: SSDGP(Matern(1.5, scale, 1.0, 0.5), T), (4, 2)),
    "deep SSDGP": (lambda scale: SSDGP(Matern(0.5, Exp(Matern(0.5, scale, 0.5)), 1.0), T), (4, 2)),
}


@pytest.fixture(params=FAMILIES, scope="module")
def family(request):
    return FAMILIES[request.param]


@pytest.fixture(scope="module")
def make(family):
    return family[0]


@pytest.fixture(scope="module")
def values(make):
    return make(SCALES).sample(KEY)


def test_shapes(family, values):
    make, event_shape = family
    batched = make(SCALES)
    assert (make(1.0).batch_shape, make(1.0).event_shape) == ((), event_shape)
    assert (batched.batch_shape, values.shape) == ((3,), (3, *event_shape))
    samples = jax.eval_shape(lambda: batched.sample(KEY, (5, 2)))
    assert samples.shape == (5, 2, 3, *event_shape)
    assert jax.eval_shape(batched.log_prob, samples).shape == (5, 2, 3)


def test_a_batch_is_its_members(make, values):
    expected = [make(scale).log_prob(value) for scale, value in zip(SCALES, values, strict=True)]
    np.testing.assert_allclose(make(SCALES).log_prob(values), expected)
    np.testing.assert_allclose(make(SCALES).log_prob(values[0])[0], expected[0])
    mapped = jax.jit(jax.vmap(lambda scale, value: make(scale).log_prob(value)))(SCALES, values)
    np.testing.assert_allclose(mapped, expected)


def test_support(make, values):
    support = make(SCALES).support
    assert support(values).tolist() == [True] * 3
    assert not support(values + np.inf).any()
    np.testing.assert_allclose(biject_to(support)(biject_to(support).inv(values)), values)


def test_expand_and_mask(make, values):
    single = make(1.0)
    expanded = single.expand((3,))
    assert len(np.unique(expanded.sample(KEY).reshape(3, -1)[:, 0])) == 3
    np.testing.assert_allclose(expanded.log_prob(values), single.log_prob(values))
    keep = np.array([True, False, True])
    np.testing.assert_allclose(expanded.mask(keep).log_prob(values), keep * single.log_prob(values))


def test_plate_and_predictive(make, values):
    def model(obs=None):
        with numpyro.plate("series", 3):
            numpyro.sample("x", make(1.0), obs=obs)

    np.testing.assert_allclose(
        log_density(model, (values,), {}, {})[0], make(1.0).log_prob(values).sum()
    )
    assert Predictive(model, num_samples=2)(KEY)["x"].shape == (2, *values.shape)
    assert handlers.trace(handlers.seed(model, 0)).get_trace()["x"]["value"].shape == values.shape


def test_pytree_and_pickle_round_trips(make, values):
    original = make(SCALES)
    expected = original.log_prob(values)
    for copy in (jax.jit(lambda d: d)(original), pickle.loads(pickle.dumps(original))):
        assert (type(copy), copy.shape()) == (type(original), original.shape())
        np.testing.assert_allclose(copy.log_prob(values), expected)
        np.testing.assert_allclose(copy.sample(KEY), values)


def test_exact_moments_are_those_of_the_samples(make):
    distribution, count = make(SCALES), 20_000
    samples = np.asarray(distribution.sample(KEY, (count,)))
    for name, terms in [("mean", samples), ("variance", (samples - samples.mean(0)) ** 2)]:
        try:
            moment = getattr(distribution, name)
        except NotImplementedError:
            continue
        assert moment.shape == distribution.shape()
        assert np.all(np.abs(moment - terms.mean(0)) < 4.5 * terms.std(0) / count**0.5)


def test_samples_are_differentiable(make):
    def total(scale):
        return (make(scale).sample(KEY) ** 2).sum()

    expected = (total(1.0 + 1e-6) - total(1.0 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), expected, 1e-5)


def test_float32(make, values):
    expected = make(SCALES).log_prob(values)
    values = np.asarray(values)
    with jax.enable_x64(False):
        actual, sample = jax.jit(
            lambda: (make(SCALES).log_prob(values), make(SCALES).sample(KEY))
        )()
    assert actual.dtype == sample.dtype == np.float32
    np.testing.assert_allclose(actual, expected, 1e-4, 1e-4)
