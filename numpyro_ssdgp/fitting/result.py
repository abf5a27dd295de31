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
from numpyro_ssdgp.results.checks.coarseness import coarse_fields
from numpyro_ssdgp.results.fit_results import FitResults
from numpyro_ssdgp.results.own_runs.mcmc import read_mcmc
from numpyro_ssdgp.results.own_runs.svi import read_svi
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.storage import container, record
from numpyro_ssdgp.statements.roles import Role

_KEPT_DRAWS = 50
_FITTED_TO_POINTS = Role.OBSERVED_SIGNAL | Role.POINTS | Role.PENALIZED_SIGNAL
_SAVED_CONVERGENCE = ("converged", "steps", "message", "history")


class Fit(FitResults):
    """A fitted model, from `fit`, `Fit.load` or one of the `from_` methods. It can be pickled.

    Attributes:
        method: The method of inference, such as "nuts".
        statistics: The sampler's statistics under NumPyro's names, each of shape (chains, draws).
            If they include NUTS's `num_steps`, they also include `reached_max_treedepth`.
        convergence: A `Convergence` that says how the optimisation ended, for a MAP estimate and
            for SVI run by `fit`. Otherwise it is None.
        sparse: For a MAP estimate with `L1` penalties, each site's penalised quantity (such as the
            path's differences) with its exact zeros, in time order.
    """

    method: str
    statistics: dict[str, np.ndarray]
    convergence: Convergence | None
    sparse: dict[str, np.ndarray]
    # What a file calls a subclass that it holds.
    _SAVED_AS = ""

    def __init__(
        self,
        posterior: Posterior,
        method: str,
        statistics: dict[str, np.ndarray],
        convergence: Convergence | None = None,
        sparse: dict[str, np.ndarray] | None = None,
        tuning: Any = None,
        *,
        setup: Setup | None = None,
    ) -> None:
        self._posterior, self.method, self.statistics = posterior, method, statistics
        self.convergence, self.sparse = convergence, sparse or {}
        self._setup, self._warnings = setup or Setup({}), list[str]()
        self._tuning = tuning

    @classmethod
    def from_mcmc(cls, mcmc: MCMC, /, *args: Any, **kwargs: Any) -> "Fit":
        """Make a `Fit` from an MCMC run of a model that uses `SSDGP`, `observe` or `latent`.

        If the run enumerated discrete sites, they are drawn here, given each draw of the other
        sites. The fit keeps copies of the arguments.

        Args:
            mcmc: The finished run. Its kernel may be any that was built from a model.
            *args: The model's arguments, as you passed them to `mcmc.run` after the key.
            **kwargs: The model's keyword arguments.

        Warns:
            ConvergenceWarning: If there are divergences, or if the chains disagree.
            UserWarning: If the arguments seem to differ from those of the run, because they change
                the log density of the last draw. This check needs NUTS, HMC, SA or BarkerMH.
        """
        posterior, statistics = read_mcmc(mcmc, args, kwargs)
        warn_about_sampling(posterior.draws, statistics)
        return cls(posterior, type(mcmc.sampler).__name__.lower(), statistics)._unless_coarse()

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
        """Make a `Fit` from an SVI run of a model that uses `SSDGP`, `observe` or `latent`.

        Args:
            svi: The `SVI` object, with any guide.
            result: What `svi.run` returned, or the parameters from `svi.get_params`. If the model
                has mutable state, the parameters are `svi.get_params(state) | state.mutable_state`.
            *args: The model's arguments, as you passed them to `svi.run` after the number of steps.
            num_samples: The number of draws from the guide.
            seed: The random seed for those draws.
            **kwargs: The model's keyword arguments. If one has the same name as an argument above,
                pass it to the constructor of `SVI` instead.
        """
        count, seed = read_count(num_samples, "num_samples"), read_seed(seed)
        posterior = read_svi(svi, result, args, kwargs, count, jax.random.key(seed))
        return cls(posterior, "svi", {})._unless_coarse()

    @classmethod
    def from_map(
        cls, estimate: MAPEstimate, model: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> "Fit":
        """Make a `Fit` from a posterior mode.

        The hyperparameters and parents are fixed at the mode. The signal of `observe` keeps its
        posterior uncertainty given those values.

        Args:
            estimate: What `find_map` returned.
            model: The model, which uses `SSDGP`, `observe` or `latent`.
            *args: The model's arguments, as you passed them to `find_map`.
            **kwargs: The model's keyword arguments.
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
        """Load a fit that `save` wrote, in this or any earlier release.

        A result of `fit` usually needs only `path`. The file stores no code, so you must pass again
        any model, function or class of your own. If one is missing, the error names it.

        Args:
            path: The file.
            model: The model, if you wrote it yourself.
            *args: The model's arguments, as you passed them to the run.
            **kwargs: The model's keyword arguments. For a result of `fit`, pass instead the
                original `process`, `likelihood`, `noise_scale`, `noise_df` or `l1`, if it holds a
                function, a class of your own or an uncommon prior.

        Raises:
            ValueError: If the file was not written by `save`, is damaged or has a newer format, or
                if the model or the data differ from those that were fitted.
        """
        saved = container.read(path)
        kinds = {kind._SAVED_AS: kind for kind in Fit.__subclasses__() if kind._SAVED_AS}
        return kinds.get(saved.get("kind", ""), cls)._from_contents(saved, model, args, kwargs)

    @classmethod
    def _from_contents(cls, saved: dict[str, Any], model: Any, args: Any, kwargs: Any) -> "Fit":
        posterior = record.rebuild_posterior(saved, *snapshot((model, args, kwargs)))
        convergence = None
        if report := saved["convergence"]:
            convergence = Convergence(*(report[field] for field in _SAVED_CONVERGENCE))
        # A model that is handed in has no defaults to scale anew.
        setup = Setup(saved.get("options", {}), tuple(saved.get("chosen", ())) * (model is None))
        setup = setup._replace(population=saved.get("population", {}))
        results = saved["statistics"], convergence, saved["sparse"]
        loaded = cls(posterior, saved["method"], *results, setup=setup)
        loaded._warnings = saved.get("warnings", [])
        return loaded

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one netCDF file that holds no code, for `Fit.load`.

        Args:
            path: The file, such as "fit.nc". Missing folders are created. An existing file is
                replaced only once the new one has been written in full.
        """
        container.write(path, self._contents())

    def _contents(self, with_checks: bool = True) -> dict[str, Any]:
        report = self.convergence and {f: getattr(self.convergence, f) for f in _SAVED_CONVERGENCE}
        contents = {
            "method": self.method,
            "statistics": self.statistics,
            "convergence": report,
            "sparse": self.sparse,
            "options": self._setup.options,
            "chosen": self._setup.chosen,
            "population": self._setup.population,
            "warnings": self._warnings,
        }
        return contents | record.describe_posterior(self._posterior, with_checks)

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        sites = list(self._posterior.series)
        return f"Fit(method={self.method!r}, sites={sites}, chains={chains}, draws={draws})"

    def cross_validate(
        self,
        folds: int = 5,
        *,
        horizon: Any = None,
        by: Any = None,
        refit: bool = True,
        stationary: bool = False,
        probability: float = 0.9,
        site: str | None = None,
        **options: Any,
    ) -> CrossValidation:
        """Refit the model with some points held out, and score its predictions of them.

        If `fit` chose the model, each refit keeps the terms that were chosen from all the data, but
        scales the default priors to its own training data. A space-time model keeps its priors.

        Args:
            folds: The number of refits. Without a `horizon`, each holds out every `folds`-th point.
            horizon: If given, each refit instead forecasts this far ahead from the earlier points.
                It takes the same forms as in `predict`. The forecasts cover consecutive periods,
                and the last ends where the data end. A point that follows a gap longer than the
                `horizon` is not scored.
            by: What to hold out together. With "location", each fold holds out every `folds`-th
                station of a `Field`, so as many folds as stations leave each out in turn. Or give a
                label for each point, of shape (T,), and each fold holds out whole labels.
            refit: If false, the hyperparameters and the parents keep the draws that were fitted to
                all the data, and only the signal is estimated anew. This is much faster, but
                slightly optimistic. It is not available under a `likelihood`. The option
                `num_samples` then says how many draws to use (50).
            stationary: Whether to score a stationary baseline instead: the same model with each
                parent replaced by an unknown constant.
            probability: The probability of the predictive intervals whose coverage is reported.
            site: The name of the `observe` statement, if the model has several.
            **options: Options of `fit` for the refits, such as `method` or `seed`. The defaults are
                this fit's own options, with at most 2 chains of 500 draws.
        """
        name = self._posterior.observed(site, "`cross_validate`")
        kept = 0 if refit else read_count(options.pop("num_samples", _KEPT_DRAWS), "num_samples")
        if kept and (stationary or self._posterior.roles.sites(_FITTED_TO_POINTS)):
            raise ValueError(
                "`refit=False` keeps the draws, so it cannot serve for `stationary`. Nor can it "
                "under a `likelihood`, `noise_df` or a penalised signal, whose draws follow each "
                "point. Drop it."
            )
        _, method = self._setup.for_refit(self.method, options, brief=True)
        rest = self._tuning, self._setup, bool(stationary), kept
        refitter = Refitter(self._posterior, name, method, *rest)
        return cross_validate(refitter, folds, horizon, by, probability)

    def leave_one_out(
        self, *, max_refits: int = 10, site: str | None = None, **options: Any
    ) -> Any:
        """Leave-one-out cross-validation that stays reliable near jumps, as ArviZ's `ELPDData`.

        Most points are scored by importance sampling, as in `az.loo`. For a point that is next to a
        jump or has a high Pareto k, the model is refitted without it, under the same priors. The
        Pareto k of such a point is reported as 0.

        Args:
            max_refits: The largest number of refits. If more points need one, points that lie far
                apart are left out of the same refit.
            site: The name of the `observe` statement, if the model has several.
            **options: Options for the refits, as in `cross_validate`.
        """
        name = self._posterior.observed(site, "`leave_one_out`")
        if self.method == "map" and self._posterior.draws:
            raise ValueError(
                "`leave_one_out` needs posterior draws, but a MAP has no draws. Use "
                "`cross_validate`."
            )
        _, refit = self._setup.for_refit(self.method, options, brief=True)
        refitter = Refitter(self._posterior, name, refit, self._tuning)
        return leave_one_out(refitter, read_count(max_refits, "max_refits", 2))

    def update(
        self,
        t: Any,
        y: Any,
        *,
        covariates: Any = None,
        locations: Any = None,
        yerr: Any = None,
        noise_scale: Any = None,
        site: str | None = None,
        **options: Any,
    ) -> "Fit":
        """Return a new fit that includes more observations, under the same priors.

        The new points are appended to the data, and this fit is left unchanged. If there are only a
        few, at later times, the existing posterior draws are reweighted. If that would leave too
        few distinct draws, as it may after a jump, the model is refitted, starting from this fit.

        Args:
            t: The n new times, of the same kind as the data's.
            y: The new observations, of shape (..., n).
            covariates: For a result of `fit`, the covariates at the new times, as in `predict`. For
                your own model, a dictionary by argument name, with the new rows of every other
                argument that has a value for each time. If those rows include the observations,
                they must agree with `y`.
            locations: For a result of `fit` that has a `Field`, the new points' coordinates, of
                shape (n, D). They may be new places.
            yerr: The new points' error bars, if the fit has one for each point.
            noise_scale: The new points' noise scales, if the fit has one for each point.
            site: The name of the `observe` statement, if the model has several.
            **options: Options of `fit`. Any except `seed` and `progress_bar` forces a refit.
        """
        old, name = self._posterior, self._posterior.observed(site, "`update`")
        method, refit = self._setup.for_refit(self.method, options, brief=False)
        per_point = {"yerr": yerr, "noise_scale": noise_scale, "locations": locations}
        points = NewPoints.of(old.series[name], t, y, covariates, **per_point)
        new = Posterior(old.bound.extended(name, points), {}, old.shape)
        may_reweigh = self.method != "map" and options.keys() <= {"seed", "progress_bar"}
        if may_reweigh and (picks := reweighted(old, new, name, refit.seed)) is not None:
            statistics = {key: take(values, picks) for key, values in self.statistics.items()}
            return Fit(
                new,
                self.method,
                statistics,
                self.convergence,
                None,
                self._tuning,
                setup=self._setup,
            )
        found = refit.run(new.bound, warm_start(old), self._tuning)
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
        return self._unless_coarse(4)

    def _unless_coarse(self, stacklevel: int = 3) -> "Fit":
        """This fit, after a warning for each field that has too few inducing points."""
        for problem in coarse_fields(self._posterior):
            self._warnings = [*self._warnings, problem]
            warnings.warn(problem, stacklevel=stacklevel)
        return self
