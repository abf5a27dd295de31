"""Labels, such as bands or the values of a categorical regressor, as codes and as indicators."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, in_native_order, is_traced

# How the types of categories begin in pandas, polars and pyarrow.
_CATEGORICAL_TYPES = ("category", "Categorical", "Enum", "dictionary")


def is_categorical(column: Any) -> bool:
    """Whether the type of a column says that it holds categories."""
    return str(getattr(column, "dtype", getattr(column, "type", ""))).startswith(_CATEGORICAL_TYPES)


def text_in(column: Any) -> np.ndarray | None:
    """The entries of a column that are not missing, if they are all text."""
    if is_traced(column) or getattr(getattr(column, "dtype", None), "kind", "O") in "biuf":
        return None
    entries = _entries(column).ravel()
    is_text = pd.api.types.infer_dtype(entries) in ("string", "bytes")
    return entries[~pd.isna(entries)] if is_text else None


def read_codes(
    given: Any, what: str, limit: int, remedy: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The position of each entry among the sorted labels, NaN if it has none; and those labels.

    More than `limit` labels are refused, in the words of `limits.check`.
    """
    entries = np.atleast_1d(_entries(given))
    codes, distinct = pd.factorize(entries.ravel())
    limits.check(what, len(distinct), limit, remedy)
    ordered = sorted(distinct, key=str if entries.dtype == object else None)
    labels = tuple(dict.fromkeys(map(label_of, ordered)))
    # pandas gives a missing entry the code −1.
    positions = np.array([*(labels.index(label_of(x)) for x in distinct), np.nan])
    return positions[codes].reshape(entries.shape), labels


def indicators(codes: Array, labels: Sequence[str], wanted: Sequence[str]) -> Array:
    """For `codes` (..., T) among `labels`, whether each is each `wanted` label, (..., T, k)."""
    own = [labels.index(label) if label in labels else -1 for label in wanted]
    xp: Any = jnp if is_traced(codes) else np
    return xp.where(xp.isnan(codes)[..., None], np.nan, codes[..., None] == np.array(own))


def label_of(value: Any) -> str:
    """A band or a category as text, under which 1 and 1.0 are the same."""
    if isinstance(value, bytes):
        return value.decode()
    is_whole = isinstance(value, float | np.floating) and value % 1 == 0
    return str(int(value)) if is_whole else str(value)


def _entries(given: Any) -> np.ndarray:
    """`given` as an array in which a missing entry is still missing."""
    if np.ma.is_masked(given):
        return np.where(np.ma.getmaskarray(given), np.array(None), np.asarray(given))
    if getattr(given, "null_count", 0) and hasattr(given, "to_pylist"):
        given = given.to_pylist()  # pyarrow would hand NumPy some category for a null.
    if not isinstance(given, list | tuple):
        return in_native_order(np.asarray(given))
    # NumPy would turn a NaN among words into the word "nan".
    objects = np.asarray(given, object)
    return np.asarray(given) if all(map(pd.api.types.is_number, objects.flat)) else objects
