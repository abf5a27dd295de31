"""SciPy's L-BFGS over the priors' coordinates of a potential, with the innovations held."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import optimize

from numpyro_ssdgp.inference.layout import Position, pack
from numpyro_ssdgp.inference.potential import Potential

# From the priors' coordinates (n,) to a value and its gradient, in float64.
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
# This seed is unusual on purpose. If a user simulated the noise from the same seed, the innovations
# would equal that noise, and the search would take the signal for a perfect fit.
_SEED = 0x55D69


def objective_of(potential: Potential, jitter: float = 0.0) -> Objective:
    """The potential with its gradient. It is infinite unless both are finite.

    The innovations are fixed normal draws of the size `jitter`, or of size 1 under a tilt. A tilted
    path can pass through all the data, and without its spread the noise would shrink to nothing.
    """
    evaluator, origin = potential.evaluator(), potential.layout.origin()
    coordinates = jax.device_put(potential.coordinates)
    tilted = {name for name, x in potential.coordinates.tilts.items() if np.isfinite(x.scale).any()}
    paths = potential.layout.paths
    sizes = pack({n: np.full(shape, 1.0 if n in tilted else jitter) for n, shape in paths}, paths)
    innovations = np.asarray(np.random.default_rng(_SEED).normal(0, sizes), origin.priors.dtype)

    def objective(priors: np.ndarray) -> tuple[float, np.ndarray]:
        at = Position(priors[None], innovations[None])
        found = evaluator.each(coordinates, at, lambda _, x: (x.value, x.gradient.priors))
        value, gradient = float(found[0][0]), np.asarray(found[1][0], float)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return np.inf, np.zeros_like(priors)

    return objective


def descend(
    objective: Objective, start: np.ndarray, callback: Any = None, **options: Any
) -> optimize.OptimizeResult:
    """The nearest mode to `start` (n,). Its `fun` is infinite if the start's is."""
    first, _ = objective(start)

    def bounded(priors: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(priors)
        # The line search backs away from a high value, but gives up at an infinite one.
        return (value if value < np.inf else first + abs(first) + 1), gradient

    return optimize.minimize(
        bounded, start, jac=True, method="L-BFGS-B", callback=callback, options=options
    )
