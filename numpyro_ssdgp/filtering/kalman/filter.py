"""The Kalman filter's likelihood and its gradient.

The gradient comes from one backward pass of the Bryson–Frazier adjoint, which inverts no
covariance and so survives repeated times and zero noise.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import compiled_scan, runs_in_scalars, scalar_scan
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp._numerics.recursion import shift
from numpyro_ssdgp.filtering.kalman import associative, packed
from numpyro_ssdgp.filtering.kalman import step as kalman_step
from numpyro_ssdgp.filtering.kalman.packed import PackedTransitions
from numpyro_ssdgp.filtering.kalman.step import Adjoint, Evidence, Innovation, Moments, Readout
from numpyro_ssdgp.inputs.arrays import Array, finite_or_impossible


class LinearModel(NamedTuple):
    """A zero-mean linear model with its data. Every leaf has time as its leading axis."""

    transitions: Any  # `Transitions`, or `PackedTransitions`
    y: Array  # NaN where missing
    noise_variance: Array
    row: Array | None = None  # (T, d), in place of the transitions' own readout

    @property
    def readout(self) -> Readout:
        """What y observes of the state."""
        return self.transitions.readout if self.row is None else self.row

    @property
    def is_packed(self) -> bool:
        """Whether the state is in the order of `PackedTransitions`."""
        return isinstance(self.transitions, PackedTransitions)


class Forward(NamedTuple):
    """A pass of the filter."""

    previous: Moments  # the filtered state before each step
    innovation: Innovation
    last: Moments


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
    forward = forward_pass(model, before)
    return log_density(model, forward), forward.last


def differentiate_stretch(
    model: LinearModel, before: Moments | None = None, after: Adjoint | None = None
) -> tuple[Array, LinearModel, Adjoint]:
    """A stretch's log density, the whole series' gradient for it, and the adjoint before it."""
    forward = forward_pass(model, before)
    return log_density(model, forward), *gradient_of(model, forward, after)


def gradient_of(
    model: LinearModel, forward: Forward, after: Adjoint | None = None
) -> tuple[LinearModel, Adjoint]:
    """The last two results of `differentiate_stretch`."""

    def keep(evidence: Evidence, gradient: Any, _: Adjoint) -> Any:
        return *evidence[:2], None if model.row is None else evidence.lever, gradient

    first, (weight, curvature, lever, transitions) = backward_pass(model, forward, after, keep)
    row = None
    if model.row is not None:

        def part(state: Moments, weight: Array, lever: Array) -> Array:
            return weight[..., None] * state.mean + small.matvec(state.covariance, lever)

        # The filtered state at one step is the previous state of the next.
        row = shift(part(forward.previous, shift(weight), shift(lever)), reverse=True)
        row = row.at[-1].set(part(forward.last, weight[-1], lever[-1])) - forward.innovation.gain
    return LinearModel(transitions, -weight, (weight**2 - curvature) / 2, row), first


def directional_derivative(gradient: Any, tangent: Any, like: Array) -> Array:
    """The inner product of two pytrees. As a JVP rule it serves forward and reverse mode alike."""

    def product(left: Array | None, right: Array) -> Array | None:
        return None if left is None or isinstance(right, SymbolicZero) else jnp.sum(left * right)

    products = jax.tree.map(product, gradient, tangent, is_leaf=lambda node: node is None)
    return small.total(jax.tree.leaves(products) or [jnp.zeros_like(like)])


def filtered_moments(model: LinearModel, forward: Forward | None = None) -> Moments:
    """Each state given the observations up to its time, for a model that is not packed."""
    return _step((forward or forward_pass(model)).previous, model)[0]


def normal_terms(y: Array, residual: Array, precision: Array) -> Array:
    """The log density of each residual; 0 where `y` is missing."""
    missing = jnp.isnan(y)
    log_precision = jnp.log(jnp.where(missing, 1.0, precision))
    terms = (log_precision - residual * (residual * precision) - math.log(2 * math.pi)) / 2
    return jnp.where(missing, 0.0, finite_or_impossible(terms))


def log_density(model: LinearModel, forward: Forward) -> Array:
    """log p(y), from a pass of the filter."""
    return normal_terms(model.y, forward.innovation.residual, forward.innovation.precision).sum()


def _step(previous: Moments, model: LinearModel) -> tuple[Moments, Innovation]:
    predicted = _mirrored(kalman_step.predict(previous, *model.transitions.matrices()))
    return kalman_step.update(predicted, model.y, model.noise_variance, model.readout)


def _mirrored(pair: Any) -> Any:
    """A vector and a symmetric matrix, whose lower half a step in scalars then never computes."""
    vector, matrix = pair
    size = vector.shape[-1]
    if matrix.ndim > 2 or not runs_in_scalars(size):
        return pair
    return type(pair)(vector, jnp.where(np.tri(size, dtype=bool), matrix.T, matrix))


def _scan(model: LinearModel, step: Any, pair: Any, inputs: Any, reverse: bool = False) -> Any:
    """A loop whose state is a `pair` of a vector and a matrix, or zeros if that is its type."""
    size = model.transitions.state_dim
    if isinstance(pair, type):
        pair = pair(jnp.zeros(size, model.y.dtype), jnp.zeros((size, size), model.y.dtype))
    if model.is_packed:
        return compiled_scan(step, pair, inputs, 1, reverse=reverse)
    return scalar_scan(step, pair, inputs, size, reverse=reverse)


def forward_pass(model: LinearModel, before: Moments | None = None) -> Forward:
    """Every step of the filter. Only the loop can start from a state."""

    def step(previous: Moments, now: LinearModel) -> tuple[Moments, Any]:
        if now.is_packed:
            state, innovation = packed.forward_step(previous, *now[:3], now.readout)
            return state, (previous, innovation)
        previous = _mirrored(previous)
        state, innovation = _step(previous, now)
        return _mirrored(state), (previous, innovation)

    if is_parallel():
        transitions, *data = model
        previous = associative.previous_moments(transitions.readout, *transitions.matrices(), *data)
        states, steps = step(previous, model)
        last = Moments(*(moment[-1] for moment in states))
    else:
        last, steps = _scan(model, step, before or Moments, model)
    return Forward(steps[0], steps[1], last)


def backward_pass(
    model: LinearModel, forward: Forward, after: Adjoint | None, keep: Callable[..., Any]
) -> tuple[Any, Any]:
    """The first adjoint, and `keep(evidence, gradient, later adjoint)` of each step."""

    def step(later: Adjoint, inputs: tuple[LinearModel, Moments, Innovation]) -> Any:
        now, previous, innovation = inputs
        if now.is_packed:
            arguments = now.transitions, previous, innovation, now.readout
            earlier, *outputs = packed.backward_step(later, *arguments)
            return earlier, keep(*outputs, later)
        transition, _ = now.transitions.matrices()
        adjoint, evidence = kalman_step.update_adjoint(_mirrored(later), innovation, now.readout)
        adjoint = _mirrored(adjoint)
        gradients = kalman_step.transition_gradients(adjoint, _mirrored(previous), transition)
        earlier = _mirrored(kalman_step.predict_adjoint(adjoint, transition))
        return earlier, keep(evidence, now.transitions.pull_back(*gradients), later)

    inputs = model._replace(y=None, noise_variance=None), forward.previous, forward.innovation
    if is_parallel():
        transition = model.transitions.matrices()[0]
        adjoints = associative.later_adjoints(transition, forward.innovation, model.readout)
        return None, step(adjoints, inputs)[1]
    return _scan(model, step, after or Adjoint, inputs, reverse=True)
