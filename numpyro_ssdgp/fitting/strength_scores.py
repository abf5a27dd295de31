"""Predictive scores by which to choose the strength of an L1 penalty."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.fitting.single import build_model
from numpyro_ssdgp.inference.diagnostics import warn_unless_converged
from numpyro_ssdgp.inference.map.admm import solve
from numpyro_ssdgp.inference.map.estimation import TOLERANCE, Mode, draws_at
from numpyro_ssdgp.inference.map.path_density import ForModes
from numpyro_ssdgp.inference.map.start import first_problem
from numpyro_ssdgp.inference.method import MAX_STEPS
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inputs.arrays import read_count, require_concrete
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.results.posterior import Posterior

_HELD_OUT_EVERY = 5


def score_l1(
    t: Any,
    y: Any,
    process: Process | None = None,
    *,
    candidates: Iterable[Any],
    num_folds: int = 1,
    likelihood: Likelihood | str | None = None,
    noise_scale: Parameter | None = None,
    yerr: Any = None,
    knots: int | None = None,
    objective: str = "marginal",
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    progress_bar: bool = True,
) -> np.ndarray:
    """Score L1 penalties on held-out points, to choose `l1` for `fit(..., method="map")`.

    Every fifth observation in time order is held out. Each fit starts from the one before, so order
    the candidates from weak to strong. Default priors are scaled once, to all of `y`. The arguments
    that are not listed here are the same as in `fit`.

    Args:
        candidates: The values of `l1` to compare. They may differ only in their strengths.
        num_folds: The number of folds to score, from 1 to 5. Each holds out a different fifth of
            the points. Use all five for a short series.

    Returns:
        Each candidate's mean log predictive density, in nats per point. Higher is better.
    """
    require_concrete("score_l1", t, y)
    method = Mode(objective=objective, max_steps=max_steps, tolerance=tolerance, seed=seed)
    if read_count(num_folds, "num_folds") > _HELD_OUT_EVERY:
        raise ValueError(f"`num_folds` must be at most {_HELD_OUT_EVERY}, got {num_folds}.")
    given = FitInput.of(t, y, process, noise_scale, knots, yerr, likelihood=likelihood)
    whole = build_model(given).model
    candidates = list(candidates) if isinstance(candidates, Iterator) else candidates
    choices = [whole.penalized(l1).penalties for l1 in np.atleast_1d(np.array(candidates, object))]
    if not choices or not choices[0] or not all(_alike(c, choices[0]) for c in choices):
        raise ValueError("`candidates` must list penalties that differ only in their strengths.")
    order = whole.grid.sort(np.arange(whole.grid.size))
    observed = order[~np.isnan(whole.y[order])]
    if len(observed) < _HELD_OUT_EVERY:
        raise ValueError(f"`y` needs at least {_HELD_OUT_EVERY} observations to hold any out.")
    scores: list[list[float]] = [[] for _ in choices]
    for fold in range(num_folds):
        held = observed[(2 + 2 * fold) % _HELD_OUT_EVERY :: _HELD_OUT_EVERY]
        model = dataclasses.replace(whole, y=whole.y.copy(), penalties=choices[0])
        model.y[held] = np.nan
        problem, solution = first_problem(model, objective == "joint", seed)[0], None
        for penalties, terms in zip(choices, scores, strict=True):
            model = dataclasses.replace(model, penalties=penalties)
            problem = dataclasses.replace(problem, model=ForModes(model))
            with Progress("MAP", progress_bar) as progress:
                solution = solve(problem, max_steps, method.tolerance, progress, solution)
            warn_unless_converged(solution.convergence)
            posterior = Posterior(FitModel(model, given.times), *draws_at(model, solution.values))
            prediction = Fit(posterior, "map", {}).predict()
            terms.extend(prediction.log_density(whole.y)[held])
    return np.mean(scores, axis=1)


def _alike(one: Any, other: Any) -> bool:
    shapes = (jax.tree.map(np.shape, penalties) for penalties in (one, other))
    return bool(eqx.tree_equal(*shapes))
