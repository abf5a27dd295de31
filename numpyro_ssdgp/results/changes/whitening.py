"""Whitening a series whose noise is a Matérn-1/2 plus white noise, in time linear in its length.

A Kalman filter's innovations v solve v[i] − a[i] v[i − 1] = x[i] − φ[i] x[i − 1]. That is a
bidiagonal system, so LAPACK runs every recursion here.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack


class Whitener(NamedTuple):
    """The filter on n times. Each array has shape (n,)."""

    decay: np.ndarray  # φ
    carried: np.ndarray  # a
    variance: np.ndarray  # of each innovation; in the median, it is the squared `scale`

    @classmethod
    def of(cls, t: np.ndarray, scale: np.ndarray, length_scale: float, ratio: float) -> "Whitener":
        """In a typical step, the Matérn gains `ratio` times the variance of the white noise.

        Both are in proportion to `scale` (n,). Dividing the series by it would not do: under a
        likelihood it follows the data, so a constant divided by it would explain their noise.
        """
        steps = np.diff(t)
        decay = np.append(0.0, np.exp(-steps / length_scale))
        stationary = ratio / -np.expm1(-2 * np.median(steps) / length_scale)
        filtered, variances = 0.0, []
        for kept, white in zip((decay**2).tolist(), (scale**2).tolist(), strict=True):
            predicted = kept * filtered + (1 - kept) * stationary * white
            variances.append(predicted + white)
            filtered = predicted * white / (predicted + white)
        excess = variances / scale**2
        return cls(decay, decay / np.roll(excess, 1), variances / np.median(excess))

    def innovations(self, columns: np.ndarray) -> np.ndarray:
        """Those of each of the `columns` (n, q)."""
        changes = columns.copy()
        changes[1:] -= self.decay[1:, None] * columns[:-1]
        return _recursion(self.carried, changes)

    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """The transpose of `innovations`."""
        solved = _recursion(self.carried, columns, backward=True)
        solved[:-1] -= self.decay[1:, None] * solved[1:]
        return solved

    def products_from_each_point(self, pair: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """For two columns (n, 2) that are set to zero before point k: their products (3, n).

        Those are the sums of `precision` times the squared innovations of the first, the product of
        both, and the squared innovations of the second. Cutting a column changes its innovations by
        the filter's prediction at k, which then dies away.
        """
        whole = self.innovations(pair)
        cut, left, right = pair - whole, [0, 0, 1], [0, 1, 1]
        weighted = precision[:, None] * whole
        with_whole = _recursion(self.carried, weighted, backward=True)
        with_itself = _recursion(self.carried**2, precision[:, None], backward=True)
        products = from_each_point(weighted[:, left] * whole[:, right])
        products += cut[:, left] * with_whole[:, right] + cut[:, right] * with_whole[:, left]
        return (products + cut[:, left] * cut[:, right] * with_itself).T


def from_each_point(columns: np.ndarray) -> np.ndarray:
    """The sums of the rows from each one to the last."""
    return np.cumsum(columns[::-1], 0)[::-1]


def _recursion(factors: np.ndarray, columns: np.ndarray, backward: bool = False) -> np.ndarray:
    """x[i] = factors[i] x[i − 1] + columns[i], or the transposed recursion."""
    bands = np.zeros((2, len(factors)), order="F")
    bands[1, :-1] = -factors[1:]
    return lapack.dtbtrs(bands, columns, "L", "T" if backward else "N", "U")[0]
