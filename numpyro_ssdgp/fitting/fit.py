"""One call from a series to a fit."""

from typing import Any

from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.choice import choose
from numpyro_ssdgp.fitting.fit_input import FitInput
from numpyro_ssdgp.fitting.options import Setup, read_method
from numpyro_ssdgp.fitting.plausibility import warn_if_far_from_mean
from numpyro_ssdgp.fitting.result import Fit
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
    """Fit y = process(t) + noise. The model is one `observe` statement named "y".

    Args:
        t: The times (T,): numbers or dates, in any order, repeats allowed.
        y: The observations (T,), with NaN where missing.
        process: The signal, in the units of `t` (days for dates) and `y`. By default it is chosen
            from the data: a Matérn level whose log length scale is a Matérn-1/2, and a trend and
            seasons where there is evidence for them. `Fit.process` shows the choice.
        noise_scale: As in `observe`. The default is a prior scaled to the data, and with `Bands`
            one for each band.
        yerr: Known error bars (T,), which add to `noise_scale` in quadrature.
        noise_df: The degrees of freedom of Student-t noise, a number or a prior; False for Gaussian
            noise. Without `process` and `noise_scale`, it is 4 if the series has lone outliers.
        trend: Whether the default process has a trend. None leaves it to the data.
        seasons: Its seasons, or False for none: a period, a list of them, or a dictionary of them
            by name. With dates, a period may be a duration, "hour", "day", "week" or "year".
        growth: Whether its seasons and its noise grow with the series' level.
        method: "nuts"; "svi", with the guide `AutoGaussMarkov`; or "map", as in `find_map`.
        seed: Seeds the inference.
        knots: If given, the parents live on this many of the times.
        l1: A strength or an `L1` for every parent, or a dictionary of them by site: "y" is the
            signal, "y.length_scale" a parent. "map" gives exact zeros. See also `score_l1`.
        num_samples: For "nuts", the draws of each chain (1,000). For "svi", the draws from the
            guide (1,000, and fewer past 100,000 innovations).
        num_warmup: For "nuts", the adaptation steps of each chain (400).
        num_chains: For "nuts" (4). The chains run side by side, one per core or device.
        target_accept_prob: For "nuts" (0.9). Higher values take smaller steps and diverge less.
        max_tree_depth: For "nuts" (10). A draw takes at most 2 to this power steps.
        max_steps: "svi" and "map" stop after about this many steps (20,000), converged or not.
        objective: For "map": "marginal" (the default) integrates the signal out, and "joint"
            maximises over it.
        tolerance: For "map", the bound on its residuals (0.001).
        progress_bar: Whether to show progress.

    Warns:
        ConvergenceWarning: On divergences, if the chains disagree, at `max_steps`, or if a
            MAP's bands fail on held-out points.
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
    parts = {"trend": trend, "seasons": seasons, "growth": growth}
    read = FitInput.of(t, y, process, noise_scale, knots, yerr, noise_df, **parts)
    bound = build_model(read, l1)
    found = inference.run(bound)
    setup = Setup.of(inference, given, read.left_open)
    posterior = Posterior(bound, found.draws, found.shape)
    return Fit(posterior, method, *found[2:], setup=setup)._checked()


def build_model(given: FitInput, l1: Any = None) -> FitModel:
    """The model of `fit`, with defaults from the data for whatever is not `given`."""
    process, noise_scale, noise_df = given.process, given.noise_scale, given.noise_df
    data = grid, y, error_bars = given.grid, given.y, given.error_bars
    if process is None:
        choice = choose(*data, given.options)
        process = defaults.default_process(choice)
        noise_scale = defaults.default_noise_scale(choice) if noise_scale is None else noise_scale
        noise_df = DEFAULT_DF if noise_df is None and choice.heavy_tails else noise_df
    else:
        process = scaled_to_data(process, grid, y)
        warn_if_far_from_mean(process, y)
        if noise_scale is None:
            noise_scale = defaults.noise_scale_for(process, *data, noise_df is not None)
    model = RegressionModel.of(
        process, noise_scale, grid, y, given.knots, given.units, error_bars, noise_df
    )
    return FitModel(model.penalized(l1), given.times)
