"""The filter's and the smoother's means for many series at once, from one set of gains.

The series are the q columns of an array (T, q). They share a model and its missing points, so each
costs O(d) a step where the covariances cost O(d²).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.loop import compiled_scan, fenced
from numpyro_ssdgp._numerics.parallel import is_parallel
from numpyro_ssdgp._numerics.recursion import linear_recursion, shift
from numpyro_ssdgp.filtering.kalman.associative import linear_terms
from numpyro_ssdgp.filtering.kalman.filter import Forward, LinearModel
from numpyro_ssdgp.filtering.kalman.packed import combine_rows
from numpyro_ssdgp.filtering.kalman.step import Innovation, indicator
from numpyro_ssdgp.inputs.arrays import Array


class SmoothedColumns(NamedTuple):
    """Each column given all of its points. C is the covariance of one column."""

    means: Array  # (T, d, q)
    weights: Array  # C⁻¹ times the columns, (T, q)
    scores: Array  # (T, d, q), the gradient of a column's log density for each predicted state


def filter_columns(
    model: LinearModel, forward: Forward, columns: Array, keep_means: bool = True
) -> tuple[Array, Array]:
    """The filtered means (T, d, q), or else the last of them, and the one-step residuals (T, q)."""

    def step(means: Array, now: LinearModel, innovation: Innovation) -> tuple[Array, Any]:
        means = now.transitions.advance(means)
        residuals = fenced(now.y - combine_rows(means, now.readout))
        means += small.outer(innovation.gain, residuals)
        return means, (means if keep_means else None, residuals)

    columns = jnp.where(jnp.isnan(model.y)[:, None], 0.0, columns)
    last, (means, residuals) = _scan(step, model._replace(y=columns), forward.innovation, False)
    return means if keep_means else last, residuals


def smooth_columns(model: LinearModel, forward: Forward, columns: Array) -> SmoothedColumns:
    """The smoother of Bryson and Frazier, for the means alone."""

    def step(later: Array, now: LinearModel, innovation: Innovation) -> tuple[Array, Any]:
        weights = fenced(innovation.precision * now.y - combine_rows(later, innovation.gain))
        scores = later + small.outer(indicator(now.readout, innovation.gain), weights)
        return now.transitions.advance(scores, True), (weights, scores)

    means, residuals = filter_columns(model, forward, columns)
    _, (weights, scores) = _scan(step, model._replace(y=residuals), forward.innovation, True)
    pulls = small.matmul(forward.previous.covariance, model.transitions.advance(scores, True))
    return SmoothedColumns(means + shift(pulls, reverse=True), weights, scores)


def _scan(
    step: Callable[..., Any], model: LinearModel, innovation: Innovation, reverse: bool
) -> Any:
    """A scan of a `step` whose state (d, q) moves as the filter's mean does, or its score."""
    size = model.transitions.state_dim
    zeros = jnp.zeros((size, model.y.shape[1]), model.y.dtype)
    if not is_parallel():
        width = 1 if model.is_packed else size
        inputs = model, innovation
        return compiled_scan(lambda x, now: step(x, *now), zeros, inputs, width, reverse=reverse)
    closed, *_ = linear_terms(model.transitions.matrices()[0], innovation, model.readout)
    closed = closed.mT if reverse else closed
    offsets, _ = jax.vmap(step, (None, 0, 0))(zeros, model, innovation)
    states = jax.vmap(lambda x: linear_recursion(closed, x, reverse=reverse), 2, 2)(offsets)
    outputs = jax.vmap(step)(shift(states, reverse=reverse), model, innovation)[1]
    return states[0 if reverse else -1], outputs
