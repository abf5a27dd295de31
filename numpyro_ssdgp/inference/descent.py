"""SciPy's L-BFGS over the priors' coordinates of a potential, with every innovation at zero."""

from typing import Any

import numpy as np
from scipy import optimize

from numpyro_ssdgp.inference.potential import Position, Potential


def evaluate(potential: Potential, priors: np.ndarray) -> tuple[float, np.ndarray]:
    """The potential and its gradient (n,) in float64; infinite unless both are finite."""
    origin = potential.origin()
    position = Position(priors.astype(origin.priors.dtype), origin.innovations)
    value, gradient = potential.value_and_gradient(position)
    if np.isfinite(value) and np.isfinite(gradient.priors).all():
        return float(value), np.asarray(gradient.priors, float)
    return np.inf, np.zeros_like(priors)


def descend(
    potential: Potential, start: np.ndarray, callback: Any = None, **options: int
) -> optimize.OptimizeResult:
    """The nearest mode to `start` (n,). Its `fun` is infinite if the start's is."""
    first, _ = evaluate(potential, start)

    def objective(priors: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(potential, priors)
        # The line search backs away from a high value, but gives up at an infinite one.
        return (value if value < np.inf else first + abs(first) + 1), gradient

    return optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", callback=callback, options=options
    )
