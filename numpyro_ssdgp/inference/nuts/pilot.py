"""The short run of the guide that gives NUTS its start and its coordinates."""

import numpy as np

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp.inference.guide import INITIAL_SCALE
from numpyro_ssdgp.inference.layout import Position
from numpyro_ssdgp.inference.potential import Arrays, Coordinates, Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.optimization import run_svi
from numpyro_ssdgp.statements.roles import Role

_STEPS = 4000
# A guide has failed unless its last losses are finite, and within this many nats of its first.
_WINDOW, _WORSE = 16, 10.0
# A tilt is weak if it shrinks no direction to less than this share.
_WEAK = 0.5
_POWER_ITERATIONS = 20


@one_blas_thread()
def pilot(
    potential: Potential, first: Arrays | None = None, earlier: Coordinates | None = None
) -> Potential:
    """The `untilted` potential in the guide's coordinates, refined from any `earlier` ones."""
    if earlier is not None and potential.layout.paths:
        run = run_svi(potential.moved(**earlier._asdict()), _STEPS, 0, is_fitted=True)
        if run.converged:
            return without_weak_tilts(run.potential)
    start = stationary_start(potential, first)
    if not potential.layout.paths:
        return start
    run = run_svi(start, _STEPS, 0)
    if not np.median(run.last_losses) < np.median(run.losses[:_WINDOW]) + _WORSE:
        return start.moved(scale=INITIAL_SCALE * start.coordinates.scale)
    return without_weak_tilts(run.potential)


def without_weak_tilts(potential: Potential) -> Potential:
    """`potential` with no pull on any latent signal whose tilt is weak.

    Pseudo-observations stand for a likelihood near the guide's centre. One that is far from
    Gaussian, as for binary data, can take the chains to scales where they do more harm than good.
    """
    layout, tilts = potential.layout, dict(potential.coordinates.tilts)
    origin, evaluate = layout.origin(), potential.evaluator()

    def tilted(site: str, normals: np.ndarray) -> np.ndarray:
        moved = layout.pack(layout.unpack(origin) | {site: normals}).innovations
        found = evaluate(potential.coordinates, Position(origin.priors, moved))
        return np.asarray(found.sites.innovations[site])

    for site in sorted(layout.roles.sites(Role.SIGNAL | Role.OBSERVED_SIGNAL) & tilts.keys()):
        zeros = layout.unpack_paths(origin.innovations)[site]
        centre, removed = tilted(site, zeros), np.random.default_rng(0).normal(size=zeros.shape)
        for _ in range(_POWER_ITERATIONS):
            direction = (removed / (np.linalg.norm(removed) or 1.0)).astype(zeros.dtype)
            removed = direction - (tilted(site, direction) - centre)
        if np.linalg.norm(removed) < 1 - _WEAK:
            tilts[site] = tilts[site]._replace(scale=np.full_like(tilts[site].scale, np.inf))
    return potential.moved(tilts=tilts)
