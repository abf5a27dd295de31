"""A stationary model of a `Sample`, and its best scales."""

import math
from typing import NamedTuple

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
_BOUNDS = {
    "length": (-16, 3),
    "magnitude": (-14, 2),
    # With every side bounded, L-BFGS-B's first step would go to a corner, where all is flat.
    "noise": (-14, np.inf),
    "slope": (-6, MAX_LOG_SLOPE),
    "growth": (0, MAX_LOG_GROWTH),
    "swell": (0, MAX_LOG_GROWTH),
    "falloff": (0, 6),
}
# These change only the prior of the seasons' columns, so they need no new factorisation.
_CHEAP = ("season", "falloff", "memory")
_DRIFT_MODES = 6
_TOLERANCE = 0.02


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

    def value(self, key: str) -> float:
        """A scale in the sample's units."""
        return math.exp(self.logs[key])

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
        units = np.array([min(priors[key][1], 1.0) for key in free])
        bounds = np.array([_BOUNDS.get(key.split()[0], (-14, 12)) for key in free]) / units[:, None]
        grams: dict[tuple[float, ...], tuple[np.ndarray, float]] = {}

        def at(point: np.ndarray) -> Candidate:
            return self._replace(logs=logs | dict(zip(free, (point * units).tolist(), strict=True)))

        def loss(point: np.ndarray) -> float:
            now = at(point)
            costly = tuple(x for key, x in now.logs.items() if not key.startswith(_CHEAP))
            if costly not in grams:
                columns = now._columns(sample)
                solved, log_det = now.solve(sample, columns)
                grams[costly] = columns.T @ solved, log_det
            penalty = sum(((x - priors[k][0]) / priors[k][1]) ** 2 for k, x in now.logs.items())
            total = (now._misfit(*grams[costly]) + penalty) / 2
            return total if np.isfinite(total) else 1e12

        start = np.array([logs[key] for key in free]) / units
        with np.errstate(all="ignore"):
            # The stopping rule is relative, so a large constant makes it one in nats.
            shift = 1e5 - loss(start)
            options = {"eps": 1e-4, "ftol": _TOLERANCE / 1e5, "gtol": _TOLERANCE, "maxiter": 40}
            best = optimize.minimize(
                lambda x: loss(x) + shift, start, method="L-BFGS-B", bounds=bounds, options=options
            )
            return at(best.x)._replace(score=-loss(best.x))

    def solve(self, sample: Sample, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """`banded.solve` for all but the seasons."""
        steps = np.diff(sample.t, prepend=sample.t[0])
        size = envelope(sample.height, self.logs.get("growth", 0.0))
        magnitude = self.value("magnitude") * size
        chains = [banded.matern_chain(self.nu, steps, self.value("length"), magnitude)]
        if self.trend:
            chains.append(banded.trend_chain(steps, self.value("slope"), FIRST_LEVEL, FIRST_SLOPE))
        noise = (self.value("noise") * size) ** 2 + sample.known_variance
        return banded.solve(chains, noise, columns)

    def overdispersion(self, sample: Sample) -> float:
        """How many times too large a gain in nats is, since the residuals have heavy tails.

        That is so beside jumps and bursts, which the deep level will explain.
        """
        left = sample.y - self.seasonal_part(sample, sample)
        residuals = self.solve(sample, left[:, None])[0][:, 0]
        residuals *= envelope(sample.height, self.logs.get("growth", 0.0))
        return max((np.mean(residuals**4) / np.mean(residuals**2) ** 2 - 1) / 3, 1.0)

    def seasonal_part(self, sample: Sample, at: Sample) -> np.ndarray:
        """The posterior mean of the seasons given `sample`, at the points of another."""
        columns, scales = self._columns(sample), self._scales()
        gram = columns.T @ self.solve(sample, columns)[0]
        inner = gram[1:, 1:] * np.outer(scales, scales) + np.eye(len(scales))
        return self._columns(at)[:, 1:] @ (scales * np.linalg.solve(inner, scales * gram[1:, 0]))

    def _columns(self, sample: Sample) -> np.ndarray:
        """y, and each harmonic. Those of a season that drifts come times a few slow cosines."""
        columns = [sample.y[:, None]]
        size = envelope(sample.height, self.logs.get("swell", 0.0))[:, None]
        for k, season in enumerate(self.seasons):
            turn = np.exp(
                2j * np.pi * (sample.local_t if season.is_local else sample.t) / self.period(k)
            )
            waves = size * np.cumprod(np.tile(turn[:, None], season.harmonics), 1).view(float)
            modes = range(_DRIFT_MODES if season.drifts else 1)
            columns += [waves * np.cos(np.pi * mode * sample.t)[:, None] for mode in modes]
        return np.hstack(columns)

    def _scales(self) -> np.ndarray:
        """The prior standard deviation of each harmonic's column."""
        scales = [np.zeros(0)]
        for k, season in enumerate(self.seasons):
            shares = np.arange(1.0, season.harmonics + 1) ** -self.logs[f"falloff {k}"]
            modes = np.ones(1)
            if season.drifts:  # The cosine spectrum of exp(−|τ| / memory).
                memory = self.value(f"memory {k}")
                modes = 4 * memory / (1 + (np.pi * memory * np.arange(_DRIFT_MODES)) ** 2)
                modes[0] = 2 * memory * (1 + memory * math.expm1(-1 / memory))
            variances = np.outer(modes, np.repeat(shares / shares.sum(), 2)).ravel()
            scales.append(self.value(f"season {k}") * np.sqrt(variances))
        return np.concatenate(scales)

    def _misfit(self, gram: np.ndarray, log_det: float) -> float:
        """−2 log p(y) but for a constant, with the seasons integrated out."""
        if not self.seasons:
            return gram[0, 0] + log_det
        scales = self._scales()
        inner = gram[1:, 1:] * np.outer(scales, scales) + np.eye(len(scales))
        factor, explained, failed = linalg.lapack.dposv(inner, scales * gram[1:, 0])
        left = gram[0, 0] - explained @ (scales * gram[1:, 0])
        return math.inf if failed else left + log_det + 2 * np.log(factor.diagonal()).sum()
