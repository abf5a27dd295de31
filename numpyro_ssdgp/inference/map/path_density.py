"""The density of a model's paths themselves, from NumPyro's density of their innovations.

A mode depends on its coordinates. The two densities differ by the log *volume*,
log |det d(paths) / d(innovations)|, which is a function of the parents and of the paths' scales.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from numpyro.distributions import Distribution, constraints
from numpyro.infer.util import compute_log_probs
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics.batching import Event, map_batch
from numpyro_ssdgp.filtering.kalman.process_likelihood import log_likelihood
from numpyro_ssdgp.inference.guide import GUIDE_NAME
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.likelihoods.pseudo_observations import pseudo_observations
from numpyro_ssdgp.models.replay import FixedKey, Model, Trace, at_unconstrained, statements_of
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.joint.paths import joint_innovations, joint_states
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.paths import ElementPath, factored_steps, simulate_element
from numpyro_ssdgp.processes.readout import mean_of, unweighted_where
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.processes.space.copies import Timeline, gaps_of
from numpyro_ssdgp.statements.model_lock import model_lock
from numpyro_ssdgp.statements.non_centred import VOLUME, NonCentred
from numpyro_ssdgp.statements.penalties import PENALTY
from numpyro_ssdgp.statements.statement import observations_of


class ForModes(eqx.Module):
    """`model` in its `NonCentred` form, with a flat prior for each parameter."""

    model: Model

    def __call__(self) -> None:
        NonCentred(FixedKey(_ParametersAsSites(self.model)))()


class Density(NamedTuple):
    """A model at one point. Its negative log density over the paths is `energy + volume`."""

    energy: Array  # without the penalties
    volume: Array
    trace: Trace


@model_lock()
def path_density(model: Model, points: dict[str, Array], joint: bool) -> Density:
    """`model` at its sites' unconstrained `points`. If `joint`, signals are at their own modes.

    Otherwise each signal of an `observe` is integrated out: under a `Likelihood`, by Laplace's
    approximation about its value at the `points`.
    """
    terms, trace = compute_log_probs(at_unconstrained(model, points), (), {}, {})
    energy = -sum(term for name, term in terms.items() if PENALTY not in trace[name]["infer"])
    volumes = [s["infer"][VOLUME]() for s in trace.values() if VOLUME in s.get("infer", {})]
    for name, statement in statements_of(trace).items():
        # Gaussian noise has integrated its signal out already, and a `Likelihood` has not.
        observed = statement.likelihood is not None and joint == statement.integrates_signal
        y = statement.tree.grid.sort(observations_of(trace[name])) if observed else None
        volumes.append(map_batch(_tree_volume, statement.tree, Event(y)))
    return Density(energy, as_float(sum(map(jnp.sum, volumes))), trace)


def _tree_volume(tree: DrawnTree, y: Array | None) -> Array:
    if tree.joint is not None:
        sites = [site for site, _ in tree.process.walk()]
        innovations = jnp.concatenate([tree.innovations[site].value for site in sites], axis=-1)
        states = sum(joint_states(*tree.joint, tree.grid, innovations))
        return joint_innovations(*tree.joint, tree.grid, states)[1]
    volumes = {}

    def note(site: str, element: Element, steps: Array, innovations: Array) -> ElementPath:
        volumes[site] = _chain_volume(element, steps, 1.0)
        return simulate_element(element, steps, innovations)

    realization = tree.realize(note)
    if y is None:
        return as_float(sum(volumes.values()))
    signal, noise_scale, steps = realization.signal, realization.noise_scale, tree.grid.steps
    if noise_scale is None:
        _, noise_scale = pseudo_observations(realization.likelihood, y, realization.values)
    # At the signal's mode, the joint density has the marginal one's quadratic form. Only the
    # determinants differ, and the marginal one's is its value where y equals the mean.
    root, missing = math.sqrt(2 * math.pi), jnp.isnan(y)
    at_mean = jnp.where(missing, y, mean_of(unweighted_where(missing, signal)))
    to_joint = log_likelihood(signal, steps, noise_scale, at_mean)
    to_joint += jnp.where(missing, 0.0, jnp.log(root * noise_scale)).sum()
    if realization.noise_scale is None:
        parents = volumes.keys() - dict(signal.named_elements("")).keys()
        return sum(volumes[site] for site in sorted(parents)) - to_joint
    own = (_chain_volume(element, steps, root) for element in signal.elements)
    return sum(volumes.values()) + to_joint + sum(own)


def _chain_volume(element: Element, steps: Array, multiple: float) -> Array:
    """The volume of an element's natural states. A repeated time adds no state, so no volume."""
    if element._is_fixed:
        return jnp.log(multiple * element._first_scales()).sum()
    _, factor, unit = factored_steps(element, steps)
    scales = jnp.diagonal(factor, axis1=-2, axis2=-1)
    logs = jnp.log(jnp.where(scales > 0, scales, 1.0)) + jnp.log(element._state_scale())
    volume = jnp.where(scales > 0, logs + jnp.log(multiple * unit), 0.0).sum()
    if not isinstance(element, Field):
        return volume
    network: Any = element._network
    term = Timeline.of(network, steps).dynamics([element], network, unit).factorable()
    in_space = jnp.log(jnp.diagonal(term.roots(gaps_of(network)), 0, 1, 2)).sum(1)
    moves = (jnp.diagonal(term.covariance, 0, 1, 2) > 0).sum(1)
    return term.count * volume + (moves * in_space).sum()


class _Flat(Distribution):
    """A flat prior, whose draws are all a parameter's initial value."""

    pytree_data_fields = ("initial", "constraint")

    def __init__(self, initial: Array, constraint: Any) -> None:
        self.initial, self.constraint = as_float(initial), constraint
        super().__init__((), self.initial.shape)

    @property
    def support(self) -> Any:
        return constraints.independent(self.constraint, self.event_dim - self.constraint.event_dim)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.initial, self.shape(sample_shape))

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(())


class _ParametersAsSites(Messenger):
    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "param" or msg["value"] is not None or GUIDE_NAME in msg["kwargs"]:
            return
        if not eqx.is_array_like(initial := msg["args"][0]):
            raise TypeError(
                "MAP estimation needs an array as the initial value of the parameter "
                f"`{msg['name']}`. Give it one, or fix it with `numpyro.handlers.substitute`."
            )
        prior = _Flat(initial, msg["kwargs"].get("constraint", constraints.real))
        msg.update(type="sample", fn=prior, args=(), is_observed=False, intermediates=[], infer={})
        msg["kwargs"] = {"rng_key": None, "sample_shape": ()}
