"""The continuous-discrete Gaussian filter and smoother."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from numpyro_ssdgp._numerics import sharding
from numpyro_ssdgp._numerics.reuse import call_compiled
from numpyro_ssdgp.filtering.gaussian.identifiability import warn_if_unidentifiable
from numpyro_ssdgp.filtering.gaussian.quadrature import Cubature, Rule
from numpyro_ssdgp.filtering.gaussian.step import Gaussian, Linearization, predict, smooth, update
from numpyro_ssdgp.filtering.observation import Observation
from numpyro_ssdgp.filtering.sorted_points import SortedPoints, read_problem
from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.definiteness import INDEFINITE, report_failure
from numpyro_ssdgp.sde.discretization import Discretization, check_model
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.factors import cholesky
from numpyro_ssdgp.sde.initial import vector_moments
from numpyro_ssdgp.sde.tme import TME

DEFAULT_DISCRETIZATION = TME(3)
DEFAULT_RULE = Cubature()
# Where the default fails, each step is split into this many.
_SUBSTEPS = 16
FAILURE = (
    f"The Gaussian filter failed. {INDEFINITE} If none of this helps, check that `initial` and "
    "`observation` have finite moments, and that the observation noise is positive wherever the "
    "state is known exactly."
)


class GaussianEstimate(eqx.Module):
    """A Gaussian approximation of the state's posterior at each time, in the order of `t`.

    Attributes:
        mean: The mean of the state, of shape (T, d).
        covariance: The covariance of the state, of shape (T, d, d).
        log_likelihood: The filter's approximation of log p(y), or −inf if the filter failed.
        valid: Whether the filter had not yet failed at each time, of shape (T,). Estimates that
            depend on a failed step are NaN. Outside `jit`, a failure raises `ValueError` instead.
    """

    mean: Array
    covariance: Array
    log_likelihood: Array
    valid: Array

    @property
    def std(self) -> Array:
        """The standard deviation of each component, shape (T, d)."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))


class GaussianFilter(eqx.Module):
    """A model with its approximations, and the loops over a sorted series."""

    sde: SDE
    observation: Observation
    discretization: Discretization
    rule: Rule

    def __check_init__(self) -> None:
        check_model(self.sde, self.discretization)
        if not isinstance(self.rule, Rule):
            raise TypeError(
                "`rule` must be `Extended()`, `Cubature()`, `Unscented()` or `GaussHermite()`, "
                f"got {self.rule!r}."
            )
        warn_if_unidentifiable(self.sde)

    def advance(self, state: Gaussian, t: Array, dt: Array) -> tuple[Gaussian, Linearization]:
        """The state after dt, and the linearised transition to it."""
        scheme, count = self.discretization.split()

        def substep(state: Gaussian, index: Array) -> tuple[Gaussian, Linearization]:
            start = t + index * dt / count
            model = self.rule.linearize(
                lambda x: scheme.moments(self.sde, x, start, dt / count), state
            )
            return predict(state, model), model

        if count == 1:
            return substep(state, 0)

        def extend(carry: tuple[Gaussian, Linearization], index: Array) -> tuple[Any, None]:
            state, model = substep(carry[0], index)
            return (state, carry[1].then(model)), None

        identity = jnp.eye(len(state.mean))
        still = Linearization(state.mean, state.mean, identity, 0 * identity, jnp.array(True))
        return sharding.scan(extend, (state, still), jnp.arange(count))[0]

    def observe(self, state: Gaussian, point: SortedPoints) -> tuple[Gaussian, Array]:
        """The state given one point, and that point's log density."""
        seen = ~jnp.isnan(point.values)

        def raw_moments(x: Array) -> tuple[Array, Array]:
            distribution = self.observation.distribution(x, point.times, point.indices)
            return vector_moments(distribution, "observation")

        def moments(x: Array) -> tuple[Array, Array]:
            value, noise = raw_moments(x)
            return self.observation.nearest(value, centre), jnp.where(
                seen[:, None] & seen, noise, 0
            )

        centre = raw_moments(state.mean)[0]
        model = self.rule.linearize(moments, state)
        return update(state, model, self.observation.nearest(point.values, model.value))

    def forward(
        self, mean: Array, covariance: Array, series: SortedPoints
    ) -> tuple[Gaussian, Linearization, Array]:
        """Each point's filtered state, onward transition, and log density (NaN on failure)."""

        def step(state: Gaussian, point: SortedPoints) -> tuple[Gaussian, Any]:
            filtered, log_density = self.observe(state, point)
            predicted, model = self.advance(filtered, point.times, point.steps)
            finite = jnp.isfinite(filtered.mean.sum() + filtered.factor.sum())
            predicted = predicted._replace(mean=jnp.where(model.valid, predicted.mean, jnp.nan))
            return predicted, (filtered, model, jnp.where(finite, log_density, jnp.nan))

        start = Gaussian(mean, cholesky(covariance))
        return sharding.scan(jax.checkpoint(step, prevent_cse=False), start, series)[1]


def total_log_density(log_densities: Array) -> Array:
    """The sum over the last axis; a failure is reported, and gives −inf."""
    total = log_densities.sum(-1)
    report_failure(~jnp.isnan(total), total, FAILURE)
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def _backward(filtered: Gaussian, models: Linearization) -> Gaussian:
    def step(following: Gaussian, inputs: tuple[Gaussian, Linearization]) -> tuple[Gaussian, Any]:
        return smooth(*inputs, following), following

    last = jax.tree.map(lambda leaf: leaf[-1], filtered)
    earlier = jax.tree.map(lambda leaf: leaf[:-1], (filtered, models))
    first, rest = sharding.scan(step, last, earlier, reverse=True)
    return jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), first, rest)


def _estimate(
    sde: SDE, problem: Any, discretization: Discretization, rule: Rule, *, smoothed: bool
) -> GaussianEstimate:
    grid, initial, observation, series = problem
    model = GaussianFilter(sde, observation, discretization, rule), initial
    mean, covariance, log_densities, valid = call_compiled(
        _run, probe, model, grid, series, smoothed
    )
    if discretization is DEFAULT_DISCRETIZATION and not is_traced(valid) and not valid.all():
        finer = _estimate(sde, problem, TME(3, substeps=_SUBSTEPS), rule, smoothed=smoothed)
        warnings.warn(
            "The steps are too long for the default `TME(3)`, so the filter ran again with "
            f"`discretization=TME(3, substeps={_SUBSTEPS})`. Give that yourself to skip the first "
            "try, or to use the filter under `jit`.",
            stacklevel=3,
        )
        return finer
    return GaussianEstimate(mean, covariance, total_log_density(log_densities), valid)


def probe(model: tuple[GaussianFilter, Any], x: Array) -> Any:
    """That of `call_compiled`, for a filter with its initial distribution."""
    return model[0].observation.probe(model[0].sde, model[1].event_shape[0], x)


def _run(
    model: tuple[GaussianFilter, Any], grid: TimeGrid, series: SortedPoints, smoothed: bool
) -> tuple[Array, Array, Array, Array]:
    first = vector_moments(model[1], "initial")
    states, transitions, log_densities = model[0].forward(*first, series)
    valid = usable = ~jnp.isnan(jnp.cumsum(log_densities))
    if smoothed:
        states, usable = _backward(states, transitions), valid.all(keepdims=True)
    mean = grid.unsort(jnp.where(usable[:, None], states.mean, jnp.nan), -2)
    covariance = grid.unsort(jnp.where(usable[:, None, None], states.covariance, jnp.nan), -3)
    return mean, covariance, log_densities, grid.unsort(valid)


def gaussian_filter(
    sde: SDE,
    t: Any,
    initial: Any,
    observation: Callable[..., dist.Distribution],
    y: Any,
    *,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
    rule: Rule = DEFAULT_RULE,
    angles: Sequence[int] = (),
    covariates: Any = None,
) -> GaussianEstimate:
    """Approximate the posterior of an SDE's state at each time, given the observations so far.

    The approximation is Gaussian. With `rule=Extended()`, this is an extended Kalman filter.

    Args:
        sde: The equation of the state.
        t: The T times. They may be in any order, and may repeat. Dates are converted to days since
            the earliest.
        initial: The state at the earliest time, as a distribution or as a fixed value of shape
            (d,).
        observation: The likelihood, as a function of (x, t) that returns the NumPyro distribution
            of a scalar or a vector. Only that distribution's mean and covariance are used.
        y: The observations, of shape (T, d_y), or (T,) for scalars. NaN marks a missing entry.
        discretization: The approximation of each time step.
        rule: How expectations under a Gaussian are approximated: `Extended()`, `Cubature()`,
            `Unscented()` or `GaussHermite()`.
        angles: The indices of the components of y that are angles in radians.
        covariates: An array of shape (T, ...). If it is given, `observation` receives the row for
            each time as its third argument.
    """
    problem = read_problem(t, initial, observation, y, covariates, angles)
    return _estimate(sde, problem, discretization, rule, smoothed=False)


def gaussian_smoother(
    sde: SDE,
    t: Any,
    initial: Any,
    observation: Callable[..., dist.Distribution],
    y: Any,
    *,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
    rule: Rule = DEFAULT_RULE,
    angles: Sequence[int] = (),
    covariates: Any = None,
) -> GaussianEstimate:
    """Approximate the posterior of an SDE's state at each time, given all the observations.

    The approximation is Gaussian, and the arguments are those of `gaussian_filter`. To predict at a
    new time, add that time to `t`, with NaN in `y`.
    """
    problem = read_problem(t, initial, observation, y, covariates, angles)
    return _estimate(sde, problem, discretization, rule, smoothed=True)
