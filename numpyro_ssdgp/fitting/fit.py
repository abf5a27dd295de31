"""One call from a series to a fit."""

from typing import Any

from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.choice import choose
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.options import Setup, read_method
from numpyro_ssdgp.fitting.plausibility import warn_if_far_from_mean
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.signal_scale import on_signal_scale
from numpyro_ssdgp.likelihoods.student_t import DEFAULT_DF
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.processes.term_defaults import scaled_to_data
from numpyro_ssdgp.results.posterior import Posterior


def fit(
    t: Any,
    y: Any,
    process: Process | None = None,
    *,
    likelihood: Likelihood | str | None = None,
    covariates: Any = None,
    noise_scale: Parameter | None = None,
    yerr: Any = None,
    noise_df: Parameter = None,
    trend: bool | None = None,
    seasons: Any = None,
    growth: bool | None = None,
    method: str = "nuts",
    seed: int = 0,
    knots: int | None = None,
    l1: Any = None,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    target_accept_prob: float | None = None,
    max_tree_depth: int | None = None,
    max_steps: int | None = None,
    objective: str | None = None,
    tolerance: float | None = None,
    progress_bar: bool = True,
) -> Fit:
    """Fit a signal to a series, in one call.

    By default y = signal(t) + noise. For counts and other such data, give a `likelihood`.
    The model is a single `observe` statement named "y", so its sites have names such as
    "y.magnitude". Where an option depends on `method`, its default is given in parentheses.

    Args:
        t: The times, of shape (T,). They may be numbers or dates, in any order, and may repeat.
        y: The observations, of shape (T,), with NaN where one is missing.
        process: The prior of the signal, in the units of `t` (days for dates) and `y`. By default
            it is chosen from the data: a Matérn whose log length scale is a Matérn-1/2, plus a
            trend and seasons if there is evidence for them. `Fit.process` shows the choice.
            Under a `likelihood`, it is on that likelihood's scale, such as the log of a rate.
        likelihood: The distribution of y given the signal, in place of added noise. Give a
            `Likelihood`, one from `ssdgp.likelihoods`, or a name: "poisson", "negative_binomial",
            "bernoulli", "gamma" or "lognormal".
        covariates: Regressors to add to the default process, in any form that `Regression` takes.
            They form the component "covariates", which is zero where they are at their means.
            `Fit.coefficients` gives their effects.
        noise_scale: The noise's standard deviation, in any form that `observe` takes. The default
            is a prior scaled to the data, with one for each band if the process has `Bands`.
        yerr: Known error bars, of shape (T,). Their squares add to the square of `noise_scale`.
        noise_df: The degrees of freedom of Student-t noise, as a number or a prior, or False for
            Gaussian noise. If you give neither `process` nor `noise_scale` and the series has
            isolated outliers, the default is 4. Otherwise the noise is Gaussian by default.
        trend: Whether the default process has a trend. With None, the data decide.
        seasons: The seasons of the default process: a period, a list of periods, a dictionary of
            periods by name, or False for none. With None, the data decide. If the times are dates,
            a period may be a duration, "hour", "day", "week" or "year".
        growth: Whether the default seasons and noise grow with the level of the series. With None,
            the data decide. It does not apply under a `likelihood`.
        method: "nuts" samples the posterior, "svi" approximates it with the guide
            `AutoGaussMarkov`, and "map" finds its mode, as `find_map` does.
        seed: The random seed for inference.
        knots: If given, the parents are sampled at only this many of the times and interpolated
            between them, which speeds up a long series.
        l1: An L1 penalty. Give a strength or an `L1` to penalise every parent, or a dictionary of
            them by site, where "y" is the signal and "y.length_scale" is a parent. Only "map" gives
            exact zeros. `score_l1` helps to choose the strength.
        num_samples: For "nuts", the number of draws in each chain (1,000). For "svi", the number of
            draws from the guide (1,000, or fewer if the model has over 100,000 innovations).
        num_warmup: For "nuts", the number of warm-up steps in each chain (400).
        num_chains: For "nuts", the number of chains (4). They run in parallel, one on each core or
            device.
        target_accept_prob: For "nuts", the target acceptance probability (0.9). A higher value
            gives smaller steps and fewer divergences.
        max_tree_depth: For "nuts", the largest tree depth (10). A draw takes at most
            `2**max_tree_depth` steps.
        max_steps: For "svi" and "map", roughly the number of evaluations of the model after which
            the optimiser stops even if it has not converged (20,000).
        objective: For "map", whether to integrate the signal out ("marginal", the default) or to
            maximise over it as well ("joint").
        tolerance: For "map", the convergence tolerance, as in `find_map` (0.001).
        progress_bar: Whether to show progress.

    Warns:
        ConvergenceWarning: If there are divergences, if the chains disagree, if the optimiser does
            not converge, or if a MAP estimate's intervals are too narrow for held-out points.

    Examples:
        `ssdgp.fit(t, y)` chooses the whole model. Here it is given, with one unknown.

        >>> import numpy as np
        >>> import numpyro.distributions as dist
        >>> import numpyro_ssdgp as ssdgp
        >>> t = np.linspace(0, 10, 20)
        >>> process = ssdgp.Matern(0.5, length_scale=dist.LogNormal(1, 1), magnitude=1.0)
        >>> fit = ssdgp.fit(t, np.sin(t), process, noise_scale=0.1, num_chains=1)
        >>> fit.draws["y.length_scale"].shape  # (chains, draws)
        (1, 1000)
    """
    given: dict[str, Any] = {
        "seed": seed,
        "progress_bar": bool(progress_bar),
        "num_samples": num_samples,
        "num_warmup": num_warmup,
        "num_chains": num_chains,
        "target_accept_prob": target_accept_prob,
        "max_tree_depth": max_tree_depth,
        "max_steps": max_steps,
        "objective": objective,
        "tolerance": tolerance,
    }
    inference = read_method(method, **given)
    parts: dict[str, Any] = {"trend": trend, "seasons": seasons, "growth": growth}
    parts |= {"likelihood": likelihood, "covariates": covariates}
    read = FitInput.of(t, y, process, noise_scale, knots, yerr, noise_df, **parts)
    bound = build_model(read, l1)
    # The default priors are centred on a mode, so the search for a start need look nowhere else.
    found = inference.run(bound, {} if read.process is None else None)
    setup = Setup.of(inference, given, read.left_open)
    posterior = Posterior(bound, found.draws, found.shape)
    return Fit(posterior, method, *found[2:], setup=setup)._checked()


def build_model(given: FitInput, l1: Any = None) -> FitModel:
    """The model of `fit`, with defaults from the data for whatever is not `given`."""
    process, noise_scale, noise_df = given.process, given.noise_scale, given.noise_df
    data = grid, y, error_bars = given.grid, given.y, given.error_bars
    is_noise_open = noise_scale is given.likelihood is None
    if process is None:
        choice = choose(*data, given.options, given.likelihood)
        process = defaults.default_process(choice)
        noise_scale = defaults.default_noise_scale(choice) if is_noise_open else noise_scale
        noise_df = DEFAULT_DF if noise_df is None and choice.heavy_tails else noise_df
    else:
        signal = on_signal_scale(given.likelihood, grid, y)
        process = scaled_to_data(process, grid, signal)
        warn_if_far_from_mean(process, signal)
        if is_noise_open:
            noise_scale = defaults.noise_scale_for(process, *data, noise_df is not None)
    rest = given.knots, given.units, error_bars, noise_df, given.likelihood
    model = RegressionModel.of(process, noise_scale, grid, y, *rest)
    return FitModel(model.penalized(l1), given.times)
