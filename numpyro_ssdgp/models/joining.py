"""A model's argument with further points, in the container that the model expects."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_ssdgp.inputs.categories import is_categorical
from numpyro_ssdgp.inputs.columns import entries_of
from numpyro_ssdgp.inputs.row_index import RowIndex
from numpyro_ssdgp.inputs.units import is_from_astropy, unit_of


def like(old: Any, values: Any) -> Any:
    """`values` with the unit, the mask or the kind of column that `old` has."""
    if is_from_astropy(old, "units", "Quantity"):
        return values * unit_of(old, "y")
    if isinstance(old, pd.Series | pd.Index):
        return (pd.Series if isinstance(old, pd.Series) else pd.Index)(values, name=old.name)
    if _is_from_polars(old):
        return type(old)(old.name, values)
    return np.ma.masked_invalid(values) if np.ma.isMaskedArray(old) else values


def with_rows(old: Any, new: Any, size: int, name: str, times: Any = None) -> Any:
    """The argument `name`, which has `size` rows, followed by the `new` ones.

    `times` are those of all the points, by which a pandas table with dates gets its new rows.
    """
    if isinstance(old, xr.Dataset | xr.DataArray) and isinstance(new, type(old)):
        dim = next((dim for dim, length in old.sizes.items() if length == size), None)
        # Without this, a dataset's constants would be repeated along the times.
        options: Any = {"data_vars": "minimal"} if isinstance(old, xr.Dataset) else {}
        return xr.concat([old, new], dim, **options)  # type: ignore[list-item]
    if isinstance(old, Mapping):
        given = _columns(new, name)
        return {
            key: with_rows(part, given[str(key)], size, name, times) if str(key) in given else part
            for key, part in old.items()
        }
    if isinstance(old, pd.DataFrame):
        if not isinstance(new, pd.DataFrame) and hasattr(new, "to_pandas"):
            new = new.to_pandas()
        return _concatenated(old, type(old)(new), size, name, times)
    if isinstance(old, pd.Series):
        if (own := getattr(new, "name", None)) and old.name and own != old.name:
            raise ValueError(
                f"The new rows of `{name}` are named {own!r}, but the fit's are {old.name!r}. Give "
                "the same column, or rename it."
            )
        return _concatenated(old, type(old)(new, name=old.name), size, name, times)
    if isinstance(old, pd.Index):
        return old.append(pd.Index(new, name=old.name))
    if _is_from_polars(old):
        concat = sys.modules["polars"].concat
        if hasattr(old, "columns"):
            return concat([old, type(old)(new)], how="diagonal_relaxed")
        frames = [old.to_frame(), type(old)(old.name, new).to_frame()]
        return concat(frames, how="vertical_relaxed").to_series()
    if is_from_astropy(old, "table", "Table"):
        return sys.modules["astropy.table"].vstack([old, type(old)(new)])
    xp: Any = np.ma if np.ma.isMaskedArray(old) or np.ma.isMaskedArray(new) else np
    return xp.concatenate([old, new], np.shape(old).index(size) if size in np.shape(old) else 0)


def _concatenated(old: Any, new: Any, size: int, name: str, times: Any) -> Any:
    """Two pandas objects as one, which keeps the categories and the dates of `old`."""
    is_dated = isinstance(old.index, pd.DatetimeIndex) and np.ndim(times) == 1
    if is_dated and pd.Index(times[:size]).isin(old.index).all():
        if (
            rows := RowIndex(new.index).rows_at(times[size:], f"the new rows of `{name}`")
        ) is not None:
            new = new.iloc[rows]
        if len(new) == len(times) - size:
            dates = pd.DatetimeIndex(times[size:], name=old.index.name)
            new = new.set_axis(dates if dates.tz is None else dates.tz_convert(old.index.tz))
    joined = pd.concat([old, new])
    # pandas turns categories into plain numbers, unless both parts have the same ones.
    if isinstance(old, pd.Series):
        return joined.astype(_categories_of(old, joined)) if is_categorical(old) else joined
    keys = [key for key, column in old.items() if is_categorical(column)]
    return joined.astype({key: _categories_of(old[key], joined[key]) for key in keys})


def _categories_of(old: pd.Series, joined: pd.Series) -> Any:
    """The type of `old`, with any further categories of `joined` after its own."""
    added = joined[joined.notna() & ~joined.isin(old.cat.categories)]
    return old.cat.add_categories(list(added.unique())).dtype


def _columns(table: Any, name: str) -> dict[str, Any]:
    if (entries := entries_of(table)) is None:
        raise TypeError(f"The model's `{name}` is a dictionary. Give its new rows as one too.")
    return dict(entries)


def _is_from_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars.")
