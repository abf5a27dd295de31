"""Where users' numbers enter: conversion to plain arrays, and the checks on them.

Concrete input stays on the host in float64 until arithmetic needs it. Traced input cannot raise
without a host callback, so what would have been refused becomes NaN, and a density then gives −inf.
"""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.fill_values import reject_fill_values
from numpyro_ssdgp.inputs.units import NUMBER, Units

# A JAX array, a tracer or a NumPy array.
Array = Any


def is_traced(value: Any) -> bool:
    """Whether any leaf of `value` has to stay with JAX: it is traced, or spread over processes."""
    return any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(value)
    )


def require_concrete(function: str, *arguments: Any) -> None:
    """Raise if a one-call method is being traced."""
    if is_traced(arguments):
        raise TypeError(
            f"`{function}` needs concrete arguments, not traced ones. Call it outside `jit` and "
            "`vmap`."
        )


def as_float(value: Array) -> jax.Array:
    """`value` on the device, in JAX's current floating-point precision."""
    return jnp.asarray(value, dtype=jnp.result_type(float))


def nan_where(invalid: Array, value: Array) -> jax.Array:
    """`value` with NaN where `invalid`. As a sum, it adds nothing to the cost of a gradient."""
    return value + jnp.where(invalid, jnp.nan, 0.0)


def read_numbers(value: Any, name: str) -> Array:
    """A new floating-point array in which None, `pd.NA` and masked entries have become NaN.

    A value with a unit is refused: where there is one to convert it to, that comes first.
    """
    value = Units().convert(value, NUMBER, name)
    if is_traced(value):
        return as_float(value)
    try:
        array = np.asanyarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its dtype is {array.dtype}")
        if array.dtype == object:
            array = np.where(pd.isna(array) | np.ma.getmaskarray(array), np.nan, array)
        return np.asarray(np.ma.filled(array.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be a real number or a rectangular array of them ({error}). "
            "Convert it to floats, and pad series of different lengths with NaN."
        ) from None


def in_native_order(array: np.ndarray) -> np.ndarray:
    """FITS files hold big-endian numbers, which pandas cannot look up."""
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def read_only(value: Any) -> Any:
    """A NumPy array as a view that cannot be written to; anything else as it is."""
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    return value


def read_finite(value: Any, name: str) -> Array:
    """`read_numbers` for an argument that may have no missing or infinite entry."""
    array = read_numbers(value, name)
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`{name}` contains NaN or infinity. Give it finite values.")
    return array


def read_scale(value: Any, name: str, *, allow_zero: bool = False) -> Array:
    """`read_finite` for an argument that must be positive."""
    array = read_finite(value, name)
    if is_traced(array):
        return nan_where(array < 0, array)
    if np.any(array < 0 if allow_zero else array <= 0):
        raise ValueError(
            f"`{name}` must be {'zero or ' * allow_zero}positive, but it reaches {array.min():g}. "
            "Give the scale itself and not its logarithm."
        )
    return array


def drop_column_axis(array: Array, size: int) -> Array:
    """A column of shape (size, 1) as shape (size,); any other array as it is."""
    return array[:, 0] if array.shape == (size, 1) else array


def read_series(value: Any, size: int, name: str) -> Array:
    """Observations of shape (..., size), with NaN for each missing one."""
    array = drop_column_axis(read_numbers(value, name), size)
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but there are {size} times. "
            "Give one value per time along the last axis, with NaN where one is missing."
        )
    reject_infinite(array, name, axis=-1)
    return array


def warn_if_misaligned(t: Any, y: Any) -> None:
    """Warn if two pandas Series hold the same rows in different orders."""
    if not (isinstance(t, pd.Series) and isinstance(y, pd.Series)) or t.index.equals(y.index):
        return
    if len(t) == len(y) and t.index.isin(y.index).all():
        warnings.warn(
            "`t` and `y` have the same index in different orders, but their values are paired by "
            "position. Take both from one table; the times need not be sorted.",
            stacklevel=4,
        )


def read_path(value: Any, shape: tuple[int, ...], remedy: str) -> Array:
    """States of shape (..., T, d), given that `shape` (T, d), of which none may be missing."""
    array = read_numbers(value, "value")
    if array.shape[-2:] != shape:
        raise ValueError(
            f"`value` has shape {array.shape}, but a path has shape {shape}: one row per time and "
            f"one column per component of the state. {remedy}"
        )
    if not is_traced(array) and not np.isfinite(array).all():
        raise ValueError(f"`value` contains NaN or infinity, but a path has no gaps. {remedy}")
    return array


def reject_infinite(array: Array, name: str, axis: int = -2) -> None:
    """Raise if concrete observations, in time along `axis`, hold an infinity or a fill value."""
    if is_traced(array):
        return
    if np.isinf(array).any():
        raise ValueError(
            f"`{name}` contains infinite values. Replace them with NaN to treat them as missing."
        )
    reject_fill_values(array, name, axis)


def reject_rows(is_wrong: Array, values: np.ndarray, name: str, remedy: str) -> None:
    """Raise for the first of the `values` (..., T) that `is_wrong`, unless it is missing."""
    if not (is_wrong := np.atleast_1d(is_wrong & ~np.isnan(values))).any():
        return
    *member, row = place = np.argwhere(is_wrong)[0].tolist()
    where = f"row {row}" + f" of series {member}" * bool(member)
    others = f" The same goes for {is_wrong.sum() - 1} more." * bool(is_wrong.sum() > 1)
    value = np.broadcast_to(values, is_wrong.shape)[tuple(place)]
    raise ValueError(f"`{name}` is {value:.10g} in {where}. {remedy}{others}")


def finite_or_impossible(log_density: Array) -> jax.Array:
    """`log_density`, with −inf where the arithmetic broke down."""
    return jnp.where(jnp.isfinite(log_density), log_density, -jnp.inf)


def read_count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be a whole number, got {value!r}.")
    if value < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")
    return int(value)


def read_seed(seed: Any) -> int:
    """A seed that JAX takes in either precision. One from 2³¹ on is hashed, and not cut off."""
    seed = read_count(seed, "seed", 0)
    return seed if seed < 2**31 else int(np.random.SeedSequence(seed).generate_state(1)[0] >> 1)


def tail_of(probability: float) -> float:
    """The mass on each side of a central interval."""
    if not 0 < probability < 1:
        raise ValueError(f"`probability` must lie between 0 and 1, as 0.9 does, not {probability}.")
    return (1 - probability) / 2


def names_of(t: Any, y: Any) -> tuple[str | None, str | None]:
    """The names that pandas, polars or xarray gave the times and the observations."""
    names = [getattr(values, "name", None) for values in (t, y)]
    time_name, y_name = (name if isinstance(name, str) and name else None for name in names)
    return time_name, y_name
