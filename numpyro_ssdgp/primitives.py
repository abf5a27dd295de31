"""Model statements that declare an SS-DGP's sites: `observe` and `latent`."""

import dataclasses
import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Distribution, MaskedDistribution, Normal, constraints
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.inputs import Array, read_count, read_series
from numpyro_ssdgp._numerics.time_grid import TimeGrid
from numpyro_ssdgp.distributions.marginal_gp import MarginalGP
from numpyro_ssdgp.processes.base import Process, reject_shared_elements, require_process
from numpyro_ssdgp.processes.joint_paths import DEFAULT_DISCRETIZATION, read_discretization
from numpyro_ssdgp.processes.parameters import Known, Parameter, parent_of, read_noise_scale
from numpyro_ssdgp.processes.paths import map_leaves, map_parameters, tabulate
from numpyro_ssdgp.processes.realization import NOISE, DrawnTree, PriorChain, all_elements
from numpyro_ssdgp.sde.definiteness import INDEFINITE, report_failure
from numpyro_ssdgp.sde.discretization import Discretization

INNOVATIONS = ".innovations"
# The key of a `Statement` in the `infer` dictionary of the last sample site that it declares.
STATEMENT = "ssdgp_statement"
# The key, in the `infer` dictionary of a site of innovations, of a function for their `PriorChain`.
PRIOR_CHAIN = "ssdgp_prior_chain"


@dataclasses.dataclass(frozen=True, eq=False)
class Statement:
    """What one run of `observe` or `latent` leaves in the trace, for a `Fit` to find."""

    t: Any  # as the user gave it
    process: Process  # priors drawn, but functions of time still functions
    noise_scale: Parameter | None  # likewise
    tree: DrawnTree
    suffix: str  # the name of the site that carries this, less the statement's name


def observe(
    name: str,
    process: Process,
    t: Any,
    noise_scale: Parameter,
    obs: Any = None,
    *,
    knots: int | None = None,
) -> Array:
    """State that y = process(t) + Gaussian noise.

    The priors and the parents are sampled, non-centred, and the signal is integrated out. Sites are
    named by path: `y.magnitude` for a prior, `y.length_scale` for a parent's path in natural units
    (..., T), and `y.length_scale.magnitude` for a prior of that parent.

    Args:
        name: The name of the observed site.
        process: The signal.
        t: The times, (T,) or (..., T): numbers or dates, in any order, repeats allowed.
        noise_scale: The noise's standard deviation: a number, an array that broadcasts against y,
            a prior, a linked process or `Known`.
        obs: The observations (..., T), with NaN where missing. Without them, y is simulated.
        knots: If given, the parents live on this many of the times and are interpolated between.

    Returns:
        y, of shape (..., T).
    """
    grid = TimeGrid.of(t)
    obs = None if obs is None else read_series(obs, grid.size, "obs")
    noise_scale = read_noise_scale(noise_scale, grid.size, obs)
    statement = _draw(name, process, noise_scale, t, grid, knots)
    signal, noise_scale, driven = map_batch(_observed_parts, statement.tree)
    _record(name, driven)
    marginal = MarginalGP(signal, grid, noise_scale)
    with _RejectMaskOverTime():
        return numpyro.sample(name, marginal, obs=obs, infer={STATEMENT: statement})


def latent(
    name: str,
    process: Process,
    t: Any,
    *,
    knots: int | None = None,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
) -> Array:
    """Sample an SS-DGP, non-centred, for use in any likelihood.

    The arguments and the sites are those of `observe`. The site `name` records the result.
    `discretization` may be any scheme for the tree's `JointSDE`, such as `TME(3)`; `knots` need
    the default, `LCD()`.

    Returns:
        The signal's values, of shape (..., T), in the order of `t`.
    """
    tree = _draw(name, process, None, t, TimeGrid.of(t), knots, discretization).tree
    values, driven = map_batch(_latent_parts, tree)
    if tree.joint is not None:
        report_failure(jnp.isfinite(values), values, INDEFINITE)
    _record(name, driven)
    return numpyro.deterministic(name, values)


class _RejectMaskOverTime(Messenger):
    """NumPyro reads a mask of shape (T,) as a batch, and would count the series T times over."""

    def process_message(self, msg: dict[str, Any]) -> None:
        self.own_shape = msg["fn"].batch_shape

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if not isinstance(msg["fn"], MaskedDistribution):
            return
        plates = [(frame.size,) for frame in msg["cond_indep_stack"]]
        over_time = msg["fn"].event_shape
        if msg["fn"].batch_shape[-1:] == over_time not in [self.own_shape[-1:], (1,), *plates]:
            raise ValueError(
                f"A `mask` around `{msg['name']}` runs over its times, but can only drop whole "
                "series. Put NaN in `obs` to drop single points."
            )


def _draw(
    name: str,
    process: Process,
    noise_scale: Parameter | None,
    t: Any,
    grid: TimeGrid,
    knots: int | None,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
) -> Statement:
    """Declare the sites of the priors and of the innovations."""
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {type(name).__name__}. Put the name first.")
    reject_shared_elements(require_process(process), parent_of(noise_scale))
    if knots is not None and read_count(knots, "knots", minimum=2) >= grid.size:
        knots = None
    process = map_leaves(_sample_prior, process, name)
    noise_scale = map_leaves(_sample_prior, noise_scale, name + NOISE)
    tables = (
        tabulate(process, name, grid),
        tabulate(noise_scale, name + NOISE, grid, constraints.nonnegative),
    )
    scheme = read_discretization(discretization, process, name)
    if scheme is not None and knots is not None:
        raise ValueError(
            "`knots` put the parents on a grid of their own, but this `discretization` moves all "
            "elements together. Drop `knots`, or use `LCD()`."
        )
    batch_shape = batch_shape_of(tables, grid)
    signal_sites = dict(process.named_elements(""))
    elements = all_elements(process, noise_scale)
    if noise_scale is not None:
        elements = {site: e for site, e in elements.items() if site not in signal_sites}

    innovations = {}
    for site, element in elements.items():
        size = grid.size if site in signal_sites else knots or grid.size
        innovations[site] = Event(jnp.zeros((*batch_shape, size, element.state_dim)), 2)
    tree = DrawnTree(
        *tables, grid, innovations, knots, None if scheme is None else (process, scheme)
    )
    # Parents go first, so that a guide can build on each element's prior given its parents.
    for site in reversed(elements):
        infer: dict[str, Any] = {PRIOR_CHAIN: functools.partial(_prior_chain, tree, site)}
        normals = Normal().expand(innovations[site].value.shape).to_event(2)
        drawn = Event(_sample_innovations(name + site + INNOVATIONS, normals, infer), 2)
        tree = dataclasses.replace(tree, innovations=tree.innovations | {site: drawn})
    if noise_scale is not None:
        return Statement(t, process, noise_scale, tree, "")
    # A latent signal has no sample site of its own, so its last innovations carry the statement.
    infer[STATEMENT] = statement = Statement(t, process, None, tree, site + INNOVATIONS)
    return statement


def _sample_innovations(site: str, normals: Distribution, infer: dict[str, Any]) -> Array:
    """`numpyro.sample`, except that given draws for another number of times are drawn anew."""
    value = numpyro.sample(site, normals, infer=infer)
    if jnp.shape(value)[-2:] == normals.event_shape:
        return value
    problem = f"`{site}` was given with shape {jnp.shape(value)}, but `t` needs {normals.shape()}"
    key = numpyro.prng_key() if jnp.shape(value)[-1:] == normals.event_shape[-1:] else None
    if key is None:
        raise ValueError(f"{problem}. Give it one row per time and one column per state.")
    warnings.warn(
        f"{problem}, so that path is drawn from its prior. To predict at new times given the "
        "data, use `Fit.predict`.",
        stacklevel=4,
    )
    return jax.random.normal(key, jnp.shape(value)[:-2] + normals.event_shape)


def _prior_chain(tree: DrawnTree, site: str) -> PriorChain:
    return map_batch(lambda one: one.prior_chain(site), tree)


def _sample_prior(site: str, parameter: Parameter, _: Any) -> Parameter:
    return numpyro.sample(site, parameter) if isinstance(parameter, Distribution) else parameter


def _record(name: str, driven: dict[str, Array]) -> None:
    for site, path in driven.items():
        numpyro.deterministic(name + site, path)


def _observed_parts(tree: DrawnTree) -> tuple[Process, Parameter, dict[str, Array]]:
    """The signal and the noise scale given the parents, and the parents, in the user's order."""

    def known(site: str, values: Array, _: Any = None) -> Parameter:
        return Known._unchecked(tree.grid.unsort(values)) if values.ndim else values

    signal, noise_scale, _, driven = tree.realize()
    noise_scale = known(NOISE, jnp.broadcast_to(noise_scale, (tree.grid.size,)))
    return map_parameters(known, signal, ""), noise_scale, jax.tree.map(tree.grid.unsort, driven)


def _latent_parts(tree: DrawnTree) -> tuple[Array, dict[str, Array]]:
    signal, _, paths, driven = tree.realize()
    values = small.total(paths[site].values for site, _ in signal.named_elements(""))
    return jax.tree.map(tree.grid.unsort, (values, driven))
