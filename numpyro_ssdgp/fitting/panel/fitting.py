"""`fit` for a long table: each series gets a model of its own, and they share compiled programs."""

import collections
import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_ssdgp.fitting.auto.pooling import Population, learn_population, pooled
from numpyro_ssdgp.fitting.auto.regressors import read_covariates
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.options import Setup
from numpyro_ssdgp.fitting.panel import workers
from numpyro_ssdgp.fitting.panel.result import PanelFit
from numpyro_ssdgp.fitting.panel.rows import on_rows
from numpyro_ssdgp.fitting.single import build_model, fit_model
from numpyro_ssdgp.inference.method import Method
from numpyro_ssdgp.inference.svi.method import Variational
from numpyro_ssdgp.inputs.arrays import require_concrete, warn_if_misaligned
from numpyro_ssdgp.inputs.buckets import shared_sizes
from numpyro_ssdgp.inputs.long_table import Groups, take_rows, without_labels
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.processes.weights import aligned

# This many series each choose an order for the level, and all series get the most common one.
_VOTERS = 15
# Pooled priors are learnt from this many of the longest series, with this many draws of each.
_PILOT_SERIES, _PILOT_DRAWS = 128, 500


def fit_panel(
    t: Any,
    y: Any,
    series: Any,
    parts: dict[str, Any],
    l1: Any,
    pool: bool,
    method: str,
    inference: Method,
    options: dict[str, Any],
) -> PanelFit:
    """`parts` are the arguments of `FitInput.of`, and `options` those of the `method`."""
    require_concrete("fit", t, y)
    warn_if_misaligned(t, y)
    groups, parts = Groups.of(series, t=t, y=y), dict(parts)
    if parts["covariates"] is not None:
        regressors = without_labels(parts["covariates"], groups.labels.name)
        parts["covariates"] = read_covariates(regressors, t, y)
    parts |= aligned({key: parts[key] for key in ("process", "likelihood", "covariates")}, t, y)
    lengths = np.array([len(rows) for rows in groups.rows])
    sizes = shared_sizes(lengths)

    def read(position: int, nu: float | None = None) -> FitInput:
        rows = groups.rows[position]
        own = {key: on_rows(key, value, rows, groups.size) for key, value in parts.items()}
        found = FitInput.of(take_rows(t, rows), take_rows(y, rows), **own)
        if np.isnan(found.y).all() and found.process is None:
            raise ValueError("Every `y` is missing, so there is nothing to scale the priors to.")
        return found._replace(options=found.options._replace(nu=nu))

    # The longest come first, and those of one length in no particular order.
    shuffled = np.random.default_rng(0).permutation(len(lengths))
    by_length = shuffled[np.argsort(-lengths[shuffled], kind="stable")].tolist()
    nu = None if parts["process"] is not None else _common_order(read, by_length[:_VOTERS])

    def build(position: int) -> tuple[FitModel, tuple[str, ...]]:
        bound = build_model(given := read(position, nu), l1)
        return dataclasses.replace(bound, padded_size=sizes[position]), given.left_open

    population = _population(build, by_length[:_PILOT_SERIES], inference) if pool else {}

    if pool and not population:
        warnings.warn(
            "`pool` has no effect, since no hyperparameter was fitted for three series or more.",
            stacklevel=3,
        )

    def fit_one(position: int) -> Any:
        bound, chosen = build(position)
        seed = workers.seed_of(inference.seed, position)
        own = dataclasses.replace(inference, seed=seed, progress_bar=False)
        setup = Setup.of(own, options | {"seed": seed, "progress_bar": False}, chosen)
        setup = setup._replace(population=population)
        return fit_model(pooled(bound, population), method, own, setup)._checked()

    outcomes = workers.spread(fit_one, by_length, method.upper(), inference.progress_bar)
    remedy = "`status` has each one's message. "
    workers.report(outcomes, groups.labels, "fitted", remedy, depth=1)
    messages = [outcomes[position].message for position in range(len(lengths))]
    fits = workers.values_of(outcomes, len(lengths))
    return PanelFit(groups, fits, messages, method, inference.progress_bar)


def _common_order(read: Callable[[int], FitInput], voters: list[int]) -> float:
    """One order for the level of every series, which spares most of the compilations."""

    def order_of(position: int) -> float:
        level: Any = build_model(read(position)).model.process.elements[0]
        return level.nu

    votes = workers.run_each(order_of, voters)
    counts = collections.Counter(vote.value for vote in votes.values() if vote.error is None)
    return max(sorted(counts), key=counts.__getitem__, default=0.5)


def _population(
    build: Callable[[int], tuple[FitModel, Any]], pilots: list[int], inference: Method
) -> Population:
    def fit_alone(position: int) -> Any:
        bound, chosen = build(position)
        seed = workers.seed_of(inference.seed + 1, position)
        method = Variational(seed=seed, progress_bar=False, num_samples=_PILOT_DRAWS)
        found = method.run(bound, {} if "process" in chosen else None)
        scalars = {site: x for site, x in found.draws.items() if x.ndim == 2}
        return (bound.model, scalars) if found.convergence and found.convergence.converged else None

    outcomes = workers.spread(fit_alone, pilots, "Pooling", inference.progress_bar)
    return learn_population([outcome.value for outcome in outcomes.values() if outcome.value])
