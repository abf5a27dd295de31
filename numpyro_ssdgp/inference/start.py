"""The starting point of inference: the best stationary fit of the same model."""

import numpy as np

from numpyro_ssdgp.inference.descent import descend, evaluate
from numpyro_ssdgp.inference.potential import Potential

_CANDIDATES = 64
_SEARCHES = 3


def stationary_start(potential: Potential, draws: np.ndarray | None = None) -> Potential:
    """`potential` with its origin at the mode where every innovation is zero, and so every parent
    constant, and with each prior's coordinate in units of that prior's spread.

    The search starts from the priors' medians and from the best few of their unconstrained
    `draws` (count, n), which are made here unless given.
    """
    if not potential.prior_shapes:
        return potential
    draws = np.asarray(potential.prior_draws(_CANDIDATES) if draws is None else draws, float)
    centre = np.median(draws, axis=0)
    spread = np.median(np.abs(draws - centre), axis=0)
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
    potential = potential.moved(centre, spread)
    candidates = sorted((draws - centre) / spread, key=lambda point: evaluate(potential, point)[0])
    starts = [np.zeros_like(centre), *candidates[: _SEARCHES - 1]]
    results = [descend(potential, point, maxiter=100) for point in starts]
    best = min(results, key=lambda result: result.fun)
    if not np.isfinite(best.fun):
        raise ValueError(
            "The data have no finite density anywhere that the priors reach. Check that the "
            "scales of `process` and `noise_scale` are in the data's units, and that repeated "
            "times have a positive `noise_scale`."
        )
    return potential.moved(centre + spread * best.x, spread)
