"""Values at a series' points as a data frame."""

from typing import Any

import numpy as np
import pandas as pd


def point_table(columns: dict[str, np.ndarray], times: Any, time_name: str) -> pd.DataFrame:
    """Arrays (..., N) as columns, indexed by the `times`, after their positions in any batch."""
    shape = np.broadcast_shapes(*map(np.shape, columns.values()))
    flat = {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    if len(shape) == 1:
        return pd.DataFrame(flat, pd.Index(times, name=time_name))
    names = ["series"] if len(shape) == 2 else [f"series{k}" for k in range(len(shape) - 1)]
    levels = [
        *np.indices(shape).reshape(len(shape), -1)[:-1],
        np.broadcast_to(times, shape).ravel(),
    ]
    return pd.DataFrame(flat, pd.MultiIndex.from_arrays(levels, names=[*names, time_name]))
