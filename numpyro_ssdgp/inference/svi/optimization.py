"""The Gauss–Markov guide, fitted until the ELBO stops rising.

In the guide's coordinates the ELBO is the mean of the potential over standard normals, so its
gradient comes from the one program that also finds the start and serves the sampler.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from numpyro_ssdgp.inference.descent import objective_of
from numpyro_ssdgp.inference.diagnostics import Convergence
from numpyro_ssdgp.inference.guide import INITIAL_SCALE, LOC, SCALE, guide_coordinates
from numpyro_ssdgp.inference.layout import Layout, Position, Shapes, pack, unpack
from numpyro_ssdgp.inference.potential import Arrays, Coordinates, Energy, Evaluation, Potential
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inference.svi.resampling import Resampling

_STEPS_PER_ROUND = 200
# Each rate is kept until a round's mean loss is no better than the last one's.
_LEARNING_RATES = (0.05, 0.02, 0.007, 0.002)
# A short memory lets Adam forget the huge gradients of the first steps.
_ADAM = optax.scale_by_adam(b2=0.99)
# The priors' locations move in their own spreads, but in no more than this many of the guide's.
_REACH = 20.0
_PROBED_PRIORS, _PROBE = 40, 1e-3
# A guide has failed if more than this share of its draws are impossible under the model.
_IMPOSSIBLE_SHARE = 0.01


class SVIRun(NamedTuple):
    """The potential in the guide's coordinates, the negative ELBOs, and whether they settled."""

    potential: Potential
    losses: np.ndarray
    converged: bool
    energy: Energy | None  # as in `Potential.evaluator`

    def report(self) -> Convergence:
        """The run as a user sees it."""
        steps, elbo = len(self.losses), -np.median(self.losses[-_STEPS_PER_ROUND:])
        message = f"The ELBO levelled off at {elbo:.1f} after {steps} steps."
        if not self.converged:
            message = (
                f"SVI stopped after {steps} steps, before the ELBO ({elbo:.1f}) had levelled off. "
                "Raise `max_steps`, or check that the priors are in the data's units."
            )
        return Convergence(self.converged, steps, message, {"elbo": -self.losses})


class _State(NamedTuple):
    """Flat vectors of the guide's parameters, whose few large operations compile quickly."""

    parameters: Any
    moments: Any
    total: Any  # of the parameters over this round


def run_svi(
    start: Potential,
    max_steps: int,
    seed: int,
    progress: Progress | None = None,
    resampling: Resampling | None = None,
) -> SVIRun:
    """Fit the guide from an `untilted` start, in rounds of steps, for at most about `max_steps`."""
    start = jax.device_put(start)
    energy = resampling if resampling and resampling.statements else None
    layout, evaluate = start.layout, start.evaluator(energy)
    names, parameters = _first_parameters(start)
    fixed = layout, names, start.coordinates._replace(mixing=None, tilts={})
    state = _State(parameters, _ADAM.init(parameters), parameters)
    normals, rates = _normals(layout, seed), list(_LEARNING_RATES)
    coordinates = _coordinates(*fixed, parameters)
    rounds: list[np.ndarray] = []
    while rates and len(rounds) * _STEPS_PER_ROUND < max_steps:
        state, losses = state._replace(total=np.zeros_like(parameters)), []
        for _ in range(_STEPS_PER_ROUND):
            position = next(normals)
            found = evaluate(coordinates, position)
            state, coordinates, loss = _step(*fixed, state, found, position, rates[0])
            losses.append(float(loss))
        rounds.append(np.array(losses))
        if len(rounds) > 1 and not _improved(*rounds[-2:]):
            rates.pop(0)
        if progress is not None:
            progress.update(_STEPS_PER_ROUND, f"ELBO {-np.median(rounds[-1]):.1f}")
    converged = not rates and bool(np.isfinite(rounds[-1]).mean() > 0.5)
    average = _coordinates(*fixed, np.asarray(state.total) / _STEPS_PER_ROUND)
    return SVIRun(
        Potential(start.model, layout, average), np.concatenate(rounds), converged, energy
    )


def draw_sites(run: SVIRun, count: int, seed: int) -> tuple[dict[str, np.ndarray], Convergence]:
    """Draws (1, count, ...) of the latent sites from a run's guide, and the report on both.

    A draw at which the model has no finite density is replaced, up to `count` times in all.
    """
    fitted, report = run.potential, run.report()
    evaluate, origin = fitted.evaluator(run.energy), fitted.layout.origin()
    random, draws = np.random.default_rng([seed, 1]), {}
    kept = impossible = 0
    while kept < count:
        position = Position(*(random.standard_normal(x.shape, x.dtype) for x in origin))
        found = evaluate(fitted.coordinates, position)
        values = jax.device_get(found.sites.values)
        finite = all(np.isfinite(x).all() for x in [np.asarray(found.value), *values.values()])
        impossible += not finite
        if finite or impossible > count:
            for name, value in values.items():
                if not kept:
                    draws[name] = np.empty((1, count, *value.shape), value.dtype)
                draws[name][0, kept] = value
            kept += 1
    if impossible > _IMPOSSIBLE_SHARE * count:
        message = (
            f"The model has no finite density at {impossible} of the guide's draws. Check the "
            "data for extreme or exactly repeated values, and check that the priors are in the "
            "data's units."
        )
        report = dataclasses.replace(report, converged=False, message=message)
    return draws, report


def _normals(layout: Layout, seed: int) -> Iterator[Position]:
    """Standard normals in pairs that differ only in the sign of the priors.

    A path's own noise then cancels from the gradient for its coupling to the priors. Otherwise
    each of its T weights keeps an error, and together they make the priors √T times too stiff.
    """
    random, origin = np.random.default_rng([seed, 0]), layout.origin()
    while True:
        priors, innovations = (random.standard_normal(x.shape, x.dtype) for x in origin)
        yield Position(priors, innovations)
        yield Position(-priors, innovations)


def _first_parameters(start: Potential) -> tuple[Shapes, np.ndarray]:
    """The names and shapes of the guide's parameters, and their values as one vector."""
    first: Arrays = {}
    centres = jax.device_get(start.sites(start.layout.origin()).centres)
    jax.eval_shape(
        lambda: guide_coordinates(start.layout, start.coordinates, first.setdefault, centres)
    )
    # A sharp mode, as of a period, would be lost in the usual first spread.
    objective, probes = objective_of(start), _PROBE * np.eye(_PROBED_PRIORS, len(first[SCALE]))
    _, gradient = objective(0 * probes[0])
    for k, probe in enumerate(probes[: len(gradient)]):
        curvature = (objective(probe)[1] - gradient)[k] / _PROBE
        first[SCALE][k] = -math.log(max(curvature * INITIAL_SCALE**2, 1.0)) / 2
    names = tuple((name, value.shape) for name, value in first.items())
    return names, pack(first, names)


@jax.jit(static_argnums=(0, 1))
def _coordinates(layout: Layout, names: Shapes, start: Coordinates, parameters: Any) -> Coordinates:
    by_name = unpack(parameters, names)
    unused = {name: (None, None) for name, _ in layout.paths}
    return guide_coordinates(layout, start, lambda name, _: by_name[name], unused)


@jax.jit(static_argnums=(0, 1))
def _step(
    layout: Layout,
    names: Shapes,
    start: Coordinates,
    state: _State,
    found: Evaluation,
    position: Position,
    rate: float,
) -> tuple[_State, Coordinates, Any]:
    """One step of Adam, unless the gradient is not finite; and the loss before it."""
    now, pull_back = jax.vjp(lambda x: _coordinates(layout, names, start, x), state.parameters)
    squares = sum(jnp.sum(x**2 + math.log(2 * math.pi)) for x in position)
    loss = found.value - squares / 2 - jnp.log(now.scale).sum()
    (gradient,) = pull_back(
        found.sensitivity._replace(scale=found.sensitivity.scale - 1 / now.scale)
    )
    direction, moments = _ADAM.update(gradient, state.moments)
    moves = unpack(rate * direction, names)
    moves[LOC] *= jnp.minimum(1.0, _REACH * now.scale / start.scale)
    moved = state.parameters - pack(moves, names), moments
    usable = jnp.isfinite(loss + jnp.sum(gradient**2))
    parameters, moments = optax.tree.where(usable, moved, state[:2])
    state = _State(parameters, moments, state.total + parameters)
    return state, _coordinates(layout, names, start, parameters), jnp.where(usable, loss, jnp.inf)


def _improved(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the median loss fell by more than its Monte Carlo error."""
    earlier, later = (
        np.where(np.isfinite(x), x, np.finfo(float).max / 4) for x in (earlier, later)
    )
    error = np.median(np.abs(np.diff(later))) * 2 / np.sqrt(len(later))
    return bool(np.median(later) < np.median(earlier) - error)
