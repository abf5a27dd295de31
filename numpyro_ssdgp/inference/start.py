"""The starting point of inference: the best stationary fit of the same model."""

import numpy as np
from scipy import optimize

from numpyro_ssdgp.inference.potential import Position, Potential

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
    potential, origin = potential.moved(centre, spread), potential.origin()

    def objective(priors: np.ndarray) -> tuple[float, np.ndarray]:
        position = Position(priors.astype(origin.priors.dtype), origin.innovations)
        value, gradient = potential.value_and_gradient(position)
        if np.isfinite(value) and np.isfinite(gradient.priors).all():
            return float(value), np.asarray(gradient.priors, float)
        return np.inf, np.zeros_like(priors)

    candidates = sorted((draws - centre) / spread, key=lambda point: objective(point)[0])
    results = [
        optimize.minimize(objective, point, jac=True, method="L-BFGS-B", options={"maxiter": 100})
        for point in [np.zeros_like(centre), *candidates[: _SEARCHES - 1]]
    ]
    best = min(results, key=lambda result: result.fun)
    if not np.isfinite(best.fun):
        raise ValueError(
            "The data have no finite density anywhere that the priors reach. Check that the "
            "scales of `process` and `noise_scale` are in the data's units, and that repeated "
            "times have a positive `noise_scale`."
        )
    return potential.moved(centre + spread * best.x, spread)
