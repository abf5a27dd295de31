"""Whether a series varies, which scaling a prior to it takes."""

from typing import Any

import numpy as np

_ROUNDINGS = 4


def is_constant(observed: np.ndarray, dtype: Any = np.float64) -> bool:
    """Whether values, of which there is at least one, differ only by rounding in `dtype`."""
    rounding = float(np.finfo(dtype).eps) * np.abs(observed).max()
    return bool(np.ptp(observed) <= _ROUNDINGS * rounding)


def reject_constant(observed: np.ndarray, remedy: str, dtype: Any = np.float64) -> None:
    """Raise if the observed `y`, held in `dtype`, has no spread to scale a prior to."""
    if not is_constant(observed, dtype):
        return
    if not is_constant(observed):
        remedy = "Subtract its mean first, or call `numpyro.enable_x64()`."
    rounding = f", apart from rounding in {np.dtype(dtype)}" if np.ptp(observed) else ""
    raise ValueError(
        f"`y` is constant (its {observed.size} observed value(s) equal {observed[0]:g}{rounding}), "
        f"so no prior can be scaled to it. {remedy}"
    )
