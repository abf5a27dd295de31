"""The points beside a jump: without one of them, the jump could as well lie on its other side.

A posterior given all points has no draw of that, so no weighting of its draws can leave one out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from numpyro_ssdgp.models.replay import Trace, statements_of
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction.given_others import given_others

# A step is a jump if its spread, and a parent before it, are this many times off those nearby.
_WIDER, _ABRUPT, _NEARBY = 2.5, 2.0, 11
_DRAWS = 200


def jump_neighbours(posterior: Posterior, name: str) -> np.ndarray:
    """Whether each point (..., T) of the `observe` statement `name` lies beside a jump."""
    series = posterior.series[name]
    spread, parents = posterior.at_data(_logs, name, count=_DRAWS)
    found = np.zeros(spread.shape[1:], bool)
    spread, parents = spread.mean(0), [path.mean(0) for path in parents]
    for member in np.ndindex(found.shape[:-1]):
        order = np.argsort(np.broadcast_to(series.offsets, found.shape)[member], kind="stable")
        abrupt = np.zeros(len(order), bool)
        for path in parents:
            abrupt |= np.abs(_off_median(path[member][order])) > np.log(_ABRUPT)
        seen = np.isfinite(spread[member][order])
        if seen.sum() > 2:
            # The steps between observed points, each with the parents' values that held in it.
            held = np.diff(np.append(0, np.cumsum(abrupt))[np.flatnonzero(seen)]) > 0
            jumps = held & (_off_median(spread[member][order[seen][1:]]) > np.log(_WIDER))
            found[member][order[seen]] = np.append(jumps, False) | np.append(False, jumps)
    return found


def _off_median(values: np.ndarray) -> np.ndarray:
    return values - ndimage.median_filter(values, _NEARBY)


def _logs(trace: Trace, _: Any, name: str) -> Any:
    """The logarithms of the one-step spread, and of the parents' paths."""
    step = given_others(trace[name], only_earlier=True)
    noise, paths = step.likelihood.noise_scale(), statements_of(trace)[name].paths
    spread: Any = step.std
    spread = spread if noise is None else jnp.hypot(spread, noise)
    sizes = [jnp.broadcast_to(jnp.abs(path), spread.shape) for path in paths.values()]
    return jnp.log(spread), [jnp.log(size) for size in sizes]
