"""The points that the search sees, in units where the span and the spread are 1."""

from typing import NamedTuple

import numpy as np

# A longer series is judged on this many points, in this many stretches.
_MAX_POINTS, _STRETCHES = 1200, 6
# Times are even if nine steps in ten lie this near to a multiple of the typical one.
_EVEN, _EVEN_WITH_GAPS = 0.11, 0.01


class Sample(NamedTuple):
    """Observed points in time order. Each array has shape (n,), but for the regressors."""

    t: np.ndarray
    y: np.ndarray
    known_variance: np.ndarray  # of the error bars, and of the least noise
    height: np.ndarray  # the series' slow level, from 0 at its lowest to 1 at its highest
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


def slow_level(t: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
    """The mean of `y` over a window of this `width`, which is held at the series' two ends."""
    left = np.clip(t - width / 2, t[0], max(t[-1] - width, t[0]))
    first, last = np.searchsorted(t, [left - 1e-9, left + width - 1e-9])
    last, total = np.maximum(last, first + 1), np.append(0.0, np.cumsum(y))
    return (total[last] - total[first]) / (last - first)


def envelope(height: np.ndarray, growth: float) -> np.ndarray:
    """A factor that is linear in `height`, and exp(`growth`) times as large at 1 as at 0."""
    return (1 + np.expm1(growth) * height) * np.exp(-growth / 2)
