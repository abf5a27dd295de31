"""The joint SDE of a process tree's elements."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jax.tree_util import Partial
from numpyro.distributions import Distribution

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import batch_shape_of
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.joint.initial import JointInitial
from numpyro_ssdgp.processes.joint.instant import Held, at_time, driven_values, evaluate
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.parameters import Known, Parameter
from numpyro_ssdgp.processes.paths import map_leaves, state_columns
from numpyro_ssdgp.processes.sharing import with_aliases
from numpyro_ssdgp.processes.weights import reject_weights
from numpyro_ssdgp.sde.discretization import Discretization, Euler
from numpyro_ssdgp.sde.lcd import ConditionallyLinearSDE
from numpyro_ssdgp.sde.tme import TME


class JointSDE(ConditionallyLinearSDE):
    """The single SDE that a process and all its parents solve together.

    Pass it to `simulate`, `SDEPath`, or a filter or smoother that takes an `sde`. The components of
    its state are in the same order as the columns of `SSDGP`, but their values differ in two ways.
    They do not include any `mean`, and a warped `Matern` or a `Seasonal` has its state before it is
    multiplied by its magnitude. Use `signal` and `parents` to convert a state to the values of the
    signal and its hyperparameters.

    Args:
        process: A process whose hyperparameters are scalars, parents, or `Known` functions of time
            written with `jax.numpy`.
    """

    process: Process

    def __init__(self, process: Process) -> None:
        process, _ = with_aliases(require_process(process), {})
        check_expressible(process)
        if shape := batch_shape_of(process):
            raise ValueError(
                f"`process` has batch shape {shape}, but an SDE has scalar parameters. Use "
                "`jax.vmap` over a function that builds it."
            )
        self.process = process
        super().__init__(Partial(_drift, process), Partial(_dispersion, process))

    def initial(self, t: Any) -> Distribution:
        """The distribution of the state at the earliest of the times `t`.

        Each element starts from its stationary distribution, given its parents. A Gaussian filter
        approximates this by a normal distribution, in which each element's parents are at their
        means.
        """
        grid = TimeGrid.of(t)
        return JointInitial(self.process, as_float(grid.times[..., 0]))

    def signal(self, x: Array, t: Array) -> Array:
        """The signal, of shape (...), for the states `x` of shape (..., d) at the times `t`.

        `t` broadcasts against the leading axes of `x`, and matters only to `Known` functions. If
        the process has one, give dates as days since the earliest date of the data.
        """
        return self._read(x, t)[0]

    def parents(self, x: Array, t: Array) -> dict[str, Array]:
        """The values of each hyperparameter that has a parent, after the link is applied.

        The keys are names such as "length_scale". The arguments and shapes are as for `signal`.
        """
        return self._read(x, t)[1]

    def coefficients(self, x: Array, t: Array) -> tuple[Array, Array]:
        return _coefficients(self.process, x, t)

    def held_step(self, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        steps = [held.step(dt) for held in hold_tree(self.process, x, t)[1].values()]
        transitions, covariances = zip(*steps, strict=True)
        return block_diag(*transitions), block_diag(*covariances)

    def check_discretization(self, discretization: Discretization, *, density: bool) -> None:
        check_order(self.process, discretization, density=density)

    def _numbers(self, dates: Any) -> np.ndarray:
        """Zeros, if the times do not matter. From these `dates` alone, their origin is unknown."""

        def check(site: str, value: Parameter, _: Any) -> Parameter:
            if isinstance(value, Known):
                raise TypeError(
                    f"`t` holds dates, but `{site}` is a function of time. Give `t` as days since "
                    "the earliest date of the data."
                )
            return value

        map_leaves(check, self.process, "process")
        return np.zeros(np.shape(dates))

    def _read(self, x: Array, t: Array) -> tuple[Array, dict[str, Array]]:
        def single(x: Array, t: Array) -> tuple[Array, dict[str, Array]]:
            value, held = hold_tree(self.process, x, t)
            return value, driven_values(dict(self.process.walk()), held)

        x = jnp.atleast_1d(as_float(x))
        if not is_traced(t):
            t = self._numbers(t) if Clock.of(t).is_calendar else np.asarray(t, float)
        shape = jnp.broadcast_shapes(x.shape[:-1], jnp.shape(t))
        for _ in shape:
            single = jax.vmap(single)
        return single(jnp.broadcast_to(x, shape + x.shape[-1:]), jnp.broadcast_to(t, shape))


def hold_tree(process: Process, x: Array, t: Array) -> tuple[Array, dict[str, Held]]:
    """The process's value, and its elements in the order of their columns, at a joint state."""
    columns = state_columns(process)
    size = max(column.stop for column in columns.values())
    if x.shape != (size,):
        raise ValueError(
            f"A state has shape {x.shape}, but the state of this process has {size} components. "
            "Start from `sde.initial(t)`, or give the states of the signal and of all its parents."
        )
    value, held = evaluate(at_time(process, t), "", lambda site, _: x[columns[site]])
    return value, {site: held[site] for site in columns}


def _coefficients(process: Process, x: Array, t: Array) -> tuple[Array, Array]:
    columns, (_, held) = state_columns(process), hold_tree(process, x, t)
    pairs = {site: element.coefficients() for site, element in held.items()}
    drifts = [small.matvec(pairs[site][0], x[column]) for site, column in columns.items()]
    return jnp.concatenate(drifts), block_diag(*(dispersion for _, dispersion in pairs.values()))


def _drift(process: Process, x: Array, t: Array) -> Array:
    return _coefficients(process, as_float(x), t)[0]


def _dispersion(process: Process, x: Array, t: Array) -> Array:
    return _coefficients(process, as_float(x), t)[1]


def check_expressible(process: Process, name: str = "process") -> None:
    """Raise unless every parameter has a value at every time."""

    def check(site: str, value: Parameter, _: Any) -> Parameter:
        if isinstance(value, Growing | Distribution):
            raise TypeError(
                f"`{site}` is a prior, but an SDE needs its parameters' values. Call "
                "`numpyro.sample` first, and pass the result."
            )
        if isinstance(value, Known) and value.function is None:
            raise TypeError(
                f"`{site}` is known only at some times, but an SDE needs it at all of them. Give a "
                "function, as in `Known(lambda s: jnp.interp(s, t, values))`, or use `SSDGP` or "
                "`latent` with their default `discretization`."
            )
        return value

    reject_weights(process, name, "An SDE needs it at all times. Use `observe` or `latent`.")
    map_leaves(check, process, name)


def require_density(process: Process, name: str) -> None:
    """Raise if the path of an element has no density."""
    for site, element in process.walk(name):
        if element._is_fixed:
            raise ValueError(
                f"`{site}` does not drift over time, so its path has no density. Give it a finite "
                "`length_scale`, or use `observe` or `latent` with the default `discretization`."
            )


def check_order(
    process: Process, discretization: Discretization, *, density: bool, name: str = "process"
) -> None:
    """Raise if a Matérn's covariance is indefinite at any step, or singular and needs a `density`.

    Noise reaches the value of a Matérn with d states through d − 1 others, so its variance starts
    at the power 2d − 1 of the step. Joining d substeps also carries noise that far.
    """
    if not isinstance(discretization, Euler | TME):
        return
    order = getattr(discretization, "order", 1)
    for site, element in process.walk(name):
        if not isinstance(element, Matern) or order >= (needed := 2 * element.state_dim - 1):
            continue
        indefinite = order > 1 and not discretization.repair
        if indefinite or (density and discretization.substeps < element.state_dim):
            scheme = f"TME({order})" if isinstance(discretization, TME) else "Euler()"
            remedy = f"`TME({needed})` or `LCD()`" if needed <= limits.TME_ORDER else "`LCD()`"
            raise ValueError(
                f"`{site}` is a Matérn with nu = {element.nu}, which has no density under "
                f"`{scheme}`: its covariance is {'indefinite' if indefinite else 'singular'} at "
                f"every step. Set `discretization` to {remedy}."
                + " A filter also accepts `repair=True`."
                * (not density)
            )
