"""A statement's deterministic sites: the paths that its draws imply."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro

from numpyro_ssdgp._numerics.batching import map_batch
from numpyro_ssdgp.distributions.marginal_gp import MarginalGP
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import network_of, with_network
from numpyro_ssdgp.processes.parameters import Known, Parameter, parent_of
from numpyro_ssdgp.processes.paths import map_parameters
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.processes.sharing import NOISE, with_parent
from numpyro_ssdgp.processes.weights import Weights
from numpyro_ssdgp.statements.draws import tabulate_parameters
from numpyro_ssdgp.statements.statement import Statement


def declare_paths(
    name: str, statement: Statement, parts: Callable[[DrawnTree], tuple[Any, dict[str, Array]]]
) -> tuple[Any, Statement]:
    """Declare the parents' paths. Returns the tree's other `parts`, and the statement with them.

    As at any deterministic site, a path that a handler substitutes is the one used from there on.
    That takes LCD: a joint SDE cannot be driven by an array.
    """
    result, paths = map_batch(parts, statement.tree)
    current, statement = statement, dataclasses.replace(statement, paths=paths)
    for site in sorted(paths, reverse=True):  # a parent before the element that it drives
        given = numpyro.deterministic(name + site, paths[site])
        if given is not paths[site] and current.tree.joint is None:
            current = _with_known_path(name, current, site, Known(given))
            result, paths = map_batch(parts, current.tree)
    return result, statement


def observed_parts(tree: DrawnTree) -> tuple[tuple[Process, Parameter], dict[str, Array]]:
    """The signal and the noise scale given the parents, and the parents, in the user's order."""

    def known(site: str, values: Array, _: Any = None) -> Parameter:
        if values.ndim > 1:
            return Weights.of_values(tree.grid.unsort(values, -2))
        return Known._unchecked(tree.grid.unsort(values)) if values.ndim else values

    realization = tree.realize()
    signal, noise_scale, driven = realization.signal, realization.noise_scale, realization.driven
    noise_scale = known(NOISE, jnp.broadcast_to(noise_scale, (tree.grid.size,)))
    signal = with_network(signal, None)  # It would get the batch's axes.
    return (map_parameters(known, signal, ""), noise_scale), jax.tree.map(tree.grid.unsort, driven)


def marginal_of(tree: DrawnTree, signal: Process, noise_scale: Parameter) -> MarginalGP:
    """The distribution of the observations, from the `observed_parts` of a `tree`."""
    return MarginalGP(with_network(signal, network_of(tree.process)), tree.grid, noise_scale)


def sampled_parts(tree: DrawnTree) -> tuple[tuple[Array, ObservationModel], dict[str, Array]]:
    """The signal's values and the observation model (T,), and the parents, in the user's order."""
    realization = tree.realize()
    return _at_data(tree, ((realization.values, realization.likelihood), realization.driven))


def likelihood_at_data(tree: DrawnTree) -> ObservationModel:
    """The observation model, with its parameters' values (..., T) in the user's order."""
    return map_batch(lambda one: _at_data(one, one.realize().likelihood), tree)


def _at_data(tree: DrawnTree, arrays: Any) -> Any:
    return jax.tree.map(lambda x: tree.grid.unsort(jnp.broadcast_to(x, tree.grid.size)), arrays)


def _with_known_path(name: str, statement: Statement, target: str, path: Known) -> Statement:
    def replaced(site: str, parameter: Parameter, _: Any = None) -> Parameter:
        if site == target:
            return path
        if (parent := parent_of(parameter)) is None:
            return parameter
        return with_parent(parameter, map_parameters(replaced, parent, site))

    process = map_parameters(replaced, statement.process, "")
    likelihood, tree = statement.likelihood and statement.likelihood.map(replaced), statement.tree
    tables = tabulate_parameters(name, process, likelihood, tree.grid)
    tree = dataclasses.replace(tree, process=tables[0], likelihood=tables[1])
    return dataclasses.replace(statement, process=process, likelihood=likelihood, tree=tree)
