"""Draws of a model's latent sites from a fitted guide."""

import dataclasses
import math

import jax
import numpy as np

from numpyro_ssdgp._numerics.compiled.effort import THRIFTY, jit_with
from numpyro_ssdgp.inference.diagnostics import Convergence
from numpyro_ssdgp.inference.layout import Position
from numpyro_ssdgp.inference.potential import Arrays, Evaluation, Potential
from numpyro_ssdgp.inference.svi.optimization import SVIRun

# A chunk of draws holds at most this many draws, or about this many numbers.
_CHUNK_DRAWS, _CHUNK_VALUES = 100, 2**18
# The density is checked at this share of the draws: in each chunk, those that lie farthest out.
_CHECKED_SHARE = 0.03
# A guide has failed if more than this share of its draws are impossible under the model.
_IMPOSSIBLE_SHARE = 0.01


def draw_sites(run: SVIRun, count: int, seed: int) -> tuple[dict[str, np.ndarray], Convergence]:
    """Draws (1, count, ...) of the latent sites from a run's guide, and the report on both.

    A draw needs no likelihood, unless it is resampled. But once the model has had no finite density
    at any draw, every later one is checked, and those that fail are replaced, up to `count` times.
    """
    fitted, report = jax.device_put(run.potential), run.report()
    origin = fitted.layout.origin()
    evaluator, size = fitted.evaluator(run.energy), sum(map(len, origin))
    chunk = int(np.clip(_CHUNK_VALUES // size, 1, _CHUNK_DRAWS))
    program = jit_with(THRIFTY, _values_at)
    checks_all = run.energy is not None or not np.isfinite(run.last_losses).all()
    random, draws = np.random.default_rng([seed, 1]), {}
    kept = impossible = 0
    while kept < count:
        at = Position(*(random.standard_normal((chunk, len(x)), x.dtype) for x in origin))
        if not checks_all:
            values = jax.device_get(program(fitted, at))
            due = math.ceil(_CHECKED_SHARE * (kept + chunk)) - math.ceil(_CHECKED_SHARE * kept)
            farthest = np.argsort(-np.square(at.priors).sum(1))[:due]
            outer = Position(*(x[farthest] for x in at))
            density = evaluator.each(fitted.coordinates, outer, _value) if len(farthest) else 0.0
            checks_all = not all(np.isfinite(x).all() for x in [density, *values.values()])
        usable = np.ones(chunk, bool)
        if checks_all:
            density, values = evaluator.each(fitted.coordinates, at, _value_and_sites)
            for x in density, *values.values():
                usable &= np.isfinite(x).reshape(chunk, -1).all(1)
            impossible += int(np.sum(~usable[: count - kept]))
        rows = np.flatnonzero(usable | (impossible > count))[: count - kept]
        for name, x in values.items():
            if name not in draws:
                draws[name] = np.empty((1, count, *x.shape[1:]), x.dtype)
            draws[name][0, kept : kept + len(rows)] = x[rows]
        kept += len(rows)
    if impossible > _IMPOSSIBLE_SHARE * count:
        message = (
            f"The model has no finite density at {impossible} of the guide's draws. Check the "
            "data for extreme or exactly repeated values, and check that the priors are in the "
            "data's units."
        )
        report = dataclasses.replace(report, converged=False, message=message)
    return draws, report


def _values_at(potential: Potential, positions: Position) -> Arrays:
    return jax.lax.map(lambda position: potential.sites(position).values, positions)


def _value(_: Position, found: Evaluation) -> jax.Array:
    return found.value


def _value_and_sites(_: Position, found: Evaluation) -> tuple[jax.Array, Arrays]:
    return found.value, found.sites.values
