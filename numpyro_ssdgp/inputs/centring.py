"""Regressors that change little for their size, which float32 would round away.

Such a column is held as its changes from an origin, which are worked out in float64.
"""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.inputs.covariates import Table

# A column whose range is a smaller share of its size loses half of its digits in float32.
_NARROW = float(np.sqrt(np.finfo(np.float32).eps))
# The share of a column's range that rounding may reach before it is worth a warning.
_COARSE = 0.002


def centred(table: Table, columns: Sequence[int]) -> Table:
    """`table` with origins for its narrow `columns`, if a constant one can take up their offsets.

    Without such an intercept, the offsets are part of the signal and cannot be set apart. The
    choice does not depend on JAX's precision, so that a saved fit means the same in either.
    """
    if is_traced(table):
        return table
    rows = table.values.reshape(-1, table.values.shape[-1])
    size, extent = _size_and_range(rows)
    narrow = np.isin(np.arange(len(size)), columns) & (extent < _NARROW * size)
    if not (extent[narrow] == 0).any() or not extent[narrow].any():
        return table
    # The first value stays the same when rows are added.
    first = rows[np.argmax(~np.isnan(rows), 0), np.arange(len(size))]
    origins = np.where(narrow, first, 0.0)
    source = table.source._replace(origins=tuple(origins.tolist()))
    return Table(table.values - origins, source, table.index)


def warn_if_coarse(table: Table) -> None:
    """Warn if JAX's precision would swallow the changes in a regressor."""
    if is_traced(table):
        return
    (size, extent), dtype = _size_and_range(table.values), jnp.result_type(float)
    lost = (extent > 0) & (size * float(jnp.finfo(dtype).eps) > _COARSE * extent)
    if lost.any():
        warnings.warn(
            f"The column {table.source.labels[np.argwhere(lost)[0, -1]]!r} of `X` changes too "
            f"little, relative to its size, for JAX's {dtype} to represent the changes. Subtract "
            "its mean first, or call `numpyro.enable_x64()`.",
            stacklevel=2,
        )


def _size_and_range(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of each column of `values` (..., T, p), with no regard to NaN."""
    low, high = np.fmin.reduce(values, -2), np.fmax.reduce(values, -2)
    return np.maximum(-low, high), high - low
