"""A model's argument with further points, in the container that the model expects."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from numpyro_ssdgp.inputs.columns import entries_of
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


def with_rows(old: Any, new: Any, size: int, name: str) -> Any:
    """The argument `name`, which has `size` rows, followed by the `new` ones."""
    if isinstance(old, xr.Dataset | xr.DataArray) and isinstance(new, type(old)):
        dim = next((dim for dim, length in old.sizes.items() if length == size), None)
        # Without this, a dataset's constants would be repeated along the times.
        options: Any = {"data_vars": "minimal"} if isinstance(old, xr.Dataset) else {}
        return xr.concat([old, new], dim, **options)  # type: ignore[list-item]
    if isinstance(old, Mapping):
        given = _columns(new, name)
        return {
            key: with_rows(part, given[str(key)], size, name) if str(key) in given else part
            for key, part in old.items()
        }
    if isinstance(old, pd.DataFrame):
        if not isinstance(new, pd.DataFrame) and hasattr(new, "to_pandas"):
            new = new.to_pandas()
        return pd.concat([old, type(old)(new)])
    if isinstance(old, pd.Series):
        return pd.concat([old, type(old)(new, name=old.name)])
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


def _columns(table: Any, name: str) -> dict[str, Any]:
    if (entries := entries_of(table)) is None:
        raise TypeError(f"The model's `{name}` is a dictionary. Give its new rows as one too.")
    return dict(entries)


def _is_from_polars(value: Any) -> bool:
    return type(value).__module__.startswith("polars.")
