"""The distribution of every state of a process tree."""

from typing import Any, ClassVar

import jax.numpy as jnp
from numpyro.distributions import Normal, TransformedDistribution

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.inputs.arrays import Array, finite_or_impossible, read_path
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of
from numpyro_ssdgp.processes.base import Element, Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.joint.paths import (
    DEFAULT_DISCRETIZATION,
    joint_innovations,
    joint_states,
    read_discretization,
)
from numpyro_ssdgp.processes.joint.sde import require_density
from numpyro_ssdgp.processes.parameters import Link
from numpyro_ssdgp.processes.paths import (
    ElementPath,
    innovations_of,
    on_grid,
    parameter_values,
    simulate_element,
    state_columns,
    state_covariances,
    tabulate,
)
from numpyro_ssdgp.processes.weights import reject_weights
from numpyro_ssdgp.sde.definiteness import INDEFINITE, SINGULAR, report_failure
from numpyro_ssdgp.sde.discretization import Discretization


class SSDGP(TransformedDistribution):
    """A state-space deep GP: the joint distribution of the states of a tree's elements.

    The event shape is (T, state_dim), with rows in the order of `t`. The columns hold an element's
    state (its value first, or the harmonics of a `Seasonal`), then its parents' depth first in
    argument order. It is a transform of standard normals, so `TransformReparam` makes it
    non-centred.

    Args:
        process: A process tree without priors; array parameters give batch axes.
        t: Distinct times, (T,) or (..., T), in any order.
        discretization: `LCD()`, or a scheme for the tree's `JointSDE`, such as `TME(3)`. Where its
            covariance is unusable, `sample` and `log_prob` raise, or under `jit` give NaN and −inf.
    """

    def __init__(
        self,
        process: Process,
        t: Any,
        discretization: Discretization = DEFAULT_DISCRETIZATION,
        *,
        validate_args: bool | None = None,
    ) -> None:
        grid = TimeGrid.of(t)
        if grid.has_repeats:
            raise ValueError(
                "`t` has repeated times, where the path density of SSDGP does not exist. "
                "Use `latent`, which gives them one value, or drop the repeats."
            )
        process, _ = in_units(units_of(t), process)
        reject_weights(require_process(process), "process", "Use `observe` or `latent`.")
        require_density(process, "process")
        tables = tabulate(process, "process", grid)
        scheme = read_discretization(discretization, process, "process")
        transform = (
            _TreeTransform(tables, grid)
            if scheme is None
            else _JointTransform(process, grid, scheme)
        )
        state_dim = sum(element.state_dim for _, element in process.walk())
        shape = (*batch_shape_of(tables, grid), grid.size, state_dim)
        base = Normal().expand(shape).to_event(2)
        super().__init__(base, transform, validate_args=validate_args)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of the states `value` (..., T, state_dim)."""
        remedy = "For the signal's values alone, or with gaps, use `latent` or `observe`."
        value = read_path(value, self.event_shape, remedy)
        return finite_or_impossible(super().log_prob(value, intermediates))

    @property
    def mean(self) -> Array:
        """The mean, which is exact unless a `mean` parameter is a linked process."""
        transform = self.transforms[0]
        if any(isinstance(getattr(e, "mean", 0), Link) for _, e in transform.process.walk()):
            raise NotImplementedError("A linked `mean` has no exact mean. Average samples.")
        return transform(jnp.zeros(self.shape()))

    @property
    def variance(self) -> Array:
        """The variance, which is exact only under LCD, for a process without parents."""
        if isinstance(self.transforms[0], _JointTransform):
            raise NotImplementedError("Only `LCD()` has an exact variance. Use samples.")
        process, grid = self.transforms[0].process, self.transforms[0].grid
        if len(list(process.walk())) > len(process.elements):
            raise NotImplementedError("A process with parents has no exact variance. Use samples.")

        def variances(process: Process, grid: TimeGrid) -> Array:
            elements = on_grid(process, "", grid.size).elements
            return jnp.hstack(
                [
                    jnp.diagonal(state_covariances(e, grid.steps), 0, -2, -1)
                    * e._state_scale() ** 2
                    for e in elements
                ]
            )

        return grid.unsort(map_batch(variances, process, grid), -2)


class _TreeTransform(BatchedTransform):
    """From innovations to states under LCD. Both have shape (..., T, state_dim)."""

    fields: ClassVar[tuple[str, ...]] = ("process", "grid")

    def __init__(self, process: Process, grid: TimeGrid) -> None:
        self.process, self.grid = process, grid

    def __call__(self, x: Array) -> Array:
        return self.grid.unsort(self._map(_states, x), -2)

    def _inverse(self, y: Array) -> Array:
        return self.grid.unsort(self._map(_innovations, y)[0], -2)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self._map(_innovations, y)[1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape_of(self.process, self.grid)

    def _map(self, function: Any, rows: Array) -> Any:
        return map_batch(function, self.process, self.grid, Event(self.grid.sort(rows, -2), 2))


class _JointTransform(_TreeTransform):
    """The same under any discretisation of the joint SDE. The process is not tabulated."""

    fields = (*_TreeTransform.fields, "discretization")

    def __init__(self, process: Process, grid: TimeGrid, discretization: Discretization) -> None:
        self.process, self.grid, self.discretization = process, grid, discretization

    def __call__(self, x: Array) -> Array:
        states = small.total(self._map(joint_states, x))
        report_failure(jnp.isfinite(states), states, INDEFINITE)
        return self.grid.unsort(states, -2)

    def _inverse(self, y: Array) -> Array:
        return self.grid.unsort(self._map(joint_innovations, y)[0], -2)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        log_det = self._map(joint_innovations, y)[1]
        report_failure(jnp.isfinite(log_det), log_det, SINGULAR)
        return log_det

    def _map(self, function: Any, rows: Array) -> Any:
        return super()._map(
            lambda process, *rest: function(process, self.discretization, *rest), rows
        )


def _states(process: Process, grid: TimeGrid, innovations: Array) -> Array:
    columns, states = state_columns(process), {}

    def values_of(site: str, element: Element) -> Array:
        path = simulate_element(element, grid.steps, innovations[:, columns[site]])
        states[site] = path.natural_states
        return path.values

    parameter_values(process, "", grid.size, values_of)
    return jnp.concatenate([states[site] for site in columns], axis=-1)


def _innovations(process: Process, grid: TimeGrid, states: Array) -> tuple[Array, Array]:
    columns, innovations, log_dets = state_columns(process), {}, {}

    def values_of(site: str, element: Element) -> Array:
        path = ElementPath.of_natural_states(element, states[:, columns[site]])
        innovations[site], log_dets[site] = innovations_of(path, grid.steps)
        return path.values

    parameter_values(process, "", grid.size, values_of)
    stacked = jnp.concatenate([innovations[site] for site in columns], axis=-1)
    return stacked, small.total(log_dets.values())
