"""No compiled program may serve other values than it was traced with, and equal ones share it."""

import ast
import functools
import pickle
import re
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp._numerics import reuse
from numpyro_ssdgp._numerics.frozen import frozen
from numpyro_ssdgp.models.fixed_order import FixedOrder
from tests import oracles, terms
from tests.bound import build_model
from tests.compilations import compilations

T = np.arange(4.0)
LEVEL = 1.0


def scaled(x):
    return LEVEL * x


class Walk(ssdgp.Element):
    scale: object

    def drift_matrix(self):
        return jnp.zeros((1, 1))

    def dispersion_matrix(self):
        return jnp.full((1, 1), scaled(self.scale))

    def initial_covariance(self):
        return jnp.ones((1, 1))


class Prior(dist.Exponential):
    def log_prob(self, value):
        return -scaled(value)


class Step(ssdgp.Discretization):
    def moments(self, sde, x, t, dt):
        return x, scaled(dt) * jnp.eye(len(x))


@pytest.fixture
def set_level(monkeypatch):
    return functools.partial(monkeypatch.setitem, globals(), "LEVEL")


def in_jit(value):
    table = value + jnp.zeros(3)
    return jax.jit(lambda x: x * table.sum())


def in_loop(value):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: in_jit(value)(x), x)


def in_branch(value):
    return lambda x: jax.lax.cond(x[0] > 0, in_jit(value), jnp.sin, x)


def in_long_table(value):
    table = np.zeros(5000)
    table[2500] = value
    return lambda x: jnp.interp(x, np.arange(5000.0), table)


def in_key(value):
    key = jax.random.key(int(np.float64(value).view(np.int64)))
    return jax.jit(lambda x: x * jax.random.normal(key))


@pytest.mark.parametrize(
    "hold", [lambda value: lambda x: value * x, in_jit, in_loop, in_branch, in_long_table, in_key]
)
@given(st.floats(0.5, 1e6))
def test_a_fingerprint_tells_apart_the_nearest_two_values(hold, value):
    values = value, value, float(np.nextafter(value, np.inf))
    first, again, other = (reuse.fingerprint_function(hold(one), [2]) for one in values)
    assert first is not None
    assert first == again != other


def test_callbacks_are_told_apart():
    def hold(value):
        return lambda x: jax.pure_callback(lambda x: value * x, x, x)

    assert len({reuse.fingerprint_function(hold(value), [2]) for value in (1.0, 2.0)}) == 2


def test_a_function_that_closes_over_a_tracer_is_not_shared():
    found = []
    jax.eval_shape(lambda a: found.append(reuse.fingerprint(ssdgp.Known(lambda t: a * t))), 1.0)
    assert found == [None]


PARENT = ssdgp.Matern(0.5, 3.0, 0.1)
MODELS = {
    "known": {"process": ssdgp.Matern(0.5, 2.0, 1.0, mean=ssdgp.Known(scaled))},
    "link": {"process": ssdgp.Matern(0.5, 2.0, 1.0, mean=ssdgp.Link(scaled, PARENT))},
    "noise": {"noise_scale": ssdgp.Exp(ssdgp.Matern(0.5, 2.0, 1.0, mean=ssdgp.Known(scaled)))},
    "kind": {"process": Walk(1.0)},
    "prior": {"noise_scale": Prior()},
    "operator": {"l1": {"y": ssdgp.L1(1.0, scaled)}},
}


@pytest.mark.parametrize("given", MODELS.values(), ids=MODELS)
def test_the_model_of_fit_is_another_exactly_if_its_code_reads_other_values(given, set_level):
    def structure(level):
        set_level(level)
        parts = {"process": PARENT, "noise_scale": 0.1, "knots": None} | given
        l1 = parts.pop("l1", None)
        return jax.tree.structure(FixedOrder.of(build_model(T, np.sin(T), **parts).penalized(l1)))

    assert structure(1.0) == structure(1.0) != structure(2.0)


def test_each_fit_keeps_the_values_that_it_was_made_with(set_level):
    process = ssdgp.Matern(0.5, 2.0, 1.0, mean=ssdgp.Known(lambda t: scaled(t / 100)))
    fits = {}
    for level in 1.0, 3.0:
        set_level(level)
        fits[level] = terms.exact_fit(T, np.sin(T), process, 0.1)
    for level, fit in fits.items():
        np.testing.assert_allclose(fit.predict([100.0]).mean, level)
    with compilations() as names:
        again = terms.exact_fit(T, np.cos(T), process, 0.1).predict([100.0]).mean
    np.testing.assert_allclose(again, 3.0)
    assert names == []
    model = pickle.loads(pickle.dumps(fits[1.0]))._posterior.model
    assert model.process.mean.function(100.0) == 1.0


def test_a_frozen_function_follows_no_later_change(set_level):
    array, table, record, number = np.ones(2), {"a": 1.0}, types.SimpleNamespace(a=1.0), 1.0

    def function(x, depth, *, default=array):
        inner = function(x, depth - 1) if depth else scaled(x)
        return inner * array * table["a"] * record.a * number * default

    copy = frozen(functools.partial(function, depth=1), [2])
    array[:] = table["a"] = record.a = number = 2.0
    set_level(2.0)
    np.testing.assert_array_equal(copy(np.ones(2)), 1.0)
    assert frozen(jnp.exp, [2]) is jnp.exp


def test_a_kind_and_a_link_are_followed_outside_fit(set_level):
    linked = ssdgp.JointSDE(ssdgp.Matern(0.5, 2.0, ssdgp.Link(lambda x: scaled(x + 1), PARENT)))
    for level in 1.0, 3.0:
        set_level(level)
        covariance = 1 + level**2 * np.minimum.outer(T, T)
        found = ssdgp.SSDGP(Walk(1.0), T).log_prob(np.sin(T)[:, None])
        np.testing.assert_allclose(found, oracles.log_density(covariance, np.sin(T)))
        found = ssdgp.MarginalGP(Walk(1.0), T, 1.0).log_prob(T)
        np.testing.assert_allclose(found, oracles.log_density(covariance + np.eye(4), T))
        np.testing.assert_allclose(linked.initial(T).approximate_covariance()[0, 0], level**2)


def test_a_filter_follows_a_jitted_helper_and_takes_a_key():
    key = jax.random.key(0)
    sde = ssdgp.SDE(lambda x, t: helper(jax.random.normal(key, (1,))), lambda x, t: 0.1)

    def observation(x, t):
        return dist.Normal(x[0], 1.0)

    def last():
        euler = ssdgp.Euler()
        return ssdgp.gaussian_filter(
            sde, T, [0], observation, np.nan * T, discretization=euler
        ).mean

    for value in 1.0, 2.0:
        helper = in_jit(value)
        np.testing.assert_allclose(last()[:, 0], 3 * value * jax.random.normal(key, (1,)) * T)
    helper = in_jit(2.0)
    with compilations() as names:
        last()
    assert names == []


def test_a_users_scheme_and_likelihood_are_followed(set_level):
    class Noise(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(scaled(value))

    @reuse.jit()
    def run(scheme, noise):
        return scheme and scheme.moments(None, jnp.zeros(1), 0.0, 0.5)[1], noise.log_prob(1.0)

    for level in 1.0, 3.0:
        set_level(level)
        np.testing.assert_allclose(run(Step(), dist.Normal())[0], level / 2)
        np.testing.assert_allclose(run(None, Noise())[1], stats.norm.logpdf(level))


def test_no_function_that_takes_a_users_code_is_compiled_by_jax_alone():
    plain = [
        function
        for path in Path(ssdgp.__file__).parent.rglob("*.py")
        for function in ast.parse(path.read_text("utf-8")).body
        if any("jax.jit" in ast.unparse(line) for line in getattr(function, "decorator_list", ()))
    ]
    assert plain
    holders = re.compile(r"\b(Process|Element|ElementPath|Parameter|Discretization|SDE)\b")
    assert [one.name for one in plain if holders.search(ast.unparse(one.args))] == []
