"""Huge numbers that files put in place of missing data."""

import numpy as np

# A fill value is at least this large, or a limit of 32-bit integers.
_HUGE = 1e15
_INTEGER_LIMITS = (2**31 - 1, 2**31, 2**32 - 1)
# It also exceeds the data by this factor, and by more than they exceed their own median.
_GAP = 1e6
# A series joined from several files may hold more than one.
_MAX_KINDS = 3
# The defaults of netCDF and of masked arrays, which count even with no data to compare them to.
_DEFAULTS = (9.96921e36, 1e20)


def reject_fill_values(array: np.ndarray, name: str, axis: int = -1, remedy: str = "") -> None:
    """Raise if a series, which runs along `axis`, holds huge values that stand wholly apart."""
    series = np.moveaxis(np.abs(array), axis, -1)
    least = np.full(series.shape[:-1], np.inf)
    for index in np.argwhere((series >= min(_INTEGER_LIMITS)).any(-1)):
        least[tuple(index)] = _least_fill_value(series[tuple(index)])
    filled = np.abs(array) >= np.expand_dims(least, axis)
    if filled.any():
        first, count = tuple(np.argwhere(filled)[0]), filled.sum()
        masked = f"np.where(np.abs({name}) > {least.min() / 2:.0e}, np.nan, {name})"
        raise ValueError(
            f"`{name}` holds {array[first]:g} at position [{', '.join(map(str, first))}]"
            + (f", the first of {count} such values" if count > 1 else "")
            + ". That is far larger than the other data, and looks like a fill value. "
            + (remedy or f"NaN marks missing data: pass `{masked}`.")
        )


def _least_fill_value(sizes: np.ndarray) -> float:
    """The smallest fill value among the absolute values of one series; infinite if it has none."""
    distinct = np.unique(sizes[sizes > 0])
    if np.isclose(distinct[:, None], _DEFAULTS).any(-1).all():
        return distinct[0]
    for split in range(max(len(distinct) - _MAX_KINDS, 1), len(distinct)):
        candidate, largest = distinct[split], distinct[split - 1]
        gap = np.log(candidate) - np.log(largest)
        own_range = np.log(largest) - np.log(distinct[(split - 1) // 2])
        is_huge = candidate >= _HUGE or candidate in _INTEGER_LIMITS
        # Among the largest few, a run of like values is data, with a stray value near zero.
        if is_huge and gap > max(np.log(_GAP), own_range) and split >= len(distinct) - split:
            return candidate
    return np.inf
