"""The labels of many series as plain data."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.results.storage.times import describe_times, rebuild_times


def describe_labels(labels: pd.Index) -> dict[str, Any]:
    """Text, numbers and dates keep their types. Any other label becomes text."""
    if isinstance(labels, pd.DatetimeIndex):
        return {"name": labels.name, "dates": describe_times(labels)}
    values = [x.item() if isinstance(x, np.generic) else x for x in labels]
    if others := [x for x in values if not isinstance(x, str | int | float)]:
        warnings.warn(f"Labels of `series` such as {others[0]!r} are saved as text.", stacklevel=4)
    return {"name": labels.name, "values": [str(x) if x in others else x for x in values]}


def rebuild_labels(description: dict[str, Any]) -> pd.Index:
    """The inverse of `describe_labels`."""
    values = description.get("values") or rebuild_times(description["dates"])
    return pd.Index(values, name=description["name"])
