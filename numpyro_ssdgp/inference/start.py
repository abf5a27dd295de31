"""The starting point of inference: the best stationary fit of the same model."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ssdgp.inference.descent import Objective, descend, objective_of
from numpyro_ssdgp.inference.first_tilts import toward_data
from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inference.potential import Arrays, Potential
from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.models.replay import Trace, inspect_trace, statements_of
from numpyro_ssdgp.statements.roles import Role, innovations_site
from numpyro_ssdgp.statements.statement import observations_of

_CANDIDATES = 64
_SEARCHES, _RETILTS = 3, 5
# A slope of this many nats in a prior's spread is level enough.
_FLAT = 0.2
# Beside a large field, each observation adds this much. Rounding would hide a smaller slope.
_FLAT_PER_ROW = 1e-3
# In spreads of the priors.
_BLUR, _WIDE_BLUR = 0.01, 0.5
# A weight that starts above this, in its prior's spreads, is held at 1.
_OUTLYING = -1.0
# The sizes of the innovations at which to search. Some likelihoods rule out a path of zeros.
_JITTERS = (0.0, 0.1, 1.0)
# A prior is too vague to set a unit if this share of its spread costs more than these nats.
_VAGUE_SHARE, _VAGUE_NATS = 0.01, 2.0
_PROBED_APART = 40


class NoStartError(ValueError):
    """No point was found at which the model has a finite density and gradient."""


def stationary_start(potential: Potential, first: Arrays | None = None) -> Potential:
    """`potential` with its origin at the mode where every innovation is zero, and so every parent
    constant, and with each prior's coordinate in units of that prior's spread.

    The search starts from the unconstrained values `first`, by site, if they are given. Otherwise
    it starts from the priors' medians and from the best few of their draws. A vague prior says
    nothing of where the posterior lies or how wide it is, and then NumPyro's start and unit serve
    instead. If the noise gives each point a weight, only those that start as outliers may move.
    A signal under a `Likelihood` is first drawn `toward_data`.
    """
    layout = potential.layout
    if not layout.priors:
        return toward_data(potential)
    draws: Any = np.ma.masked_invalid(np.asarray(potential.prior_draws(_CANDIDATES), float))
    centre = np.ma.median(draws, axis=0).filled(0.0)
    spread = np.ma.median(np.abs(draws - centre), axis=0).filled(0.0)
    is_wide, spread = (spread == 0) | (spread > 1), np.where(spread > 0, spread, 1.0)
    weights = _first_weights(potential)
    is_weight = layout.pack_priors({n: np.full(shape, n in weights) for n, shape in layout.priors})
    centre = layout.pack_priors(layout.unpack_priors(centre) | weights)
    plain = np.where(is_wide & ~is_weight, 0.0, centre)
    draws = np.where(draws.mask, centre, draws.data)
    if first is not None:
        centre, plain = (_with_values(layout, x, jax.device_get(first)) for x in (centre, plain))
        draws = np.empty((0, len(centre)))
    potential = toward_data(_at(potential, centre, spread))
    free = ~is_weight | (centre < _OUTLYING)
    centre, plain = (np.where(free, x, 0.0) for x in (centre, plain))
    vectors = [
        layout.pack_priors({n: np.full(s, n == name) for n, s in layout.priors})[free]
        for name, shape in layout.priors
        if math.prod(shape) > 1 and name not in layout.roles.sites(Role.INNOVATIONS)
    ]
    if first is None:
        potential = _retilted(_Search(potential, 0.0, free, []), centre, spread)
    nearby = plain + np.random.default_rng(0).uniform(-2, 2, (_CANDIDATES, len(plain)))
    for jitter in _JITTERS:
        search = _Search(potential, jitter, free, vectors)
        value, loc = search.run(centre, spread, draws)
        scale = search.narrowed(loc, spread) if np.isfinite(value) else spread
        if (scale < spread).any() or not value < search.value_at(plain) + 1:
            unit = np.minimum(spread, 1.0)
            other_value, other = search.run(plain, unit, nearby)
            if other_value < value - 1:
                value, loc, scale = other_value, other, search.narrowed(other, spread)
        if np.isfinite(value):
            return _at(potential, loc, scale)
    raise NoStartError(
        "The data have no finite density anywhere that was tried as a starting point. Check that "
        "`process` and `noise_scale` are in the data's units, and that repeated times have a "
        "positive `noise_scale`."
    )


def _with_values(layout: Layout, priors: np.ndarray, given: Arrays) -> np.ndarray:
    values = layout.unpack_priors(priors)
    fitting = {n: x for n, x in given.items() if n in values and x.shape == values[n].shape}
    return layout.pack_priors(values | fitting)


def _at(potential: Potential, loc: np.ndarray, scale: np.ndarray) -> Potential:
    dtype = potential.coordinates.loc.dtype
    return potential.moved(loc=loc.astype(dtype), scale=scale.astype(dtype))


class _Search(NamedTuple):
    """A search over the `free` priors. Points are their unconstrained values (n,)."""

    potential: Potential
    jitter: float
    free: np.ndarray
    vectors: list[np.ndarray]  # for each site of several values, which of the free priors they are

    def value_at(self, point: np.ndarray) -> float:
        ones = np.ones_like(point)
        return objective_of(_at(self.potential, point, ones), self.jitter)(0 * ones)[0]

    def run(
        self, centre: np.ndarray, scale: np.ndarray, candidates: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The least value found from `centre` and from the best `candidates`, and its point."""
        free, moved = self.free, _at(self.potential, centre, scale)
        sharp, blur = (
            _restricted(objective_of(moved, self.jitter), free),
            _BLUR + np.zeros(free.sum()),
        )
        objective = _blurred(sharp, blur) if self.vectors else sharp
        ranked = sorted(((candidates - centre) / scale)[:, free], key=lambda x: objective(x)[0])
        starts = np.zeros(free.sum()), *ranked[: _SEARCHES - 1]
        # A search from one given point only prepares for a guide, which finds its own centre.
        options = {"maxiter": 100, "gtol": 1e-5 if len(candidates) else _FLAT}
        options["gtol"] += self.potential.layout.field_rows * _FLAT_PER_ROW
        best = min((descend(objective, x, **options) for x in starts), key=lambda end: end.fun)
        value, point = best.fun, centre.copy()
        # A neck has a high density but little mass, so a wider blur is credited with its volume.
        for members in self.vectors if np.isfinite(value) else ():
            wider = np.where(members, _WIDE_BLUR, blur)
            end = descend(_blurred(sharp, wider), best.x, maxiter=100)
            if end.fun - np.log(wider / blur).sum() < best.fun:
                best, blur = end, wider
        point[free] += scale[free] * best.x
        return value, point

    def narrowed(self, mode: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """`spread`, cut toward 1 where the posterior is hundreds of times narrower."""
        scale, wide = spread.copy(), np.flatnonzero(self.free & (spread > 1))
        if not len(wide):
            return scale
        least = self.value_at(mode)
        for group in np.array_split(wide, min(len(wide), _PROBED_APART)):
            while (scale[group] > 1).any():
                step = np.zeros_like(mode)
                step[group] = _VAGUE_SHARE * scale[group]
                worst = max(self.value_at(mode + step), self.value_at(mode - step))
                if worst - least <= _VAGUE_NATS * len(group):
                    break
                scale[group] = np.maximum(scale[group] / 10, 1.0)
        return scale


def _retilted(search: _Search, centre: np.ndarray, spread: np.ndarray) -> Potential:
    """The search's potential, with tilts that suit the data even if a likelihood's priors do not.

    A tilt that is too tight makes the signal follow the noise, which then confirms it. So the first
    search takes all the data's variation for noise, and each later one tightens the tilts.
    """
    potential, tilts = search.potential, search.potential.coordinates.tilts
    elsewhere = toward_data(_at(potential, centre + spread, spread)).coordinates.tilts
    loose = {
        name: tilt._replace(scale=np.hypot(tilt.scale, tilt.target.std(-1, keepdims=True)))
        for name, tilt in tilts.items()
        if not np.array_equal(tilt.scale, elsewhere[name].scale)
    }
    potential, least = potential.moved(tilts=tilts | loose), np.inf
    for _ in range(_RETILTS if loose else 0):
        value, centre = search._replace(potential=potential).run(
            centre, spread, np.empty((0, len(centre)))
        )
        potential = toward_data(_at(potential, centre, spread))
        if not value < least - 1:
            break
        least = value
    return potential


def _first_weights(potential: Potential) -> Arrays:
    """For each site of the points' weights, the values that its observation model starts from."""
    zeros = potential.layout.zeros(Role.POINTS)

    def weights_of(trace: Trace) -> Arrays:
        found = dict(zeros)
        for name, statement in statements_of(trace).items():
            if not (statement.tree.points and trace[name]["is_observed"]):
                continue
            y = statement.tree.grid.sort(observations_of(trace[name]))
            likelihood = statement.tree.likelihood
            first = {} if is_traced(y) else likelihood.first_points(np.asarray(y, float))
            for key, values in first.items():
                if (site := innovations_site(f"{name}.{key}")) in zeros:
                    found[site] += values[..., None]
        return found

    return inspect_trace(potential.model, weights_of, own_paths=False) if zeros else {}


def _restricted(objective: Objective, free: np.ndarray) -> Objective:
    """`objective` of the `free` coordinates, with the others at zero."""

    def restricted(values: np.ndarray) -> tuple[float, np.ndarray]:
        priors = np.zeros(len(free))
        priors[free] = values
        value, gradient = objective(priors)
        return value, gradient[free]

    return restricted


def _blurred(objective: Objective, blur: np.ndarray) -> Objective:
    """The mean over two nearby points. The density of a hierarchical prior is unbounded where its
    members coincide, and this keeps a search out of that neck."""
    shift = blur * np.random.default_rng(0).normal(size=len(blur))

    def blurred(priors: np.ndarray) -> tuple[float, np.ndarray]:
        above, below = objective(priors + shift), objective(priors - shift)
        return (above[0] + below[0]) / 2, (above[1] + below[1]) / 2

    return blurred
