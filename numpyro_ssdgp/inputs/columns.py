"""A user's regressors, from any library's table, as columns of numbers and of category codes."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, is_traced, names_of, read_numbers
from numpyro_ssdgp.inputs.categories import is_categorical, read_codes, text_in
from numpyro_ssdgp.inputs.fill_values import reject_fill_values
from numpyro_ssdgp.inputs.row_index import RowIndex, dates_in, gather_rows

_FEWER_COLUMNS = (
    "Each category counts as one regressor. Merge rare categories, drop columns such as "
    "identifiers, and check that there is one row for each time."
)


class Column(NamedTuple):
    """One of the user's columns."""

    name: str
    categories: tuple[str, ...] | None = None  # None if it holds amounts


class Columns(NamedTuple):
    """Regressors as they were given. A categorical one holds positions among its categories."""

    values: Array  # (..., T, c)
    columns: tuple[Column, ...]
    rows: RowIndex | None
    is_named: bool

    @classmethod
    def of(
        cls, given: Any, argument: str, fitted: tuple[Column, ...] = (), by_name: bool = True
    ) -> "Columns":
        """An array (T,) or (..., T, c), a data frame, a series or a dictionary of columns.

        The `fitted` columns, if any, decide which hold categories; they are matched `by_name` or by
        position. Otherwise the types decide.
        """
        entries, index = entries_of(given), None
        if is_named := entries is not None:
            entries, index = without_dates(entries, argument)
        elif (name := names_of(given, None)[0]) and np.ndim(given) == 1:
            entries, is_named = [(name, given)], True
        if entries is None:
            index = RowIndex.of(given, -2)
            if not (any(column.categories for column in fitted) or _may_hold_labels(given)):
                return cls._of_numbers(given, argument, index)
            is_column = np.ndim(given) < 2
            split = [given] if is_column else np.moveaxis(np.asanyarray(given, object), -1, 0)
            entries = [(str(k), entry) for k, entry in enumerate(split)]
        _check_count(len(entries), argument)
        names = [name for name, _ in entries]
        if len(set(names)) < len(names):
            raise ValueError(
                f"`{argument}` has several columns with the same name: {names}. Rename them."
            )
        keys = [column.name for column in fitted] if by_name and is_named else names
        known = dict(zip(keys, fitted, strict=False))
        read = [_read(name, entry, argument, known.get(name)) for name, entry in entries]
        columns = tuple(column for column, _ in read)
        _check_count(sum(len(column.categories or "1") for column in columns), argument)
        indexes = [RowIndex.of(entry) for _, entry in entries]
        index = index or next(filter(None, indexes), None)
        parts = zip(columns, (values for _, values in read), indexes, strict=True)
        arrays = [_in_order_of(index, *part) for part in parts]
        if len({x.shape for x in arrays}) > 1:
            raise ValueError(
                f"The columns of `{argument}` differ in length. Give each one value per time."
            )
        xp: Any = jnp if is_traced(arrays) else np
        values = xp.stack(arrays, -1) if arrays else np.zeros((0, 0))
        return cls(_checked(values, argument), columns, index, is_named)

    @classmethod
    def _of_numbers(cls, given: Any, argument: str, index: RowIndex | None) -> "Columns":
        if getattr(given, "ndim", 0) > 1:
            _check_count(given.shape[-1], argument)  # before a copy is made
        values = read_numbers(given, argument)
        values = _checked(values[:, None] if values.ndim == 1 else values, argument)
        _check_count(values.shape[-1], argument)
        return cls(values, tuple(Column(str(k)) for k in range(values.shape[-1])), index, False)


def entries_of(given: Any) -> list[tuple[str, Any]] | None:
    """The names and columns of anything that has them, for pandas, polars, pyarrow and astropy."""
    if isinstance(given, Mapping | pd.DataFrame):
        return [(str(name), entry) for name, entry in given.items()]
    if isinstance(given, pd.Series):
        return None if given.name is None else [(str(given.name), given)]
    names = getattr(given, "column_names", None) or getattr(given, "columns", None)
    names = names or getattr(getattr(given, "dtype", None), "names", None)
    return None if names is None else [(str(name), given[name]) for name in names]


def without_dates(entries: Any, argument: str) -> tuple[list[tuple[str, Any]], RowIndex | None]:
    """The `entries` but for a column of dates, and that column as the index of their rows."""
    found = {name: dates_in(entry) for name, entry in entries if not is_categorical(entry)}
    dated = {name: RowIndex(dates) for name, dates in found.items() if dates is not None}
    if len(dated) > 1:
        raise TypeError(
            f"`{argument}` has dates in the columns {list(dated)}. Keep only the column that "
            "gives each row's date, and turn the others into numbers or categories."
        )
    return [entry for entry in entries if entry[0] not in dated], next(iter(dated.values()), None)


def _read(name: str, entry: Any, argument: str, fitted: Column | None) -> tuple[Column, Array]:
    argument = f"{argument}[{name!r}]"
    if not (_holds_categories(entry, argument) if fitted is None else fitted.categories):
        return Column(name), read_numbers(entry, argument)
    what = f"The number of categories in `{argument}`"
    codes, categories = read_codes(entry, what, limits.STATE_SIZE, _FEWER_COLUMNS)
    if not (categories or fitted):
        raise ValueError(f"`{argument}` has only missing values. Drop that column.")
    return Column(name, categories), codes


def _may_hold_labels(array: Any) -> bool:
    is_mixed = isinstance(array, np.ndarray) and array.dtype == object
    return is_mixed or is_categorical(array) or text_in(array) is not None


def _holds_categories(entry: Any, argument: str) -> bool:
    """Text names categories, unless it looks like measurements that were never converted."""
    if is_categorical(entry) or (text := text_in(entry)) is None:
        return is_categorical(entry)
    numbers = np.asarray(pd.to_numeric(pd.unique(text).astype(object), errors="coerce"), float)
    if not (np.modf(numbers)[0] ** 2 > 0).any():
        return True
    remedy = (
        "Convert it with `.astype(float)` for amounts, or `.astype('category')` for categories."
    )
    if np.isnan(numbers).any():
        raise TypeError(f"`{argument}` is text that mixes decimal numbers with words. {remedy}")
    warnings.warn(f"`{argument}` is text, but is read as decimal numbers. {remedy}", stacklevel=2)
    return False


def _in_order_of(index: Any, column: Column, values: Array, own: RowIndex | None) -> Array:
    """Each series in a dictionary has dates of its own."""
    if own is None or own.labels.equals(index.labels) or (dates := index.dates) is None:
        return values
    rows = own.rows_at(dates, f"the values of {column.name!r}")
    return gather_rows(values[..., None], rows)[..., 0]


def _check_count(count: int, argument: str) -> None:
    what = f"The number of regressors in `{argument}`"
    limits.check(what, count, limits.STATE_SIZE, _FEWER_COLUMNS)


def _checked(values: Array, argument: str) -> Array:
    if values.ndim < 2 or not values.size:
        raise ValueError(
            f"`{argument}` has shape {values.shape}. Give it one row per time and one column per "
            "regressor."
        )
    if not is_traced(values):
        if np.isinf(values).any():
            raise ValueError(f"`{argument}` contains infinity. Give it finite values.")
        reject_fill_values(values, argument, -2)
    return values
