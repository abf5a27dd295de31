"""The starting point of inference: the best stationary fit of the same model."""

import math

import numpy as np

from numpyro_ssdgp.inference.descent import Objective, descend, objective_of
from numpyro_ssdgp.inference.potential import Potential

_CANDIDATES = 64
_SEARCHES = 3
# In spreads of the priors.
_BLUR = 0.01


def stationary_start(
    potential: Potential, draws: np.ndarray | None = None, first: np.ndarray | None = None
) -> Potential:
    """`potential` with its origin at the mode where every innovation is zero, and so every parent
    constant, and with each prior's coordinate in units of that prior's spread.

    The search starts from the unconstrained values `first` (n,) if they are given. Otherwise it
    starts from the priors' medians and from the best few of their unconstrained `draws`
    (count, n), which are made here unless given.
    """
    if not potential.layout.priors:
        return potential
    dtype = potential.coordinates.loc.dtype
    draws = np.asarray(potential.prior_draws(_CANDIDATES) if draws is None else draws, float)
    centre = np.median(draws, axis=0)
    spread = np.median(np.abs(draws - centre), axis=0)
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
    potential = potential.moved(loc=centre.astype(dtype), scale=spread.astype(dtype))
    objective = objective_of(potential)
    if any(math.prod(shape) > 1 for _, shape in potential.layout.priors):
        objective = _blurred(objective, len(centre))
    if first is None:
        candidates = sorted((draws - centre) / spread, key=lambda point: objective(point)[0])
        starts = [np.zeros_like(centre), *candidates[: _SEARCHES - 1]]
    else:
        starts = [(first - centre) / spread]
    best = min((descend(objective, x, maxiter=100) for x in starts), key=lambda result: result.fun)
    if not np.isfinite(best.fun):
        raise ValueError(
            "The data have no finite density anywhere that the priors reach. Check that the "
            "scales of `process` and `noise_scale` are in the data's units, and that repeated "
            "times have a positive `noise_scale`."
        )
    return potential.moved(loc=(centre + spread * best.x).astype(dtype))


def _blurred(objective: Objective, size: int) -> Objective:
    """The mean over two nearby points. The density of a hierarchical prior is unbounded where its
    members coincide, and this keeps a search out of that neck."""
    shift = _BLUR * np.random.default_rng(0).normal(size=size)

    def blurred(priors: np.ndarray) -> tuple[float, np.ndarray]:
        above, below = objective(priors + shift), objective(priors - shift)
        return (above[0] + below[0]) / 2, (above[1] + below[1]) / 2

    return blurred
