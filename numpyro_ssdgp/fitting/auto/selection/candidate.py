"""A stationary model of a `Sample`, and its best scales."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from numpyro_ssdgp.fitting.auto.selection import banded
from numpyro_ssdgp.fitting.auto.selection.sample import GROWTH, Sample
from numpyro_ssdgp.processes.growth import envelope

# The trend's typical scales, in spreads and spans. The first two are standard deviations.
FIRST_LEVEL, FIRST_SLOPE, DRIFT, DAMPING, SLOPE_SCALE = 3.0, 1.5, 4.0, 20.0, 13.0
# The centre and the spread of each logarithm's weak prior. A season's keys end in its position.
_PRIORS = {
    "length": (math.log(0.3), 2.0),
    "magnitude": (math.log(0.5), 1.5),
    "slope": (math.log(SLOPE_SCALE / 2), 1.2),
    "swell": GROWTH[:2],
    "cycle": (math.log(0.5), 1.5),
    "quality": (math.log(4.0), 0.7),
    "stretch": (0.0, 0.2),
    "season": (math.log(0.3), 1.5),
    "falloff": (1.0, 1.0),
    "detuning": (0.0, 0.1),
    "memory": (math.log(3.0), 2.0),
}
# The noise's centre is this share of the spread of the changes from point to point.
_NOISE_SHARE, _NOISE_SPREAD = 0.35, 2.0
_SHORTEST = math.exp(-16)
_BOUNDS = {
    "magnitude": (-14, 2),
    # With every side bounded, L-BFGS-B's first step would go to a corner, where all is flat.
    "noise": (-14, np.inf),
    "slope": (-6, math.log(3 * SLOPE_SCALE)),
    "swell": GROWTH[2:],
    "quality": (math.log(1.5), 5),
    "falloff": (0, 6),
}
# The data fix these logarithms more tightly than the others, so the optimiser takes shorter steps.
_UNITS = {"noise": 0.3, "magnitude": 0.3, "detuning": 0.1, "stretch": 0.1}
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

    Growth multiplies the noise and the changes of a trend or a rough level by the sample's `size`.
    Seasons show their growth far more precisely, so theirs is fitted, as "swell".
    """

    nu: float
    trend: bool = False
    seasons: tuple[Season, ...] = ()
    grows: bool = False
    cycle: float | None = None  # about the period of an oscillation that keeps no phase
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

    @property
    def cycle_period(self) -> float:
        """The cycle's, as it was tuned."""
        return (self.cycle or math.nan) * self.value("stretch")

    def without(self, *keys: str) -> "Candidate":
        """The candidate with those scales back at their priors' centres."""
        return self._replace(logs={k: x for k, x in self.logs.items() if k not in keys})

    def fitted(self, sample: Sample, only_seasons: bool = False) -> "Candidate":
        """The candidate at its nearest mode, in all scales or in the cheap ones of its seasons."""
        keys = ["length", "magnitude", "noise", *["slope"] * self.trend]
        keys += ["cycle", "quality", "stretch"] * bool(self.cycle)
        keys += ["swell"] * (self.grows and bool(self.seasons))
        for k, season in enumerate(self.seasons):
            own = ["season", "falloff", *["detuning"] * season.is_free, *["memory"] * season.drifts]
            keys += [f"{key} {k}" for key in own]
        changes = np.diff(sample.y, prepend=sample.y[0]).std() or 1.0
        known = _PRIORS | {"noise": (math.log(_NOISE_SHARE * changes), _NOISE_SPREAD)}
        priors = {key: known[key.split()[0]] for key in keys}
        # A level that starts too smooth for the changes would leave them all to the noise.
        first = {"length": math.log(min(2 * sample.step / changes ** (1 / min(self.nu, 1)), 1.0))}
        logs = {key: (first | self.logs).get(key, priors[key][0]) for key in keys}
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
                changed.append(loss(near, *solution.nearby(*near._changes(sample, key))))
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
        chains = [chain(sample) for chain in self._chains]
        columns = self._columns(sample) if columns is None else columns
        return banded.solve(chains, self._noise(sample), columns)

    def overdispersion(self, sample: Sample) -> float:
        """How many times too large a gain in nats is, since the residuals have heavy tails.

        That is so beside jumps and bursts, which the deep level will explain.
        """
        left = sample.y - self.seasonal_part(sample, sample)
        residuals = self.solve(sample, left[:, None]).weights[:, 0]
        residuals *= self.size(sample)
        return max((np.mean(residuals**4) / (np.mean(residuals**2) ** 2 or 1.0) - 1) / 3, 1.0)

    def seasonal_part(self, sample: Sample, at: Sample) -> np.ndarray:
        """The posterior mean of the `_columns` given `sample`, at the points of another."""
        scales = self._scales(len(gram := self.solve(sample).gram) - 1)
        inner = gram[1:, 1:] * np.outer(scales, scales) + np.eye(len(scales))
        return self._columns(at)[:, 1:] @ (scales * np.linalg.solve(inner, scales * gram[1:, 0]))

    def less_known_noise(self, sample: Sample, at: Sample) -> np.ndarray:
        """The posterior mean of all parts but that noise, with `seasonal_part` from `sample`."""
        left = at.y - self.seasonal_part(sample, at)
        return at.y - at.known_variance * self.solve(at, left[:, None]).weights[:, 0]

    def _changes(self, sample: Sample, key: str) -> tuple[Any, ...]:
        """What depends on one of the `logs`, as the arguments of `Solution.nearby`."""
        return (
            [chain(sample) if key in keys else None for chain, keys in self._chains.items()],
            self._noise(sample) if key == "noise" else None,
            self._columns(sample) if key.startswith(("swell", "detuning")) else None,
        )

    @property
    def _chains(self) -> dict[Callable[[Sample], banded.Chain], tuple[str, ...]]:
        """Those that the model has, with the `logs` that each depends on."""
        chains: Any = {self._level: ("length", "magnitude")}
        if self.trend:
            chains[self._trend] = ("slope",)
        if self.cycle:
            chains[self._cycle] = "cycle", "quality", "stretch"
        return chains

    def size(self, sample: Sample) -> np.ndarray:
        """The factor (n,) of growth."""
        return sample.size if self.grows else np.ones(len(sample.t))

    def _level(self, sample: Sample) -> banded.Chain:
        size = self.size(sample) if self.nu == 0.5 else np.ones(len(sample.t))
        magnitude = self.value("magnitude") * size
        return banded.matern_chain(self.nu, sample.lapses, self.value("length"), magnitude)

    def _trend(self, sample: Sample) -> banded.Chain:
        scale = self.value("slope") * self.size(sample)
        return banded.trend_chain(sample.lapses, scale, DAMPING, FIRST_LEVEL, FIRST_SLOPE)

    def _cycle(self, sample: Sample) -> banded.Chain:
        scales = self.cycle_period, self.value("quality"), self.value("cycle")
        return banded.cycle_chain(sample.lapses, *scales)

    def _noise(self, sample: Sample) -> np.ndarray:
        unknown = (self.value("noise") * self.size(sample)) ** 2
        return unknown * sample.noise_shares + sample.known_variance

    def _columns(self, sample: Sample) -> np.ndarray:
        """y, regressors, the trend's drift, and harmonics, times slow cosines if they drift."""
        columns = [sample.y[:, None], sample.regressors, *[DRIFT * sample.t[:, None]] * self.trend]
        size = envelope(sample.height, self.logs.get("swell", 0.0) * self.grows)[:, None]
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
                memory = math.exp(self.logs.get(f"memory {k}", _PRIORS["memory"][0]))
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
