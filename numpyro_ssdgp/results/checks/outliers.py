"""The points that noise with heavy tails has set aside."""

from typing import Any

import jax
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Trace, statements_of
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.roles import Role

_DRAWS = 200


def outlier_probabilities(posterior: Posterior, name: str) -> np.ndarray:
    """For each point (..., T) of the statement `name`. They are 0 under Gaussian noise."""
    series = posterior.series[name]
    if series.y is None or not posterior.roles.sites(Role.POINTS) & posterior.draws.keys():
        return np.zeros(series.shape)
    return posterior.at_data(_is_outlier, name, count=_DRAWS).mean(0) * ~np.isnan(series.y)


def _is_outlier(trace: Trace, _: Any, name: str) -> Array:
    tree = statements_of(trace)[name].tree
    points = {key: event.value for key, event in tree.points.items()}
    return tree.likelihood.is_outlier(jax.tree.map(tree.grid.unsort, points))
