"""What a parameter can be: a number, a prior, a known path, or a linked process."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_ssdgp._numerics.frozen import frozen
from numpyro_ssdgp.inputs.arrays import (
    Array,
    drop_column_axis,
    is_traced,
    read_finite,
    read_numbers,
    read_scale,
)
from numpyro_ssdgp.inputs.units import Measured, no_unit_error, read_measured, unit_of
from numpyro_ssdgp.processes.weights import Weights, reject_weights

# A number, array or quantity, a NumPyro distribution, a `Known`, a `Link` or a process.
Parameter = Any


class Random(eqx.Module):
    """The root of all processes, which lets this module recognise one without importing them."""


class Varying(eqx.Module):
    """The root of the parameters that vary over time without a parent."""


class Known(Varying):
    """A hyperparameter that varies over time in a known way.

    Args:
        values: An array of shape (..., T), with one value for each time in the order of `t`, or a
            function that maps an array of times to such an array. If `t` holds dates, the function
            receives days since the series' earliest time.
    """

    values: Array | None
    function: Callable[[Array], Array] | None = eqx.field(static=True)
    event_ndim: ClassVar[int] = 1

    def __init__(self, values: Array | Callable[[Array], Array]) -> None:
        self.function = values if callable(values) else None
        if callable(values):
            self.values = None
        else:
            array = _keeping_unit(values, "Known(values)", None)
            self.values = jax.tree.map(lambda x: x if x.ndim else x[None], array)

    @property
    def _functions(self) -> tuple[Any, ...]:
        """See `reuse`."""
        return () if self.function is None else (self.function,)

    @classmethod
    def _unchecked(cls, values: Array) -> "Known":
        """Values that the package computed, which warm-up may have driven to infinity."""
        return jax.tree.unflatten(jax.tree.structure(cls(0.0)), [values])


class Link(eqx.Module):
    """A hyperparameter that varies over time as `function(process(t))`.

    Args:
        function: An elementwise JAX function whose results are valid values of the hyperparameter.
        process: The parent process.
    """

    function: Callable[[Array], Array] = eqx.field(static=True)
    process: Any

    def __check_init__(self) -> None:
        if not isinstance(self.process, Random):
            raise TypeError(
                f"The `process` of {type(self).__name__} must be a process such as `Matern`, not "
                f"{type(self.process).__name__}. Pass a number, prior or `Known` without a link."
            )
        if not callable(self.function):
            raise TypeError("The `function` of a Link must be callable, such as `jnp.exp`.")

    @property
    def _functions(self) -> tuple[Any, ...]:
        """See `reuse`."""
        return () if self.function in (_exp, _softplus, _shifted_arctan) else (self.function,)


def _exp(value: Array) -> Array:
    return jnp.exp(value)


def _softplus(value: Array) -> Array:
    return jax.nn.softplus(value)


def _shifted_arctan(value: Array) -> Array:
    # Equal to arctan(value) + π/2, without its cancellation far below zero.
    return jnp.arctan2(1.0, -value)


class Exp(Link):
    """The link exp(process(t)), under which the parent is the hyperparameter's logarithm."""

    def __init__(self, process: Random) -> None:
        super().__init__(_exp, process)


class Softplus(Link):
    """The link log(1 + exp(process(t))), which is positive and grows only linearly."""

    def __init__(self, process: Random) -> None:
        super().__init__(_softplus, process)


class Arctan(Link):
    """The link arctan(process(t)) + π/2, which keeps the hyperparameter between 0 and π."""

    def __init__(self, process: Random) -> None:
        super().__init__(_shifted_arctan, process)


def parent_of(parameter: Parameter) -> Any:
    """The process that drives `parameter`, or None."""
    if isinstance(parameter, Link):
        return parameter.process
    return parameter if isinstance(parameter, Random) else None


def with_frozen_functions(tree: Any, sizes: Sequence[int]) -> Any:
    """`tree` with the function of each `Known` and `Link` in it `frozen`."""

    def freeze(node: Any) -> Any:
        if not isinstance(node, Known | Link):
            return node
        node = copy.copy(node)
        if node._functions:
            object.__setattr__(node, "function", frozen(node.function, sizes))
        if isinstance(node, Link):
            object.__setattr__(node, "process", with_frozen_functions(node.process, sizes))
        return node

    return jax.tree.map(freeze, tree, is_leaf=lambda node: isinstance(node, Known | Link))


def apply_link(parameter: Parameter, values: Array) -> Array:
    """The parameter's values, given its parent's."""
    return parameter.function(values) if isinstance(parameter, Link) else values


def read_parameter(value: Any, name: str, constraint: Any = None) -> Parameter:
    """`value` checked as a parameter, which a `constraint` may make positive or non-negative."""
    reject_weights(
        parent_of(value), name, "Add it to the signal, or pass `Known(X @ coefficients)` here."
    )
    if isinstance(value, Link | Weights):
        return value
    if isinstance(value, Random):
        if _is_scale(constraint):
            raise TypeError(
                f"`{name}` cannot be negative, but a process can. Wrap it in a link, as in "
                "`Exp(process)`."
            )
        return value
    if isinstance(value, Distribution):
        return _read_prior(value, name, constraint)
    if isinstance(value, Varying):
        if not isinstance(value, Known) or value.values is None:
            return value
        values = _keeping_unit(value.values, name, constraint)
        return Known._unchecked(values) if is_traced(values) else value
    if callable(value):
        raise TypeError(f"`{name}` is a function. Wrap a function of time in `Known`.")
    return _keeping_unit(value, name, constraint)


def _keeping_unit(value: Any, name: str, constraint: Any) -> Array | Measured:
    """`read_values`, with a unit left on until the data say what to convert it to."""
    given = read_measured(value, name)
    if given is None:
        return read_values(value, name, constraint)
    return Measured(read_values(given.values, name, constraint), given.unit, name)


def measured_in(parameter: Parameter) -> list[Measured]:
    """The values, at any depth of `parameter`, that still have their unit."""
    leaves = jax.tree.leaves(parameter, lambda node: isinstance(node, Measured | Distribution))
    return [leaf for leaf in leaves if isinstance(leaf, Measured)]


def reject_units(parameter: Parameter) -> None:
    """Raise if `parameter` holds a unit that nothing has converted."""
    if left := measured_in(parameter):
        raise no_unit_error(left[0], left[0].name)


def read_noise_scale(
    value: Any, size: int, y: Array | None = None, name: str = "noise_scale"
) -> Parameter:
    """`read_parameter` for a noise scale, whose array broadcasts against `y` (..., size)."""
    if y is not None and not (callable(value) or isinstance(value, eqx.Module)):
        value = _align_with(read_numbers(value, name), y)
    value = read_parameter(value, name, constraints.nonnegative)
    reject_units(value)
    if isinstance(value, eqx.Module | Distribution) or value.ndim == 0:
        return value
    if value.shape[-1] not in (1, size):
        raise ValueError(
            f"`{name}` has shape {value.shape}, but there are {size} times. Give one number "
            f"or one per time; for one per series, add a last axis: `{name}[..., None]`."
        )
    xp: Any = jnp if is_traced(value) else np
    return Known(xp.broadcast_to(value, (*value.shape[:-1], size)))


def read_error_bars(value: Any, size: int, y: Array | None) -> Known | None:
    """The argument `yerr`, if it is given, as known values."""
    if value is None or (isinstance(value, Known) and value.function is None):
        return value
    if callable(value) or isinstance(value, eqx.Module):
        raise TypeError("`yerr` must be numbers. Give noise that is not known as `noise_scale`.")
    bars = read_noise_scale(value, size, y, "yerr")
    return bars if isinstance(bars, Known) else Known(bars)


def read_constant(value: Any, name: str, constraint: Any) -> Parameter:
    """`read_parameter` for one that cannot vary over time."""
    if isinstance(value, Random | Link | Varying):
        raise TypeError(f"`{name}` cannot vary over time. Give it a number or a prior.")
    return read_parameter(value, name, constraint)


def _align_with(noise_scale: Array, y: Array) -> Array:
    """Error bars in the layout of `y`; one that is missing along with its y gets a typical one."""
    noise_scale = drop_column_axis(noise_scale, len(y)) if y.ndim == 1 else noise_scale
    if noise_scale.shape != y.shape:
        return noise_scale
    if is_traced(noise_scale):
        # A median would sort them at every evaluation.
        typical = jnp.nan_to_num(jnp.nanmean(jax.lax.stop_gradient(noise_scale)), nan=1.0)
        return jnp.where(jnp.isnan(noise_scale) & jnp.isnan(y), typical, noise_scale)
    absent = np.isnan(noise_scale)
    if not absent.any():
        return noise_scale
    xp: Any = jnp if is_traced(y) else np
    median = 1.0 if absent.all() else np.nanmedian(noise_scale)
    return xp.where(absent & xp.isnan(y), median, noise_scale)


def read_values(values: Any, name: str, constraint: Any) -> Array:
    """Numbers checked against a parameter's `constraint`."""
    if _is_scale(constraint):
        return read_scale(values, name, allow_zero=constraint is constraints.nonnegative)
    array = read_finite(values, name)
    valid = True if constraint is None or is_traced(array) else constraint(array)
    if not is_traced(valid) and not np.all(valid):
        raise ValueError(f"`{name}` must satisfy {constraint}. Give it a value in that range.")
    return array


def _is_scale(constraint: Any) -> bool:
    return constraint is constraints.positive or constraint is constraints.nonnegative


def _reaches_below_zero(support: Any) -> bool:
    lowest = getattr(support, "lower_bound", None)
    if lowest is None:
        return isinstance(support, type(constraints.real) | constraints.less_than)
    return not is_traced(lowest) and bool(np.any(np.asarray(lowest) < 0))


def _read_prior(prior: Distribution, name: str, constraint: Any) -> Distribution:
    reject_prior_with_unit(prior, name)
    if prior.event_shape:
        raise ValueError(
            f"The prior of `{name}` has event shape {prior.event_shape}, but must be scalar. To "
            "make it vary over time, sample its values yourself and pass them as `Known`."
        )
    if _is_scale(constraint) and _reaches_below_zero(prior.support):
        raise ValueError(
            f"`{name}` cannot be negative, but its {type(prior).__name__} prior can. "
            "Use a prior such as LogNormal or HalfNormal."
        )
    return prior


def reject_prior_with_unit(prior: Distribution, name: str) -> None:
    """Raise if a parameter of `prior` is a quantity, whose unit JAX would drop."""
    if any(unit_of(leaf, name) not in (None, "") for leaf in jax.tree.leaves(prior)):
        raise TypeError(
            f"The prior of `{name}` holds a quantity, but a distribution cannot keep a unit. Give "
            "it plain numbers, in the units of the data."
        )
