"""Values that carry a unit, astropy's quantities and durations, as plain numbers.

A series keeps the units of its own `t` and `y`. Plain numbers are taken to be in those, and other
quantities are converted to them. A unit is astropy's object for it, or its name.
"""

import datetime
import importlib
import sys
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd

# The unit of dates and durations.
DAY = "d"


class Dimension(NamedTuple):
    """The powers of the units of `t` and `y` that make up an argument's."""

    t: float = 0
    y: float = 0
    # A value of y, and not a difference of two. It matters for logarithmic units such as mag(AB).
    is_level: bool = False


TIME = Dimension(t=1)
FREQUENCY = Dimension(t=-1)
SPREAD = Dimension(y=1)
LEVEL = Dimension(y=1, is_level=True)
NUMBER = Dimension()


class Measured(eqx.Module):
    """The numbers of the argument `name`, apart from their unit, until there is one to go to."""

    values: Any
    unit: Any = eqx.field(static=True)
    name: str = eqx.field(static=True)


@dataclass(frozen=True)
class Units:
    """The units of a series, and the scale of an astropy `Time`; None where it states none."""

    t: Any = None
    y: Any = None
    time_scale: str | None = None

    def convert(self, value: Any, dimension: Dimension, name: str) -> Any:
        """A quantity or duration as numbers in these units; any other `value` as it is."""
        given = read_measured(value, name)
        if given is None:
            return value
        parts = [("t", self.t, dimension.t), ("y", self.y, dimension.y)]
        parts = [part for part in parts if part[2]]
        unstated = " and ".join(f"`{label}`" for label, unit, _ in parts if unit is None)
        if parts and not unstated:
            return _rescale(given, [part[1:] for part in parts], dimension.is_level, name)
        if given.unit == "":
            return given.values
        if unstated:
            raise TypeError(
                f"`{name}` {_stated(given)}, but no unit of {unstated} is known to convert it to. "
                f"Give it as plain numbers, in the units of {unstated}."
            )
        raise no_unit_error(given, name)


def no_unit_error(given: Measured, name: str) -> TypeError:
    """The refusal of a unit on an argument that takes only plain numbers."""
    return TypeError(
        f"`{name}` {_stated(given)}, but there is no unit to convert it to here. Give it as plain "
        "numbers, in the units of the rest of the model (days for dates)."
    )


def unit_of(value: Any, name: str) -> Any:
    """The unit that `value` carries, or None."""
    given = read_measured(value, name)
    return None if given is None else given.unit


def is_from_astropy(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` for astropy's classes, which can have no instance before they are imported."""
    loaded = sys.modules.get(f"astropy.{module}")
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def read_measured(value: Any, name: str, *, durations: bool = True) -> Measured | None:
    """A quantity or a duration, or a list of them, with its unit split off; None for the rest.

    Without `durations`, only astropy's objects count.
    """
    if isinstance(value, Measured):
        return value
    if isinstance(value, list | tuple):
        return _stack(value, name, durations)
    if is_from_astropy(value, "time", "TimeDelta"):
        return Measured(_bare(value.to_value("jd")), DAY, name)
    if is_from_astropy(getattr(value, "unit", None), "units", "UnitBase", "FunctionUnitBase"):
        return Measured(_bare(value), value.unit, name)
    if not durations:
        return None
    if isinstance(value, datetime.timedelta):
        value = pd.Timedelta(value).to_numpy()
    if getattr(getattr(value, "dtype", None), "kind", None) == "m":
        reject_uneven_durations(value := np.asarray(value), name)
        # NumPy cannot divide its finest units by days directly.
        return Measured(value / np.timedelta64(1, "s") / 86_400, DAY, name)
    return None


def reject_uneven_durations(durations: np.ndarray, name: str) -> None:
    """Raise if `durations` count a unit that has no fixed number of days."""
    if np.datetime_data(durations.dtype)[0] in ("Y", "M"):
        raise TypeError(
            f"`{name}` counts months or years, whose lengths vary. Give dates as times, or plain "
            "numbers."
        )


def _bare(value: Any) -> np.ndarray:
    """The numbers of an astropy array, with NaN for the masked ones."""
    numbers, mask = np.asarray(getattr(value, "unmasked", value)), getattr(value, "mask", False)
    return np.where(mask, np.nan, numbers) if np.any(mask) else numbers


def _stack(items: Any, name: str, durations: bool) -> Measured | None:
    """A list in the unit of its first quantity. NumPy would drop the units of its rows."""
    if set(map(type, items)) <= {float, int, np.float64, type(None)}:
        return None
    parts = [read_measured(item, name, durations=durations) for item in items]
    first = next((part for part in parts if part is not None), None)
    if first is None:
        return None
    rows = []
    for item, part in zip(items, parts, strict=True):
        if part is None and not np.all(pd.isna(item)):
            raise TypeError(f"`{name}` has entries with and without a unit. Give each one a unit.")
        if part is None:
            rows.append(np.full(np.shape(item), np.nan))
        else:
            rows.append(_rescale(part, [(first.unit, 1)], True, name))
    if len(set(map(np.shape, rows))) > 1:
        raise TypeError(f"`{name}` has rows of different lengths. Pad them to one length.")
    return Measured(np.array(rows), first.unit, name)


def _rescale(given: Measured, factors: list[tuple[Any, float]], is_level: bool, name: str) -> Any:
    """The numbers of `given` in the product of the `factors`, each a unit and its power."""
    # A saved fit has only the name of its unit, which astropy need not know.
    if factors in ([(given.unit, 1)], [(str(given.unit), 1)]):
        return given.values
    wanted = " × ".join(
        f"'{unit}'" + (f" to the power {power:g}" if power != 1 else "") for unit, power in factors
    )
    problem = (
        f"`{name}` {_stated(given)}, which cannot be converted to {wanted}. Give it in a "
        "compatible unit, or as plain numbers."
    )
    named = [given.unit, *(unit for unit, _ in factors)]
    if all(map(_is_duration, named)):  # Astropy has no part in this.
        raise TypeError(problem)
    try:
        astropy = importlib.import_module("astropy.units")
        source, *targets = map(astropy.Unit, named)
        if is_level and any(hasattr(unit, "function_unit") for unit in (source, *targets)):
            return source.to(targets[0], np.asarray(given.values, float))
        ratio = getattr(source, "function_unit", source)
        for unit, (_, power) in zip(targets, factors, strict=True):
            ratio = ratio / getattr(unit, "function_unit", unit) ** power
        # Equivalencies that the user has enabled, such as wavelength to frequency, are not linear.
        factor = np.float64(ratio.to("", equivalencies=None))
        # A magnitude is -0.4 dex, but a spread has no sign.
        return given.values * (factor if is_level else abs(factor))
    except (ImportError, TypeError, ValueError) as error:
        raise TypeError(problem) from error


def _is_duration(unit: Any) -> bool:
    return isinstance(unit, str) and unit == DAY


def _stated(given: Measured) -> str:
    return "is a duration" if _is_duration(given.unit) else f"has the unit '{given.unit}'"
