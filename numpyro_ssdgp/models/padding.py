"""The model of `fit` in time order and at a standard length, which is what gets compiled.

The last time is repeated with y missing. Such points change no other site's density, and their
own innovations keep their prior, so cutting those off leaves the posterior of the series itself.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution
from scipy import stats

from numpyro_ssdgp.inputs.arrays import drop_column_axis
from numpyro_ssdgp.inputs.buckets import bucket
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.models.replay import Model
from numpyro_ssdgp.processes.parameters import Known
from numpyro_ssdgp.processes.realization import all_elements
from numpyro_ssdgp.processes.weights import Weights
from numpyro_ssdgp.statements.roles import innovations_site, weights_site


class Padding(NamedTuple):
    """A model to run in place of one with `size` points, of which it holds the `points`."""

    model: Model
    size: int = 0
    points: np.ndarray | None = None  # None if the model is run as it is
    sites: frozenset[str] = frozenset()  # those that have a row for each point

    @classmethod
    def of(cls, model: Model) -> "Padding":
        """Knots, penalties and functions of time may depend on all times, so those stay as is."""
        if not isinstance(model, RegressionModel) or model.knots or model.penalties:
            return cls(model)
        if isinstance(model.noise_df, Distribution):  # A guide or a mode would feel each weight.
            return cls(model)
        grid, size = model.grid, model.grid.size
        nodes = jax.tree.leaves(model, lambda node: isinstance(node, Known))
        known = [node.values for node in nodes if isinstance(node, Known)]
        if size < 2 or not all(_has_length(values, size) for values in known):
            return cls(model)
        extra = 0, bucket(size) - size
        index = np.pad(grid.sort(np.arange(size)), extra, "edge")

        def padded(value: Any) -> Any:
            if isinstance(value, Weights):
                return value.map_tables(lambda table: table.values[..., index, :])
            values = drop_column_axis(value.values, size)
            values = values[..., index] if values.shape[-1] == size else values
            return eqx.tree_at(lambda known: known.values, value, values)

        held, clock = jax.tree.map(
            lambda x: np.pad(x, extra, "edge"), (grid.times, grid.utc_offsets)
        )
        times = TimeGrid(held, np.pad(grid.steps, extra), utc_offsets=clock)
        y = np.pad(grid.sort(model.y), extra, constant_values=np.nan)
        elements = all_elements(model.process, model.noise_scale)
        sites = frozenset({weights_site("y"), *(innovations_site("y" + own) for own in elements)})
        return cls(model.with_points(padded, times, y), size, index, sites)

    @property
    def rank(self) -> np.ndarray:
        """Where each of the series' own points lies in the padded model."""
        return np.argsort(np.asarray(self.points)[: self.size])

    def crop(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The latent sites' values, without those of the padding."""
        return {n: x[..., : self.size, :] if n in self.sites else x for n, x in values.items()}

    def log_prior(self, values: dict[str, np.ndarray]) -> tuple[Any, int]:
        """The log density (...) of what `crop` leaves out of `values`, and its count of numbers."""
        total, count = 0.0, 0
        for site in filter(self.sites.__contains__, values):
            excess, prior = values[site][..., self.size :, :], stats.norm
            if site == weights_site("y"):
                half = float(self.model.noise_df) / 2  # type: ignore[attr-defined]
                prior = stats.loggamma(half, -np.sqrt(half) * np.log(half), np.sqrt(half))
            total = total + prior.logpdf(excess).sum((-2, -1))
            count += excess.shape[-2] * excess.shape[-1]
        return total, count

    def pad(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The inverse of `crop`, with zeros."""

        def padded(x: np.ndarray) -> np.ndarray:
            extra = bucket(self.size) - self.size if x.shape[-2] == self.size else 0
            return np.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, extra), (0, 0)])

        return {n: padded(x) if n in self.sites else x for n, x in values.items()}


def _has_length(values: np.ndarray | None, size: int) -> bool:
    return values is not None and drop_column_axis(values, size).shape[-1] in (1, size)
