"""Where a MAP starts, and which sites it holds fixed.

The density of a path grows without bound as its own scales shrink, so those scales have no useful
mode. They are held at the centre of a variational posterior, which integrates the paths out.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from numpyro.primitives import Messenger

from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inference.map.path_density import ForModes
from numpyro_ssdgp.inference.map.problem import Arrays, Problem
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.optimization import run_svi
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Model, inspect_trace
from numpyro_ssdgp.statements.penalties import PENALTY
from numpyro_ssdgp.statements.roles import Role, role_of

_PILOT_STEPS = 2000
# Without a pilot run, a posterior is taken to be this much narrower than its prior.
_NARROWING = 0.1


def first_problem(
    model: Model, joint: bool, seed: int, first: Arrays | None = None
) -> tuple[Problem, tuple[str, ...]]:
    """The problem at its start, and the names of the sites that it holds."""
    model = ForModes(model)
    layout = inspect_trace(model, Layout.of)
    zeros = layout.unpack(layout.origin())
    problem = Problem(model, joint, zeros, {name: zero + 1 for name, zero in zeros.items()}, {})
    is_observed = bool(layout.roles.sites(Role.OBSERVED_SIGNAL))
    if zeros.keys() <= layout.roles.sites(Role.INNOVATIONS & ~Role.POINTS) and not is_observed:
        return problem, ()
    start = stationary_start(untilted(Potential.of(_Unpenalized(model))), first)
    problem = _moved(problem, start, _NARROWING)
    held = jax.device_get(problem.shapes_paths(layout.roles))
    if is_observed or any(mask.any() for mask in held.values()):
        guide = run_svi(start, _PILOT_STEPS, seed).potential
        problem, (centre, precisions) = _moved(problem, guide, 1.0), _centre(guide)
        problem = dataclasses.replace(
            problem,
            origin=problem.origin | centre,
            scales=problem.scales | {n: problem.scales[n] * ~mask for n, mask in held.items()},
            precisions=precisions,
        )
    return problem, tuple(name for name, mask in held.items() if mask.any())


def _moved(problem: Problem, potential: Potential, narrowing: float) -> Problem:
    """`problem` at the origin of `potential` and in its scales, for the sites that are no chain."""
    loc, scale, *_ = jax.device_get(potential.coordinates)
    origin, scales = map(potential.layout.unpack_priors, (loc, narrowing * scale))
    return dataclasses.replace(
        problem, origin=problem.origin | origin, scales=problem.scales | scales
    )


def _centre(guide: Potential) -> tuple[Arrays, dict[str, Array]]:
    """The innovations at the guide's centre, and its pseudo-observations' relative precisions."""
    sites, tilts = jax.device_get((guide.sites(guide.layout.origin()), guide.coordinates.tilts))
    precisions = {
        n: (sites.chains[n].unit[..., None] / tilt.scale) ** 2 for n, tilt in tilts.items()
    }
    return sites.innovations, precisions


class _Unpenalized(eqx.Module):
    """`model` without its penalties, which would shrink the scales of their paths."""

    model: Model

    def __call__(self) -> None:
        _HidePenalties(self.model)()


class _HidePenalties(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and (
            PENALTY in msg["infer"] or role_of(msg) is Role.PENALIZED_SIGNAL
        ):
            msg.update(stop=True, value=jnp.zeros(msg["fn"].shape()))
