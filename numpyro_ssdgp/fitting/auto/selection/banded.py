"""K⁻¹ and log |K| for a sum of small processes and white noise, from one banded factorisation.

The unknowns are each time's state x and a multiplier λ for its step, x = F x' + noise(Q):

    [ −Q   A ] [λ]   [    0    ]
    [ Aᵀ   D ] [x] = [ Hᵀ y / r ],    A x = x − F x',    D = Hᵀ H / r.

Q is never inverted, so repeated times and very smooth levels do no harm.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from numpyro_ssdgp.processes.kinds.matern_transitions import unit_matern

# F and Q, each (n, d, d). The first Q is the first state's covariance.
Chain = tuple[np.ndarray, np.ndarray]


def matern_chain(nu: float, steps: np.ndarray, length_scale: float, magnitude: np.ndarray) -> Chain:
    """A Matérn over `steps` (n,), the first of which is ignored, with a `magnitude` (n,)."""
    size = int(nu + 0.5)
    unit, x = unit_matern(size), np.minimum(np.sqrt(2 * nu) / length_scale * steps, 100.0)
    x[0] = 100.0
    powers, decay = np.vander(x, 2 * size - 1, True), np.exp(-x)[:, None]
    transition = decay * powers[:, :size] @ unit.transition.reshape(size, -1)
    covariance = decay**2 * powers @ unit.covariance.reshape(2 * size - 1, -1)
    covariance += special.gammainc(2 * size - 1, 2 * x)[:, None] * unit.stationary.ravel()
    covariance *= magnitude[:, None] ** 2
    return transition.reshape(-1, size, size), covariance.reshape(-1, size, size)


def trend_chain(
    steps: np.ndarray, slope_scale: np.ndarray, damping: float, level: float, slope: float
) -> Chain:
    """A damped trend, whose first state has the standard deviations `level` and `slope`."""
    u = np.maximum(damping * steps, 1e-300)
    moved, kept = special.exprel(-u), np.exp(-u)
    transition = np.stack([1 + 0 * u, steps * moved, 0 * u, kept], -1)
    # The closed form of the level's variance cancels on short steps.
    lost, long = u * moved, np.maximum(u, 1e-3)
    spread = np.where(u < 1e-3, 1 / 3 - u / 4, (1 - (lost + lost**2 / 2) / long) / long**2)
    cross = (steps * moved) ** 2 / 2
    covariance = np.stack([steps**3 * spread, cross, cross, steps * special.exprel(-2 * u)], -1)
    covariance *= slope_scale[:, None] ** 2
    covariance[0] = level**2, 0, 0, slope**2
    return transition.reshape(-1, 2, 2), covariance.reshape(-1, 2, 2)


def cycle_chain(steps: np.ndarray, period: float, quality: float, magnitude: float) -> Chain:
    """An `SHO` whose `quality` is above 1/2."""
    damping, x = 0.5 / quality, 2 * np.pi / period * steps
    ringing = np.sqrt(1 - damping**2)
    cosine, sine = np.cos(ringing * x), np.sin(ringing * x) / ringing
    entries = np.stack([cosine + damping * sine, sine, -sine, cosine - damping * sine], -1)
    transition = (np.exp(-damping * x)[:, None] * entries).reshape(-1, 2, 2)
    transition[0] = 0.0
    return transition, magnitude**2 * (np.eye(2) - transition @ transition.mT)


class Solution(NamedTuple):
    """The system of some `chains` and `noise`, solved for some `columns` C."""

    weights: np.ndarray  # K⁻¹ C, (n, p)
    log_det: float
    gram: np.ndarray  # Cᵀ K⁻¹ C
    unknowns: np.ndarray  # λ and x, (2, n, d, p)
    chains: list[Chain]
    noise: np.ndarray
    columns: np.ndarray

    def nearby(
        self, changed: list[Chain | None], noise: np.ndarray | None, columns: np.ndarray | None
    ) -> tuple[np.ndarray, float]:
        """The `gram`, to first order, and the `log_det` once the given parts change slightly.

        The `gram` is stationary in the unknowns, so they need not be found again.
        """
        gram, log_det, weights, chains, end = self.gram, self.log_det, self.weights, [], 0
        if columns is not None:
            gram = gram + 2 * weights.T @ (columns - self.columns)
        if noise is not None:
            gram = gram - weights.T * (noise - self.noise) @ weights
        for old, new in zip(self.chains, changed, strict=True):
            multipliers, states = self.unknowns[:, :, end : (end := end + len(old[0][0]))]
            chains.append(new or old)
            if new:
                moved = (new[1] - old[1]) @ multipliers
                moved[1:] += 2 * (new[0] - old[0])[1:] @ states[:-1]
                gram = gram - multipliers.reshape(-1, len(gram)).T @ moved.reshape(-1, len(gram))
        if any(changed) or noise is not None:
            log_det = _factor(chains, self.noise if noise is None else noise)[-1]
        return (gram + gram.T) / 2, log_det


def solve(chains: list[Chain], noise: np.ndarray, columns: np.ndarray) -> Solution:
    """For the sum of `chains` with `noise` variances (n,), and `columns` (n, p)."""
    *firsts, size = np.cumsum([0, *(len(transition[0]) for transition, _ in chains)])
    factor, pivots, width, log_det = _factor(chains, noise)
    right = np.zeros((columns.shape[1], len(noise), 2, size))
    right[:, :, 1, firsts] = (columns.T / noise)[..., None]
    flat = right.reshape(len(right), -1).T
    flat, _ = lapack.dgbtrs(factor, width, width, flat, pivots, overwrite_b=True)
    unknowns = np.ascontiguousarray(flat.T.reshape(right.shape).transpose(2, 1, 3, 0))
    weights = (columns - sum(unknowns[1, :, first] for first in firsts)) / noise[:, None]
    return Solution(weights, log_det, columns.T @ weights, unknowns, chains, noise, columns)


def _factor(chains: list[Chain], noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, int, float]:
    """The system's LU factors, its pivots and the width of its band, and log |K|."""
    sizes = [len(transition[0]) for transition, _ in chains]
    *firsts, size = itertools.accumulate(sizes, initial=0)
    width = size + max(sizes) - 1
    # In LAPACK's layout, entry (i, j) lies in row 2 width + i − j of column j.
    band, middle = np.zeros((len(noise), 2 * size, 3 * width + 1)), 2 * width
    entries = band.transpose(1, 2, 0)
    entries[:size, middle + size] = entries[size:, middle - size] = 1.0
    for (transition, covariance), first, own in zip(chains, firsts, sizes, strict=True):
        for i, j in itertools.product(range(own), repeat=2):
            row = middle + i - j
            entries[first + j, row] = -covariance[:, i, j]
            entries[size + first + j, row + size, :-1] = -transition[1:, i, j]
            entries[first + j, row - size, 1:] = -transition[1:, j, i]
        for other in firsts:
            entries[size + first, middle + other - first] = 1 / noise
    matrix = band.reshape(-1, band.shape[-1]).T
    factor, pivots, _ = lapack.dgbtrf(matrix, width, width, overwrite_ab=True)
    return factor, pivots, width, float(np.log(np.abs(factor[middle])).sum() + np.log(noise).sum())
