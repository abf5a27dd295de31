"""The starting point of inference: the best stationary fit of the same model."""

import math

import jax
import numpy as np

from numpyro_ssdgp.distributions.noise_weights import DEFAULT_DF, StandardLogGamma
from numpyro_ssdgp.inference.descent import Objective, descend, objective_of
from numpyro_ssdgp.inference.potential import Arrays, Potential
from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.inputs.lone_points import lone_points
from numpyro_ssdgp.statements.replay import Trace, inspect_trace, statements_of
from numpyro_ssdgp.statements.statement import NOISE_WEIGHTS, observations_of

_CANDIDATES = 64
_SEARCHES = 3
# In spreads of the priors.
_BLUR = 0.01
# A weight that starts above this, in its prior's spreads, is held at 1.
_OUTLYING = -1.0


def stationary_start(potential: Potential, first: Arrays | None = None) -> Potential:
    """`potential` with its origin at the mode where every innovation is zero, and so every parent
    constant, and with each prior's coordinate in units of that prior's spread.

    The search starts from the unconstrained values `first`, by site, if they are given. Otherwise
    it starts from the priors' medians and from the best few of their draws. Under Student-t noise,
    only the lone points of a series may take a weight other than 1.
    """
    layout = potential.layout
    if not layout.priors:
        return potential
    dtype = potential.coordinates.loc.dtype
    draws = np.asarray(potential.prior_draws(_CANDIDATES), float)
    centre = np.median(draws, axis=0)
    spread = np.median(np.abs(draws - centre), axis=0)
    spread = np.where(np.isfinite(spread) & (spread > 0), spread, 1.0)
    starts, weights = (draws - centre) / spread, _first_weights(potential)
    centre = layout.pack_priors(layout.unpack_priors(centre) | weights)
    if first is not None:
        medians = layout.unpack_priors(centre)
        fitting = {
            n: x
            for n, x in jax.device_get(first).items()
            if n in medians and x.shape == medians[n].shape
        }
        given = layout.pack_priors(medians | fitting)
        starts = (given[None] - centre) / spread
    is_weight = layout.pack_priors({n: np.full(shape, n in weights) for n, shape in layout.priors})
    free = ~is_weight | (centre + starts[0] < _OUTLYING)
    potential = potential.moved(loc=centre.astype(dtype), scale=spread.astype(dtype))
    objective = _restricted(objective_of(potential), free)
    if any(math.prod(shape) > 1 for name, shape in layout.priors if name not in weights):
        objective = _blurred(objective, free.sum())
    starts = starts[:, free]
    if first is None:
        candidates = sorted(starts, key=lambda point: objective(point)[0])
        starts = np.array([0 * starts[0], *candidates[: _SEARCHES - 1]])
    best = min((descend(objective, x, maxiter=100) for x in starts), key=lambda result: result.fun)
    if not np.isfinite(best.fun):
        raise ValueError(
            "The data have no finite density anywhere that the priors reach. Check that the "
            "scales of `process` and `noise_scale` are in the data's units, and that repeated "
            "times have a positive `noise_scale`."
        )
    centre[free] += spread[free] * best.x
    return potential.moved(loc=centre.astype(dtype))


def _first_weights(potential: Potential) -> Arrays:
    """For each site of Student-t weights, values that discount the series' lone points."""
    shapes = {n: shape for n, shape in potential.layout.priors if n.endswith(NOISE_WEIGHTS)}

    def weights_of(trace: Trace) -> Arrays:
        found = {name: np.zeros(shape) for name, shape in shapes.items()}
        for name, statement in statements_of(trace).items():
            if name + NOISE_WEIGHTS in shapes and trace[name]["is_observed"]:
                y, df = (
                    statement.tree.grid.sort(observations_of(trace[name])),
                    statement.tree.noise_df,
                )
                if not is_traced(y):
                    sizes = np.apply_along_axis(lone_points, -1, np.asarray(y, float))[..., None]
                    df = DEFAULT_DF if is_traced(df) else np.asarray(df)[..., None, None]
                    found[name + NOISE_WEIGHTS] += StandardLogGamma.at_residual(sizes, df)
        return found

    return inspect_trace(potential.model, weights_of, own_paths=False) if shapes else {}


def _restricted(objective: Objective, free: np.ndarray) -> Objective:
    """`objective` of the `free` coordinates, with the others at zero."""

    def restricted(values: np.ndarray) -> tuple[float, np.ndarray]:
        priors = np.zeros(len(free))
        priors[free] = values
        value, gradient = objective(priors)
        return value, gradient[free]

    return restricted


def _blurred(objective: Objective, size: int) -> Objective:
    """The mean over two nearby points. The density of a hierarchical prior is unbounded where its
    members coincide, and this keeps a search out of that neck."""
    shift = _BLUR * np.random.default_rng(0).normal(size=size)

    def blurred(priors: np.ndarray) -> tuple[float, np.ndarray]:
        above, below = objective(priors + shift), objective(priors - shift)
        return (above[0] + below[0]) / 2, (above[1] + below[1]) / 2

    return blurred
