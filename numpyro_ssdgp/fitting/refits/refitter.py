"""Refits of one model that withhold some observations. All of them share one compilation."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
from numpyro.distributions import biject_to

from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.pooling import pooled
from numpyro_ssdgp.fitting.options import Setup
from numpyro_ssdgp.inference.diagnostics import ConvergenceWarning, sampling_problems
from numpyro_ssdgp.inference.method import Method, Run
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.models.replay import Trace, is_latent
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.roles import Role, role_of

_START_DRAWS, _SCORED_DRAWS = 20, 1000
# Refits are many, so a few divergences among their draws are no news.
_DIVERGING_SHARE = 0.01


class Refitter:
    """Predicts points of the statement `name` from fits that have not seen them.

    The defaults that the `setup` has chosen are scaled anew to what is left, except those of a
    field. Each refit goes on from the `tuning` of the whole fit, or else from that of the first
    refit. Only NUTS has one: its posterior is the same however it is tuned, so nothing leaks from
    the withheld points. If it `keeps_draws`, that many of the fit's own stand in for each refit.
    """

    def __init__(
        self,
        posterior: Posterior,
        name: str,
        method: Method,
        tuning: Any = None,
        setup: Setup | None = None,
        is_stationary: bool = False,
        keeps_draws: int = 0,
    ) -> None:
        self.posterior, self.name, self.method = posterior, name, method
        self.setup, self.is_stationary = setup or Setup({}), is_stationary
        self.keeps_draws = keeps_draws
        self._rescales = bool(self.setup.chosen) and posterior.series[name].terms.network is None
        self._tuning = None if is_stationary else tuning
        self._runs, self._problems = 0, list[str]()

    @functools.cached_property
    def _first(self) -> dict[str, np.ndarray] | None:
        # Priors that are scaled anew are centred on a mode already.
        return (
            {} if self._rescales and "process" in self.setup.chosen else warm_start(self.posterior)
        )

    def predict(self, withheld: np.ndarray, wanted: np.ndarray) -> Pointwise:
        """The `wanted` points, (draws, n), from a fit without the `withheld`. Both are (..., T)."""
        bound = self.posterior.bound.withholding(self.name, withheld, self.is_stationary)
        if self.keeps_draws:
            kept = Posterior(bound, self.posterior.draws, self.posterior.shape)
            return kept.marginals(self.name, wanted, self.keeps_draws)
        if self._rescales:
            bound = pooled(defaults.rescaled(bound, self.setup.chosen), self.setup.population)
        seed = self.method.seed + self._runs + 1
        found = dataclasses.replace(self.method, seed=seed, progress_bar=False).run(
            bound, self._first, self._tuning
        )
        self._tuning = self._tuning or found.tuning
        self._note(found)
        refit = Posterior(bound, found.draws, found.shape)
        return refit.marginals(self.name, wanted, _SCORED_DRAWS)

    def warn(self) -> None:
        """Tell the user of `Fit` once about all refits that did not converge."""
        if self._problems:
            warnings.warn(
                f"{len(self._problems)} of {self._runs} refits may be unreliable. "
                f"{self._problems[0]}",
                ConvergenceWarning,
                stacklevel=4,
            )

    def _note(self, found: Run) -> None:
        self._runs += 1
        if found.convergence is not None and not found.convergence.converged:
            self._problems.append(found.convergence.message)
        elif found.statistics:
            paths = self.posterior.roles.sites(Role.INTERNAL)
            priors = {name: x for name, x in found.draws.items() if name not in paths}
            diverges = found.statistics["diverging"].mean() > _DIVERGING_SHARE
            self._problems += sampling_problems(priors, found.statistics if diverges else {})[:1]


def warm_start(posterior: Posterior) -> dict[str, np.ndarray] | None:
    """The centre of the priors' draws, as `Method.run` takes it."""
    if not posterior.draws:
        return None
    found = posterior.collect(_unconstrained, index=posterior.some_draws(_START_DRAWS))
    return {name: np.median(values, axis=0) for name, values in found.items()}


def _unconstrained(trace: Trace, _: Any) -> dict[str, Array]:
    return {
        name: biject_to(site["fn"].support).inv(site["value"])
        for name, site in trace.items()
        if is_latent(site)
        and role_of(site) not in Role.INTERNAL
        and not site["fn"].support.is_discrete
    }
