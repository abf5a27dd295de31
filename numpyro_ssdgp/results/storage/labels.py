"""The labels of many series as plain data."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.results.storage.times import describe_times, rebuild_times


def describe_labels(labels: pd.Index) -> dict[str, Any]:
    """Text, numbers, tuples and timestamps keep their types. Any other label becomes text."""
    if isinstance(labels, pd.DatetimeIndex):
        return {"name": labels.name, "dates": describe_times(labels)}
    values = [_plain(label) for label in labels]
    if others := [old for old, new in zip(labels, values, strict=True) if _restored(new) != old]:
        warnings.warn(f"Labels of `series` such as {others[0]!r} are saved as text.", stacklevel=4)
    return {"name": labels.name, "values": values}


def rebuild_labels(description: dict[str, Any]) -> pd.Index:
    """The inverse of `describe_labels`."""
    if "dates" in description:
        return pd.Index(rebuild_times(description["dates"]), name=description["name"])
    values = list(map(_restored, description["values"]))
    return pd.Index(values, name=description["name"], tupleize_cols=False)


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return list(map(_plain, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float) else str(label)


def _restored(value: Any) -> Any:
    return tuple(map(_restored, value)) if isinstance(value, list) else value
