"""The index that a user's table came with, and the rows of it that belong to the times."""

import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.former_reading import reads_as_formerly
from numpyro_ssdgp.inputs.time_grid import TimeGrid

_BY_POSITION = "To pair rows with times by position, drop the dates: `.reset_index(drop=True)`."


@dataclass(frozen=True, eq=False)
class RowIndex:
    """A pandas index that can be compared and hashed, and so be a static field of a pytree."""

    labels: pd.Index

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowIndex) and self.labels.identical(other.labels)

    def __hash__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, given: Any, axis: int = -1) -> "RowIndex | None":
        """That of a pandas object, or of an xarray one whose rows run along `axis`."""
        if isinstance(given, pd.Series | pd.DataFrame):
            return cls(given.index)
        dims = getattr(given, "dims", ())[axis:]
        labels = given.indexes.get(dims[0]) if dims else None
        return None if labels is None else cls(labels)

    @property
    def dates(self) -> pd.DatetimeIndex | pd.PeriodIndex | None:
        """The dates of the rows, if the index or just one of its levels holds dates."""
        levels = map(self.labels.get_level_values, range(self.labels.nlevels))
        found = [dates for level in levels if (dates := dates_in(level)) is not None]
        return found[0] if len(found) == 1 else None

    def rows_at(self, t: Any, what: str) -> np.ndarray | None:
        """The row (..., T) for each of the times `t`, or None unless both have dates.

        `what` names the table in an error.
        """
        if (dates := self.dates) is None or isinstance(t, TimeGrid) or is_traced(t):
            return None
        if reads_as_formerly.get() or not (clock := Clock.of(t)).is_dates:
            return None
        times, zone = split_zone(clock.labels(t), "t")
        wanted = pd.DatetimeIndex(in_zone(times.ravel(), zone))
        return _rows_at(dates, wanted, times.shape, what)

    def warn_if_reordered(self, what: str, *partners: Any) -> None:
        """Warn if one of the `partners` is a pandas Series with these rows in another order."""
        for index in (x.index for x in partners if isinstance(x, pd.Series)):
            is_alike = len(index) == len(self.labels) and index.nlevels == self.labels.nlevels
            if is_alike and not index.equals(self.labels) and index.isin(self.labels).all():
                warnings.warn(
                    f"The data and {what} have the same index in different orders, but their rows "
                    "are paired by position. Take them from one table; the times need not be "
                    "sorted.",
                    stacklevel=2,
                )
                return


def dates_in(column: Any) -> pd.DatetimeIndex | pd.PeriodIndex | None:
    """A column as an index of dates or of periods, if it holds those."""
    if isinstance(getattr(column, "dtype", None), pd.PeriodDtype):
        return pd.PeriodIndex(column)
    if is_traced(column) or len(getattr(column, "shape", "T")) != 1:
        return None
    try:
        values, zone = split_zone(column, "covariates")
    except ValueError:  # Whatever reads this column next says what is wrong with it.
        return None
    if values.dtype.kind != "M" or values.ndim != 1:
        return None
    return pd.DatetimeIndex(in_zone(values, zone))


def gather_rows(values: Array, rows: np.ndarray | None) -> Array:
    """The `rows` (..., T) of `values` (..., n, p), or all of them for None."""
    if rows is None:
        return values
    rank = max(values.ndim, rows.ndim + 1)
    values, rows = (x[(None,) * (rank - x.ndim)] for x in (values, rows[..., None]))
    return (jnp if is_traced(values) else np).take_along_axis(values, rows, -2)


def _rows_at(dates: Any, wanted: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
    """The position among `dates` of each of the `wanted` ones, which have this `shape`."""

    def is_in_order(own: Any, times: Any) -> bool:
        repeated = np.arange(len(times)) % len(own)
        return len(own) == shape[-1] and bool((own[repeated] == times).all())

    if isinstance(dates, pd.PeriodIndex):
        wanted = wanted.tz_localize(None).to_period(dates.freq)
    elif (dates.tz is None) != (wanted.tz is None):
        # Dates without a zone may be local or in UTC, so only a full match tells which they are.
        for method in ("tz_localize", "tz_convert"):
            if is_in_order(*(getattr(x, method)(None) if x.tz else x for x in (dates, wanted))):
                return np.arange(len(dates))
        raise TypeError(
            f"The dates of {what} have {'a' if dates.tz else 'no'} time zone, unlike the times. "
            f"Give both a zone with `tz_localize`. {_BY_POSITION}"
        )
    if is_in_order(dates, wanted):
        return np.arange(len(dates))
    single = np.flatnonzero(~dates.duplicated(keep=False))
    found = dates[single].get_indexer(wanted)
    if (found < 0).any():
        date = wanted[found < 0][0]
        count, remedy = "no row", "Give a row for each time."
        if date in dates:
            count, remedy = "several rows", "Give one row for each date, or keep the times' order."
        raise ValueError(
            f"Rows are matched to the times by their dates, but {what} have {count} for {date}. "
            f"{remedy} {_BY_POSITION}"
        )
    return single[found].reshape(shape)
