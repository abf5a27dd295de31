"""A natural-gradient step of the Gauss–Markov guide, from a `Survey` of it.

The residuals are regressed on the draws. The intercepts say how far the guide's mean is off, and
the slopes how far its precision is off, so a step of rate 1 is Newton's. It gives a Gaussian
posterior at once. The arithmetic is in float64 on the host, where nothing has to be compiled.
"""

from typing import NamedTuple

import jax
import numpy as np

from numpyro_ssdgp.inference.layout import Group, Layout, Position
from numpyro_ssdgp.inference.potential import Arrays, Coordinates, Potential, PseudoObservations
from numpyro_ssdgp.inference.svi.survey import PathSurvey, Survey
from numpyro_ssdgp.statements.roles import Role

# The first guide has this share of the priors' spreads, and each pseudo-observation this weight.
_FIRST_SCALE, _FIRST_WEIGHT = 0.25, 0.1
# About the variance with which one observation gives the logarithm of a scale.
_FIRST_VARIANCE = 2.0
_PROBED_PRIORS, _PROBE = 40, 1e-3
# All pseudo-observations of a path together keep at least this weight. The prior's own is 1.
_LEAST_WEIGHT = 0.01
# A parent's targets stay within about this distance of its path, in its link's units or its own.
_FARTHEST = 3.0
# In one step, a mean moves by at most this many of the guide's standard deviations. A path may also
# move by this share of its prior's, since precise data can lie thousands of the former away.
_REACH, _PRIOR_REACH = 4.0, 0.25
# In one step, a precision changes by a factor within these bounds.
_LEAST_FACTOR, _MOST_FACTOR = 0.5, 4.0
# No spread is smaller than this share of the prior's unit, so that its inverse stays finite.
_LEAST_SPREAD = 1e-7


class Guide(NamedTuple):
    """The guide's coordinates, and each path's unit (..., 1) and standard deviations (..., K)."""

    coordinates: Coordinates
    units: Arrays
    spreads: Arrays

    @classmethod
    def of(cls, potential: Potential) -> "Guide":
        """That of a potential's coordinates. A tilt that pulls nowhere gets a light first pull."""
        given = jax.tree.map(_double, potential.coordinates)
        chains = potential.sites(potential.layout.origin()).chains
        units, spreads, tilts = {}, {}, {}
        for name, tilt in given.tilts.items():
            unit = units[name] = _double(chains[name].unit)[..., None]
            spreads[name] = np.minimum(unit, tilt.scale)
            if np.isinf(tilt.scale).all():
                target = np.broadcast_to(_double(chains[name].mean), tilt.target.shape)
                scale = spreads[name] / np.sqrt(_FIRST_WEIGHT)
                # Beside a large field, each value of a parent has many observations to go by.
                if (rows := potential.layout.field_rows / target.shape[-1]) > 1:
                    scale = np.minimum(scale, np.sqrt(_FIRST_VARIANCE / rows))
                    spreads[name] = np.minimum(unit, scale)
                tilt = PseudoObservations(target, scale, 0 * tilt.coupling)
            tilts[name] = tilt
        return cls(given._replace(tilts=tilts), units, spreads)

    @classmethod
    def around(cls, start: Potential) -> "Guide":
        """A narrow guide at the origin of an `untilted` potential."""
        origin = start.layout.origin()
        count = min(len(origin.priors), _PROBED_PRIORS)
        probes = _PROBE * np.eye(1 + count, len(origin.priors), -1, origin.priors.dtype)
        zeros = np.broadcast_to(origin.innovations, (len(probes), len(origin.innovations)))
        gradients = start.evaluator().each(
            start.coordinates, Position(probes, zeros), lambda _, found: found.gradient.priors
        )
        # A sharp mode, as of a period, would be lost in the usual first spread.
        curvatures = np.zeros(len(origin.priors))
        curvatures[:count] = np.diagonal(gradients[1:] - gradients[0]) / _PROBE
        precisions = np.fmax(np.nan_to_num(curvatures, posinf=0), _FIRST_SCALE**-2)
        guide = cls.of(start)
        scale = guide.coordinates.scale / np.sqrt(precisions)
        return guide._replace(coordinates=guide.coordinates._replace(scale=scale))

    def narrowed(self, factor: float) -> "Guide":
        """The guide with every scale divided by `factor`."""
        _, scale, _, tilts = self.coordinates
        tilts = {name: tilt._replace(scale=tilt.scale / factor) for name, tilt in tilts.items()}
        spreads = {name: spread / factor for name, spread in self.spreads.items()}
        coordinates = self.coordinates._replace(scale=scale / factor, tilts=tilts)
        return Guide(coordinates, self.units, spreads)


class _Change(NamedTuple):
    """One group's old coordinates in terms of its new: shift + stretch × own + shear · sources."""

    shift: np.ndarray
    stretch: np.ndarray
    shear: np.ndarray


def natural_step(
    layout: Layout, guide: Guide, found: Survey, rate: float, boost: np.ndarray
) -> tuple[Guide, np.ndarray]:
    """The guide after one step, and how far each prior's coordinate (k,) has moved.

    The priors' means move `boost` (k,) times as far as the `rate` alone would move them.
    """
    blocks = zip(*map(layout.split, (found.normals, found.residuals, boost)), strict=True)
    changes = [
        _change(group, layout.sources(found.normals, group.batch_shape), rate, *own)
        for group, own in zip(layout.groups, blocks, strict=True)
    ]
    shift, stretch = (_flat([change[field] for change in changes]) for field in (0, 1))
    rows = [
        change.shear + change.stretch[..., None] * _own_columns(group, change.shear)
        for group, change in zip(layout.groups, changes, strict=True)
    ]

    def carried_over(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`weights` (..., m, k) of the old sources, as a constant and weights of the new ones."""
        batch_shape = weights.shape[:-2]
        constant = (weights * layout.sources(shift, batch_shape)[..., None, :]).sum(-1)
        return constant, weights @ layout.among_sources(rows, batch_shape)

    loc, scale, old_mixing, old_tilts = guide.coordinates
    constants, mixing, tilts, spreads = [], [], {}, {}
    for change, weights in zip(changes, old_mixing or (), strict=True):
        constant, weights = carried_over(weights)
        constants.append(change.shift + constant)
        mixing.append((change.shear + weights) / change.stretch[..., None])
    for name, path in found.paths.items():
        sources = layout.sources(found.normals, path.mean.shape[1:-1])
        unit, spread = guide.units[name], guide.spreads[name]
        least = _least_weights(old_tilts[name], unit, path, name in layout.roles.sites(Role.PARENT))
        tilt = _refitted(old_tilts[name], least, unit, spread, path, sources, rate)
        renewed = spread * np.sqrt((1 + _double(path.deviation**2).mean(0)) / 2)
        spreads[name] = np.maximum(renewed, _LEAST_SPREAD * unit)
        constant, coupling = carried_over(tilt.coupling)
        tilts[name] = PseudoObservations(tilt.target + constant, tilt.scale, coupling)
    coordinates = Coordinates(loc + scale * _flat(constants), scale * stretch, (*mixing,), tilts)
    return Guide(coordinates, guide.units, spreads), shift


def _change(
    group: Group,
    sources: np.ndarray,
    rate: float,
    normals: np.ndarray,
    residuals: np.ndarray,
    boost: np.ndarray,
) -> _Change:
    residuals, own = _double(residuals), group.num_sources
    pull, slopes = rate * residuals.mean(0), rate * _slopes(residuals, sources)
    factor = np.clip(1 + rate * (residuals * normals).mean(0), _LEAST_FACTOR, _MOST_FACTOR)
    shift, stretch, shear = -pull / np.maximum(factor, 1), factor**-0.5, -slopes / factor[..., None]

    # The correlated values change as a block. Taken one by one, a slope from one extreme draw would
    # widen the guide along every axis at once, and the next step would overshoot by as much.
    outer = slopes.shape[-1] - own
    block = slopes[..., :own, outer:]
    factors, axes = np.linalg.eigh(np.eye(own) + (block + block.mT) / 2)

    def inverse(eigenvalues: np.ndarray) -> np.ndarray:
        return axes / eigenvalues[..., None, :] @ axes.mT

    covariance = inverse(np.clip(factors, _LEAST_FACTOR, _MOST_FACTOR))
    root = np.linalg.cholesky(covariance)
    shift[..., :own] = -(inverse(np.maximum(np.abs(factors), 1)) @ pull[..., :own, None])[..., 0]
    stretch[..., :own] = np.diagonal(root, 0, -2, -1)
    shear[..., :own, :outer] = -covariance @ slopes[..., :own, :outer]
    shear[..., :own, outer:] = np.tril(root, -1)
    return _Change(_limited(boost * shift, _REACH * boost.max()), stretch, _limited(shear, 1.0))


def _least_weights(
    tilt: PseudoObservations, unit: np.ndarray, path: PathSurvey, is_parent: bool
) -> np.ndarray:
    """The least precision of each pseudo-observation.

    A parent's likelihood can be convex, and the best tilt is then a weak one with a distant target.
    Its pull would grow without bound with the parent's magnitude, where the likelihood's does not.
    So the same pull is exerted from nearby.
    """
    least = _LEAST_WEIGHT / unit**2 / tilt.scale.shape[-1]
    if not is_parent:
        return least
    distance = np.hypot(tilt.target - path.mean.mean(0), np.linalg.norm(tilt.coupling, axis=-1))
    return np.maximum(least, distance / (_FARTHEST * np.maximum(unit, 1)) / tilt.scale**2)


def _refitted(
    tilt: PseudoObservations,
    least: np.ndarray,
    unit: np.ndarray,
    spread: np.ndarray,
    path: PathSurvey,
    sources: np.ndarray,
    rate: float,
) -> PseudoObservations:
    """Each pseudo-observation takes up its share of the residual."""
    centred = path.deviation - path.deviation.mean(0)
    slope = _double(path.residual * centred).sum(0) / (np.square(centred).sum(0) + 1e-6)
    old = (spread / tilt.scale) ** 2
    new = np.clip(old + rate * slope, _LEAST_FACTOR * old, old + _MOST_FACTOR - 1)
    new = np.maximum(new, least * spread**2)
    reach = np.maximum(_REACH, _PRIOR_REACH * unit / spread)
    excess = np.max(
        rate * np.abs(_double(path.shift).mean(0)) / reach, -1, keepdims=True, initial=1
    )
    left = (rate * path.residual - (new - old) * path.deviation) / excess
    moves = ((new - old) * (path.mean - tilt.target) - spread * left) / new
    coupling = (old / new)[..., None] * tilt.coupling + _slopes(moves, sources)
    return PseudoObservations(tilt.target + moves.mean(0), spread / np.sqrt(new), coupling)


def _slopes(values: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The regression (..., m, k) of `values` (n, ..., m) on standard `sources` (n, ..., k)."""
    return np.moveaxis(values, 0, -1) @ np.moveaxis(sources, 0, -2) / len(values)


def _own_columns(group: Group, weights: np.ndarray) -> np.ndarray:
    """Where each of a member's values lies among its sources, as a matrix of zeros and ones."""
    rows, columns = weights.shape[-2:]
    return np.eye(rows, columns, columns - group.num_sources)


def _limited(vectors: np.ndarray, length: float) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True) / length, 1)


def _flat(blocks: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, blocks)])


def _double(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, float)
