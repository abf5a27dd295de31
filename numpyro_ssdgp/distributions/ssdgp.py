"""The distribution of every state of a process tree."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from numpyro.distributions import (
    Distribution,
    ExpandedDistribution,
    Independent,
    MaskedDistribution,
    Normal,
    TransformedDistribution,
)

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.distributions.given_paths import ChecksGivenPaths, other_times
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
    state_names,
    tabulate,
)
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.processes.weights import reject_weights
from numpyro_ssdgp.sde.definiteness import (
    INDEFINITE,
    SINGULAR,
    checked_draws,
    checked_if_predictive,
    report_failure,
)
from numpyro_ssdgp.sde.discretization import Discretization


class SSDGP(ChecksGivenPaths, TransformedDistribution):
    """A state-space deep Gaussian process, as a prior for `numpyro.sample`.

    A draw holds the states of the signal and of its parents. It has shape (T, state_dim), with rows
    in the order of `t`. The columns hold the state of each term, followed by the states of its
    parents, depth first in the order of the arguments. For a single `Matern`, the signal is in the
    first column. For any process, `signal` and `parents` extract the values from a draw, and
    `state_names` labels the columns.

    Sample it with `ssdgp.NUTS`. NumPyro's own `NUTS` mixes poorly unless you apply
    `TransformReparam` to the site.

    Args:
        process: A process that contains no priors. To infer a hyperparameter, draw it with
            `numpyro.sample` and pass the result. The axes of an array hyperparameter are batch
            axes.
        t: The times, of shape (T,) or (..., T). They may be in any order, but must be distinct.
        discretization: The approximation of each time step, such as `LCD()` or `TME(3)`. If it
            gives an invalid covariance, `sample` and `log_prob` raise `ValueError`. Under `jit`,
            `sample` instead warns and returns NaN, and `log_prob` returns −inf.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> parent = ssdgp.Matern(0.5, length_scale=2.0, magnitude=1.0)
        >>> process = ssdgp.Matern(1.5, length_scale=ssdgp.Exp(parent), magnitude=1.0)
        >>> prior = ssdgp.SSDGP(process, np.linspace(0, 10, 50))
        >>> prior.state_names  # the signal, its slope, and the logarithm of its length scale
        ['signal', 'signal[1]', 'length_scale']
        >>> states = prior.sample(jax.random.key(0))
        >>> states.shape, prior.signal(states).shape
        ((50, 3), (50,))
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
                "`t` has repeated times, but `SSDGP` has a density only at distinct times. Use "
                "`latent`, which gives equal times the same value, or drop the repeats."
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
        base = _Innovations(Normal().expand(shape), 2)
        base.origin = Origin(t, process, tables, grid, scheme, transform)
        super().__init__(base, transform, validate_args=validate_args)

    @property
    def state_names(self) -> list[str]:
        """The label of each column, such as `["signal", "signal[1]", "length_scale"]`.

        A parent's columns hold its state before the link is applied. Under `Exp`, for example, the
        column "length_scale" holds the logarithm of the length scale.
        """
        return state_names(self.transforms[0].process)

    def signal(self, states: Any) -> Array:
        """The signal, of shape (..., T), in the draws `states` of shape (..., T, state_dim)."""
        return self._read(states)[0]

    def parents(self, states: Any) -> dict[str, Array]:
        """The values of each hyperparameter that has a parent, after the link is applied.

        The keys are names such as "length_scale". The argument and the shapes are as for `signal`.
        """
        return {site[1:]: path for site, path in self._read(states)[1].items()}

    def _read(self, states: Any) -> tuple[Array, dict[str, Array]]:
        states = read_path(states, self.event_shape, "Give draws of this distribution.")
        transform = self.transforms[0]
        grid, tables = transform.grid, transform.process
        if isinstance(transform, _JointTransform):
            tables = tabulate(tables, "process", grid)
        return map_batch(DrawnTree.signal_and_parents, DrawnTree.of_rows(tables, grid, states))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.sample_with_intermediates(key, sample_shape)[0]

    def sample_with_intermediates(
        self, key: Any, sample_shape: tuple[int, ...] = ()
    ) -> tuple[Array, list[Any]]:
        normals, transform = self.base_dist.sample(key, sample_shape), self.transforms[0]
        states = transform.states(normals)
        can_fail = isinstance(transform, _JointTransform)
        return checked_draws(states) if can_fail else states, [[normals, None]]

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log density of the states `value`, of shape (..., T, state_dim)."""
        remedy = "For the signal's values alone, or with gaps, use `latent` or `observe`."
        value = read_path(value, self.event_shape, remedy)
        return finite_or_impossible(super().log_prob(value, intermediates))

    @property
    def mean(self) -> Array:
        """The prior mean of the states. It is not available if a `mean` is a linked process."""
        transform = self.transforms[0]
        if any(isinstance(getattr(e, "mean", 0), Link) for _, e in transform.process.walk()):
            raise NotImplementedError(
                "A linked `mean` has no exact mean. Average draws from `sample` instead."
            )
        return transform(jnp.zeros(self.shape()))

    @property
    def variance(self) -> Array:
        """The prior variance of the states. It needs `LCD()` and a process without parents."""
        if isinstance(self.transforms[0], _JointTransform):
            raise NotImplementedError(
                "The `discretization` must be `LCD()` for an exact variance. Otherwise, estimate "
                "it from draws of `sample`."
            )
        process, grid = self.transforms[0].process, self.transforms[0].grid
        if len(list(process.walk())) > len(process.elements):
            raise NotImplementedError(
                "A process with parents has no exact variance. Estimate it from draws of `sample`."
            )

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


class Origin(NamedTuple):
    """What an `SSDGP` was made from."""

    t: Any  # as the user gave it
    process: Process
    tables: Process  # the same, tabulated
    grid: TimeGrid
    scheme: Discretization | None  # None for LCD
    transform: "_TreeTransform"

    def lcd_innovations(self, value: Array, is_states: bool) -> Array:
        """Those from which LCD makes the states `value`, or the states of the innovations."""
        states = value if is_states else self.transform.states(value)
        return _TreeTransform(self.tables, self.grid).inv(states)


class _Innovations(Independent):
    """The standard normals behind an `SSDGP`. They are all that `TransformReparam` leaves of it."""

    # This is no part of the pytree, so a distribution that has passed through `jit` has lost it.
    origin: Origin | None = None

    def expand(self, batch_shape: Any) -> Distribution:
        return Distribution.expand(self, batch_shape)


def origin_of(distribution: Any) -> tuple[Origin, bool] | None:
    """The origin of an `SSDGP` and True, or of its innovations and False, inside any wrappers."""
    is_states = False
    while isinstance(distribution, SSDGP | Independent | ExpandedDistribution | MaskedDistribution):
        if isinstance(distribution, _Innovations):
            return distribution.origin and (distribution.origin, is_states)
        is_states |= isinstance(distribution, SSDGP)
        distribution = distribution.base_dist
    return None


class _TreeTransform(BatchedTransform):
    """From innovations to states under LCD. Both have shape (..., T, state_dim)."""

    fields: ClassVar[tuple[str, ...]] = ("process", "grid")
    # Innovations whose states a handler has at hand, with those states, for the next call.
    known: tuple[Array, Array] | None = None

    def __init__(self, process: Process, grid: TimeGrid) -> None:
        self.process, self.grid = process, grid

    def __call__(self, x: Array) -> Array:
        known, self.known = self.known, None
        if known is not None and x is known[0]:
            return known[1]
        if jnp.ndim(x) > 1 and jnp.shape(x)[-2] != self.grid.size:
            raise ValueError(other_times("The innovations of this `SSDGP`", x, self.grid.size))
        states = self.states(x)
        return checked_if_predictive(states) if isinstance(self, _JointTransform) else states

    def states(self, x: Array) -> Array:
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

    def states(self, x: Array) -> Array:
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
