"""Pointwise log densities in the terms of either ArviZ."""

from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from numpyro_ssdgp.results.export.rounding import LEAST_TAIL, untied


def good_k(draws: int) -> float:
    """ArviZ's limit on the Pareto k at which this many draws give a reliable estimate."""
    return min(1 - 1 / float(np.log10(draws)), 0.7) if draws > 1 else 0.7


def smoothed_weights(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed log weights (n, draws) that leave out each of n points, and their k (n,)."""
    if terms.shape[1] < 5 * LEAST_TAIL:  # The tail is a fifth of a short run.
        return -terms, np.full(len(terms), np.inf)
    terms = untied(terms.T).T
    if _is_old():
        import arviz

        return arviz.psislw(-terms)
    from arviz_stats.base import array_stats

    return array_stats.psislw(terms)


def elpd_data(terms: np.ndarray, draws: int, pareto_k: np.ndarray | None, penalty: float) -> Any:
    """An `ELPDData` for `az.compare`, which pairs the points of two models by position.

    The `terms` must therefore be in the order of the user's data, as those of `az.loo` are.
    `pareto_k` is 0 where a point was refitted, as each one is whose k was too high.
    """
    k = xr.DataArray(np.zeros(len(terms)) if pareto_k is None else pareto_k, dims="point")
    total, error = float(terms.sum()), float(np.sqrt(len(terms) * terms.var()))
    sizes = {"n_samples": draws, "n_data_points": len(terms), "warning": False}
    pointwise, rest = k.copy(data=terms), {"pareto_k": k, "scale": "log", "good_k": good_k(draws)}
    if _is_old():
        import arviz

        first = {"elpd_loo": total, "se": error, "p_loo": penalty}
        fields = first | sizes | {"loo_i": pointwise} | rest
        return arviz.ELPDData(list(fields.values()), list(fields))
    from arviz_stats import utils

    # Before its subclasses, the one class took its kind as an argument.
    kind = {} if hasattr(utils, "ELPDDataLOO") else {"kind": "loo"}
    build: Any = getattr(utils, "ELPDDataLOO", utils.ELPDData)
    return build(elpd=total, se=error, p=penalty, elpd_i=pointwise, **sizes, **rest, **kind)


def _is_old() -> bool:
    return int(metadata.version("arviz").split(".")[0]) < 1
