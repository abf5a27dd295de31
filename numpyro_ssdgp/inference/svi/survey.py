"""How the posterior differs from the guide, measured at a few of the guide's draws.

What is measured is the *residual*: the gradient of log(guide / posterior). It vanishes at every
draw if the guide is exact, so its Monte Carlo error shrinks as the fit improves.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.batching import Event
from numpyro_ssdgp._numerics.compiled.effort import THRIFTY, jit_with
from numpyro_ssdgp.distributions.tilt import prior_innovations
from numpyro_ssdgp.inference.layout import Layout, Position
from numpyro_ssdgp.inference.potential import Arrays, Coordinates, Evaluation, Evaluator
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.realization import Chain, map_chain

_LEAST_PAIRS = 8
# A path's residual is resolved down to variances this many times smaller than the guide's.
_RESOLUTION = 10.0


class PathSurvey(NamedTuple):
    """One path at each draw and time, (n, ..., K). All but `mean` are in the path's `spreads`."""

    mean: Array  # of the path's value under the guide, given the draw's priors
    deviation: Array  # of the value from that mean
    residual: Array  # for the value
    shift: Array  # how far a Newton step on that residual would move the value


class Survey(NamedTuple):
    """The draws at which everything is finite, and the losses of all draws."""

    normals: np.ndarray  # (n, k), the coordinates of the priors
    residuals: np.ndarray  # (n, k), for those coordinates
    paths: dict[str, PathSurvey]
    losses: np.ndarray  # the negative ELBO
    resampled_losses: np.ndarray  # the same under any resampling, which tightens the bound


def survey_size(layout: Layout) -> int:
    """How many draws a survey takes: enough to tell apart the effects of correlated priors."""
    return 2 * max([_LEAST_PAIRS, *(layout.num_sources(g.batch_shape) for g in layout.groups)])


def survey(
    plain: Evaluator,
    resampled: Evaluator | None,
    coordinates: Coordinates,
    spreads: Arrays,
    random: np.random.Generator,
) -> Survey:
    """Measure the guide that has these `coordinates`, whose paths have about these `spreads`.

    The priors' residuals are those of the `resampled` energy, if there is one.
    """
    layout, positions = plain.layout, _design(plain.layout, random)
    log_scale = np.log(coordinates.scale).sum()
    as_given = functools.partial(np.asarray, dtype=positions.priors.dtype)
    coordinates, spreads = jax.device_put(jax.tree.map(as_given, (coordinates, spreads)))
    scales = {name: tilt.scale for name, tilt in coordinates.tilts.items()}

    def measure(at: Position, found: Evaluation) -> tuple[Array, Array, dict[str, PathSurvey]]:
        program = jit_with(THRIFTY, _survey_paths, 0)
        paths = program(layout, at.innovations, found, scales, spreads) if scales else {}
        return found.value, found.gradient.priors, paths

    values, gradients, paths = plain.each(coordinates, positions, measure)
    tighter = values
    if resampled is not None:
        tighter, gradients = resampled.each(
            coordinates, positions, lambda _, found: (found.value, found.gradient.priors)
        )
    squares = sum(np.square(x).sum(1, float) + x[0].size * math.log(2 * math.pi) for x in positions)
    found = positions.priors, gradients - positions.priors, paths
    finite = np.isfinite(values + tighter)
    for leaf in jax.tree.leaves(found):
        finite &= np.isfinite(leaf).reshape(len(leaf), -1).all(1)
    if not finite.all():
        pairs = np.tile(finite.reshape(2, -1).all(0), 2)
        found = jax.tree.map(lambda leaf: leaf[pairs], found)
    losses = np.where(finite, np.stack([values, tighter]) - squares / 2 - log_scale, np.inf)
    return Survey(*found, *losses)


def _design(layout: Layout, random: np.random.Generator) -> Position:
    """Standard normal draws in pairs that differ only in the sign of the priors.

    A path's own noise then cancels from the estimate of how it depends on the priors. Otherwise
    each of its T weights keeps an error, and together they make the priors √T times too stiff. For
    the same reason, the priors are made exactly uncorrelated over the draws, with unit variance.
    """
    pairs, origin = survey_size(layout) // 2, layout.origin()
    priors, innovations = (random.standard_normal((pairs, len(x)), x.dtype) for x in origin)
    for group, block in zip(layout.groups, layout.split(priors), strict=True):
        sources = layout.sources(priors, group.batch_shape)
        for own, column in enumerate(range(sources.shape[-1])[-group.num_sources :]):
            earlier, values = sources[..., :column], sources[..., column]
            values -= (earlier * (earlier * values[..., None]).mean(0)).sum(-1)
            values /= np.sqrt(np.mean(values**2, 0))
            block[..., own] = values
    others = innovations if priors.size else random.standard_normal(innovations.shape, priors.dtype)
    return Position(np.vstack([priors, -priors]), np.vstack([innovations, others]))


def _survey_paths(
    layout: Layout, normals: Array, found: Evaluation, scales: Arrays, spreads: Arrays
) -> dict[str, PathSurvey]:
    def at_draw(draw: tuple[Array, Evaluation]) -> dict[str, PathSurvey]:
        normals, (_, gradient, sites) = draw
        residuals = layout.unpack_paths(gradient.innovations - normals)
        normals = layout.unpack_paths(normals)
        return {
            name: map_chain(
                _survey_path,
                prior,
                Event((scales[name], spreads[name])),
                Event((sites.innovations[name], normals[name], residuals[name]), 2),
            )
            for name, prior in sites.chains.items()
        }

    return jax.lax.map(at_draw, (normals, found))


def _survey_path(chain: Chain, by_time: tuple[Array, ...], rows: tuple[Array, ...]) -> PathSurvey:
    """One series at one draw, from the residual for its normals.

    Mapped to the path's values, that residual is Σ ρ, where Σ is the guide's covariance and ρ the
    residual for the values. Σ may be singular, so ρ is estimated with a ridge δ, as
    (Σ + δ)⁻¹ Σ ρ. That takes a smoother's pass with further pseudo-observations of variance δ.
    """
    (scale, spread), unit = by_time, chain.unit
    innovations, normals, residuals = rows
    weight, spread = (unit / scale) ** 2, spread / unit
    ridge = _RESOLUTION / spread**2

    def tilt(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        normals, further = now
        total = weight + further * ridge
        target = last * (further * ridge / total)
        return (chain.values(prior_innovations(chain, total, target, normals)[0]),) * 2

    # As a loop, the three passes are compiled once. The last smooths what the second gives.
    passes = jnp.stack([normals, residuals, 0 * normals]), jnp.array([0, 0, 1], weight.dtype)
    deviation, shift, smooth = jax.lax.scan(tilt, 0 * weight, passes)[1]
    mean = chain.mean + unit * (chain.values(innovations) - deviation)
    return PathSurvey(
        mean, deviation / spread, _RESOLUTION * (shift - smooth) / spread, shift / spread
    )
