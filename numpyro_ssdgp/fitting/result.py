"""The result of inference, whoever ran it: how it is made, saved and refitted."""

import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, SVI
from numpyro.infer.svi import SVIRunResult

from numpyro_ssdgp.fitting.options import Setup
from numpyro_ssdgp.fitting.refits.cross_validation import CrossValidation, cross_validate
from numpyro_ssdgp.fitting.refits.leave_one_out import leave_one_out
from numpyro_ssdgp.fitting.refits.overconfidence import has_many_jumps, overconfidence
from numpyro_ssdgp.fitting.refits.refitter import Refitter, warm_start
from numpyro_ssdgp.fitting.refits.reweighting import reweighted, take
from numpyro_ssdgp.inference.diagnostics import (
    Convergence,
    ConvergenceWarning,
    sampling_problems,
    warn_about_sampling,
)
from numpyro_ssdgp.inference.map.estimation import MAPEstimate, draws_at
from numpyro_ssdgp.inputs.arrays import read_count, read_seed
from numpyro_ssdgp.models.new_points import NewPoints
from numpyro_ssdgp.models.own_model import OwnModel, inspect_given, snapshot
from numpyro_ssdgp.results.fit_results import FitResults
from numpyro_ssdgp.results.own_runs.mcmc import read_mcmc
from numpyro_ssdgp.results.own_runs.svi import read_svi
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.storage import container, record

_SAVED_CONVERGENCE = ("converged", "steps", "message", "history")


class Fit(FitResults):
    """A fitted model, from `fit`, `Fit.load` or one of the `from_` methods. It can be pickled.

    Attributes:
        method: How it was fitted, such as "nuts".
        statistics: The sampler's statistics under NumPyro's names, each (chains, draws). With the
            `num_steps` of NUTS comes `reached_max_treedepth`.
        convergence: For a MAP, and for SVI run by `fit`, how the optimisation ended: its fields are
            `converged`, `steps`, `message` and `history`. Otherwise None.
        sparse: For a MAP, Φ u with its exact zeros for each penalised site, in time order.
    """

    method: str
    statistics: dict[str, np.ndarray]
    convergence: Convergence | None
    sparse: dict[str, np.ndarray]

    def __init__(
        self,
        posterior: Posterior,
        method: str,
        statistics: dict[str, np.ndarray],
        convergence: Convergence | None = None,
        sparse: dict[str, np.ndarray] | None = None,
        *,
        setup: Setup | None = None,
    ) -> None:
        self._posterior, self.method, self.statistics = posterior, method, statistics
        self.convergence, self.sparse = convergence, sparse or {}
        self._setup, self._warnings = setup or Setup({}), list[str]()

    @classmethod
    def from_mcmc(cls, mcmc: MCMC, /, *args: Any, **kwargs: Any) -> "Fit":
        """The fit from a finished run of a model that uses `SSDGP`, `observe` or `latent`.

        Discrete sites that the run enumerated are drawn given each draw of the others. The fit
        keeps copies of the arguments.

        Args:
            mcmc: The run, with any kernel that was given a model.
            *args: The model's arguments, as they were given to `mcmc.run` after the key.
            **kwargs: Likewise.

        Warns:
            ConvergenceWarning: On divergences, or if the chains disagree.
            UserWarning: If the arguments give the last draw another density than the run did.
                Only NUTS, HMC, SA and BarkerMH record it.
        """
        posterior, statistics = read_mcmc(mcmc, args, kwargs)
        warn_about_sampling(posterior.draws, statistics)
        return cls(posterior, type(mcmc.sampler).__name__.lower(), statistics)

    @classmethod
    def from_svi(
        cls,
        svi: SVI,
        result: SVIRunResult | dict[str, Any],
        /,
        *args: Any,
        num_samples: int = 1000,
        seed: int = 0,
        **kwargs: Any,
    ) -> "Fit":
        """The fit from SVI, with any guide, on a model that uses `SSDGP`, `observe` or `latent`.

        Args:
            svi: The `SVI` object.
            result: What `svi.run` returned, or the parameters from `svi.get_params`. With mutable
                state, those are `svi.get_params(state) | state.mutable_state`.
            *args: The model's arguments, as `svi.run` got them after the number of steps.
            num_samples: The number of draws from the guide.
            seed: Seeds them.
            **kwargs: The model's keyword arguments. Give one that has a name above to `SVI` itself.
        """
        count, seed = read_count(num_samples, "num_samples"), read_seed(seed)
        return cls(read_svi(svi, result, args, kwargs, count, jax.random.key(seed)), "svi", {})

    @classmethod
    def from_map(
        cls, estimate: MAPEstimate, model: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> "Fit":
        """The fit at a mode. The signal of `observe` keeps its uncertainty given the parents.

        Args:
            estimate: What `find_map` returned.
            model: The model, which uses `SSDGP`, `observe` or `latent`.
            *args: Its arguments, as they were given to `find_map`.
            **kwargs: Likewise.
        """
        if not isinstance(estimate, MAPEstimate):
            raise TypeError(f"`estimate` must come from `find_map`, not {type(estimate).__name__}.")
        bound, estimate = OwnModel.of(*snapshot((model, args, kwargs))), snapshot(estimate)
        inspect_given(bound.model, len)
        posterior = Posterior(bound, *draws_at(bound.model, estimate.values))
        return cls(posterior, "map", {}, estimate.convergence, estimate.sparse)._checked(False)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        model: Callable[..., Any] | None = None,
        /,
        *args: Any,
        **kwargs: Any,
    ) -> "Fit":
        """The fit that `save` wrote, in this or any earlier release.

        A result of `fit` needs only `path`. Code is not stored, so it has to be given again, and
        the error says which.

        Args:
            path: The file.
            model: The model, if it was your own.
            *args: Its arguments, as the run got them.
            **kwargs: Likewise. Without `model`: the `process`, `noise_scale`, `noise_df` or `l1`
                that `fit` got, if it holds a function, a class of your own or an uncommon prior.

        Raises:
            ValueError: If the file is foreign, damaged or from a newer format, or if the model or
                the data are not those that were fitted.
        """
        saved = container.read(path)
        posterior = record.rebuild_posterior(saved, *snapshot((model, args, kwargs)))
        convergence = None
        if report := saved["convergence"]:
            convergence = Convergence(*(report[field] for field in _SAVED_CONVERGENCE))
        # A model that is handed in has no defaults to scale anew.
        setup = Setup(saved.get("options", {}), tuple(saved.get("chosen", ())) * (model is None))
        results = saved["statistics"], convergence, saved["sparse"]
        loaded = cls(posterior, saved["method"], *results, setup=setup)
        loaded._warnings = saved.get("warnings", [])
        return loaded

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one netCDF file that holds no code, for `Fit.load`.

        Args:
            path: The file, such as "fit.nc". Missing folders are made. An existing file is replaced
                only by a complete one.
        """
        report = self.convergence and {f: getattr(self.convergence, f) for f in _SAVED_CONVERGENCE}
        contents = {
            "method": self.method,
            "statistics": self.statistics,
            "convergence": report,
            "sparse": self.sparse,
            "options": self._setup.options,
            "chosen": self._setup.chosen,
            "warnings": self._warnings,
        }
        container.write(path, contents | record.describe_posterior(self._posterior))

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        sites = list(self._posterior.series)
        return f"Fit(method={self.method!r}, sites={sites}, chains={chains}, draws={draws})"

    def cross_validate(
        self,
        folds: int = 5,
        *,
        horizon: Any = None,
        stationary: bool = False,
        probability: float = 0.9,
        site: str | None = None,
        **options: Any,
    ) -> CrossValidation:
        """Scores on points that are held out of real refits.

        Default priors are scaled anew to each fold, but keep the parts chosen on all the data.

        Args:
            folds: The number of refits. Each fills in every `folds`-th point.
            horizon: If given, as in `predict`, each instead forecasts this far from the points
                before. The forecasts follow each other, and the last ends with the data. A point
                that follows a gap longer than the `horizon` is not scored.
            stationary: Score the same model with each parent an unknown constant.
            probability: The mass of the intervals whose coverage is counted.
            site: The name of the `observe` statement, if the model has several.
            **options: Those of `fit`, such as `method` or `seed`. By default, this fit's own, with
                at most 2 chains of 500 draws.
        """
        name = self._posterior.observed(site, "`cross_validate`")
        _, refit = self._setup.for_refit(self.method, options, brief=True)
        refitter = Refitter(self._posterior, name, refit, self._setup.chosen, bool(stationary))
        return cross_validate(refitter, folds, horizon, probability)

    def leave_one_out(
        self, *, max_refits: int = 10, site: str | None = None, **options: Any
    ) -> Any:
        """ArviZ's `ELPDData` for leaving out each observed point, sound also beside jumps.

        It is `az.loo`, but points beside a jump or with a high Pareto k are refitted, under the
        same priors. Their k is then given as 0.

        Args:
            max_refits: Past this many such points, distant ones are left out together.
            site: The name of the `observe` statement, if the model has several.
            **options: For the refits, as in `cross_validate`.
        """
        name = self._posterior.observed(site, "`leave_one_out`")
        if self.method == "map" and self._posterior.draws:
            raise ValueError("A MAP has no draws to leave a point out of. Use `cross_validate`.")
        _, refit = self._setup.for_refit(self.method, options, brief=True)
        refitter = Refitter(self._posterior, name, refit)
        return leave_one_out(refitter, read_count(max_refits, "max_refits", 2))

    def update(
        self,
        t: Any,
        y: Any,
        *,
        covariates: Any = None,
        yerr: Any = None,
        noise_scale: Any = None,
        site: str | None = None,
        **options: Any,
    ) -> "Fit":
        """A new fit that also has these points, after its own and under the same priors.

        A few later points only reweigh the draws. Once that leaves too few distinct ones, as after
        a jump, the model is refitted from a warm start. This fit stays as it is.

        Args:
            t: The n new times, of the same kind as the data's.
            y: Their observations, (..., n).
            covariates: As for `predict`. For your own model, the new rows of each further argument
                that runs over time, by the argument's name. Rows that hold the observations must
                agree with `y`.
            yerr: Their error bars, if the fit has one for each point.
            noise_scale: Likewise.
            site: The name of the `observe` statement, if the model has several.
            **options: Those of `fit`. Any but `seed` and `progress_bar` forces a refit.
        """
        old, name = self._posterior, self._posterior.observed(site, "`update`")
        method, refit = self._setup.for_refit(self.method, options, brief=False)
        points = NewPoints.of(
            old.series[name], t, y, covariates, yerr=yerr, noise_scale=noise_scale
        )
        new = Posterior(old.bound.extended(name, points), {}, old.shape)
        may_reweigh = self.method != "map" and options.keys() <= {"seed", "progress_bar"}
        if may_reweigh and (picks := reweighted(old, new, name, refit.seed)) is not None:
            statistics = {key: take(values, picks) for key, values in self.statistics.items()}
            return Fit(new, self.method, statistics, self.convergence, setup=self._setup)
        found = refit.run(new.bound, warm_start(old))
        new.set_draws(found.draws, found.shape)
        setup = self._setup.changed(self.method, options)
        return Fit(new, method, *found[2:], setup=setup)._checked()

    def _checked(self, is_new: bool = True) -> "Fit":
        """This fit, after warning the caller's caller of what is wrong with it."""
        problems = sampling_problems(self.draws, self.statistics) if self.statistics else []
        if is_new and self.convergence is not None and not self.convergence.converged:
            problems.append(self.convergence.message)
        elif self.method == "map":
            _, refit = self._setup.for_refit(self.method, {}, brief=True)
            for name in filter(
                functools.partial(has_many_jumps, self._posterior), self._posterior.series
            ):
                self._warnings += overconfidence(Refitter(self._posterior, name, refit))
        for problem in problems + self._warnings:
            warnings.warn(problem, ConvergenceWarning, stacklevel=3)
        return self
