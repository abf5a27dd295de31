"""A stationary model of a `Sample`, and its best scales."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from numpyro_ssdgp.fitting.auto.selection import banded
from numpyro_ssdgp.fitting.auto.selection.sample import Sample, envelope

# The standard deviations of a trend's first level and slope.
FIRST_LEVEL, FIRST_SLOPE = 3.0, 3.0
MAX_LOG_SLOPE, MAX_LOG_GROWTH = 3.0, 4.0
# The centre and the spread of each logarithm's weak prior. A season's keys end in its position.
_PRIORS = {
    "length": (math.log(0.1), 2.5),
    "magnitude": (math.log(0.7), 1.5),
    "noise": (math.log(0.2), 2.0),
    "slope": (0.0, 1.5),
    "growth": (0.0, 1.5),
    "swell": (0.0, 1.5),
    "season": (math.log(0.3), 1.5),
    "falloff": (1.0, 1.0),
    "detuning": (0.0, 0.1),
    "memory": (math.log(3.0), 2.0),
}
_SHORTEST = math.exp(-16)
_BOUNDS = {
    "magnitude": (-14, 2),
    # With every side bounded, L-BFGS-B's first step would go to a corner, where all is flat.
    "noise": (-14, np.inf),
    "slope": (-6, MAX_LOG_SLOPE),
    "growth": (0, MAX_LOG_GROWTH),
    "swell": (0, MAX_LOG_GROWTH),
    "falloff": (0, 6),
}
# The data fix these logarithms more tightly than the others, so the optimiser takes shorter steps.
_UNITS = {"noise": 0.3, "magnitude": 0.3, "detuning": 0.1}
# These change only the prior of the seasons' columns, so they need no new factorisation.
_CHEAP = ("season", "falloff", "memory")
_DRIFT_MODES = 6
_TOLERANCE = 0.02
# The step of the finite differences.
_STEP = 1e-4
# The stopping rule is relative, so a loss that starts from this value makes it one in nats.
_SHIFTED = 1e5


class Season(NamedTuple):
    """A periodic term. One whose period was found in the data `is_free` to be tuned."""

    period: float
    harmonics: int
    name: str | None = None
    is_free: bool = False
    drifts: bool = False
    is_local: bool = False  # whether it follows the local clock


class Candidate(NamedTuple):
    """A Matérn level with further parts, their `logs` by name, and the log density at those.

    Under growth, the seasons follow the envelope of "swell", and level and noise that of "growth".
    """

    nu: float
    trend: bool = False
    seasons: tuple[Season, ...] = ()
    grows: bool = False
    logs: dict[str, float] = {}  # noqa: RUF012
    score: float = -math.inf
    shortest: float = 0.0  # the level's least length scale

    def value(self, key: str) -> float:
        """A scale in the sample's units."""
        # The noise has no upper bound, and a line search may try one that would overflow.
        return math.exp(min(self.logs[key], 100.0))

    def period(self, position: int) -> float:
        """A season's, tuned by some share of a turn over the whole span."""
        return 1 / (1 / self.seasons[position].period + self.logs.get(f"detuning {position}", 0.0))

    def without(self, *keys: str) -> "Candidate":
        """The candidate with those scales back at their priors' centres."""
        return self._replace(logs={k: x for k, x in self.logs.items() if k not in keys})

    def fitted(self, sample: Sample, only_seasons: bool = False) -> "Candidate":
        """The candidate at its nearest mode, in all scales or in the cheap ones of its seasons."""
        keys = ["length", "magnitude", "noise", *["slope"] * self.trend]
        keys += ["growth", "swell"] * self.grows
        for k, season in enumerate(self.seasons):
            own = ["season", "falloff", *["detuning"] * season.is_free, *["memory"] * season.drifts]
            keys += [f"{key} {k}" for key in own]
        priors = {key: _PRIORS[key.split()[0]] for key in keys}
        logs = {key: self.logs.get(key, priors[key][0]) for key in keys}
        free = [key for key in keys if key.startswith(_CHEAP) or not only_seasons]
        units = np.array([_UNITS.get(key.split()[0], 1.0) for key in free])
        limits = _BOUNDS | {"length": (math.log(self.shortest + _SHORTEST), 3)}
        bounds = np.array([limits.get(key.split()[0], (-14, 12)) for key in free]) / units[:, None]
        held = self._replace(logs=logs).solve(sample) if only_seasons else None

        def at(point: np.ndarray) -> Candidate:
            return self._replace(logs=logs | dict(zip(free, (point * units).tolist(), strict=True)))

        def loss(now: Candidate, gram: np.ndarray, log_det: float) -> float:
            penalty = sum(((x - priors[k][0]) / priors[k][1]) ** 2 for k, x in now.logs.items())
            total = (now._misfit(gram, log_det) + penalty) / 2
            return total if math.isfinite(total) else 1e12

        def with_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
            solution = held or at(point).solve(sample)
            value, changed = loss(at(point), solution.gram, solution.log_det), []
            for key, near in zip(free, map(at, point + _STEP * np.eye(len(free))), strict=True):
                changed.append(loss(near, *solution.nearby(**near._changes(sample, key))))
            shifts.append(_SHIFTED - value)
            return value + shifts[0], (np.array(changed) - value) / _STEP

        start, shifts = np.array([logs[key] for key in free]) / units, list[float]()
        options = {"ftol": _TOLERANCE / _SHIFTED, "gtol": _TOLERANCE, "maxiter": 40}
        with np.errstate(all="ignore"):
            best = optimize.minimize(
                with_gradient, start, method="L-BFGS-B", jac=True, bounds=bounds, options=options
            )
        return at(best.x)._replace(score=shifts[0] - best.fun)

    def solve(self, sample: Sample, columns: np.ndarray | None = None) -> banded.Solution:
        """`banded.solve` for all but the seasons, by default of y and the seasons' columns."""
        chains = [self._level(sample), *([self._trend(sample)] if self.trend else [])]
        columns = self._columns(sample) if columns is None else columns
        return banded.solve(chains, self._noise(sample), columns)

    def overdispersion(self, sample: Sample) -> float:
        """How many times too large a gain in nats is, since the residuals have heavy tails.

        That is so beside jumps and bursts, which the deep level will explain.
        """
        left = sample.y - self.seasonal_part(sample, sample)
        residuals = self.solve(sample, left[:, None]).weights[:, 0]
        residuals *= self._size(sample)
        return max((np.mean(residuals**4) / (np.mean(residuals**2) ** 2 or 1.0) - 1) / 3, 1.0)

    def seasonal_part(self, sample: Sample, at: Sample) -> np.ndarray:
        """The posterior mean of seasons and regressors given `sample`, at the points of another."""
        scales = self._scales(len(gram := self.solve(sample).gram) - 1)
        inner = gram[1:, 1:] * np.outer(scales, scales) + np.eye(len(scales))
        return self._columns(at)[:, 1:] @ (scales * np.linalg.solve(inner, scales * gram[1:, 0]))

    def less_known_noise(self, sample: Sample, at: Sample) -> np.ndarray:
        """The posterior mean of all parts but that noise, with `seasonal_part` from `sample`."""
        left = at.y - self.seasonal_part(sample, at)
        return at.y - at.known_variance * self.solve(at, left[:, None]).weights[:, 0]

    def _changes(self, sample: Sample, key: str) -> dict[str, Any]:
        """What depends on one of the `logs`, as the arguments of `Solution.nearby`."""
        return {
            "level": self._level(sample) if key in ("length", "magnitude", "growth") else None,
            "trend": self._trend(sample) if key == "slope" else None,
            "noise": self._noise(sample) if key in ("noise", "growth") else None,
            "columns": self._columns(sample) if key.startswith(("swell", "detuning")) else None,
        }

    def _size(self, sample: Sample) -> np.ndarray:
        return envelope(sample.height, self.logs.get("growth", 0.0))

    def _level(self, sample: Sample) -> banded.Chain:
        magnitude = self.value("magnitude") * self._size(sample)
        return banded.matern_chain(self.nu, sample.lapses, self.value("length"), magnitude)

    def _trend(self, sample: Sample) -> banded.Chain:
        return banded.trend_chain(sample.lapses, self.value("slope"), FIRST_LEVEL, FIRST_SLOPE)

    def _noise(self, sample: Sample) -> np.ndarray:
        unknown = (self.value("noise") * self._size(sample)) ** 2
        return unknown * sample.noise_shares + sample.known_variance

    def _columns(self, sample: Sample) -> np.ndarray:
        """y, the regressors and the harmonics. A drifting one is multiplied by slow cosines."""
        columns = [sample.y[:, None], sample.regressors]
        size = envelope(sample.height, self.logs.get("swell", 0.0))[:, None]
        for k, season in enumerate(self.seasons):
            turn = np.exp(
                2j * np.pi * (sample.local_t if season.is_local else sample.t) / self.period(k)
            )
            waves = size * np.cumprod(np.tile(turn[:, None], season.harmonics), 1).view(float)
            modes = range(_DRIFT_MODES if season.drifts else 1)
            columns += [waves * np.cos(np.pi * mode * sample.t)[:, None] for mode in modes]
        return np.hstack(columns)

    def _scales(self, count: int) -> np.ndarray:
        """The prior standard deviations of the `count` columns after y."""
        scales = [np.zeros(0)]
        for k, season in enumerate(self.seasons):
            shares = np.arange(1.0, season.harmonics + 1) ** -self.logs[f"falloff {k}"]
            modes = np.ones(1)
            if season.drifts:  # The cosine spectrum of exp(−|τ| / memory).
                memory = self.value(f"memory {k}")
                modes = 4 * memory / (1 + (np.pi * memory * np.arange(_DRIFT_MODES)) ** 2)
                modes[0] = 2 * memory * (1 + memory * math.expm1(-1 / memory))
            variances = (modes[:, None] * (shares / shares.sum()).repeat(2)).ravel()
            scales.append(self.value(f"season {k}") * np.sqrt(variances))
        return np.concatenate([np.ones(count - sum(map(len, scales))), *scales])

    def _misfit(self, gram: np.ndarray, log_det: float) -> float:
        """−2 log p(y) but for a constant, with the columns integrated out."""
        if len(gram) == 1:
            return gram[0, 0] + log_det
        scales = self._scales(len(gram) - 1)
        inner = gram[1:, 1:] * np.outer(scales, scales) + np.eye(len(scales))
        factor, explained, failed = linalg.lapack.dposv(inner, scales * gram[1:, 0])
        left = gram[0, 0] - explained @ (scales * gram[1:, 0])
        return math.inf if failed else left + log_det + 2 * np.log(factor.diagonal()).sum()
