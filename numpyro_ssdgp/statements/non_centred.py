"""A model with each of its path distributions rewritten in terms of innovations.

An `SSDGP` becomes the statement that `latent` would make. Under another scheme than LCD, a factor
corrects the density. That factor is computed for all steps at once, whereas a path under the
scheme itself would take a slow loop over time.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
from numpyro import primitives
from numpyro.distributions import Distribution, Normal
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import map_batch
from numpyro_ssdgp.distributions.dense_dgp import DenseDGP
from numpyro_ssdgp.distributions.masking import unwrapped
from numpyro_ssdgp.distributions.sde_path import SDEPath
from numpyro_ssdgp.distributions.ssdgp import SSDGP, Origin
from numpyro_ssdgp.inputs.arrays import Array, finite_or_impossible
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.joint.paths import rewhiten
from numpyro_ssdgp.processes.paths import factored_steps, state_columns
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.sde.discretization import Discretization
from numpyro_ssdgp.sde.initial import is_transformable
from numpyro_ssdgp.statements.discovery import BASE
from numpyro_ssdgp.statements.draws import declare_draws
from numpyro_ssdgp.statements.roles import Role, declare, innovations_site, sampled_origin
from numpyro_ssdgp.statements.statement import STATEMENT

# The key, in the `infer` dictionary of a rewritten site that is no statement, of a function for
# log |det d(path) / d(innovations)|.
VOLUME = "ssdgp_volume"


class Rewritten(NamedTuple):
    """A site of the model that is now computed from innovations."""

    distribution: Distribution
    value: Array
    log_density: Array  # of the innovations, by member of the batch


class NonCentred(Messenger):
    """Runs `model` with innovations in place of each `SSDGP`, `SDEPath` and `DenseDGP` site.

    The site keeps its value, but becomes deterministic. The posterior is unchanged.

    Attributes:
        rewritten: Those sites, by name.
        added: The names of the latent sites that stand in for them.
        implied: The innovations behind any paths that were `given`, by site.
    """

    def __init__(self, model: Callable[..., Any], given: dict[str, Array] | None = None) -> None:
        super().__init__(model)
        self.given = given or {}
        self.rewritten: dict[str, Rewritten] = {}
        self.added: set[str] = set()
        self.implied: dict[str, Array] = {}
        self._site: dict[str, Any] | None = None

    def own_sites(self, values: dict[str, Array]) -> dict[str, Array]:
        """The latent sites' `values` at the last run, as those of the model's own sites."""
        kept = {name: value for name, value in values.items() if name not in self.added}
        return kept | {name: site.value for name, site in self.rewritten.items()}

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] != "sample":
            return
        if self._site is not None:
            self._place(msg, self._site)
        elif msg["value"] is None and (found := sampled_origin(msg)):
            with self._rewriting(msg):
                self._declare_tree(msg, *found)
        elif msg["value"] is None and _has_innovations(path := unwrapped(msg["fn"])):
            with self._rewriting(msg):
                self._declare_path(msg, path)

    @contextlib.contextmanager
    def _rewriting(self, site: dict[str, Any]) -> Iterator[None]:
        """Hide new sites from the model's own handlers, which have acted on `site` already."""
        stack = primitives._PYRO_STACK
        depth = stack.index(self) + 1
        inner, self._site = stack[depth:], site
        del stack[depth:]
        try:
            yield
        finally:
            stack.extend(inner)
            self._site = None

    def _place(self, msg: dict[str, Any], site: dict[str, Any]) -> None:
        msg["cond_indep_stack"] = [*site["cond_indep_stack"]]
        msg["infer"] = msg["infer"] | {"is_auxiliary": True}
        if not msg["is_observed"]:
            self.added.add(msg["name"])
            msg["fn"] = msg["fn"].expand(site["fn"].shape(site["kwargs"]["sample_shape"])[:-2])

    def _declare_tree(self, site: dict[str, Any], origin: Origin, is_states: bool) -> None:
        name, grid = site["name"].removesuffix("" if is_states else BASE), origin.grid
        statement = declare_draws(name, origin.process, None, origin.t, grid, None)
        if (given := self.given.get(site["name"])) is not None:
            rows = grid.sort(origin.lcd_innovations(given, is_states), -2)
            for own, column in state_columns(origin.process).items():
                self.implied[innovations_site(name + own)] = rows[..., column]
        states, normals, (signal, paths) = map_batch(_states_and_parts, statement.tree)
        log_density = _log_standard(normals)
        if origin.scheme is not None:
            under_scheme = functools.partial(_under_scheme, origin.scheme)
            normals, log_ratio = map_batch(under_scheme, origin.process, statement.tree)
            corrected = finite_or_impossible(_log_standard(normals) + log_ratio)
            numpyro.factor(f"_{name}.scheme", corrected - log_density)
            log_density = corrected
        states, normals = (grid.unsort(rows, -2) for rows in (states, normals))
        if not is_states:
            origin.transform.known = normals, states
        statement = dataclasses.replace(statement, paths=paths | {"": signal}, has_states=True)
        self._settle(site, states if is_states else normals, log_density, {STATEMENT: statement})

    def _declare_path(self, site: dict[str, Any], path: Any) -> None:
        name, (transform,) = site["name"], path.transforms
        if name in self.given:
            self.implied[innovations_site(name)] = transform.inv(self.given[name])
        normals = declare(innovations_site(name), Role.SIGNAL, path.base_dist)
        value, intermediates = transform.call_with_intermediates(normals)
        infer = {VOLUME: lambda: transform.log_abs_det_jacobian(normals, value, intermediates)}
        self._settle(site, value, _log_standard(normals), infer)

    def _settle(self, site: dict[str, Any], value: Array, log_density: Array, infer: Any) -> None:
        name, distribution = site["name"], site["fn"]
        if site["scale"] is not None:
            numpyro.factor(f"_{name}.scale", (site["scale"] - 1) * distribution.log_prob(value))
        self.rewritten[name] = Rewritten(distribution, value, log_density)
        plates = site["cond_indep_stack"]
        site.clear()
        site.update(
            type="deterministic", name=name, value=value, cond_indep_stack=plates, infer=infer
        )


def _has_innovations(path: Distribution) -> bool:
    if isinstance(path, SDEPath):
        return is_transformable(path.transforms[0].initial)
    return isinstance(path, SSDGP | DenseDGP)


def _log_standard(normals: Array) -> Array:
    return Normal().log_prob(normals).sum((-2, -1))


def _states_and_parts(tree: DrawnTree) -> tuple[Array, Array, Any]:
    """The states and the innovations, both (T, d) in increasing time, and the paths by name."""
    paths, sites = tree.realize().paths, state_columns(tree.process)
    states = jnp.hstack([paths[site].natural_states for site in sites])
    normals = jnp.hstack([tree.innovations[site].value for site in sites])
    return states, normals, tree.signal_and_parents()


def _under_scheme(scheme: Discretization, process: Process, tree: DrawnTree) -> tuple[Array, Array]:
    """The innovations (T, d) from which `scheme` makes the same states as LCD makes from the
    tree's, and log |det d(those) / d(the tree's)|."""
    paths, states, noise, volumes = tree.realize().paths, [], [], []
    for site in state_columns(tree.process):
        element, working = paths[site]
        _, factor, unit = factored_steps(element, tree.grid.steps)
        scale = element._state_scale()
        states.append(scale * working)
        noise.append(scale * unit * small.matvec(factor, tree.innovations[site].value))
        volumes.append((jnp.log(jnp.diagonal(factor, 0, -2, -1)) + jnp.log(unit * scale)).sum())
    normals, volume = rewhiten(process, scheme, tree.grid, jnp.hstack(states), jnp.hstack(noise))
    return normals, small.total(volumes) - volume
