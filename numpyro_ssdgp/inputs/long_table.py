"""A table in long format, whose rows belong to many series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import in_native_order, names_of
from numpyro_ssdgp.inputs.dates import in_zone, split_zone

_DEFAULT_NAME = "series"


class Groups(NamedTuple):
    """The rows of each series, in order of first appearance."""

    labels: pd.Index  # named as the user's column was
    rows: list[np.ndarray]

    @classmethod
    def of(cls, series: Any, **columns: Any) -> "Groups":
        """The argument `series`, which must be as long as the other `columns`."""
        entries = np.asarray(series, object if isinstance(series, list | tuple) else None)
        if entries.ndim != 1 or not entries.size:
            raise ValueError(
                f"`series` has shape {entries.shape}, but must hold one label for each row of the "
                "table. Pass a column such as `table.shop`, and not its name."
            )
        for name, column in columns.items():
            if (count := len(column) if np.ndim(column) else 1) != len(entries):
                raise ValueError(
                    f"`series` has {len(entries)} labels, but `{name}` has {count} rows. Take both "
                    "from one table in long format, which has a row for each observation."
                )
        codes, distinct = pd.factorize(in_native_order(entries))
        if (codes < 0).any():
            raise ValueError(
                f"`series` has no label in row {np.argmin(codes)}. Fill it in, or drop that row."
            )
        name = names_of(series, None)[0] or _DEFAULT_NAME
        ends = np.cumsum(np.bincount(codes))[:-1]
        rows = np.split(np.argsort(codes, kind="stable"), ends)
        return cls(pd.Index(list(distinct), name=name, tupleize_cols=False), rows)

    @property
    def size(self) -> int:
        """The number of rows in the table."""
        return sum(map(len, self.rows))

    def among(self, labels: pd.Index) -> dict[int, np.ndarray]:
        """The rows by the position of their series among the fitted `labels`."""
        positions = labels.get_indexer(self.labels)
        if (positions < 0).any():
            raise ValueError(
                f"`series` has the label {self.labels[positions < 0][0]!r}, which was not fitted. "
                "Drop its rows, or call `fit` on a table that has it."
            )
        return dict(zip(positions.tolist(), self.rows, strict=True))


def take_rows(column: Any, rows: np.ndarray) -> Any:
    """Some rows of a user's column or table, which keeps its type, its unit and its name."""
    if isinstance(column, pd.Series | pd.DataFrame):
        return column.iloc[rows]
    if isinstance(column, list | tuple | range):
        return [column[row] for row in rows]
    return column.take(rows) if type(column).__module__.startswith("pyarrow") else column[rows]


def rows_if_long(value: Any, rows: np.ndarray, size: int) -> Any:
    """The `rows` of an argument if it has `size` rows, and otherwise the whole argument."""
    is_long = isinstance(value, list | tuple) or getattr(value, "shape", ())
    return take_rows(value, rows) if is_long and len(value) == size else value


def share_of(value: Any, labels: pd.Index, position: int, rows: np.ndarray, size: int) -> Any:
    """One series' part of an argument at new times. Of all `size` times, it has these `rows`.

    The argument may name the series in a column or an index level, have an axis for the series,
    have a row for each of all the times, or be the same for every series.
    """
    if isinstance(value, Mapping):
        return {key: share_of(x, labels, position, rows, size) for key, x in value.items()}
    name, label = labels.name, labels[position]
    if isinstance(value, pd.DataFrame) and name in value:
        return value[value[name] == label].drop(columns=name)
    if isinstance(value, pd.Series | pd.DataFrame) and name in value.index.names:
        own = value[value.index.get_level_values(name) == label]
        return own.reset_index(level=name, drop=True)
    if isinstance(value, np.ndarray | list) and np.shape(value)[:2] == (len(labels), len(rows)):
        return value[position]
    return rows_if_long(value, rows, size)


def stacked(arrays: list[Any], axis: int = 0) -> np.ndarray:
    """The arrays along a new `axis`. Short ones end in NaN, and one that is None is all NaN."""
    given = [np.asarray(array) for array in arrays if array is not None]
    shape, dtype = np.max([array.shape for array in given], 0).astype(int), np.result_type(*given)
    if len(given) == len(arrays) and len({array.shape for array in given}) == 1:
        return np.stack(given, axis)
    blank = "NaT" if dtype.kind in "Mm" else np.nan
    result = np.full((len(arrays), *shape), blank, dtype if dtype.kind in "Mmf" else float)
    for k, array in enumerate(arrays):
        if array is not None:
            result[(k, *map(slice, np.shape(array)))] = array
    return np.moveaxis(result, 0, axis)


def stacked_times(times: list[Any]) -> Any:
    """`stacked` for times, which keep their zone."""
    pairs = [(None, None) if own is None else split_zone(own, "t") for own in times]
    zone = next((zone for _, zone in pairs if zone is not None), None)
    return in_zone(stacked([values for values, _ in pairs]), zone)


def long_frame(tables: list[Any], labels: pd.Index) -> pd.DataFrame:
    """One table for each series, or None, as one whose index begins with the label."""
    present = np.array([table is not None for table in tables])
    kept = [table for table in tables if table is not None]
    return pd.concat(kept, keys=labels[present], names=[labels.name])
