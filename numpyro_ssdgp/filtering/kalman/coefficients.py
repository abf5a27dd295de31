"""A linear model plus `design @ b`, with standard normal coefficients b integrated out.

The coefficients take no room in the state. The filter whitens the design's columns with its own
gains, which leaves a small least-squares problem. That is solved by QR, so a vague prior and
collinear columns cost no precision, as they would in the filter's covariances.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp._numerics.recursion import shift
from numpyro_ssdgp.filtering.kalman import filter as kalman_filter
from numpyro_ssdgp.filtering.kalman.columns import filter_columns, smooth_columns
from numpyro_ssdgp.filtering.kalman.filter import Forward, LinearModel
from numpyro_ssdgp.inputs.arrays import Array, finite_or_impossible


class Solution(NamedTuple):
    """The posterior of the p coefficients b."""

    added: Array  # what the data add to the log density of the pass `without_data`
    posterior: Array  # (p, 1 + p): the mean of b, and then a factor of its covariance
    columns: Array  # (T, 1 + p), what each column of `posterior` leaves for the state to explain
    last: Array  # (d, 1 + p), the filter's last mean for each of the `columns`


def without_data(model: LinearModel) -> LinearModel:
    """`model` with zeros for its observations, whose pass of the filter gives the gains."""
    return model._replace(y=jnp.where(jnp.isnan(model.y), jnp.nan, 0.0).astype(model.y.dtype))


def solve(model: LinearModel, design: Array, forward: Forward) -> Solution:
    """The posterior of b, given a `design` (T, p) and the `forward` pass `without_data`."""
    # Rounding can turn a variance negative. The log density then says so, but a draw that the
    # sampler accepted under other rounding must still be predicted from.
    count, precision = design.shape[1], jnp.abs(forward.innovation.precision)
    y = jnp.where(jnp.isnan(model.y), 0.0, model.y)
    last, residuals = filter_columns(model, forward, jnp.column_stack([design, y]), False)
    roots = jnp.where(precision == 0, 0.0, jnp.sqrt(jnp.where(precision == 0, 1.0, precision)))
    added, posterior = regress(roots[:, None] * residuals)

    def left(of_design: Array, of_data: Array) -> Array:
        return (-small.matmul(of_design, posterior)).at[:, 0].add(of_data)

    return Solution(added, posterior, left(design, y), left(last[:, :count], last[:, count]))


def regress(whitened: Array) -> tuple[Array, Array]:
    """`added` and `posterior`, from the `whitened` columns (T, p + 1) of design and data."""
    if not (count := whitened.shape[1] - 1):
        return -(whitened**2).sum() / 2, jnp.zeros((0, 1), whitened.dtype)
    prior = jnp.eye(count, count + 1, dtype=whitened.dtype)
    upper = jnp.linalg.qr(jnp.vstack([whitened, prior]), mode="r")
    root, fitted = upper[:count, :count], upper[:count, count]
    added = -(upper[count, count] ** 2) / 2 - jnp.log(jnp.abs(jnp.diagonal(root))).sum()
    return added, solve_triangular(root, jnp.column_stack([fitted, prior[:, :count]]))


@jax.custom_jvp
def log_likelihood(model: LinearModel, design: Array) -> Array:
    """log p(y), or -inf where the arithmetic breaks down."""
    return _solved(model, design)[0]


def _solved(model: LinearModel, design: Array) -> tuple[Array, Forward, Array, Array]:
    forward = kalman_filter.forward_pass(without_data(model))
    added, posterior, columns, _ = solve(model, design, forward)
    value = finite_or_impossible(kalman_filter.log_density(model, forward) + added)
    return value, forward, posterior, columns


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
def _log_likelihood_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # The gradient is the mean, over the posterior of b, of that for y − design @ b. Its part that
    # depends on the data is quadratic in them, and so is a sum over the columns.
    model, steps = primals[0], primals[0].transitions
    value, forward, posterior, columns = _solved(*primals)
    means, weights, scores = smooth_columns(model, forward, columns)
    from_columns = LinearModel(
        steps.pull_back(steps.outer(scores, shift(means)), steps.outer(scores, scores) / 2),
        -weights[:, 0],
        (weights**2).sum(1) / 2,
        None if model.row is None else (means * weights[:, None]).sum(-1),
    )
    gradient = jax.tree.map(jnp.add, kalman_filter.gradient_of(model, forward)[0], from_columns)
    gradients = gradient, small.matmul(weights, posterior.T)
    return value, kalman_filter.directional_derivative(gradients, tangents, like=value)


def leave_one_out_residuals(model: LinearModel, design: Array | None) -> tuple[Array, Array]:
    """y[k] less its mean given all other y, and its precision given them; 0 and 1 if missing."""
    forward = kalman_filter.forward_pass(model if design is None else without_data(model))
    _, (weight, curvature) = kalman_filter.backward_pass(
        model, forward, None, lambda evidence, *_: evidence[:2]
    )
    weights = weight[:, None]
    if design is not None:
        weights = smooth_columns(model, forward, solve(model, design, forward).columns).weights
    return given_the_rest(weights, jnp.where(jnp.isnan(model.y), 1.0, curvature))


def given_the_rest(weights: Array, curvature: Array) -> tuple[Array, Array]:
    """The same from C⁻¹ times a `Solution`'s columns (T, 1 + p), and from diag(C⁻¹)."""
    # Of a point that has a coefficient to itself, rounding may leave nothing.
    least = jnp.finfo(curvature.dtype).eps * curvature
    curvature = jnp.maximum(curvature - (weights[:, 1:] ** 2).sum(1), least)
    return weights[:, 0] / curvature, curvature


def one_step_residuals(model: LinearModel, design: Array | None) -> tuple[Array, Array]:
    """y[k] less its mean given all earlier y, and its precision given them; 0 and 1 if missing."""
    missing = jnp.isnan(model.y)
    forward = kalman_filter.forward_pass(model if design is None else without_data(model))
    precision = jnp.where(missing, 1.0, jnp.abs(forward.innovation.precision))
    if design is None:
        return jnp.where(missing, 0.0, forward.innovation.residual), precision
    _, rows = filter_columns(model, forward, jnp.column_stack([design, model.y]), keep_means=False)
    rows = jnp.where(missing[:, None], 0.0, rows) * jnp.sqrt(precision)[:, None]
    return sequential_residuals(rows, precision)


def sequential_residuals(rows: Array, precision: Array) -> tuple[Array, Array]:
    """The same from the whitened `rows` (T, p + 1), and the `precision` (T,) that whitened them."""
    if not (count := rows.shape[1] - 1):
        return rows[:, 0] / jnp.sqrt(precision), precision

    # Potter's square-root form of recursive least squares keeps a vague prior's precision.
    def step(state: tuple[Array, Array], row: Array) -> tuple[Any, Any]:
        mean, factor = state
        reach, residual = small.matvec(factor.T, row[:-1]), row[-1] - small.dot(row[:-1], mean)
        variance = 1 + small.dot(reach, reach)
        gain = small.matvec(factor, reach)
        factor -= small.outer(gain, reach) / (variance + jnp.sqrt(variance))
        return (mean + gain * (residual / variance), factor), (residual, variance)

    first = jnp.zeros_like(rows[0, 1:]), jnp.eye(count, dtype=rows.dtype)
    residual, variance = sharding.scan(step, first, rows)[1]
    return residual / jnp.sqrt(precision), precision / variance
