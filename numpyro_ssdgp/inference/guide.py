"""A variational guide that keeps each path's correlation over time, at linear cost.

The priors' sites get one multivariate normal in unconstrained space, with the structure of their
`Layout`. Given them, each path is its own prior tilted by learnt pseudo-observations, so the guide
follows the prior's scales and holds the exact posterior of a linear-Gaussian model.

Plain non-centring suits paths that the data say little about. Where the data pin them down, it
leaves a long thin posterior and hundreds of NUTS steps per draw. The guide's coordinates move from
non-centred to centred point by point, as the data require.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inference.potential import Coordinates, Potential, PseudoObservations
from numpyro_ssdgp.inputs.arrays import Array

# `numpyro.param`, or a look-up of fitted values with the same arguments.
Param = Callable[[str, Any], Array]

# Marks a parameter that the guide declares from inside the model's handlers, with its name before
# any `scope` there.
GUIDE_NAME = "ssdgp_guide_name"

PREFIX = "_gauss_markov"
# In spreads of the priors.
INITIAL_SCALE = 0.1


def untilted(potential: Potential) -> Potential:
    """The same potential with tilts that do nothing, so that it shares a program with a guide."""
    layout, dtype = potential.layout, potential.coordinates.loc.dtype
    tilts = {
        name: PseudoObservations(
            np.zeros(shape[:-1], dtype),
            np.full(shape[:-1], np.inf, dtype),
            np.zeros((*shape[:-1], layout.num_sources(shape[:-2])), dtype),
        )
        for name, shape in layout.paths
    }
    return potential.moved(mixing=_mixing(layout, lambda _, zeros: zeros), tilts=tilts)


def _zeros(*shape: int) -> np.ndarray:
    return np.zeros(shape, jnp.result_type(float))


def _mixing(layout: Layout, param: Param) -> tuple[Array, ...]:
    return tuple(
        param(f"{PREFIX}_mixing{k or ''}", _zeros(*g.shape, layout.num_sources(g.batch_shape)))
        for k, g in enumerate(layout.groups)
    )


def priors_coordinates(layout: Layout, start: Coordinates, param: Param) -> Coordinates:
    """The coordinates in which the guide's priors are standard normal. They have no tilts."""
    return Coordinates(
        loc=start.loc + start.scale * param(f"{PREFIX}_loc", _zeros(len(start.loc))),
        scale=start.scale
        * INITIAL_SCALE
        * jnp.exp(param(f"{PREFIX}_scale", _zeros(len(start.loc)))),
        mixing=_mixing(layout, param),
        tilts={},
    )


def pseudo_observations(
    site: str, shape: tuple[int, ...], layout: Layout, centre: Any, unit: Any, param: Param
) -> PseudoObservations:
    """Those of one site, learnt in units of the prior's first `centre` and `unit`."""
    name = site + PREFIX
    centre = lax.stop_gradient(param(f"{name}_centre", centre))
    unit = lax.stop_gradient(param(f"{name}_unit", unit))[..., None]
    coupling = param(f"{name}_coupling", _zeros(*shape, layout.num_sources(shape[:-1])))
    return PseudoObservations(
        target=centre + unit * param(f"{name}_target", _zeros(*shape)),
        scale=unit * jnp.exp(param(f"{name}_scale", _zeros(*shape)) / 2),
        coupling=unit[..., None] * INITIAL_SCALE * coupling,
    )
