"""The points that the search sees, in units where the span and the spread are 1."""

from typing import NamedTuple

import numpy as np

from numpyro_ssdgp.processes.growth import envelope

# A longer series is judged on this many points, in this many stretches.
_MAX_POINTS, _STRETCHES = 1200, 6
# Times are even if nine steps in ten lie this near to a multiple of the typical one. Months
# that are rounded to hundredths of a year differ by an eighth.
_EVEN, _EVEN_WITH_GAPS = 0.13, 0.01
# The least share of the span over which the height is averaged.
_WINDOW = 0.1
# The centre, the spread and the bounds of the prior of growth.
GROWTH = 0.8, 0.8, -2.0, 4.0
# That of the logarithm of a normal variable's size.
_LOG_VARIANCE = np.pi**2 / 8


class Sample(NamedTuple):
    """Observed points in time order. Each array has shape (n,), but for the regressors."""

    t: np.ndarray
    y: np.ndarray
    known_variance: np.ndarray  # of the error bars, and of the least noise
    height: np.ndarray  # the series' slow level, from 0 at its lowest to 1 at its highest
    size: np.ndarray  # the `envelope` of that height which best fits the changes in y
    local_t: np.ndarray  # `t` on the local clock
    noise_shares: np.ndarray  # each point's multiple of the unknown noise variance
    regressors: np.ndarray  # (n, p), with standard normal coefficients

    def take(self, index: np.ndarray | slice) -> "Sample":
        """Some of the points."""
        return Sample(*(values[index] for values in self))

    def shortened(self) -> "Sample":
        """Stretches from the first point to the last, at uneven distances that alias no period."""
        if len(self.t) <= _MAX_POINTS:
            return self
        length = _MAX_POINTS // _STRETCHES
        gaps = np.cumsum([0, *np.random.default_rng(0).uniform(0.5, 1.5, _STRETCHES - 1)])
        starts = np.round(gaps / gaps[-1] * (len(self.t) - _MAX_POINTS)).astype(int)
        return self.take(np.arange(_MAX_POINTS) + np.repeat(starts, length))

    @property
    def lapses(self) -> np.ndarray:
        """The time (n,) since the point before, which is 0 for the first."""
        return np.concatenate([[0.0], self.t[1:] - self.t[:-1]])

    @property
    def steps(self) -> np.ndarray:
        """Those between distinct times; there is at least one."""
        steps = np.diff(self.t)
        return steps[steps > 0] if steps.any() else np.ones(1)

    @property
    def lattice(self) -> float | None:
        """The step of even times, which may have many gaps. Of months, it is their mean."""
        steps = self.steps
        for step in np.quantile(steps, [0.5, 0.05], method="lower"):
            for _ in range(2):
                step = steps[np.abs(steps / step - 1) < _EVEN].mean()
            counts = steps / step
            near = _EVEN if np.mean(counts < 1.5) > 0.6 else _EVEN_WITH_GAPS
            if np.mean(np.abs(counts - np.maximum(counts.round(), 1)) < near) >= 0.9:
                return float(step)
        return None

    @property
    def step(self) -> float:
        """The typical step."""
        return self.lattice or float(np.median(self.steps))

    @property
    def shortest_period(self) -> float:
        """That which the times resolve. Uneven ones see far past the Nyquist limit."""
        return 2 * self.lattice if self.lattice else self.step / 10

    def with_growth(self, period: float | None) -> "Sample":
        """With a running mean as its `height`, over a window of whole periods if there is one."""
        t, width = self.t, period * np.ceil(_WINDOW / period) if period else _WINDOW
        left = np.clip(t - width / 2, t[0], max(t[-1] - width, t[0]))
        first, last = np.searchsorted(t, [left - 1e-9, left + width - 1e-9])
        last, total = np.maximum(last, first + 1), np.append(0.0, np.cumsum(self.y))
        level = (total[last] - total[first]) / (last - first)
        height = (level - level.min()) / (np.ptp(level) or 1.0)
        return self._replace(height=height, size=envelope(height, _growth(self.y, height)))


def _growth(y: np.ndarray, height: np.ndarray) -> float:
    """Fitted to the logarithms of the changes, which a few jumps do not sway."""
    (centre, spread, low, high), moves = GROWTH, np.flatnonzero(np.diff(y))
    logs, height = np.log(np.abs(np.diff(y)[moves])), height[1:][moves]

    def loss(growth: float) -> float:
        misfit = len(logs) * np.var(logs - np.log(envelope(height, growth))) / _LOG_VARIANCE
        return misfit + ((growth - centre) / spread) ** 2

    return min(np.linspace(low, high, 25).tolist(), key=loss) if len(logs) else 0.0
