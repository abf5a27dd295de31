"""The model of `fit` in time order and at a standard length, which is what gets compiled.

The last time is repeated with y missing. Such points change no other site's density, and their
own innovations keep their prior, so cutting those off leaves the posterior of the series itself.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution
from scipy import stats

from numpyro_ssdgp.inputs.arrays import drop_column_axis
from numpyro_ssdgp.inputs.buckets import bucket
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.models.bound import Program, Values
from numpyro_ssdgp.models.fixed_order import FixedOrder
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.processes.kinds.field import fields_in
from numpyro_ssdgp.processes.parameters import Known
from numpyro_ssdgp.processes.realization import all_elements
from numpyro_ssdgp.processes.weights import Weights
from numpyro_ssdgp.statements.roles import innovations_site


def padded(model: RegressionModel, length: int = 0) -> Program | None:
    """At this `length` if it is enough, and otherwise at a standard one.

    None if there are knots, penalties, fields or functions of time, which may depend on all times.
    """
    if fields_in(model.process):
        return None
    likelihood = model.observation_model
    given = {key: likelihood.parameters[key] for key in likelihood.point_priors}
    # If the prior of the points' own variables is learnt, a guide or a mode would feel each one.
    if model.knots or model.penalties or any(isinstance(x, Distribution) for x in given.values()):
        return None
    grid, size = model.grid, model.grid.size
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Known))
    known = [node.values for node in nodes if isinstance(node, Known)]
    if size < 2 or not all(_has_length(values, size) for values in known):
        return None
    extra = 0, (length if length >= size else bucket(size)) - size
    index = np.pad(grid.sort(np.arange(size)), extra, "edge")

    def at_points(value: Any) -> Any:
        if isinstance(value, Weights):
            return value.map_tables(lambda table: table.values[..., index, :])
        values = drop_column_axis(value.values, size)
        values = values[..., index] if values.shape[-1] == size else values
        return eqx.tree_at(lambda known: known.values, value, values)

    elements = all_elements(model.process, likelihood)
    # Unless a season follows the local clock, zoned dates share the program of any other times.
    is_local = any(getattr(element, "_is_local", False) for element in elements.values())
    unpadded = grid.times, grid.utc_offsets if is_local else None
    held, clock = jax.tree.map(lambda x: np.pad(x, extra, "edge"), unpadded)
    times = TimeGrid(held, np.pad(grid.steps, extra), utc_offsets=clock)
    y = np.pad(grid.sort(model.y), extra, constant_values=np.nan)
    priors = dict.fromkeys(elements, stats.norm)
    priors |= {f".{key}": likelihood.point_priors[key].to_scipy(x) for key, x in given.items()}
    sites = {innovations_site("y" + own): prior for own, prior in priors.items()}
    longer = FixedOrder.of(model.with_points(at_points, times, y))
    return _Padded(longer, index, np.argsort(index[:size]), sites=sites)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Padded(Program):
    sites: dict[str, Any]  # those that have a row for each point, with SciPy's form of its prior

    def to_series(self, values: Values) -> Values:
        size = len(self.rank)
        return {name: x[..., :size, :] if name in self.sites else x for name, x in values.items()}

    def from_series(self, values: Values) -> Values:
        def with_zeros(x: np.ndarray) -> np.ndarray:
            extra = len(self.points) - len(self.rank) if x.shape[-2] == len(self.rank) else 0
            return np.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, extra), (0, 0)])

        return {name: with_zeros(x) if name in self.sites else x for name, x in values.items()}

    def surplus(self, values: Values) -> tuple[Any, int]:
        total, count = 0.0, 0
        for site in filter(self.sites.__contains__, values):
            excess = values[site][..., len(self.rank) :, :]
            total = total + self.sites[site].logpdf(excess).sum((-2, -1))
            count += excess.shape[-2] * excess.shape[-1]
        return total, count


def _has_length(values: np.ndarray | None, size: int) -> bool:
    return values is not None and drop_column_axis(values, size).shape[-1] in (1, size)
