"""A table in long format, whose rows belong to many series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs.arrays import in_native_order, names_of
from numpyro_ssdgp.inputs.columns import entries_of
from numpyro_ssdgp.inputs.dates import in_zone, split_zone
from numpyro_ssdgp.inputs.row_index import RowIndex, dates_in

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
                "table. Pass one column, such as `table.shop`, and not its name. Join several "
                "columns into one with `table[columns].apply(tuple, axis=1)`."
            )
        for name, column in columns.items():
            if (count := len(column) if np.ndim(column) else 1) != len(entries):
                raise ValueError(
                    f"`series` has {len(entries)} labels, but `{name}` has {count} rows. Take both "
                    "from one table in long format, which has a row for each observation."
                )
        warn_if_reordered(series, **columns)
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
    is_long = isinstance(value, list | tuple) or bool(getattr(value, "shape", None))
    return take_rows(value, rows) if is_long and len(value) == size else value


def share_of(value: Any, labels: pd.Index, position: int, rows: np.ndarray, size: int) -> Any:
    """One series' part of an argument at new times. Of all `size` times, it has these `rows`.

    The argument may name the series in a column or in its index, have an axis for the series, have
    a row for each of all the times, or be the same for every series.
    """
    if isinstance(value, Mapping) and labels.name not in value:
        return {key: share_of(x, labels, position, rows, size) for key, x in value.items()}
    if (own := labelled_rows(value, labels, position)) is not None:
        is_wide = isinstance(own, pd.DataFrame) and own.shape == (1, len(rows)) and len(rows) > 1
        return own.to_numpy()[0] if is_wide else own
    if isinstance(value, np.ndarray | list) and np.shape(value)[:2] == (len(labels), len(rows)):
        return value[position]
    return value if _is_calendar(value) else rows_if_long(value, rows, size)


def labelled_rows(value: Any, labels: pd.Index, position: int) -> Any:
    """One series' rows of a table that names each row's series, without the labels; or None."""
    name, label = labels.name, labels[position]
    columns = None if isinstance(value, pd.Series) else dict(entries_of(value) or ())
    if columns and name in columns:
        table = value if isinstance(value, pd.DataFrame) else pd.DataFrame(columns)
        owners, table = pd.Index(table[name], tupleize_cols=False), table.drop(columns=name)
    elif not isinstance(value, pd.Series | pd.DataFrame):
        return None
    elif name in value.index.names:
        owners, table = value.index.get_level_values(name), value.reset_index(name, drop=True)
    # An index of numbers or of dates may be that of the rows, unless it has the labels' name.
    elif labels.dtype.kind == "O" and value.index.nlevels == 1 and value.index.isin(labels).any():
        owners, table = value.index, value.reset_index(drop=True)
    else:
        return None
    if not (is_own := owners.isin([label])).any():
        raise ValueError(f"A table that is given by series has no row for {label!r}. Add its rows.")
    return table[is_own]


def row_of(wide: Any, labels: pd.Index, position: int) -> Any:
    """One series' row of a `wide` table (S, N): by label if it has labels, and else by position."""
    if not isinstance(wide, pd.DataFrame):
        return wide[position]
    own = labelled_rows(wide, labels, position)
    return wide.iloc[position] if own is None else own.iloc[0]


def without_labels(covariates: Any, name: Any) -> Any:
    """`covariates` less any column of the series' labels, which is no regressor."""
    if isinstance(covariates, pd.Series) or name not in dict(entries_of(covariates) or ()):
        return covariates
    if isinstance(covariates, pd.DataFrame):
        return covariates.drop(columns=name)
    return {key: column for key, column in entries_of(covariates) or () if key != name}


def warn_if_reordered(series: Any, **arguments: Any) -> None:
    """Warn of each pandas argument that has the rows of `series` in another order."""
    for name, value in arguments.items():
        for part in value.values() if isinstance(value, Mapping) else [value]:
            if isinstance(part, pd.Series | pd.DataFrame) and not _is_calendar(part):
                RowIndex(part.index).warn_if_reordered(f"`{name}`", series)


def _is_calendar(value: Any) -> bool:
    """Whether a table has one row for each of some dates, by which its rows will be matched."""
    dates = [dates_in(column) for _, column in entries_of(value) or ()]
    dates += [index.dates] if (index := RowIndex.of(value)) else []
    return any(own is not None and own.is_unique for own in dates)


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
            corner: Any = k, *map(slice, np.shape(array))
            result[corner] = array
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
    joined, owners = pd.concat(kept), labels[present].repeat(list(map(len, kept)))
    return joined.set_axis(pd.MultiIndex.from_arrays([owners, joined.index]))
