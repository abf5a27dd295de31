"""The batch deep GP: a process tree under the non-stationary Matérn covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import Normal, TransformedDistribution, constraints
from numpyro.distributions.transforms import Transform

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.inputs import Array, as_float, read_finite, read_scale
from numpyro_ssdgp._numerics.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Process, mean_of, require_process
from numpyro_ssdgp.processes.matern import Matern
from numpyro_ssdgp.processes.paths import parameter_values, tabulate

MAXIMUM_TIMES = 4000


class DenseDGP(TransformedDistribution):
    """The batch deep GP: the values of a tree's elements, each Gaussian given its parents.

    An element has Paciorek's non-stationary Matérn covariance, which for constant parameters is
    that of `Matern`. Time is cubic in T and memory quadratic, so T is at most 4,000.

    The event shape is (T, elements), with rows in the order of `t`. The columns hold an element's
    value, then its parents' depth first in argument order. `TransformReparam` makes it non-centred.

    Args:
        process: A tree of `Matern` elements without priors; array parameters give batch axes.
        t: The times, (T,) or (..., T), in any order.
        noise_scale: The standard deviation of white noise in the first column, which is then the
            observations with the signal integrated out. An array's axes are batch axes.
        jitter: The share of its variance that each value gets as white noise, so that rounding
            leaves the covariance positive definite. The default is 4 T machine epsilons.
    """

    def __init__(
        self,
        process: Process,
        t: Any,
        noise_scale: Any = 0.0,
        *,
        jitter: float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        grid, elements = TimeGrid.of(t), dict(require_process(process).walk("process"))
        if grid.size > MAXIMUM_TIMES:
            raise ValueError(
                f"`t` has {grid.size:,} times, but the limit of DenseDGP is {MAXIMUM_TIMES:,}. "
                "`observe`, `latent` and `SSDGP` take the same process in linear time."
            )
        for site, element in elements.items():
            if not isinstance(element, Matern) or element.warped:
                raise TypeError(
                    f"`{site}` must be a `Matern` that is not warped: no other has this "
                    "covariance. Use `SSDGP`, which takes any element."
                )
        if jitter is None:
            jitter = 4 * grid.size * float(jnp.finfo(jnp.result_type(float)).eps)
        parts = (
            tabulate(process, "process", grid),
            grid,
            read_scale(noise_scale, "noise_scale", allow_zero=True),
            read_scale(jitter, "jitter", allow_zero=True),
        )
        base = Normal().expand((*batch_shape_of(parts), grid.size, len(elements))).to_event(2)
        super().__init__(base, _DenseTransform(parts), validate_args=validate_args)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of the values (..., T, elements); −inf where rounding defeats it."""
        innovations, log_det, _ = self.transforms[0].walk(self._read(value), inverse=True)
        log_prob = self.base_dist.log_prob(jnp.nan_to_num(innovations)) - log_det
        return jnp.where(jnp.isfinite(log_prob), log_prob, -jnp.inf)

    def conditional_covariance(self, value: Any) -> Array:
        """The first element's covariance (..., T, T), less noise, given the parents in `value`."""
        transform = self.transforms[0]
        covariance, grid = transform.walk(self._read(value), inverse=True)[2], transform.parts[1]
        return grid.unsort(grid.unsort(covariance, -1), -2)

    def _read(self, value: Any) -> Array:
        value = read_finite(value, "value")
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"`value` has shape {value.shape}, but must end in (T, elements) = "
                f"{self.event_shape}. Give one series as a column: `y[:, None]`."
            )
        return value


class _DenseTransform(Transform):
    """From innovations to values. Both have shape (..., T, elements)."""

    domain = codomain = constraints.real_matrix

    def __init__(self, parts: tuple[Process, TimeGrid, Array, Array]) -> None:
        self.parts = parts

    def __call__(self, x: Array) -> Array:
        return self.walk(x, inverse=False)[0]

    def _inverse(self, y: Array) -> Array:
        return self.walk(y, inverse=True)[0]

    def call_with_intermediates(self, x: Array) -> tuple[Array, Array]:
        return self.walk(x, inverse=False)[:2]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self.walk(y, inverse=True)[1] if intermediates is None else intermediates

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.parts,), (("parts",), {})

    def walk(self, rows: Array, inverse: bool) -> tuple[Array, Array, Array]:
        """The mapped rows, log |det d(values) / d(innovations)|, and the first covariance."""
        grid = self.parts[1]
        sorted_rows = Event(grid.sort(rows, -2), 2)
        mapped, *rest = map_batch(lambda *a: _walk(*a, inverse), *self.parts, sorted_rows)
        return grid.unsort(mapped, -2), *rest


@jax.jit(static_argnames="inverse")
def _walk(
    process: Process, grid: TimeGrid, noise_scale: Array, jitter: Array, rows: Array, inverse: bool
) -> tuple[Array, Array, Array]:
    columns = {site: column for column, (site, _) in enumerate(process.walk())}
    times, mapped, log_dets, covariances = jnp.cumsum(as_float(grid.steps)), {}, [], {}

    def values_of(site: str, element: Any) -> Array:
        column, mean = columns[site], mean_of(element)
        magnitude = jnp.broadcast_to(element.magnitude, times.shape)
        correlation = _correlation(element.nu, element.length_scale, times)
        covariances[column] = jnp.outer(magnitude, magnitude) * correlation
        white = jitter + (noise_scale / magnitude) ** 2 * (column == 0)
        factor = jnp.linalg.cholesky(correlation + white * jnp.eye(grid.size))
        log_dets.append(jnp.sum(jnp.log(jnp.diagonal(factor)) + jnp.log(magnitude)))
        given = as_float(rows[:, column])
        if inverse:
            scaled = (given - mean) / magnitude
            mapped[site] = jax.scipy.linalg.solve_triangular(factor, scaled, lower=True)
            return given
        mapped[site] = mean + magnitude * jnp.matmul(factor, given, precision="highest")
        return mapped[site]

    parameter_values(process, "", grid.size, values_of)
    return jnp.stack([mapped[site] for site in columns], -1), small.total(log_dets), covariances[0]


def _correlation(nu: float, length_scale: Array, times: Array) -> Array:
    """A Matérn correlation (T, T) at the root mean square of each pair's length scales."""
    length_scale = jnp.broadcast_to(length_scale, times.shape)
    pooled = jnp.hypot(length_scale[:, None], length_scale) / math.sqrt(2)
    # Far beyond this distance, the polynomial would overflow before the exponential cancels it.
    distance = jnp.minimum(math.sqrt(2 * nu) * jnp.abs(times[:, None] - times) / pooled, 800.0)
    order = int(nu)
    coefficients = [2**k * math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)]
    polynomial = jnp.polyval(as_float(coefficients[::-1]), distance)
    root = jnp.sqrt(length_scale)
    return jnp.outer(root, root) / pooled * polynomial * jnp.exp(-distance)
