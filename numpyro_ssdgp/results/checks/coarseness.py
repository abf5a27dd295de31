"""Whether a field's inducing points are too few for its length scale."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.batching import map_batch
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Trace, statements_of
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.processes.space.correlation import Kriging
from numpyro_ssdgp.results.posterior import Posterior

_DRAWS, _ROWS = 5, 500
# The share of a field's variance that its inducing points may leave unexplained.
_TOLERATED = 0.1


def coarse_fields(posterior: Posterior) -> list[str]:
    """A warning for each field whose inducing points explain too little of it at the data."""
    warnings = []
    for name, series in posterior.series.items():
        if (network := series.terms.network) is None or network.station is not None:
            continue
        index = posterior.some_draws(_DRAWS if posterior.draws else 1)
        for site, shares in posterior.collect(_unexplained, name, index=index).items():
            if (share := float(np.median(shares))) > _TOLERATED:
                warnings.append(
                    f"The {len(network.anchors)} inducing points of `{name}{site}` leave "
                    f"{share:.0%} of its variance unexplained, so fine detail in space is lost. "
                    "Give each `Field`, or `fit` itself, a larger `inducing`."
                )
    return warnings


def _unexplained(trace: Trace, _: Any, name: str) -> dict[str, Array]:
    return map_batch(_of_series, statements_of(trace)[name].tree)


def _of_series(tree: DrawnTree) -> dict[str, Array]:
    shares = {}
    for site, field in tree.realize().signal.named_elements(""):
        if isinstance(field, Field) and field._network is not None:
            points = field.locations[:: -(-tree.grid.size // _ROWS)]
            space = field._network.anchors, jnp.median(field.length_scale), field.nugget
            shares[site] = Kriging.of(field.nu, points, *space, False).unexplained.mean()
    return shares
