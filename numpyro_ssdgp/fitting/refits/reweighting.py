"""A posterior carried over to a few later points, by importance resampling.

Each draw's paths go on from their prior, and it is weighted by the density that it then gives the
new points. Copies of a draw lie side by side, so the loss of variety shows in the draws themselves.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from numpyro_ssdgp.distributions.masking import innermost
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.models.replay import Trace, inspect_trace, is_latent, statements_of
from numpyro_ssdgp.processes.kinds.field import fields_in
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.penalties import PENALTY
from numpyro_ssdgp.statements.roles import Role, role_of

# The model is refitted once all updates so far leave less than this share of the draws distinct,
# and also fewer than a prediction mixes.
_LEAST_SHARE, _ENOUGH_DRAWS = 1 / 3, 500


def reweighted(old: Posterior, new: Posterior, name: str, seed: int) -> np.ndarray | None:
    """Give `new` its draws, and return which of each chain's they came from; or else None."""
    before, after = old.series[name].offsets, new.series[name].offsets
    size, added = before.shape[-1], after.shape[-1] - before.shape[-1]
    shapes = inspect_trace(new.model, _shapes_if_plain)
    if shapes is None or (after[..., size:] < after[..., :size].max(-1, keepdims=True)).any():
        return None
    random, draws = np.random.default_rng([seed, size]), dict(old.draws)
    paths, points = old.roles.sites(Role.INNOVATIONS), old.roles.sites(Role.POINTS)
    for site, shape in shapes.items():
        values = draws[site]
        if values.shape[2:] == shape:
            continue
        if site not in paths or values.shape[2:] != (*shape[:-2], size, shape[-1]):
            return None
        further = random.normal(size=(*values.shape[:-2], added, shape[-1]))
        if site in points:
            prior = old.collect(_point_prior, site)
            prior = prior.to_scipy(
                *(x.reshape(*old.shape, *x.shape[1:]) for x in jax.tree.leaves(prior))
            )
            further = prior.rvs(further.shape, random)
        draws[site] = np.concatenate([values, further.astype(values.dtype)], -2)
    new.set_draws(draws)
    densities = _log_densities(new)
    logs = densities - _log_densities(old)
    if np.isnan(logs).any() or not np.isfinite(logs.max(1)).all():
        return None
    weights = special.softmax(logs, axis=1)
    if _distinct_share(weights, old.draws) < min(_LEAST_SHARE, _ENOUGH_DRAWS / weights.size):
        return None
    # Systematic resampling within each chain keeps the draws in order.
    levels = (np.arange(old.shape[1]) + random.uniform(size=(old.shape[0], 1))) / old.shape[1]
    picks = np.array(
        [np.searchsorted(*pair) for pair in zip(weights.cumsum(1), levels, strict=True)]
    )
    picks = np.minimum(picks, old.shape[1] - 1)
    new.set_draws({site: take(values, picks) for site, values in draws.items()})
    new.log_densities = take(densities, picks)
    return picks


def take(values: np.ndarray, picks: np.ndarray) -> np.ndarray:
    """The draws `picks` (chains, draws) of each chain."""
    return values[np.arange(len(picks))[:, None], picks]


def _shapes_if_plain(trace: Trace) -> dict[str, tuple[int, ...]] | None:
    """The latent sites' shapes, unless knots, fields or penalties tie old points to new ones."""
    trees = (statement.tree for statement in statements_of(trace).values())
    if any(tree.knots or (tree.innovations and fields_in(tree.process)) for tree in trees) or any(
        PENALTY in site.get("infer", {}) for site in trace.values()
    ):
        return None
    return {name: np.shape(site["value"]) for name, site in trace.items() if is_latent(site)}


def _point_prior(trace: Trace, _: Any, site: str) -> Any:
    """The prior of one point's variable, whose parameter has all the axes of the `site`."""
    shape = (*trace[site]["value"].shape[:-2], 1, 1)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), innermost(trace[site]["fn"]))


def _log_densities(posterior: Posterior) -> np.ndarray:
    if posterior.log_densities is not None:
        return posterior.log_densities
    return posterior.collect(_log_density).astype(float).reshape(posterior.shape)


def _log_density(trace: Trace, _: Any) -> Array:
    """The joint density, but for the innovations that are old or were drawn from their prior."""
    total = jnp.zeros(())
    for site in trace.values():
        if site["type"] == "sample" and role_of(site) not in Role.INNOVATIONS:
            scale = 1.0 if site["scale"] is None else site["scale"]
            total += jnp.sum(scale * site["fn"].log_prob(site["value"]))
    return total


def _distinct_share(weights: np.ndarray, draws: dict[str, np.ndarray]) -> float:
    """Kish's effective share of the draws, with the weights of copies added up."""
    is_copy = np.zeros(weights.shape, bool)
    is_copy[:, 1:] = bool(draws)
    for values in draws.values():
        first = values.reshape(*weights.shape, -1)[..., :1]
        is_copy[:, 1:] &= (first[:, 1:] == first[:, :-1]).all(-1)
    merged = np.bincount(np.cumsum(~is_copy), weights.ravel())
    return float(merged.sum() ** 2 / np.sum(merged**2) / weights.size)
