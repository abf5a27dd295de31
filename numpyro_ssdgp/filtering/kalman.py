"""The Kalman filter's likelihood, its gradient, and the leave-one-out densities.

The gradient comes from one backward pass of the Bryson–Frazier adjoint, which inverts no
covariance and so survives repeated times and zero noise.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.inputs import Array
from numpyro_ssdgp._numerics.loop import scalar_scan
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp.filtering import kalman_step, parallel_kalman
from numpyro_ssdgp.filtering.kalman_step import Adjoint, Innovation, Moments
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
    return _log_density(model, _forward(model))


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
    # Stated as an inner product with the gradient, the rule serves forward and reverse mode alike.
    (model,), (tangent,) = primals, tangents
    forward = _forward(model)
    weight, curvature, transitions = _backward(model, forward)
    gradient = LinearModel(transitions, -weight, (weight**2 - curvature) / 2)
    products = jax.tree.map(lambda left, right: jnp.sum(left * right), gradient, tangent)
    return _log_density(model, forward), small.total(jax.tree.leaves(products))


def leave_one_out(model: LinearModel) -> Array:
    """log p(y[k] | all other y), of shape (T,); 0 where y[k] is missing."""
    weight, curvature, _ = _backward(model, _forward(model))
    curvature = jnp.where(jnp.isnan(model.y), 1.0, curvature)
    return _normal_terms(model, weight / curvature, curvature)


def filtered_moments(model: LinearModel) -> Moments:
    """Each state given the observations up to its time."""
    return _step(_forward(model).previous, model)[0]


def _normal_terms(model: LinearModel, residual: Array, precision: Array) -> Array:
    missing = jnp.isnan(model.y)
    log_precision = jnp.log(jnp.where(missing, 1.0, precision))
    terms = (log_precision - residual * (residual * precision) - math.log(2 * math.pi)) / 2
    return jnp.where(missing, 0.0, jnp.where(jnp.isfinite(terms), terms, -jnp.inf))


def _log_density(model: LinearModel, forward: _Forward) -> Array:
    return _normal_terms(model, forward.innovation.residual, forward.innovation.precision).sum()


def _step(previous: Moments, model: LinearModel) -> tuple[Moments, Innovation]:
    predicted = kalman_step.predict(previous, *model.transitions.matrices())
    return kalman_step.update(predicted, model.y, model.noise_variance, model.transitions.readout)


def _zeros(model: LinearModel) -> tuple[Array, Array]:
    size = model.transitions.state_dim
    return jnp.zeros(size, model.y.dtype), jnp.zeros((size, size), model.y.dtype)


def _forward(model: LinearModel) -> _Forward:
    def step(previous: Moments, now: LinearModel) -> tuple[Moments, _Forward]:
        state, innovation = _step(previous, now)
        return state, _Forward(previous, innovation)

    if is_parallel():
        transitions, y, noise_variance = model
        steps = parallel_kalman.single_steps(
            *transitions.matrices(), y, noise_variance, transitions.readout
        )
        return step(parallel_kalman.previous_moments(steps), model)[1]
    return scalar_scan(step, Moments(*_zeros(model)), model, model.transitions.state_dim)


def _backward(model: LinearModel, forward: _Forward) -> tuple[Array, Array, Transitions]:
    """C⁻¹ y, diag(C⁻¹) and the gradient for the transitions; C is the covariance of y."""

    def step(adjoint: Adjoint, inputs: tuple[Transitions, _Forward]) -> tuple[Adjoint, Any]:
        now, (previous, innovation) = inputs
        transition, _ = now.matrices()
        adjoint, weight, curvature = kalman_step.update_adjoint(adjoint, innovation, now.readout)
        gradient = now.pull_back(*kalman_step.transition_gradients(adjoint, previous, transition))
        return kalman_step.predict_adjoint(adjoint, transition), (weight, curvature, gradient)

    inputs, size = (model.transitions, forward), model.transitions.state_dim
    if is_parallel():
        transition, readout = model.transitions.matrices()[0], model.transitions.readout
        adjoints = parallel_kalman.later_adjoints(transition, forward.innovation, readout)
        return step(adjoints, inputs)[1]
    return scalar_scan(step, Adjoint(*_zeros(model)), inputs, size, reverse=True)
