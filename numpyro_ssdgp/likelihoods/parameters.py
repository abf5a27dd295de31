"""The parameters of a `Likelihood`. One with a value for each point is a covariate of its own."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints

from numpyro_ssdgp.inputs.arrays import Array, drop_column_axis, is_traced, read_numbers
from numpyro_ssdgp.inputs.covariates import SUPPORTS, Source, Table, check_support
from numpyro_ssdgp.inputs.row_index import RowIndex
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.names import read_name
from numpyro_ssdgp.processes.parameters import Known, Parameter, read_parameter
from numpyro_ssdgp.processes.paths import map_leaves, parameter_values, tabulate
from numpyro_ssdgp.processes.readout import own_mean
from numpyro_ssdgp.processes.weights import Weights


def read_own_parameter(value: Any, key: str, constraint: Any) -> Parameter:
    """`read_parameter`, where an array has a value for each point. None asks for a default."""
    if value is None:
        return None
    if type(value) is Known and value.function is None:  # It too must be given at new times.
        value = value.values
    if isinstance(value, eqx.Module | Distribution) or callable(value) or not np.ndim(value):
        return read_parameter(value, key, constraint)
    source = source_of(key, constraint)
    values = check_support(read_numbers(value, key)[..., None], source, key)
    return Weights(Table(values, source, RowIndex.of(value)), [0])


def source_of(key: str, constraint: Any) -> Source:
    """That of the table of a parameter's values."""
    support = next((name for name in SUPPORTS if getattr(constraints, name) is constraint), None)
    return Source(key, (key,), "values", support=support)


def constants_of(likelihood: Any) -> dict[Source, np.ndarray]:
    """The parameters that are single numbers, to which `covariates` may give other values."""
    return {
        source_of(key, likelihood.arg_constraints.get(key)): values
        for key, value in likelihood.parameters.items()
        if (values := known_values(value)) is not None and not values.ndim
    }


def spread_over(value: Parameter, size: int) -> Parameter:
    """A parameter whose array, if it has one, is broadcast to (..., size)."""
    if not isinstance(value, Weights):
        return value
    values = drop_column_axis(value.table.values[..., 0], size)
    xp: Any = jnp if is_traced(values) else np
    if values.shape[-1] == 1:
        values = xp.broadcast_to(values, (*values.shape[:-1], size))
    return dataclasses.replace(value, table=Table(values[..., None], value.table.source))


def known_values(value: Parameter) -> np.ndarray | None:
    """The numbers (..., T) or () that a parameter holds, if it holds any."""
    if isinstance(value, Weights):
        value = value.table.values[..., 0]
    return np.asarray(value) if eqx.is_array_like(value) and not is_traced(value) else None


def typical_values(value: Parameter, name: str, grid: TimeGrid, level: float) -> np.ndarray:
    """A parameter (T,) in time order: its prior's quantile at `level`, or its parent's centre."""
    if (values := known_values(value)) is not None:
        return grid.sort(np.broadcast_to(drop_column_axis(values, grid.size), grid.size))
    if isinstance(value, Distribution):
        value = _quantile(value, level)
    table = tabulate(map_leaves(lambda _, x, __: _quantile(x, 0.5), value, name), name, grid)
    values = parameter_values(table, name, grid.size, lambda _, element: own_mean(element))
    return np.broadcast_to(np.asarray(values, float), grid.size)


def reject_clashes(keys: Any, taken: set[str]) -> None:
    """Raise if a parameter would share its site with one of the signal's, which are `taken`."""
    for key in keys:
        try:
            is_free = read_name(key) not in taken
        except ValueError:
            is_free = False
        if not is_free:
            raise ValueError(
                f"The likelihood's parameter `{key}` would share its site with a part of the "
                "signal. Rename the parameter, or give the signal's terms other names."
            )


def _quantile(value: Parameter, level: float) -> Array:
    if not isinstance(value, Distribution):
        return value
    try:
        return value.icdf(level)
    except (NotImplementedError, ImportError):
        return np.quantile(value.sample(jax.random.key(0), (201,)), level, 0)
