"""The result of inference, whoever ran it."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpyro.infer import MCMC, SVI
from numpyro.infer.svi import SVIRunResult

from numpyro_ssdgp.inference.diagnostics import Convergence, warn_about_sampling
from numpyro_ssdgp.inference.map.estimation import MAPEstimate
from numpyro_ssdgp.inputs.arrays import read_count, read_seed
from numpyro_ssdgp.results import plotting
from numpyro_ssdgp.results.export.groups import to_arviz
from numpyro_ssdgp.results.own_runs.arguments import bind_copies, inspect_given, snapshot
from numpyro_ssdgp.results.own_runs.mcmc import read_mcmc
from numpyro_ssdgp.results.own_runs.svi import read_svi
from numpyro_ssdgp.results.posterior import Posterior, posterior_at
from numpyro_ssdgp.results.prediction import Prediction
from numpyro_ssdgp.results.storage import container, record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAVED_CONVERGENCE = ("converged", "steps", "message", "history")


class Fit:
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
    ) -> None:
        self._posterior, self.method, self.statistics = posterior, method, statistics
        self.convergence, self.sparse = convergence, sparse or {}

    @classmethod
    def from_mcmc(cls, mcmc: MCMC, /, *args: Any, **kwargs: Any) -> "Fit":
        """The fit from a finished run of a model that uses `observe` or `latent`.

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
        """The fit from SVI, with any guide, on a model that uses `observe` or `latent`.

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
            model: The model, which uses `observe` or `latent`.
            *args: Its arguments, as they were given to `find_map`.
            **kwargs: Likewise.
        """
        if not isinstance(estimate, MAPEstimate):
            raise TypeError(f"`estimate` must come from `find_map`, not {type(estimate).__name__}.")
        bound, estimate = bind_copies(model, args, kwargs), snapshot(estimate)
        inspect_given(bound, len)
        posterior = posterior_at(bound, estimate.values)
        return cls(posterior, "map", {}, estimate.convergence, estimate.sparse)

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
            **kwargs: Likewise. Without `model`: the `process`, `noise_scale` or `l1` that `fit`
                got, if it holds a function, a class of your own or an uncommon prior.

        Raises:
            ValueError: If the file is foreign, damaged or from a newer format, or if the model or
                the data are not those that were fitted.
        """
        saved = container.read(path)
        posterior = record.rebuild_posterior(saved, *snapshot((model, args, kwargs)))
        convergence = None
        if report := saved["convergence"]:
            convergence = Convergence(*(report[field] for field in _SAVED_CONVERGENCE))
        return cls(posterior, saved["method"], saved["statistics"], convergence, saved["sparse"])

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
        }
        container.write(path, contents | record.describe_posterior(self._posterior))

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        sites = list(self._posterior.series)
        return f"Fit(method={self.method!r}, sites={sites}, chains={chains}, draws={draws})"

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The draws of every latent site, innovations included, each (chains, draws, ...)."""
        return dict(self._posterior.draws)

    def predict(
        self,
        t_new: Any = None,
        *,
        site: str | None = None,
        component: int | str | None = None,
        covariates: Any = None,
        derivative: int = 0,
        num_samples: int = 500,
        seed: int = 0,
    ) -> Prediction:
        """The signal's posterior at any times, in time and memory linear in T and N.

        Inside the data's window the parents are held as the fit held them, so the answer at one
        time does not depend on the others. Outside it they are simulated.

        Args:
            t_new: N times of the same kind as the data's, in any order. By default, the data's.
            site: The name of the `observe` or `latent` statement, if the model has several.
            component: For a sum, the name or the position of the one term to predict.
                `log_density` and `with_noise` then add the noise to that term alone.
            covariates: At the new times, the X of a `Regression`, or the band of `Bands` (one for
                all times, or one each). For several, a dictionary by the terms' names, with "band"
                for unnamed bands. One data frame serves all that have labelled columns.
            derivative: Predict this derivative, in units of y per unit of `t` (per day for dates).
            num_samples: The most posterior draws to mix over.
            seed: Seeds the joint samples and the simulated parents.
        """
        name = self._posterior.choose(site)
        series = self._posterior.series[name]
        offsets, labels = series.offsets, series.labels
        if t_new is not None:
            offsets = series.clock.offsets(t_new, "t_new")
            labels = series.clock.labels(t_new, "t_new")
        size, at_data = offsets.shape[-1], t_new is None
        request = series.terms.request(component, derivative, covariates, size, at_data)
        return self._posterior.predict(offsets, labels, name, request, num_samples, seed)

    def coefficients(
        self, *, site: str | None = None, num_samples: int = 500, seed: int = 0
    ) -> dict[str, np.ndarray]:
        """Posterior draws of each `Regression` coefficient and each band's offset, by column.

        A constant one has shape (draws, ...), and one that varies (draws, ..., T) over the data's
        times. A label that several terms have comes after the term's name, as in "weather.rain".
        The arguments are those of `predict`.
        """
        name, count = self._posterior.choose(site), read_count(num_samples, "num_samples")
        return self._posterior.coefficients(name, count, read_seed(seed))

    def to_arviz(self, *, thin: int = 1, seed: int = 0, joint: bool = False) -> Any:
        """The fit as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1).

        The posterior holds the priors' sites, the parents' paths, the signal (`y.signal`) and each
        named term (`y.<name>`) over a `time` coordinate, and a regression's `coefficients` by
        column, but no innovations. If times repeat, the coordinate is `point` and the
        times are in `constant_data`. Plates give their names to their axes.

        The log likelihood, the posterior predictive and the observed data hold the points that are
        not missing; those of a batch lie along one axis, `y_observation`. For `observe`, the first
        two are those of each point given all the others, so `az.loo`, `az.compare`, `az.loo_pit`
        and their kin leave one out exactly.

        Args:
            thin: Keep every `thin`-th draw. Each path takes chains × draws × T numbers.
            seed: Seeds the draws of the signal and of the posterior predictive.
            joint: Make each replicate `y.signal` plus noise instead, to check a statistic of
                several points, such as roughness. `az.loo_pit` and its kin are then in-sample. A
                batch with no missing point keeps its axes.
        """
        thin, seed = read_count(thin, "thin"), read_seed(seed)
        return to_arviz(self._posterior, self.statistics, thin, seed, bool(joint))

    def plot(
        self,
        t_new: Any = None,
        *,
        site: str | None = None,
        component: int | str | None = None,
        covariates: Any = None,
        probability: float = 0.9,
        with_noise: bool = False,
        index: int | tuple[int, ...] | None = None,
    ) -> "Figure":
        """A figure of the data, the signal's mean and band, and each parent's median and band.

        Args:
            t_new: The times at which to draw the curves. By default, across the data's window.
            site: The name of the `observe` or `latent` statement, if the model has several.
            component: For a sum, the name or position of the one term to draw, without the data.
            covariates: As for `predict`. By default every band is drawn, and a `Regression` only at
                the data's times.
            probability: The mass inside the bands.
            with_noise: Draw the band of a new observation instead of the signal's.
            index: Which series to draw, if the statement holds a batch.
        """
        return plotting.plot_fit(
            self._posterior, t_new, site, component, covariates, probability, with_noise, index
        )
