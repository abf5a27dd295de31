"""What a user reads from a fit without running inference again."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from numpyro_ssdgp.inference.diagnostics import (
    Convergence,
)
from numpyro_ssdgp.inputs.arrays import read_count, read_seed
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.models.own_model import snapshot
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import with_network
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.results.changes.table import change_table
from numpyro_ssdgp.results.checks.residuals import Residuals
from numpyro_ssdgp.results.checks.summary import Summary, outlier_table
from numpyro_ssdgp.results.export.groups import to_arviz
from numpyro_ssdgp.results.plots import signal
from numpyro_ssdgp.results.plots.maps import plot_map
from numpyro_ssdgp.results.plots.oscillation import plot_oscillation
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
        """Posterior draws of every latent site, innovations included, each (chains, draws, ...)."""
        return dict(self._posterior.draws)

    @property
    def process(self) -> Process | None:
        """The process that `fit` used, with its priors. It is None for your own model."""
        return self._part("process")

    @property
    def noise_scale(self) -> Parameter:
        """The noise scale that `fit` used, such as a prior. It is None for your own model."""
        return self._part("noise_scale")

    @property
    def noise_df(self) -> Parameter:
        """The noise's degrees of freedom in `fit`; None for Gaussian noise or your own model."""
        return self._part("noise_df")

    @property
    def likelihood(self) -> Likelihood | None:
        """The `likelihood` of `fit`, with its priors. It is None for noise or your own model."""
        return self._part("likelihood")

    def predict(
        self,
        t_new: Any = None,
        *,
        horizon: Any = None,
        site: str | None = None,
        component: int | str | None = None,
        covariates: Any = None,
        locations: Any = None,
        derivative: int = 0,
        num_samples: int = 500,
        seed: int = 0,
    ) -> Prediction:
        """The signal's posterior at N new times, at a cost linear in N and in the data's length.

        Between the first and last observed times, the parents keep the paths that were fitted, so
        the prediction at one time does not depend on which other times you ask for. Outside that
        range, the parents are simulated onwards from each posterior draw.

        Args:
            t_new: N times of the same kind as the data's, in any order. The default is the observed
                times.
            horizon: How far to forecast, instead of `t_new`. The forecast continues the spacing of
                the data. An integer is a number of steps; a float, a duration or text such as "6
                months" is a length of time. Dates continue their pattern of weekdays, hours and
                days of the month, and you get a warning if that pattern is unclear.
            site: The name of the process's site, if the model has several.
            component: The name or position of one term of a sum, to predict that term alone. The
                result's `log_density` and `with_noise` then add the noise to that term. Under a
                `likelihood`, a component is on the signal's scale, such as the log of a rate, and
                "signal" is the sum of all terms.
            covariates: The `X` of a `Regression` at the new times, or the band of `Bands` (one
                label for all times, or one for each). If several terms need covariates, pass a
                dictionary by term name, with the key "band" for an unnamed `Bands`. If their
                columns have names, one data frame can serve them all. Rows that have dates are
                matched to the new times by date, and other rows are ignored. Give a likelihood's
                exposure, trials or limits under their names, as in `{"exposure": values}`. At the
                observed times, whatever you leave out keeps its fitted values. So does a regressor
                that never changes at a station of a `Field`, such as its altitude.
            locations: For a `Field`, the coordinates of the N points, of shape (N, D). A single
                place serves for all of `t_new`, and a single time for all places. Without `t_new`,
                each place is predicted at every time of the `horizon` or of the data, time by time.
                The default is the places of the data.
            derivative: The order of the derivative to predict. A first derivative is in units of y
                per unit of `t`, or per day for dates. Under a `likelihood`, it needs a `component`.
            num_samples: The largest number of posterior draws to use.
            seed: The random seed for `samples`, `replicates` and the simulated parents.

        Examples:
            >>> import numpy as np
            >>> import numpyro_ssdgp as ssdgp
            >>> t = np.linspace(0, 10, 20)
            >>> process = ssdgp.Matern(1.5, length_scale=2.0, magnitude=1.0)
            >>> fit = ssdgp.fit(t, np.sin(t), process, noise_scale=0.1)
            >>> print(fit.predict([1.5, 4.5]).mean.round(1))
            [ 1. -1.]
            >>> lower, upper = fit.predict(horizon=5).interval(0.9)  # the next five steps
        """
        name = self._posterior.choose(site)
        series = self._posterior.series[name]
        offsets, labels, places = series.new_points(t_new, horizon, locations)
        at_data = t_new is horizon is None
        if places is not None and (own := series.terms.locations) is not None:
            at_data = at_data and np.array_equal(places.values, own.values)
        request = series.terms.request(component, derivative, covariates, labels, at_data, places)
        series.terms.check_observed(request, series.y)
        return self._posterior.predict(offsets, labels, name, request, num_samples, seed)

    def predictive(
        self, /, *args: Any, num_samples: int = 500, seed: int = 0, **kwargs: Any
    ) -> dict[str, np.ndarray]:
        """Posterior predictive draws from your own model, run with new arguments.

        Pass the arguments as you would call the model without its data, as in
        `fit.predictive(t_new)`. Each process continues from the data to the new times, as in
        `predict`. The rest of the model, such as its link, offset and likelihood, then runs as you
        wrote it. Regressors, `Known` values and error bars come from the new arguments. If your
        model reads its sizes from the data, pass an array of NaN in their place. `observe` then
        draws a value for each NaN.

        Args:
            *args: The model's new arguments.
            num_samples: The number of posterior draws to use, or all of them if there are fewer.
            seed: The random seed for everything that is simulated from a posterior draw.
            **kwargs: The model's new keyword arguments.

        Returns:
            The draws of every sample and deterministic site by name, each of shape (draws, ...).
            Row i of every site comes from the same posterior draw, and the rows keep the order of
            `Fit.draws`. A site "x" of `SSDGP` or `observe` also gives its signal, "x.signal", and
            each hyperparameter that has a parent, such as "x.length_scale".

        Warns:
            UserWarning: If a latent site that is not a process has a value for each time. At the
                new times, that site is drawn from its prior.

        Examples:
            >>> import jax, numpyro
            >>> import numpy as np
            >>> import numpyro_ssdgp as ssdgp
            >>> def model(t, counts=None):
            ...     f = ssdgp.latent("f", ssdgp.Matern(0.5, length_scale=5.0, magnitude=1.0), t)
            ...     rate = jax.numpy.exp(f)
            ...     numpyro.sample("counts", numpyro.distributions.Poisson(rate), obs=counts)
            >>> t, counts = np.arange(6.0), np.array([0, 1, 1, 3, 5, 4])
            >>> kernel = numpyro.infer.NUTS(model)
            >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=200)
            >>> mcmc.run(jax.random.key(0), t, counts)
            >>> fit = ssdgp.Fit.from_mcmc(mcmc, t, counts)
            >>> fit.predictive(np.array([6.0, 7.0]))["counts"].shape  # (draws, new times)
            (200, 2)
        """
        model = self._posterior.bound.with_arguments(args, kwargs)
        count, seed = read_count(num_samples, "num_samples"), read_seed(seed)
        return predictive(self._posterior, model, count, seed)

    def coefficients(
        self, *, site: str | None = None, num_samples: int = 500, seed: int = 0
    ) -> dict[str, np.ndarray]:
        """Posterior draws of each `Regression` coefficient and each band's offset, by label.

        A constant coefficient has shape (draws, ...). One that varies has shape (draws, ..., T),
        over the observed times. If several terms share a label, it is prefixed with the term's
        name, as in "weather.rain". The arguments are the same as in `predict`.

        No category of a categorical column is left out as a baseline. To compare two categories,
        subtract their draws.
        """
        name, count = self._posterior.choose(site), read_count(num_samples, "num_samples")
        return self._posterior.coefficients(name, count, read_seed(seed))

    def to_arviz(self, *, thin: int = 1, seed: int = 0, joint: bool = False) -> Any:
        """Export the fit as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1).

        The posterior group holds the hyperparameters, the parents' paths, the signal (`y.signal`),
        each named term (`y.<name>`) and any regression `coefficients`. It leaves out the
        innovations. Paths have a `time` coordinate. If times repeat, the coordinate is `point`
        instead, and the times are in `constant_data`. The state of an `SSDGP` site "x" has the
        coordinate `x.state`, and the axis of a plate has the plate's name.

        The log likelihood, the posterior predictive and the observed data leave out missing points.
        For a batch of series, all the points lie along one axis, `y_observation`. For `observe`,
        each point's log likelihood and posterior predictive are conditional on all the other
        points, so you can use `az.loo`, `az.compare` and `az.loo_pit`. Their results are too
        optimistic next to a jump, which `leave_one_out` corrects.

        Args:
            thin: Keep every `thin`-th draw, to save memory. Each path has chains × draws × T
                values.
            seed: The random seed for the draws of the signal and of the posterior predictive.
            joint: Whether to draw each posterior predictive series jointly, as `y.signal` plus
                noise. Use this to check a statistic of several points, such as roughness. Checks
                such as `az.loo_pit` are then in-sample. A batch with no missing point keeps its
                axes.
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
        locations: Any = None,
        probability: float = 0.9,
        with_noise: bool = False,
        changes: bool | pd.DataFrame = False,
        index: int | tuple[int, ...] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot the data, the signal's mean and interval, and each parent's median and interval.

        Args:
            t_new: The times at which to draw the curves. By default they span the data.
            horizon: How far to extend the curves as a forecast, as in `predict`.
            site: The name of the process's site, if the model has several.
            component: The name or position of one term of a sum, to draw alone without the data.
            covariates: As in `predict`. Without them, the plot shows every band of `Bands` that has
                data, and shows a `Regression` only at the observed times.
            locations: For a `Field`, the one place to draw. The default is the station that has the
                most observations.
            probability: The probability inside the shaded intervals.
            with_noise: Whether to shade the interval of a new observation instead of the signal's.
            changes: Whether to mark the `change_points`. You may also give their table.
            index: Which series to draw, if the site holds a batch of series.
            ax: Matplotlib axes for the signal, or a list of axes for the signal and the parents.
        """
        view = signal.View(t_new, horizon, covariates, probability, index, ax, locations)
        name = self._posterior.choose(site)
        table = changes if isinstance(changes, pd.DataFrame) else None
        if table is None and changes:
            table = self.change_points(site=site)
        return signal.plot_fit(self._posterior, name, view, component, with_noise, table)

    def plot_components(
        self,
        t_new: Any = None,
        *,
        horizon: Any = None,
        site: str | None = None,
        covariates: Any = None,
        locations: Any = None,
        probability: float = 0.9,
        index: int | tuple[int, ...] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot the data and the signal, with each term below. The arguments are as in `plot`."""
        view = signal.View(t_new, horizon, covariates, probability, index, ax, locations)
        return signal.plot_components(self._posterior, self._posterior.choose(site), view)

    def plot_oscillation(
        self,
        t_new: Any = None,
        *,
        horizon: Any = None,
        site: str | None = None,
        component: int | str | None = None,
        covariates: Any = None,
        locations: Any = None,
        probability: float = 0.9,
        index: int | tuple[int, ...] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Plot an `Oscillator` or an `SHO`, with its amplitude and instantaneous frequency below.

        The frequency is the advance of `Prediction.phase` over about one cycle, in cycles per unit
        of time. The arguments are as in `plot`.
        """
        view = signal.View(t_new, horizon, covariates, probability, index, ax, locations)
        return plot_oscillation(self._posterior, self._posterior.choose(site), view, component)

    def plot_map(
        self,
        time: Any,
        *,
        locations: Any = None,
        covariates: Any = None,
        component: int | str | None = None,
        resolution: int = 40,
        site: str | None = None,
        index: int | tuple[int, ...] | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Map the mean and the standard deviation of a signal with a `Field`, at one time.

        Dots show the observations of that time. With one coordinate, the map is a curve.

        Args:
            time: The time, of the same kind as the data's. It may lie in the future.
            locations: The places at which to predict, of shape (N, D). By default they are a grid
                over the data's places.
            covariates: Those at the `locations`, as in `predict`.
            component: The name or position of one term of a sum, to map alone.
            resolution: The number of points along each side of the default grid.
            site: The name of the process's site, if the model has several.
            index: Which series to draw, if the site holds a batch of series.
            ax: Matplotlib axes for the mean, or a list of axes for it and the standard deviation.
        """
        view = time, locations, covariates, component, resolution, index, ax
        return plot_map(self._posterior, self._posterior.choose(site), *view)

    def summary(self, probability: float = 0.9) -> Summary:
        """Summarise the model, its hyperparameters, its convergence and any problems.

        Args:
            probability: The probability inside each hyperparameter's posterior interval.
        """
        results = self.method, self.statistics, self.convergence, self._warnings
        return Summary(self._posterior, *results, probability)

    def residuals(self, *, site: str | None = None) -> Residuals:
        """The standardised one-step-ahead and leave-one-out residuals of an `observe` statement."""
        return Residuals(self._posterior, self._posterior.observed(site, "`residuals`"))

    def outliers(self, *, site: str | None = None) -> pd.DataFrame:
        """A table of the points that are probably outliers, indexed by time.

        The columns are the point's `position` in y, its value `y`, and the `probability` that it is
        an outlier. An outlier is a point whose Student-t noise has over ten times the usual
        variance, so with Gaussian noise the table is empty.
        """
        return outlier_table(self._posterior, self._posterior.observed(site, "`outliers`"))

    def change_points(
        self,
        *,
        min_probability: float = 0.5,
        min_size: float = 0.2,
        probability: float = 0.9,
        site: str | None = None,
        num_samples: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """A table of the times at which the level, the slope or the volatility changes.

        Each posterior draw's seasons and regressors are taken out of the data. What is left is
        explained by a line with an unknown number of steps and bends, and by noise that may be
        correlated and may change its scale. The changes are drawn from that model's posterior. A
        steady trend, a season, a lone outlier and a smooth wandering are not changes.

        Args:
            min_probability: The probability from which a change is listed.
            min_size: The smallest shift of the level that counts, in standard deviations of the
                series without its seasons. It scales the thresholds of the other kinds too.
            probability: The probability inside the interval of each change's time.
            site: The name of the process's site, if the model has several.
            num_samples: The number of draws of the changes.
            seed: The random seed for those draws.

        Returns:
            A row for each change, in time order. `time` is the first time after the change, and
            `lower` and `upper` are the ends of its interval. `probability` is the share of draws
            that have the change, and is NaN after a MAP. `kind` is "level", "slope" or
            "volatility". `size` is the change, in the data's units, of the mean, of its slope per
            unit of `t` (per day for dates), or of the noise's standard deviation. For many series,
            the index begins with the series.

        Examples:
            >>> import numpy as np
            >>> import numpyro_ssdgp as ssdgp
            >>> t = np.arange(60)
            >>> y = 5.0 * (t >= 40) + np.random.default_rng(0).normal(0, 0.5, 60)
            >>> fit = ssdgp.fit(t, y, ssdgp.Matern(0.5, 30.0, 3.0, 2.0), noise_scale=0.5)
            >>> print(fit.change_points().round())
               time  lower  upper  probability  size   kind
            0    40     40     40          1.0   5.0  level
        """
        options = min_probability, min_size, probability, num_samples, seed
        name = self._posterior.choose(site)
        return change_table(self._posterior, name, self.method == "map", *options)

    def _part(self, field: str) -> Any:
        part = getattr(self._posterior.bound.recipe, field, None)
        return snapshot(with_network(part, None) if isinstance(part, Process) else part)
