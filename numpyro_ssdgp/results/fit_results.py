"""What a user reads from a fit without running inference again."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inference.diagnostics import (
    Convergence,
)
from numpyro_ssdgp.inputs.arrays import read_count, read_seed
from numpyro_ssdgp.models.own_model import snapshot
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.results.checks.residuals import Residuals
from numpyro_ssdgp.results.checks.summary import Summary, outlier_table
from numpyro_ssdgp.results.export.groups import to_arviz
from numpyro_ssdgp.results.plots import signal
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction.predictive import predictive
from numpyro_ssdgp.results.prediction.result import Prediction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class FitResults:
    """The methods of `Fit` that need only its posterior and the report of its run."""

    _posterior: Posterior
    method: str
    statistics: dict[str, np.ndarray]
    convergence: Convergence | None
    _warnings: list[str]

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """The draws of every latent site, innovations included, each (chains, draws, ...)."""
        return dict(self._posterior.draws)

    @property
    def process(self) -> Process | None:
        """The process of `fit` with its priors, to edit or reuse; None for your own model."""
        return self._part("process")

    @property
    def noise_scale(self) -> Parameter:
        """Likewise its noise scale."""
        return self._part("noise_scale")

    @property
    def noise_df(self) -> Parameter:
        """Likewise its degrees of freedom, which are None for Gaussian noise."""
        return self._part("noise_df")

    def predict(
        self,
        t_new: Any = None,
        *,
        horizon: Any = None,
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
            horizon: In place of `t_new`, a forecast at the data's own pace. A whole number counts
                steps; a float, a duration or text such as "6 months" is a length of time. Dates
                keep their weekdays, hours and days of the month. If those are unclear, a warning
                asks for `t_new`.
            site: The name of the process's site, if the model has several.
            component: For a sum, the name or the position of the one term to predict.
                `log_density` and `with_noise` then add the noise to that term alone.
            covariates: At the new times, the X of a `Regression`, or the band of `Bands` (one for
                all times, or one each). For several, a dictionary by the terms' names, with "band"
                for unnamed bands. One data frame serves all that have labelled columns. Rows that
                have dates are matched to the new times by date, and may cover more than those.
            derivative: Predict this derivative, in units of y per unit of `t` (per day for dates).
            num_samples: The most posterior draws to mix over.
            seed: Seeds the joint samples and the simulated parents.
        """
        name = self._posterior.choose(site)
        series = self._posterior.series[name]
        offsets, labels = series.new_times(t_new, horizon)
        at_data = t_new is horizon is None
        request = series.terms.request(component, derivative, covariates, labels, at_data)
        series.terms.check_observed(request, series.y)
        return self._posterior.predict(offsets, labels, name, request, num_samples, seed)

    def predictive(
        self, /, *args: Any, num_samples: int = 500, seed: int = 0, **kwargs: Any
    ) -> dict[str, np.ndarray]:
        """Posterior predictive draws of your whole model, run with new arguments.

        Call it as you would call the model without its data, as in `fit.predictive(t_new)`. Each
        process continues from the data to the new times, as in `predict`. The rest of the model,
        such as its link, offset and likelihood, then runs as you wrote it. Regressors, `Known`
        values and error bars are those of the new arguments.

        Args:
            *args: The model's new arguments.
            num_samples: The number of posterior draws to use, or all of them if there are fewer.
            seed: Seeds everything that is random given a posterior draw.
            **kwargs: The model's new keyword arguments.

        Returns:
            The draws of every sample and deterministic site by name, each of shape (draws, ...).
            Row i of every site comes from one posterior draw, and the rows keep the order of
            `Fit.draws`. For a site "x" of an `SSDGP` or of `observe` there are also its signal,
            "x.signal", and each parameter that a parent drives, such as "x.length_scale".

        Warns:
            UserWarning: If another latent site has a value for each time. At the new times it is
                drawn from its prior.
        """
        model = self._posterior.bound.with_arguments(args, kwargs)
        count, seed = read_count(num_samples, "num_samples"), read_seed(seed)
        return predictive(self._posterior, model, count, seed)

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
        column, but no innovations. The site "x" of an `SSDGP` has its columns labelled by the
        coordinate `x.state`. If times repeat, the coordinate is `point` and the
        times are in `constant_data`. Plates give their names to their axes.

        The log likelihood, the posterior predictive and the observed data hold the points that are
        not missing; those of a batch lie along one axis, `y_observation`. For `observe`, the first
        two are those of each point given all the others, so `az.loo`, `az.compare`, `az.loo_pit`
        and their kin apply. Beside a jump they are too kind: see `leave_one_out`.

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
        horizon: Any = None,
        site: str | None = None,
        component: int | str | None = None,
        covariates: Any = None,
        probability: float = 0.9,
        with_noise: bool = False,
        index: int | tuple[int, ...] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A figure of the data, the signal's mean and band, and each parent's median and band.

        Args:
            t_new: The times at which to draw the curves. By default, across the data's window.
            horizon: Continue them by a forecast, as in `predict`.
            site: The name of the process's site, if the model has several.
            component: For a sum, the name or position of the one term to draw, without the data.
            covariates: As for `predict`. By default every band that has data is drawn, and a
                `Regression` only at the data's times.
            probability: The mass inside the bands.
            with_noise: Draw the band of a new observation instead of the signal's.
            index: Which series to draw, if the statement holds a batch.
            ax: Your own axes for the signal, or a list of them for the parents too.
        """
        view = signal.View(t_new, horizon, covariates, probability, index, ax)
        name = self._posterior.choose(site)
        return signal.plot_fit(self._posterior, name, view, component, with_noise)

    def plot_components(
        self,
        t_new: Any = None,
        *,
        horizon: Any = None,
        site: str | None = None,
        covariates: Any = None,
        probability: float = 0.9,
        index: int | tuple[int, ...] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A figure of the data and the signal, above a panel for each term. See `plot`."""
        view = signal.View(t_new, horizon, covariates, probability, index, ax)
        return signal.plot_components(self._posterior, self._posterior.choose(site), view)

    def summary(self, probability: float = 0.9) -> Summary:
        """The model, each prior's interval of this `probability`, convergence, and warnings."""
        results = self.method, self.statistics, self.convergence, self._warnings
        return Summary(self._posterior, *results, probability)

    def residuals(self, *, site: str | None = None) -> Residuals:
        """The standardised one-step-ahead and leave-one-out residuals of an `observe` statement."""
        return Residuals(self._posterior, self._posterior.observed(site, "`residuals`"))

    def outliers(self, *, site: str | None = None) -> pd.DataFrame:
        """The probable outliers by time, with their `position` in y, `y` and `probability`.

        An outlier's noise has over ten times the usual variance, so Gaussian noise has none.
        """
        return outlier_table(self._posterior, self._posterior.observed(site, "`outliers`"))

    def _part(self, field: str) -> Any:
        return snapshot(getattr(self._posterior.bound.recipe, field, None))
