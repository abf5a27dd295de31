"""A function's Gaussian posterior, point by point."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from numpyro_ssdgp.inputs.arrays import tail_of


@dataclass(frozen=True, eq=False, repr=False)
class Curve:
    """A function's posterior `mean` and standard deviation `std`, in the units of the data."""

    mean: np.ndarray
    std: np.ndarray

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.mean.shape})"

    def interval(self, probability: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends of the central credible interval, each shaped like `mean`."""
        reach = -special.ndtri(tail_of(probability)) * self.std
        return self.mean - reach, self.mean + reach
