"""The batch deep GP: a process tree under the non-stationary Matérn covariance."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Normal, TransformedDistribution, constraints

from numpyro_ssdgp._numerics import reuse, small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.distributions.support import real_or_missing
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import (
    Array,
    as_float,
    finite_or_impossible,
    is_traced,
    read_numbers,
    read_scale,
    reject_infinite,
)
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.parameters import Parameter, parent_of, read_noise_scale
from numpyro_ssdgp.processes.paths import parameter_values, tabulate
from numpyro_ssdgp.processes.readout import mean_of
from numpyro_ssdgp.processes.weights import reject_weights


class DenseDGP(TransformedDistribution):
    """The batch deep GP, which is defined by dense covariance matrices instead of by an SDE.

    Given its parents, each `Matern` has Paciorek's non-stationary covariance. With constant
    hyperparameters, that is the usual Matérn covariance. The running time is cubic in T and the
    memory is quadratic, so T is limited to 4,000.

    A draw has a row for each time, in the order of `t`, and a column for each `Matern`. Each is
    followed by its parents, depth first in the order of the arguments. NaN in the first column
    marks a missing value. `TransformReparam` gives the non-centred form.

    Args:
        process: A process made of `Matern` elements, without priors. The axes of an array
            hyperparameter are batch axes.
        t: The times, of shape (T,) or (..., T), in any order.
        noise_scale: The standard deviation of Gaussian noise in the first column, against which it
            broadcasts. That column then holds the observations, and the signal is integrated out.
        jitter: The minimum variance of the white noise in each value, as a fraction of that value's
            variance. It keeps the covariance positive definite despite rounding. The default is 4 T
            times the machine epsilon.
    """

    def __init__(
        self,
        process: Process,
        t: Any,
        noise_scale: Parameter = 0.0,
        *,
        jitter: float | None = None,
        validate_args: bool | None = None,
    ) -> None:
        process, noise_scale = in_units(units_of(t), process, noise_scale)
        grid, elements = TimeGrid.of(t), dict(require_process(process).walk("process"))
        limits.check(
            "The length of `t`",
            grid.size,
            limits.DENSE_DGP_TIMES,
            "`observe`, `latent` and `SSDGP` take the same process in linear time.",
        )
        reject_weights(process, "process", "Use `observe` or `latent`.")
        for site, element in elements.items():
            if not isinstance(element, Matern) or element.warped:
                raise TypeError(
                    f"`{site}` must be a `Matern` that is not warped, because `DenseDGP` supports "
                    "no other process. Use `SSDGP`, which takes any element."
                )
        noise_scale = read_noise_scale(noise_scale, grid.size)
        if parent_of(noise_scale) is not None:
            raise TypeError(
                "`noise_scale` cannot have a parent in `DenseDGP`. Pass its path as `Known`."
            )
        if jitter is None:
            jitter = 4 * grid.size * float(jnp.finfo(jnp.result_type(float)).eps)
        parts = (
            tabulate(process, "process", grid),
            grid,
            tabulate(noise_scale, "noise_scale", grid, constraints.nonnegative),
            read_scale(jitter, "jitter", allow_zero=True),
        )
        base = Normal().expand((*batch_shape_of(parts), grid.size, len(elements))).to_event(2)
        super().__init__(base, _DenseTransform(parts), validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(real_or_missing, 2)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of `value` (..., T, elements), or −inf if it fails numerically."""
        value = self._read(value)
        innovations, log_det, _ = self.transforms[0].walk(value, inverse=True)
        count = math.prod(self.event_shape) - jnp.isnan(value[..., 0]).sum(-1)
        energy = ((innovations**2).sum((-2, -1)) + count * math.log(2 * math.pi)) / 2
        return finite_or_impossible(-energy - log_det)

    def conditional_covariance(self, value: Any) -> Array:
        """The covariance of the first column, given the parents in `value`.

        It has shape (..., T, T), and does not include the noise.
        """
        transform = self.transforms[0]
        covariance, grid = transform.walk(self._read(value), inverse=True)[2], transform.parts[1]
        return grid.unsort(grid.unsort(covariance, -1), -2)

    def _read(self, value: Any) -> Array:
        value = read_numbers(value, "value")
        if value.shape[-2:] != self.event_shape:
            raise ValueError(
                f"`value` has shape {value.shape}, but must end in (T, elements) = "
                f"{self.event_shape}. Give one series as a column: `y[:, None]`."
            )
        reject_infinite(value, "value")
        if not is_traced(value) and np.isnan(value[..., 1:]).any():
            raise ValueError(
                "`value` has NaN in a parent's column, but only the first column may be missing. "
                "Sample the parents at a site of their own, and pass them as `Known`."
            )
        return value


class _DenseTransform(BatchedTransform):
    """From innovations to values. Both have shape (..., T, elements)."""

    fields = ("parts",)

    def __init__(self, parts: tuple[Process, TimeGrid, Parameter, Array]) -> None:
        self.parts = parts

    def __call__(self, x: Array) -> Array:
        return self.walk(x, inverse=False)[0]

    def _inverse(self, y: Array) -> Array:
        return self.walk(y, inverse=True)[0]

    def call_with_intermediates(self, x: Array) -> tuple[Array, Array]:
        return self.walk(x, inverse=False)[:2]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self.walk(y, inverse=True)[1] if intermediates is None else intermediates

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape_of(self.parts)

    def walk(self, rows: Array, inverse: bool) -> tuple[Array, Array, Array]:
        """The mapped rows, log |det d(values) / d(innovations)|, and the first covariance."""
        grid = self.parts[1]
        sorted_rows = Event(grid.sort(rows, -2), 2)
        mapped, *rest = map_batch(lambda *a: _walk(*a, inverse), *self.parts, sorted_rows)
        return grid.unsort(mapped, -2), *rest


@reuse.jit("inverse")
def _walk(
    process: Process,
    grid: TimeGrid,
    noise_scale: Parameter,
    jitter: Array,
    rows: Array,
    inverse: bool,
) -> tuple[Array, Array, Array]:
    columns = {site: column for column, (site, _) in enumerate(process.walk())}
    mapped, log_dets, covariances, identity = {}, {}, {}, jnp.eye(grid.size)
    noise_scale = parameter_values(noise_scale, "", grid.size)
    # Summing the steps between each pair keeps the precision that absolute times would lose.
    lags = jnp.cumsum(
        jnp.tril(jnp.broadcast_to(as_float(grid.steps)[:, None], identity.shape), -1), 0
    )
    lags += lags.T

    def values_of(site: str, element: Any) -> Array:
        column, mean = columns[site], mean_of(element)
        magnitude = jnp.broadcast_to(element.magnitude, (grid.size,))
        correlation = _correlation(element.nu, element.length_scale, lags)
        covariances[column] = jnp.outer(magnitude, magnitude) * correlation
        given = as_float(rows[:, column])
        seen, white = jnp.full(grid.size, True), jitter
        if column == 0:
            white = jnp.maximum((noise_scale / magnitude) ** 2, jitter)
            seen = ~jnp.isnan(given) if inverse else seen
        # A missing value becomes a standard normal seen at zero.
        matrix = jnp.where(seen[:, None] & seen, correlation + white * identity, identity)
        factor = jnp.linalg.cholesky(matrix)
        log_dets[site] = jnp.log(jnp.diagonal(factor) * jnp.where(seen, magnitude, 1.0)).sum()
        if inverse:
            scaled = jnp.where(seen, given - mean, 0.0) / magnitude
            mapped[site] = jax.scipy.linalg.solve_triangular(factor, scaled, lower=True)
            return given
        mapped[site] = mean + magnitude * jnp.matmul(factor, given, precision="highest")
        return mapped[site]

    parameter_values(process, "", grid.size, values_of)
    return (
        jnp.stack([mapped[site] for site in columns], -1),
        small.total(log_dets.values()),
        covariances[0],
    )


def _correlation(nu: float, length_scale: Array, lags: Array) -> Array:
    """A Matérn correlation (T, T) at the root mean square of each pair's length scales."""
    length_scale = jnp.broadcast_to(length_scale, lags.shape[:1])
    pooled = jnp.hypot(length_scale[:, None], length_scale) / math.sqrt(2)
    # Far beyond this distance, the polynomial would overflow before the exponential cancels it.
    distance = jnp.minimum(math.sqrt(2 * nu) * lags / pooled, 800.0)
    order = int(nu)
    coefficients = [2**k * math.comb(order, k) / math.perm(2 * order, k) for k in range(order + 1)]
    polynomial = jnp.polyval(as_float(coefficients[::-1]), distance)
    root = jnp.sqrt(length_scale)
    return jnp.outer(root, root) / pooled * polynomial * jnp.exp(-distance)
