"""K⁻¹ and log |K| for a level, a trend and white noise, from one banded factorisation.

The unknowns are each time's state x and a multiplier λ for its step, x = F x' + noise(Q):

    [ −Q   A ] [λ]   [    0    ]
    [ Aᵀ   D ] [x] = [ Hᵀ y / r ],    A x = x − F x',    D = Hᵀ H / r.

Q is never inverted, so repeated times and very smooth levels do no harm.
"""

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


def trend_chain(steps: np.ndarray, slope_scale: float, level: float, slope: float) -> Chain:
    """A smooth trend, whose first state has the standard deviations `level` and `slope`."""
    transition = np.eye(2) + steps[:, None, None] * np.eye(2, k=1)
    square = steps * steps
    covariance = np.stack([square * steps / 3, square / 2, square / 2, steps], -1) * slope_scale**2
    covariance[0] = level**2, 0, 0, slope**2
    return transition, covariance.reshape(-1, 2, 2)


def solve(chains: list[Chain], noise: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, float]:
    """K⁻¹ `columns` (n, p) and log |K|, for the sum of `chains` with `noise` variances (n,)."""
    sizes = [len(transition[0]) for transition, _ in chains]
    count, size, firsts = len(noise), sum(sizes), np.cumsum([0, *sizes[:-1]])
    width = size + max(sizes) - 1
    # In LAPACK's layout, entry (i, j) lies in row 2 width + i − j of column j.
    band, middle = np.zeros((count, 2 * size, 3 * width + 1)), 2 * width
    band[:, :size, middle + size] = band[:, size:, middle - size] = 1.0
    for (transition, covariance), first, own in zip(chains, firsts, sizes, strict=True):
        for j in range(own):
            rows = middle - j + np.arange(own)
            band[:, first + j, rows] = -covariance[:, :, j]
            band[:-1, size + first + j, rows + size] = -transition[1:, :, j]
            band[1:, first + j, rows - size] = -transition[1:, j, :]
        band[:, size + first, middle + firsts - first] = 1 / noise[:, None]
    right = np.zeros((columns.shape[1], count, 2 * size))
    right[:, :, size + firsts] = (columns.T / noise)[..., None]
    matrix, flat = band.reshape(-1, band.shape[-1]).T, right.reshape(len(right), -1).T
    factor, _, states, _ = lapack.dgbsv(width, width, matrix, flat, True, True)
    signal = states.T.reshape(-1, count, 2 * size)[:, :, size + firsts].sum(-1).T
    log_det = np.log(np.abs(factor[middle])).sum() + np.log(noise).sum()
    return (columns - signal) / noise[:, None], float(log_det)
