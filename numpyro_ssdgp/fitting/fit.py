"""One call from a series to a fit."""

from typing import Any

import numpy as np

from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.options import Setup, read_method
from numpyro_ssdgp.fitting.panel.fitting import fit_panel
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.fitting.single import build_model, fit_model
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import fields_in
from numpyro_ssdgp.processes.parameters import Parameter

_DRAWS_OF_MANY = 200


def fit(
    t: Any,
    y: Any,
    process: Process | None = None,
    *,
    likelihood: Likelihood | str | None = None,
    covariates: Any = None,
    locations: Any = None,
    geographic: bool = False,
    inducing: int | None = None,
    series: Any = None,
    pool: bool = False,
    noise_scale: Parameter | None = None,
    yerr: Any = None,
    noise_df: Parameter = None,
    trend: bool | None = None,
    seasons: Any = None,
    growth: bool | None = None,
    method: str | None = None,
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
    """Fit a signal to a series, to each of many series, or to stations in space, in one call.

    By default y = signal(t) + noise. For counts and other such data, give a `likelihood`.
    The model is a single `observe` statement named "y", so its sites have names such as
    "y.magnitude". Where an option depends on `method`, its default is given in parentheses.

    Args:
        t: The times, of shape (T,). They may be numbers or dates, in any order, and may repeat.
        y: The observations, of shape (T,), with NaN where one is missing.
        process: The prior of the signal, in the units of `t` (days for dates) and `y`. By default
            it is a Matérn whose log length scale is a Matérn-1/2, plus a trend and seasons that
            shrink if the data do not need them. `Fit.process` shows it.
            Under a `likelihood`, it is on that likelihood's scale, such as the log of a rate.
        likelihood: The distribution of y given the signal, in place of added noise. Give a
            `Likelihood`, one from `ssdgp.likelihoods`, or a name: "poisson", "negative_binomial",
            "bernoulli", "gamma" or "lognormal".
        covariates: Regressors to add to the default process, in any form that `Regression` takes.
            They form the component "covariates", which is zero where they are at their means.
            `Fit.coefficients` gives their effects.
        locations: The coordinates of each observation, of shape (T, D), in any form that `Field`
            takes. They ask for the default space-time model: a level, a trend and seasons that all
            places share, a "field" that moves, and a lasting "offset" for each place. The field's
            magnitude and the noise scale each follow a parent.
        geographic: Whether `locations` holds longitudes and latitudes, as in `Field`.
        inducing: The largest number of places that the state holds, as in `Field`.
        series: For a table in long format, the label of the series that each row belongs to, of
            shape (T,). Each series is fitted with its own hyperparameters, and the result is a
            `PanelFit`. Any other argument that has a value for each point has one for each row.
        pool: Whether the `series` share their priors, which are then learnt from all of them.
            Short series then borrow from long ones.
        noise_scale: The noise's standard deviation, in any form that `observe` takes. The default
            is a prior scaled to the data, with one for each band if the process has `Bands`.
        yerr: Known error bars, of shape (T,). Their squares add to the square of `noise_scale`.
        noise_df: The degrees of freedom of Student-t noise, as a number or a prior, or False for
            Gaussian noise. If you give neither `process` nor `noise_scale` and the series has
            isolated outliers, the default is 4. Otherwise the noise is Gaussian by default.
        trend: Whether the default process has a trend. With None it has one, unless a long series
            or one with jumps does without.
        seasons: The seasons of the default process: a period, a list of periods, a dictionary of
            periods by name, or False for none. With None, the calendar and the data decide. If the
            times are dates, a period may be a duration, "hour", "day", "week" or "year".
        growth: Whether the noise, the seasons and the level's changes may grow with the level of
            the series. None acts as it does for `trend`. Growth does not apply under a
            `likelihood`.
        method: "nuts" samples the posterior, "svi" approximates it with the guide
            `AutoGaussMarkov`, and "map" finds its mode, as `find_map` does. The default is "nuts"
            for one series, and "svi" for many or with `locations`.
        seed: The random seed for inference.
        knots: If given, the parents are sampled at only this many of the times and interpolated
            between them, which speeds up a long series.
        l1: An L1 penalty. Give a strength or an `L1` to penalise every parent, or a dictionary of
            them by site, where "y" is the default model's level, without its trend and seasons, and
            "y.length_scale" is a parent. Only "map" gives exact zeros. `score_l1` helps to choose
            the strength.
        num_samples: For "nuts", the number of draws in each chain (1,000). For "svi", the number of
            draws from the guide (1,000, or fewer if the model has over 100,000 innovations; 200
            for each of many `series`, and for a `Field`).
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
    if method is None:
        method = "nuts" if series is locations is None else "svi"
    has_field = locations is not None or (isinstance(process, Process) and fields_in(process))
    if has_field and series is not None:
        raise ValueError(
            "`series` fits each series on its own, but `locations` and `Field` link the places in "
            "one model. Drop `series`: the coordinates tell the stations apart."
        )
    if (has_field or series is not None) and method == "svi" and num_samples is None:
        given["num_samples"] = _DRAWS_OF_MANY
    inference = read_method(method, **given)
    parts: dict[str, Any] = {"process": process, "noise_scale": noise_scale, "knots": knots}
    parts |= {"yerr": yerr, "noise_df": noise_df, "likelihood": likelihood}
    parts |= {"trend": trend, "seasons": seasons, "growth": growth, "covariates": covariates}
    if not isinstance(pool, bool | np.bool_):
        raise TypeError(f"`pool` must be True or False, not {pool!r}.")
    if series is not None:
        return fit_panel(t, y, series, parts, l1, bool(pool), method, inference, given)
    if pool:
        raise ValueError("`pool` shares priors among many series. Give `series`, or drop `pool`.")
    read = FitInput.of(t, y, locations=locations, geographic=geographic, inducing=inducing, **parts)
    setup = Setup.of(inference, given, read.left_open)
    return fit_model(build_model(read, l1), method, inference, setup)._checked()
