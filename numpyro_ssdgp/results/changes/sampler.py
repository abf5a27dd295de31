"""Draws of the changes in one series, by Gibbs sampling. Their number is unknown too.

The series is a line with steps and bends, plus any smooth wandering, plus noise that may be
correlated and heavy-tailed, and whose scale is constant between its own changes. The span of the
times and the spread of the values are 1.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from numpyro_ssdgp.results.changes.jumps import Explanation, Jumps
from numpyro_ssdgp.results.changes.whitening import Whitener, from_each_point

LEVEL, SLOPE, VOLATILITY = range(3)

# The prior odds of a first change of the mean, or of the volatility, and of each further one.
_ODDS, _VOLATILITY_ODDS = (0.3, 0.95), (0.2, 0.6)
# Of a step and of a bend: the parameter of a beta prior for its share, and the spread of the size.
_SHARES, _SIZES = np.array([[0.6], [0.3]]), np.array([[1.5], [10.0]])
_FIRST_LEVEL, _FIRST_SLOPE = 3.0, 4.0
# The fewest points between two changes of one kind, or beside an end; and the most changes.
_GAPS, _MOST = (3, 4, 8), 60
# The prior probabilities of white noise, of each degree of freedom, and of each background.
_WHITE, _TAILS = 0.8, {5.0: 0.1, 12.0: 0.2, math.inf: 0.7}
_BACKGROUNDS = {"flat": 0.6, "line": 0.3, "wandering": 0.1}
# Otherwise each of these is as likely. Length scales run from half a step to three spans.
_NUM_LENGTHS, _RATIOS = 9, (0.01, 0.03, 0.1, 0.3, 1.0, 4.0, 30.0)
_WANDERINGS = list(itertools.product((0.25, 0.5, 1.0, 2.0), (1.0, 0.4, 0.16, 0.07)))
# The wandering is a sum of this many sines, on an interval that is this much longer at each end.
_SINES, _MARGIN = 24, 0.25
# The shape of the inverse gamma prior of each stretch's variance.
_SHAPE = 2.0
# For the first `_SETTLING` sweeps of its warm-up, a chain keeps to the explanation that it starts
# with. The first `_SETTLING` sweeps after the warm-up try `_FIRST_JUMPS` jumps each. Their
# draws are dropped.
_WARMUP, _SETTLING, _FIRST_JUMPS = 35, 5, 6


class Change(NamedTuple):
    """One change in one draw."""

    kind: int
    position: int  # of the first point after it
    size: float
    before: float  # the mean there without it, or for `VOLATILITY` with it
    room: float  # the time to the nearest change of its kind, or to an end


class Series(NamedTuple):
    """n points in increasing time."""

    t: np.ndarray  # (n,)
    values: np.ndarray  # (draws, n)
    scale: np.ndarray  # (n,), to which the noise is proportional
    least_noise: float


class _Start(NamedTuple):
    """How a chain first tries to explain the series."""

    kinds: tuple[int, ...] = (LEVEL, SLOPE)
    noise: tuple[int, int] | None = None  # its place among the choices, or None for white noise
    background: tuple[str, int] = "line", 0  # and which wandering, if there is any


_STARTS = (
    _Start(kinds=(LEVEL,)),
    _Start(kinds=(SLOPE,)),
    _Start(noise=(_NUM_LENGTHS // 3, len(_RATIOS) - 2)),
    _Start(background=("wandering", _WANDERINGS.index((1.0, 0.16)))),
)


def draw_changes(series: Series, count: int, seed: int) -> list[list[Change]]:
    """About `count` draws. After its warm-up, each chain can jump to where the others have been."""
    chains = [_Chain(series, np.random.default_rng([seed, k]), x) for k, x in enumerate(_STARTS)]
    visited, draws = [], []
    for chain, sweep in itertools.product(chains, range(-_WARMUP, 0)):
        chain.sweep(sweep)
        if sweep >= _SETTLING - _WARMUP:
            visited.append(chain.explanation)
    jumps = Jumps(visited, len(series.t))
    for chain, sweep in itertools.product(chains, range(-_SETTLING, -(-count // len(chains)))):
        for _ in range(1 if sweep >= 0 else _FIRST_JUMPS):
            chain.jump(jumps)
        draws += [chain.sweep(sweep)] * (sweep >= 0)
    return draws


class _Fitted(NamedTuple):
    """The regression on some columns with standard normal coefficients."""

    columns: np.ndarray  # (n, p + 1), the data last
    innovations: np.ndarray  # of those
    inverse: np.ndarray  # (p, p), that of the lower factor of the coefficients' precision
    projected: np.ndarray  # (p,), that times the columns' products with the data
    log_density: float


class _Chain:
    def __init__(self, series: Series, random: np.random.Generator, start: _Start) -> None:
        self.series, self.random, t = series, random, series.t
        self.values = series.values[0]
        self.changes, self.breaks = list[tuple[int, int]](), list[int]()
        self.kinds, self.noise, self.background = start
        self.lengths = np.geomspace(np.median(np.diff(t)) / 2, 3.0, _NUM_LENGTHS)
        self.frequencies = np.pi * np.arange(1, _SINES + 1) / (1 + 2 * _MARGIN)
        self.sines = np.sin(np.outer(t + _MARGIN, self.frequencies))
        changes = np.abs(np.diff(series.values[0])) / series.scale[1:]
        self.typical = max(np.quantile(changes, 0.75) / 1.63, series.least_noise) ** 2
        self.variance, self.weights = np.full(len(t), self.typical), np.ones(len(t))
        self.whitener = functools.cache(self._whitener)
        self._products: Any = None

    def sweep(self, number: int) -> list[Change]:
        """Move everything once, and return the draw. The warm-up has negative numbers."""
        self.values = self.series.values[number % len(self.series.values)]
        is_settled = number >= _SETTLING - _WARMUP
        self.kinds = (LEVEL, SLOPE) if is_settled else self.kinds
        for _ in range(2 + len(self.changes) + 10 * (not is_settled)):
            self.move_a_change()
        if is_settled:
            self.move_the_background()
        return self.move_the_noise(is_settled)

    @property
    def explanation(self) -> Explanation:
        log_variance = float(np.log(self.variance).mean())
        return Explanation(tuple(sorted(self.changes)), self.noise, self.background, log_variance)

    def _adopt(self, explanation: Explanation) -> None:
        factor = math.exp(explanation.log_variance - self.explanation.log_variance)
        self.variance, self.typical = factor * self.variance, factor * self.typical
        self.changes, self._products = list(explanation.changes), None
        self.noise, self.background = explanation.noise, explanation.background

    def jump(self, jumps: Jumps) -> None:
        """A Metropolis step to another explanation of the whole series."""
        current, proposed = self.explanation, jumps.draw(self.random)
        before, after = (
            _log_prior(x, len(self.values)) - jumps.log_density(x) for x in (current, proposed)
        )
        if math.isfinite(after - before):
            before += self._fitted(self.noise, self.background).log_density
            self._adopt(proposed)
            after += self._fitted(self.noise, self.background).log_density
            if after - before < -self.random.exponential():
                self._adopt(current)

    def _whitener(self, noise: tuple[int, int] | None) -> Whitener:
        scales = (1.0, 0.0) if noise is None else (self.lengths[noise[0]], _RATIOS[noise[1]])
        return Whitener.of(self.series.t, self.series.scale, *scales)

    def _precision(self, noise: Any) -> np.ndarray:
        return self.weights / (self.variance * self.whitener(noise).variance)

    def _fitted(self, noise: Any, background: tuple[str, int]) -> _Fitted:
        t, (form, wandering) = self.series.t, background
        columns = np.zeros(
            (len(t), len(self.changes) + 3 + _SINES * (form == "wandering")), order="F"
        )
        for number, (kind, k) in enumerate(self.changes):
            columns[k:, number] = _SIZES[kind, 0] * (1.0 if kind == LEVEL else t[k:] - t[k])
        first = len(self.changes)
        columns[:, first], columns[:, -1] = _FIRST_LEVEL, self.values
        columns[:, first + 1] = _FIRST_SLOPE * (form != "flat") * (t - 0.5)
        if form == "wandering":  # It has the spectrum of a Matérn-5/2.
            magnitude, length_scale = _WANDERINGS[wandering]
            spectrum = (5 + (length_scale * self.frequencies) ** 2) ** -3.0
            columns[:, first + 2 : -1] = (
                self.sines * magnitude * np.sqrt(2 * spectrum / spectrum.sum())
            )
        innovations, precision = self.whitener(noise).innovations(columns), self._precision(noise)
        gram = innovations.T @ (precision[:, None] * innovations)
        # The ridge keeps rounding from making a nearly noiseless series' matrix indefinite.
        matrix = gram[:-1, :-1] + np.diag(1 + 1e-13 * np.diagonal(gram)[:-1])
        inverse = lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
        projected = inverse @ gram[:-1, -1]
        fit = np.log(precision).sum() - gram[-1, -1] + projected @ projected
        return _Fitted(
            columns, innovations, inverse, projected, fit / 2 + np.log(inverse.diagonal()).sum()
        )

    def move_a_change(self) -> None:
        """Take out a step or a bend, or none, and put one anywhere, or none."""
        if not _take_out(self.changes, self.random):
            return
        t, whitener = self.series.t, self.whitener(self.noise)
        precision, line = self._precision(self.noise), np.column_stack([np.ones_like(t), t])
        if self._products is None:
            steps, both, times = whitener.products_from_each_point(line, precision)
            self._products = np.array([steps, times - 2 * t * both + t**2 * steps])
        fitted = self._fitted(self.noise, self.background)
        whitened = fitted.innovations[:, :-1] @ fitted.inverse.T
        left = fitted.innovations[:, -1] - whitened @ fitted.projected
        pulled = whitener.transposed(precision[:, None] * np.column_stack([whitened, left]))
        with_steps = from_each_point(pulled)
        crosses = np.array(
            [with_steps, from_each_point(t[:, None] * pulled) - t[:, None] * with_steps]
        )
        own = np.maximum(
            self._products - (crosses[..., :-1] ** 2).sum(-1), 1e-11 * np.abs(self._products)
        )
        spread = 1 + _SIZES**2 * own
        gains = ((_SIZES * crosses[..., -1]) ** 2 / spread - np.log(spread)) / 2
        shares = _SHARES + np.bincount([kind for kind, _ in self.changes], minlength=2)[:, None]
        gains += np.log(shares / shares.sum() * _ODDS[bool(self.changes)] / len(t))
        for kind in LEVEL, SLOPE:
            _forbid(gains[kind], [k for own, k in self.changes if own == kind], _GAPS[kind])
            gains[kind] += 0 if kind in self.kinds else -np.inf
        if (choice := _choice(gains.ravel(), self.random)) is not None:
            self.changes.append(divmod(choice, len(t)))

    def move_the_background(self) -> None:
        """Metropolis steps for the noise's correlation and for the background."""
        random, choices = self.random, np.array([_NUM_LENGTHS, len(_RATIOS)])
        current = self._fitted(self.noise, self.background).log_density

        def propose(noise: Any, background: Any, log_odds: float = 0.0) -> None:
            nonlocal current
            if (noise, background) != (self.noise, self.background):
                found = self._fitted(noise, background).log_density
                if found - current + log_odds > -random.exponential():
                    self.noise, self.background, current = noise, background, found

        from_prior = tuple(random.integers(choices).tolist())
        noise = None if random.uniform() < 0.5 else from_prior
        whiter = (noise is None) - (self.noise is None)
        propose(noise, self.background, whiter * special.logit(_WHITE))
        if self.noise is not None:
            nearby = self.noise + random.integers(-1, 2, 2)
            if ((nearby >= 0) & (nearby < choices)).all():
                propose(tuple(nearby.tolist()), self.background)
        form = list(_BACKGROUNDS)[random.integers(len(_BACKGROUNDS))]
        odds = _BACKGROUNDS[form] / _BACKGROUNDS[self.background[0]]
        wandering = int(random.integers(len(_WANDERINGS))) * (form == "wandering")
        propose(self.noise, (form, wandering), math.log(odds))

    def move_the_noise(self, is_settled: bool) -> list[Change]:
        """Draw the coefficients, and given those the noise's scales and tails. Returns the draw."""
        random, fitted = self.random, self._fitted(self.noise, self.background)
        coefficients = (
            fitted.projected + random.normal(size=len(fitted.projected))
        ) @ fitted.inverse
        residuals = fitted.innovations @ np.append(-coefficients, 1.0)
        squares = residuals**2 / self.whitener(self.noise).variance + self.series.least_noise**2
        totals = np.append(0.0, np.cumsum(self.weights * squares))
        for _ in range((1 + len(self.breaks)) * is_settled):
            self._move_a_break(totals)
        edges = np.array([0, *sorted(self.breaks), len(squares)])
        rates = _SHAPE * self.typical + np.diff(totals[edges]) / 2
        variances = rates / random.gamma(_SHAPE + np.diff(edges) / 2)
        self.typical = random.gamma(_SHAPE * len(variances)) / (_SHAPE * np.sum(1 / variances))
        self.variance, self._products = np.repeat(variances, np.diff(edges)), None
        if is_settled:
            self.weights = _weights(squares / self.variance, random)
        mean = fitted.columns[:, :-1] @ coefficients
        return self._draw(coefficients, mean, np.sqrt(self.variance))

    def _move_a_break(self, totals: np.ndarray) -> None:
        """`move_a_change` for the volatility, given the running `totals` of the squares."""
        if not _take_out(self.breaks, self.random):
            return

        def evidence(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            shape, rate = _SHAPE + (end - start) / 2, _SHAPE * self.typical
            own = special.gammaln(shape) - shape * np.log(rate + (totals[end] - totals[start]) / 2)
            return own + _SHAPE * math.log(rate) - math.lgamma(_SHAPE)

        points = np.arange(len(totals) - 1)
        edges = np.array([0, *sorted(self.breaks), len(points)])
        start, end = (np.repeat(x, np.diff(edges)) for x in (edges[:-1], edges[1:]))
        gains = evidence(start, points) + evidence(points, end) - evidence(start, end)
        gains += math.log(_VOLATILITY_ODDS[bool(self.breaks)] / len(points))
        _forbid(gains, self.breaks, _GAPS[VOLATILITY])
        if (choice := _choice(gains, self.random)) is not None:
            self.breaks.append(choice)

    def _draw(self, coefficients: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> list[Change]:
        t, found = self.series.t, []
        for (kind, k), coefficient in zip(self.changes, coefficients, strict=False):
            size = _SIZES[kind, 0] * coefficient
            others = [0.0, 1.0, *(t[j] for own, j in self.changes if own == kind and j != k)]
            room = min(abs(t[k] - other) for other in others)
            found.append(Change(kind, k, size, mean[k] - size * (kind == LEVEL), room))
        for k in self.breaks:
            size = self.series.scale[k] * (spread[k] - spread[k - 1])
            found.append(Change(VOLATILITY, k, size, mean[k], math.inf))
        return found


def _log_prior(explanation: Explanation, size: int) -> float:
    """For a series of `size` points, but for a constant. The prior of the log variance is flat."""
    changes, noise, (form, _), _ = explanation
    places = [[k for own, k in changes if own == kind] for kind in (LEVEL, SLOPE)]
    if any(
        np.diff([0, *own, size]).min() < gap for own, gap in zip(places, _GAPS, strict=False) if own
    ):
        return -math.inf
    count, shares = len(changes), _SHARES[:, 0] + list(map(len, places))
    total = sum(math.log((k + 1) * _ODDS[k > 0] / size) for k in range(count))
    total += math.log(_WHITE if noise is None else (1 - _WHITE) / _NUM_LENGTHS / len(_RATIOS))
    total += math.log(_BACKGROUNDS[form] / (len(_WANDERINGS) if form == "wandering" else 1))
    return total + float(special.betaln(*shares))


def _take_out(changes: list[Any], random: np.random.Generator) -> bool:
    """Half of the time, drop one of the `changes`. Returns whether one may now be added.

    With these chances, the odds of putting one back are the prior odds of one more change, times
    its gain in likelihood, over the number of places.
    """
    if random.uniform() < 0.5:
        return len(changes) < _MOST
    return bool(changes) and changes.pop(random.integers(len(changes))) is not None


def _forbid(gains: np.ndarray, taken: list[int], gap: int) -> None:
    for position in (0, len(gains), *taken):
        gains[max(position - gap + 1, 0) : position + gap] = -np.inf


def _choice(log_odds: np.ndarray, random: np.random.Generator) -> int | None:
    """A position with these odds against None."""
    top = max(log_odds.max(), 0.0)
    totals = np.cumsum(np.exp(log_odds - top))
    position = int(np.searchsorted(totals, random.uniform() * (totals[-1] + math.exp(-top))))
    return position if position < len(totals) else None


def _weights(squares: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each point's precision under Student-t noise, after a draw of the degrees of freedom."""

    def log_density(df: float) -> float:
        if df == math.inf:
            return -(squares.sum() + len(squares) * math.log(2 * math.pi)) / 2
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
        return len(squares) * constant - (df + 1) / 2 * np.log1p(squares / df).sum()

    logs = [math.log(prior) + log_density(df) for df, prior in _TAILS.items()]
    df = list(_TAILS)[np.argmax(logs + random.gumbel(size=len(logs)))]
    if df == math.inf:
        return np.ones(len(squares))
    return random.gamma((df + 1) / 2, size=len(squares)) * 2 / (df + squares)
