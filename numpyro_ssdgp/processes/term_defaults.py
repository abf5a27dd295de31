"""The wide priors of a trend's first state and of bands' offsets, and the harmonics of a season.

Where the user states none, they are constants in a NumPyro model, whose prior cannot depend on the
data. `fit` scales them to the data, unless the constants suit those too.
"""

import warnings
from typing import Any

import numpy as np

from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Element, Process, from_elements
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.kinds.regression import DEFAULT_SCALE, Coefficients
from numpyro_ssdgp.processes.kinds.seasonal import Seasonal
from numpyro_ssdgp.processes.kinds.trend import INITIAL_LEVEL, INITIAL_SLOPE, Trend
from numpyro_ssdgp.processes.readout import own_mean, regressors_of
from numpyro_ssdgp.processes.weights import tables_in

# A wide prior spans this many of the data's standard deviations.
_WIDE = 10.0
_ABSURD = 1e4
_MAX_HARMONICS = 10
# Data lie far from a prior past this many of its standard deviations.
_FAR = 4.0
# Each constant: its class and kind, its argument and field, its value, and whether it is a slope's.
_CONSTANTS = (
    (Trend, "Trend", "initial_level", "initial_level", INITIAL_LEVEL, False),
    (Trend, "Trend", "initial_slope", "initial_slope", INITIAL_SLOPE, True),
    (Coefficients, "Bands", "offset", "scale", DEFAULT_SCALE, False),
)


def scaled_to_data(process: Process, grid: TimeGrid, y: np.ndarray) -> Process:
    """`process` with what its terms leave open taken from one series."""
    times, values = _observed(grid, y)
    if len(values) < 2 or not np.ptp(times):
        return process
    steps = np.diff(times)
    step, spread = np.median(steps[steps > 0]), values.std() or abs(values[0]) or 1.0
    left = values.mean() - _stated_mean(process)
    slope = max(_WIDE * spread / np.ptp(times), np.diff(values).std() / step)
    terms = []
    for element in process.elements:
        changes: dict[str, Any] = {}
        if isinstance(element, Field):
            element = _with_harmonics(element, grid, y)
        elif isinstance(element, Trend):
            # A term that is multiplied by something has a level of another size than the data's.
            size = _size_of(element)
            if not _suits(INITIAL_LEVEL, np.hypot(spread, left) / size, spread / size):
                centre = left if element.mean is None and not tables_in(element) else 0.0
                left -= centre
                changes = {"mean": centre, "initial_level": _WIDE * np.hypot(spread, left) / size}
            if not _suits(INITIAL_SLOPE, slope / size, slope / size):
                changes["initial_slope"] = slope / size
        elif isinstance(element, Coefficients):
            if not _suits(DEFAULT_SCALE, np.hypot(spread, left), spread):
                changes = {"scale": _WIDE * np.hypot(spread, left)}
        elif isinstance(element, Seasonal) and (period := typical_value(element.period)):
            # Months differ in length by a few per cent.
            resolved = np.floor(1.03 * period / (2 * step))
            if resolved >= 1:
                changes = {"harmonics": int(min(resolved, _MAX_HARMONICS))}
        unstated = {key: x for key, x in changes.items() if getattr(element, key) is None}
        terms.append(element._with_parameters(unstated))
    return from_elements(terms)


def _with_harmonics(field: Field, grid: TimeGrid, y: np.ndarray) -> Field:
    """Of the terms inside a field, only the seasons follow the data."""
    terms = field.process.elements
    scaled = (scaled_to_data(x, grid, y) if isinstance(x, Seasonal) else x for x in terms)
    return field._with_parameters({"process": from_elements([x.elements[0] for x in scaled])})


def warn_if_too_narrow(process: Process, grid: TimeGrid, y: Array) -> None:
    """Warn if a constant prior is too narrow for the observations `y` (..., T)."""
    defaults = {
        f"`{argument}` of `{kind}`, {default:g}": (default, is_slope)
        for element in process.elements
        for cls, kind, argument, field, default, is_slope in _CONSTANTS
        if isinstance(element, cls) and getattr(element, field) is None
    }
    if not defaults or is_traced((grid, y)):
        return
    # The first tenth of each series, in two halves.
    count, y = max(grid.size // 20, 1), np.ma.masked_invalid(grid.sort(y))
    times = np.cumsum(grid.steps, -1)
    first, second = (y[..., k : k + count].mean(-1) for k in (0, min(count, grid.size - 1)))
    level = np.abs(first - _stated_mean(process))
    slope = np.ma.divide(np.abs(second - first), times[..., min(count, grid.size - 1)])
    for argument, (default, is_slope) in defaults.items():
        if np.ma.filled((slope if is_slope else level) > _FAR * default, False).any():
            warnings.warn(
                f"The data are large beside the default {argument}, so this prior may bias the "
                "fit. Give that argument a value in the data's units.",
                stacklevel=3,
            )


def _suits(constant: float, largest: float, typical: float) -> bool:
    """Whether a spread covers the `largest` value, and is not absurd for a `typical` one."""
    return bool(largest < constant / 2 < _ABSURD * typical)


def _observed(grid: TimeGrid, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    y = grid.sort(y)
    return np.cumsum(grid.steps)[~np.isnan(y)], y[~np.isnan(y)]


def _stated_mean(process: Process) -> float:
    return sum(typical_value(own_mean(element)) or 0.0 for element in process.elements)


def typical_value(parameter: Any) -> float | None:
    """A parameter's value or its prior's mean, if it has one."""
    try:
        value = parameter if isinstance(parameter, float | np.ndarray) else parameter.mean
    except (AttributeError, NotImplementedError):
        return None
    if callable(value) or is_traced(value) or not hasattr(value, "real"):
        return None
    return float(np.mean(value)) if np.isfinite(value).all() else None


def _size_of(element: Element) -> float:
    """The typical size of what an element is multiplied by."""
    if (inner := regressors_of(element)) is None:
        return 1.0
    return float(np.sqrt(np.nanmean(inner.table.values[..., inner.columns[0]] ** 2))) or 1.0
