"""The NumPyro model that `fit` builds."""

import equinox as eqx
import jax
import numpy as np

from numpyro_ssdgp._numerics.inputs import Array
from numpyro_ssdgp._numerics.time_grid import TimeGrid
from numpyro_ssdgp.primitives import observe
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.parameters import Parameter


class RegressionModel(eqx.Module):
    """One `observe` statement. Data and priors are leaves, so a compilation serves other series."""

    process: Process
    noise_scale: Parameter
    grid: TimeGrid
    y: Array
    knots: int | None = eqx.field(static=True)

    @classmethod
    def of(
        cls, process: Process, noise_scale: Parameter, grid: TimeGrid, y: Array, knots: int | None
    ) -> "RegressionModel":
        """The model with every leaf a NumPy array; a Python number would be compiled in."""
        return jax.tree.map(np.asarray, cls(process, noise_scale, grid, y, knots))

    def __call__(self) -> None:
        observe("y", self.process, self.grid, self.noise_scale, self.y, knots=self.knots)
