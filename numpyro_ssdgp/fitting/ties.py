"""Exactly repeated values, under which a Gaussian likelihood grows without bound as noise → 0."""

import warnings

import jax.numpy as jnp
import numpy as np

# Rounding aside, a value is piled up if this share of the points have it, and this many times as
# many as have either of its neighbours.
_PILED_SHARE, _PILED_RATIO, _MIN_PILE = 0.1, 5, 8
_LEAST_SHARE = 1e-6


def least_noise(observed: np.ndarray) -> float:
    """The smallest noise scale that values (n,) in time order, not all equal, can show.

    It is that of rounding to their resolution. Where they are held between moves of any size, it
    is a tenth of a move for each point that is held. JAX's precision bounds it too.
    """
    eps, changes = float(jnp.finfo(jnp.result_type(float)).eps), np.abs(np.diff(observed))
    spread = min(observed.std(), 100 * np.median(changes[changes > 0]))
    floor = max(max(np.sqrt(eps), _LEAST_SHARE) * spread, eps * np.abs(observed).max())
    if (held := np.mean(changes == 0)) > 0:
        resolution = np.diff(np.unique(observed)).min()
        # One repeat among a few points may be chance.
        floor = max(floor, min(10 * held, 1.0) * resolution / np.sqrt(12))
        floor = max(floor, 0.1 * held * np.median(changes[changes > 0]))
    return float(floor)


def warn_if_piled_up(y: np.ndarray) -> None:
    """Warn if zero, the least or the greatest value is far more common than those beside it."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    if len(values) < _MIN_PILE:
        return
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    piled = counts >= np.maximum(_PILED_RATIO * beside, max(_PILED_SHARE * counts.sum(), _MIN_PILE))
    piled[1:-1] &= values[1:-1] == 0
    if piled.any():
        listed = " and ".join(
            f"{count} equal {value:g}"
            for value, count in zip(values[piled], counts[piled], strict=True)
        )
        warnings.warn(
            f"`y` has exactly repeated values: of its {counts.sum()} points, {listed}. Gaussian "
            "noise does not suit data that are clipped or mostly zero, so intervals may mislead. "
            "Give a `likelihood`: `likelihoods.Censored` for clipped readings, "
            "`likelihoods.HurdleGamma` for amounts with zeros, or 'negative_binomial' for counts.",
            stacklevel=4,
        )
