"""A function's Gaussian posterior, point by point."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from numpyro_ssdgp.inputs.arrays import tail_of


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """The posterior `mean` and standard deviation `std` at some points, in the user's units."""

    mean: np.ndarray
    std: np.ndarray

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.mean.shape})"

    def interval(self, probability: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each shaped like `mean`, of the central interval."""
        reach = -special.ndtri(tail_of(probability)) * self.std
        return self.mean - reach, self.mean + reach
