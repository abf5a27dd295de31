"""The Kalman filter and smoother for a regression whose E coefficients drift at one common rate.

Each transition is a multiple of the identity, so a step costs O(E²). That holds for the smoothed
covariances too: they are A P, for the filtered P and a matrix A that has a backward recursion of
rank-one updates. Time is the leading axis.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp._numerics.recursion import shift
from numpyro_ssdgp.filtering.kalman.step import Innovation, Moments
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.factors import product

# A residual's variance below this many roundings of the prior variance is itself rounding.
_ROUNDINGS = 10


class CoefficientModel(NamedTuple):
    """x[k] = exp(−step[k]) x[k − 1] + N(0, diag renewal[k]), from zero; y = basis · x + noise."""

    step: Array  # (T,), in length scales
    renewal: Array  # (T, E)
    basis: Array  # (T, E)
    y: Array  # (T,), NaN where missing
    noise_variance: Array  # (T,)


class SmoothedCoefficients(NamedTuple):
    """The posterior, with the E = 2N coefficients as N pairs (n, N + n)."""

    mean: Array  # (T, N, 2)
    covariance: Array  # (T, N, 2, 2)
    signal: Array  # (T,), the mean of basis · x
    signal_variance: Array  # (T,)


class _Adjoint(NamedTuple):
    score: Array  # (E,), as in `kalman_step.Adjoint`
    information: Array  # (E, E), likewise
    shrinkage: Array  # (E, E), A


@jax.custom_jvp
def log_likelihood(model: CoefficientModel) -> Array:
    """log p(y), or -inf where the arithmetic breaks down. Its gradient keeps O(T E) numbers."""
    return _log_density(model, sharding.scan(_filter_step, _start(model)[0], model)[1])


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    (model,), (tangent,) = primals, tangents

    def step(adjoint: _Adjoint, inputs: Any) -> tuple[_Adjoint, Any]:
        adjoint, terms = _adjoint_step(adjoint, *inputs)
        return adjoint, (*terms, (1 - jnp.diagonal(adjoint.shrinkage)).sum())

    state, adjoint = _start(model)
    innovations = sharding.scan(_filter_step, state, model)[1]
    _, terms = sharding.scan(step, adjoint, (model, innovations), reverse=True)
    score, information, weight, curvature, shrunk_gain, explained = terms
    mean = accumulate(model, model.renewal * score)
    gradient = CoefficientModel(
        step=explained - jnp.exp(-model.step) * (score * shift(mean)).sum(-1),
        renewal=(score**2 - information) / 2,
        basis=weight[:, None] * mean - shrunk_gain,
        y=-weight,
        noise_variance=(weight**2 - curvature) / 2,
    )
    products = (jnp.sum(left * right) for left, right in zip(gradient, tangent, strict=True))
    return _log_density(model, innovations), small.total(products)


def smooth(model: CoefficientModel) -> SmoothedCoefficients:
    """The posterior at every time. About 2√T covariances are kept; the rest are computed again.

    The signal's variance is NaN where rounding of the prior variance swamps a residual's.
    """
    size = len(model.y)
    length = math.isqrt(size - 1) + 1
    rounding = _prior_variance(model) * jnp.finfo(model.y.dtype).eps

    def split(values: Array, fill: float) -> Array:
        padding = [(0, -size % length)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, constant_values=fill).reshape(-1, length, *values.shape[1:])

    def checkpoint(state: Moments, chunk: CoefficientModel) -> tuple[Moments, Moments]:
        return sharding.scan(_filter_step, state, chunk)[0], state

    def refilter(state: Moments, now: CoefficientModel) -> tuple[Moments, Any]:
        state, innovation = _filter_step(state, now)
        return state, (innovation, state.covariance, product(state.covariance, now.basis))

    def step(adjoint: _Adjoint, inputs: Any) -> tuple[_Adjoint, Any]:
        now, (innovation, filtered, cross) = inputs
        left, right = (m.reshape(2, -1, len(m)) for m in (adjoint.shrinkage, filtered))
        entries = [(left[i] * right[j]).sum(-1) for i, j in ((0, 0), (0, 1), (1, 1))]
        signal_variance = product(now.basis, product(adjoint.shrinkage, cross))
        adjoint, (score, _, _, curvature, _) = _adjoint_step(adjoint, now, innovation)
        # Where the noise is the smaller part, this form survives a prior that dwarfs it.
        seen, share = ~jnp.isnan(now.y), now.noise_variance * curvature
        pinned = now.noise_variance * (1 - share)
        signal_variance = jnp.where(seen & (share < 0.5), pinned, signal_variance)
        swamped = (innovation.precision < 0) | (innovation.precision * rounding > 1)
        signal_variance = jnp.where(swamped, jnp.nan, signal_variance)
        return adjoint, (score, entries, signal_variance)

    def backward(adjoint: _Adjoint, inputs: Any) -> tuple[_Adjoint, Any]:
        state, chunk = inputs
        return sharding.scan(
            step, adjoint, (chunk, sharding.scan(refilter, state, chunk)[1]), reverse=True
        )

    chunks = CoefficientModel(*map(split, model, CoefficientModel(0.0, 0.0, 0.0, jnp.nan, 0.0)))
    state, adjoint = _start(model)
    states = sharding.scan(checkpoint, state, chunks)[1]
    score, (first, mixed, second), signal_variance = jax.tree.map(
        lambda values: values.reshape(-1, *values.shape[2:])[:size],
        sharding.scan(backward, adjoint, (states, chunks), reverse=True)[1],
    )
    mean = accumulate(model, model.renewal * score)
    return SmoothedCoefficients(
        mean.reshape(size, 2, -1).mT,
        jnp.stack([first, mixed, mixed, second], -1).reshape(size, -1, 2, 2),
        (mean * model.basis).sum(-1),
        signal_variance,
    )


def accumulate(model: CoefficientModel, disturbances: Array) -> Array:
    """The coefficients (T, E) that `disturbances` of that shape lead to."""

    def step(state: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        state = terms[0] * state + terms[1]
        return state, state

    return sharding.scan(
        step, jnp.zeros_like(disturbances[0]), (jnp.exp(-model.step), disturbances)
    )[1]


def innovations_log_density(residual: Array, precision: Array, seen: Array, prior: Array) -> Array:
    """The sum over the `seen` residuals, or -inf if rounding of the `prior` variance swamps one."""
    precision = jnp.where(seen, precision, 1.0)
    terms = (jnp.log(precision) - residual * (residual * precision) - math.log(2 * math.pi)) / 2
    sound = jnp.isfinite(terms) & (precision * prior * _ROUNDINGS * jnp.finfo(terms.dtype).eps < 1)
    return jnp.where(seen, jnp.where(sound, terms, -jnp.inf), 0.0).sum()


def _prior_variance(model: CoefficientModel) -> Array:
    return (model.renewal[0] * model.basis[0] ** 2).sum()


def _log_density(model: CoefficientModel, innovations: Innovation) -> Array:
    return innovations_log_density(*innovations[:2], ~jnp.isnan(model.y), _prior_variance(model))


def _start(model: CoefficientModel) -> tuple[Moments, _Adjoint]:
    identity = jnp.eye(model.basis.shape[-1], dtype=model.basis.dtype)
    zeros = jnp.zeros_like(identity)
    return Moments(zeros[0], zeros), _Adjoint(zeros[0], zeros, identity)


def _filter_step(state: Moments, now: CoefficientModel) -> tuple[Moments, Innovation]:
    decay, missing = jnp.exp(-now.step), jnp.isnan(now.y)
    mean = decay * state.mean
    cross = decay**2 * product(state.covariance, now.basis) + now.renewal * now.basis
    variance = jnp.where(missing, 1.0, (cross * now.basis).sum() + now.noise_variance)
    precision = jnp.where(missing, 0.0, 1 / variance)
    residual = jnp.where(missing, 0.0, now.y - (mean * now.basis).sum())
    # Scaling the outer product as a whole keeps the covariance exactly symmetric.
    change = jnp.diag(now.renewal) - precision * small.outer(cross, cross)
    state = Moments(mean + cross * precision * residual, decay**2 * state.covariance + change)
    return state, Innovation(residual, precision, cross * precision)


def _adjoint_step(
    adjoint: _Adjoint, now: CoefficientModel, innovation: Innovation
) -> tuple[_Adjoint, tuple[Array, ...]]:
    """The adjoint one step earlier, and the vectors that the mean and the gradient are made of."""
    residual, precision, gain = innovation
    pull, shrunk_gain = product(adjoint.information, gain), product(adjoint.shrinkage, gain)
    weight = precision * residual - (gain * adjoint.score).sum()
    curvature = precision + (gain * pull).sum()
    score, half = adjoint.score + weight * now.basis, pull - curvature * now.basis / 2
    information = adjoint.information - small.outer(now.basis, half) - small.outer(half, now.basis)
    change = now.renewal[:, None] * information - small.outer(shrunk_gain, now.basis)
    decay = jnp.exp(-now.step)
    earlier = _Adjoint(decay * score, decay**2 * information, adjoint.shrinkage + change)
    return earlier, (score, jnp.diagonal(information), weight, curvature, shrunk_gain)
