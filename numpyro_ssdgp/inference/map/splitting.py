"""One penalty's share of ADMM: the sparse copy θ of its rows Φ u, the multiplier η, and ρ."""

from typing import NamedTuple

import numpy as np

# ρ changes by this factor when one residual is this many times the other.
_RHO_FACTOR, _IMBALANCE = 2.0, 5.0


class Split(NamedTuple):
    """ADMM's variables for the constraint Φ u = θ, and its residuals relative to their sizes."""

    sparse: np.ndarray
    multiplier: np.ndarray
    rho: float
    size: float  # the norm of the rows without the penalty
    primal: float = 0.0
    dual: float = 0.0

    @classmethod
    def of(cls, rows: np.ndarray, strength: np.ndarray) -> "Split":
        """The start at the unpenalised `rows`, with a ρ whose threshold is their typical size."""
        size = _norm(rows) or 1.0
        return cls(rows, np.zeros_like(rows), _norm(strength) / size, size)

    @property
    def target(self) -> np.ndarray:
        """What the quadratic term draws the rows toward."""
        return self.sparse - self.multiplier / (self.rho or 1.0)

    def updated(self, rows: np.ndarray, strength: np.ndarray) -> "Split":
        """The soft-thresholding step and the multiplier's, after the smooth step gave `rows`."""
        if not self.rho:
            return self._replace(sparse=rows)
        shifted, threshold = rows + self.multiplier / self.rho, strength / self.rho
        excess = np.clip(shifted, -threshold, threshold)
        sparse, multiplier = shifted - excess, self.rho * excess
        primal = _norm(rows - sparse) / max(_norm(rows), self.size)
        dual = self.rho * _norm(sparse - self.sparse) / (_norm(multiplier) or 1.0)
        return Split(sparse, multiplier, self.rho, self.size, primal, dual)

    def balanced(self, may_fall: bool) -> "Split":
        """With ρ moved so as to bring the two residuals together."""
        if self.primal > _IMBALANCE * self.dual:
            return self._replace(rho=self.rho * _RHO_FACTOR)
        if may_fall and self.dual > _IMBALANCE * self.primal:
            return self._replace(rho=self.rho / _RHO_FACTOR)
        return self


def _norm(values: np.ndarray) -> float:
    return float(np.sqrt(np.sum(values**2)))
