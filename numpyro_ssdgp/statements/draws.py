"""A statement's sample sites: its priors and its innovations."""

import dataclasses
import functools
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.distributions import Distribution, Normal

from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_count
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.likelihoods.base import ObservationModel, map_likelihood
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.joint.paths import DEFAULT_DISCRETIZATION, read_discretization
from numpyro_ssdgp.processes.kinds.field import network_of
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.processes.paths import map_leaves, tabulate
from numpyro_ssdgp.processes.realization import Chain, DrawnTree, all_elements
from numpyro_ssdgp.processes.space.laying_out import laid_out
from numpyro_ssdgp.sde.discretization import Discretization
from numpyro_ssdgp.statements.roles import Role, declare, innovations_site
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN, Statement
from numpyro_ssdgp.statements.stationary import is_stationary


def declare_draws(
    name: str,
    process: Process,
    likelihood: ObservationModel | None,
    t: Any,
    grid: TimeGrid,
    knots: int | None,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
) -> Statement:
    """Declare the sites of the priors and of the innovations."""
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {type(name).__name__}. Put the name first.")
    process = laid_out(require_process(process), grid)
    num_times = grid.size if (network := network_of(process)) is None else len(network.starts)
    if knots is not None and read_count(knots, "knots", minimum=2) >= num_times:
        knots = None
    sample_prior = _Priors(name, grid)
    process = map_leaves(sample_prior, process, name)
    likelihood = map_likelihood(sample_prior, likelihood, name)
    scheme = read_discretization(discretization, process, name)
    if scheme is not None:  # A joint SDE runs on elapsed time.
        grid = dataclasses.replace(grid, utc_offsets=None)
    tables = tabulate_parameters(name, process, likelihood, grid)
    if scheme is not None and knots is not None:
        raise ValueError(
            "`knots` put the parents on a coarser grid than the signal, but this `discretization` "
            "needs them on the same grid. Drop `knots`, or use `LCD()`."
        )
    own = tables[1].parameters if tables[1] else {}
    unbatched = likelihood.unbatched if likelihood else ()
    batch_shape = batch_shape_of(tables[0], [own[key] for key in own if key not in unbatched], grid)
    signal_sites = dict(process.named_elements(""))
    elements = all_elements(process, likelihood)
    if likelihood and likelihood.integrates_signal:
        elements = {site: e for site, e in elements.items() if site not in signal_sites}

    innovations = {}
    for site, element in elements.items():
        size = grid.size if site in signal_sites else knots or num_times
        size = 1 if element._is_fixed else size
        innovations[site] = Event(jnp.zeros((*batch_shape, size, element._num_innovations)), 2)
    joint = None if scheme is None else (process, scheme)
    tree = DrawnTree(*tables, grid, innovations, knots, joint, is_stationary=is_stationary.get())
    # Parents go first, so that a guide can build on each element's prior given its parents. The
    # terms of an observed signal that move go last, and share the first one's site. A guide then
    # draws their sum toward the data, however the data leave it to be shared among them.
    moving = [s for s in signal_sites if likelihood and s in elements and not elements[s]._is_fixed]
    groups = [[site] for site in tree.parents_first() if site in elements and site not in moving]
    for sites in filter(None, [*groups, moving]):
        chain = functools.partial(_prior_chain, tree, sites, sites is moving)
        infer = {} if elements[sites[0]]._is_fixed else {PRIOR_CHAIN: chain}
        role = Role.OBSERVED_SIGNAL if likelihood else Role.SIGNAL
        role = role if sites[0] in signal_sites else Role.PARENT
        ends = np.cumsum([elements[site]._num_innovations for site in sites]).tolist()
        normals = Normal().expand((*innovations[sites[0]].value.shape[:-1], ends[-1])).to_event(2)
        values = _sample_innovations(name + sites[0], role, normals, infer)
        parts = jnp.split(values, ends[:-1], -1) if len(sites) > 1 else [values]
        drawn = {site: Event(part, 2) for site, part in zip(sites, parts, strict=True)}
        tree = dataclasses.replace(tree, innovations=tree.innovations | drawn)
    for key, kind in likelihood.point_priors.items() if likelihood else ():
        prior = kind(as_float(own[key])[..., None, None])
        prior = prior.expand(jnp.broadcast_shapes(prior.batch_shape, (*batch_shape, grid.size, 1)))
        values = _sample_innovations(f"{name}.{key}", Role.POINTS, prior.to_event(2))
        tree = dataclasses.replace(tree, points=tree.points | {key: Event(values[..., 0])})
    shared = innovations_site(moving[0]) if moving else None
    return Statement(t, process, likelihood, tree, moving_site=shared)


def tabulate_parameters(
    name: str, process: Process, likelihood: ObservationModel | None, grid: TimeGrid
) -> tuple[Process, ObservationModel | None]:
    """A statement's parameters, with every `Known` turned into values in increasing time."""
    tables = likelihood and likelihood.map(lambda site, x, c: tabulate(x, site, grid, c), name)
    return tabulate(process, name, grid), tables


def _sample_innovations(owner: str, role: Role, normals: Distribution, infer: Any = None) -> Array:
    """`declare`, except that given draws for another number of times are drawn anew."""
    value = declare(site := innovations_site(owner), role, normals, infer)
    if jnp.shape(value)[-2:] == normals.event_shape:
        return value
    problem = f"`{site}` was given with shape {jnp.shape(value)}, but `t` needs {normals.shape()}"
    key = numpyro.prng_key() if jnp.shape(value)[-1:] == normals.event_shape[-1:] else None
    if key is None:
        raise ValueError(f"{problem}. Give it one row per time and one column per state.")
    warnings.warn(
        f"{problem}, so that path is drawn from its prior. To predict at new times given the "
        "data, use `Fit.predictive` or `Fit.predict`.",
        stacklevel=4,
    )
    return normals.expand(jnp.broadcast_shapes(jnp.shape(value)[:-2], normals.batch_shape)).sample(
        key
    )


def _prior_chain(tree: DrawnTree, sites: list[str], is_whole: bool) -> Chain:
    return map_batch(lambda x: x.signal_chain(sites) if is_whole else x.prior_chain(*sites), tree)


class _Priors:
    """Draws the priors of the statement `name`. Parameters that have one site share its draw."""

    def __init__(self, name: str, grid: TimeGrid) -> None:
        self.name, self.grid, self.drawn = name, grid, dict[str, Array]()

    def __call__(self, site: str, parameter: Parameter, _: Any = None) -> Parameter:
        if isinstance(parameter, Growing):
            scale, growth = (
                self(site, parameter.scale),
                self(f"{self.name}.growth", parameter.growth),
            )
            return parameter.at(self.grid.steps, scale, growth)
        if not isinstance(parameter, Distribution):
            return parameter
        if site not in self.drawn:
            self.drawn[site] = declare(site, Role.HYPERPARAMETER, parameter)
        return self.drawn[site]
