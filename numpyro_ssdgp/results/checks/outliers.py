"""The points that Student-t noise has set aside."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Trace, statements_of
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.roles import weights_site

# An outlier has ten times the usual variance. With 4 degrees of freedom, it is 6 noise scales off.
_LOW_WEIGHT = 0.1
_DRAWS = 200


def outlier_probabilities(posterior: Posterior, name: str) -> np.ndarray:
    """For each point (..., T) of the statement `name`. They are 0 under Gaussian noise."""
    series = posterior.series[name]
    if weights_site(name) not in posterior.draws or series.y is None:
        return np.zeros(series.shape)
    return posterior.at_data(_is_outlier, name, count=_DRAWS).mean(0) * ~np.isnan(series.y)


def _is_outlier(trace: Trace, _: Any, name: str) -> Array:
    tree = statements_of(trace)[name].tree
    return tree.grid.unsort(tree.log_weights()) < jnp.log(_LOW_WEIGHT)
