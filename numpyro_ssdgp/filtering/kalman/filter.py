"""The Kalman filter's likelihood, its gradient, and the leave-one-out densities.

The gradient comes from one backward pass of the Bryson–Frazier adjoint, which inverts no
covariance and so survives repeated times and zero noise.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import runs_in_scalars, scalar_scan
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering.kalman import associative
from numpyro_ssdgp.filtering.kalman import step as kalman_step
from numpyro_ssdgp.filtering.kalman.step import Adjoint, Innovation, Moments
from numpyro_ssdgp.inputs.arrays import Array, finite_or_impossible
from numpyro_ssdgp.sde.linear import Transitions


class LinearModel(NamedTuple):
    """A zero-mean linear model with its data. Every leaf has time as its leading axis."""

    transitions: Transitions
    y: Array  # NaN where missing
    noise_variance: Array


class _Forward(NamedTuple):
    previous: Moments  # the filtered state before each step
    innovation: Innovation


@jax.custom_jvp
def log_likelihood(model: LinearModel) -> Array:
    """log p(y), or -inf where the arithmetic breaks down."""
    return filter_stretch(model)[0]


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    value, gradient, _ = differentiate_stretch(*primals)
    return value, directional_derivative(gradient, *tangents, like=value)


def filter_stretch(model: LinearModel, before: Moments | None = None) -> tuple[Array, Moments]:
    """The log density of a stretch of a series given the state `before` it, and its last state."""
    last, forward = _forward(model, before)
    return _log_density(model, forward), last


def differentiate_stretch(
    model: LinearModel, before: Moments | None = None, after: Adjoint | None = None
) -> tuple[Array, LinearModel, Adjoint]:
    """A stretch's log density, the whole series' gradient for it, and the adjoint before it."""
    _, forward = _forward(model, before)
    first, (weight, curvature, transitions) = _backward(model, forward, after)
    gradient = LinearModel(transitions, -weight, (weight**2 - curvature) / 2)
    return _log_density(model, forward), gradient, first


def directional_derivative(gradient: Any, tangent: Any, like: Array) -> Array:
    """The inner product of two pytrees. As a JVP rule it serves forward and reverse mode alike."""

    def product(left: Array | None, right: Array) -> Array | None:
        return None if left is None or isinstance(right, SymbolicZero) else jnp.sum(left * right)

    products = jax.tree.map(product, gradient, tangent, is_leaf=lambda node: node is None)
    return small.total(jax.tree.leaves(products) or [jnp.zeros_like(like)])


def leave_one_out(model: LinearModel) -> Array:
    """log p(y[k] | all other y), of shape (T,); 0 where y[k] is missing."""
    return _normal_terms(model, *leave_one_out_residuals(model))


def leave_one_out_residuals(model: LinearModel) -> tuple[Array, Array]:
    """y[k] less its mean given all other y, and its precision given them; 0 and 1 if missing."""
    _, (weight, curvature, _) = _backward(model, _forward(model)[1])
    curvature = jnp.where(jnp.isnan(model.y), 1.0, curvature)
    return weight / curvature, curvature


def filtered_moments(model: LinearModel) -> Moments:
    """Each state given the observations up to its time."""
    return _step(_forward(model)[1].previous, model)[0]


def _normal_terms(model: LinearModel, residual: Array, precision: Array) -> Array:
    missing = jnp.isnan(model.y)
    log_precision = jnp.log(jnp.where(missing, 1.0, precision))
    terms = (log_precision - residual * (residual * precision) - math.log(2 * math.pi)) / 2
    return jnp.where(missing, 0.0, finite_or_impossible(terms))


def _log_density(model: LinearModel, forward: _Forward) -> Array:
    return _normal_terms(model, forward.innovation.residual, forward.innovation.precision).sum()


def _step(previous: Moments, model: LinearModel) -> tuple[Moments, Innovation]:
    predicted = _mirrored(kalman_step.predict(previous, *model.transitions.matrices()))
    return kalman_step.update(predicted, model.y, model.noise_variance, model.transitions.readout)


def _mirrored(pair: Any) -> Any:
    """A vector and a symmetric matrix, whose lower half a step in scalars then never computes."""
    vector, matrix = pair
    size = vector.shape[-1]
    if matrix.ndim > 2 or not runs_in_scalars(size):
        return pair
    return type(pair)(vector, jnp.where(np.tri(size, dtype=bool), matrix.T, matrix))


def _zeros(model: LinearModel) -> tuple[Array, Array]:
    size = model.transitions.state_dim
    return jnp.zeros(size, model.y.dtype), jnp.zeros((size, size), model.y.dtype)


def _forward(model: LinearModel, before: Moments | None = None) -> tuple[Any, _Forward]:
    """The last state, and every step. Only the loop can start from a state, or gives the last."""

    def step(previous: Moments, now: LinearModel) -> tuple[Moments, _Forward]:
        previous = _mirrored(previous)
        state, innovation = _step(previous, now)
        return _mirrored(state), _Forward(previous, innovation)

    if is_parallel():
        transitions, y, noise_variance = model
        previous = associative.previous_moments(
            *transitions.matrices(), y, noise_variance, transitions.readout
        )
        return None, step(previous, model)[1]
    return scalar_scan(step, before or Moments(*_zeros(model)), model, model.transitions.state_dim)


def _backward(
    model: LinearModel, forward: _Forward, after: Adjoint | None = None
) -> tuple[Any, tuple[Array, Array, Transitions]]:
    """The first adjoint; and C⁻¹ y, diag(C⁻¹) and the transitions' gradient, where C = cov(y)."""

    def step(adjoint: Adjoint, inputs: tuple[Transitions, _Forward]) -> tuple[Adjoint, Any]:
        now, (previous, innovation) = inputs
        transition, _ = now.matrices()
        adjoint, previous = _mirrored(adjoint), _mirrored(previous)
        adjoint, weight, curvature = kalman_step.update_adjoint(adjoint, innovation, now.readout)
        adjoint = _mirrored(adjoint)
        gradient = now.pull_back(*kalman_step.transition_gradients(adjoint, previous, transition))
        earlier = _mirrored(kalman_step.predict_adjoint(adjoint, transition))
        return earlier, (weight, curvature, gradient)

    inputs, size = (model.transitions, forward), model.transitions.state_dim
    if is_parallel():
        transition, readout = model.transitions.matrices()[0], model.transitions.readout
        adjoints = associative.later_adjoints(transition, forward.innovation, readout)
        return None, step(adjoints, inputs)[1]
    return scalar_scan(step, after or Adjoint(*_zeros(model)), inputs, size, reverse=True)
