"""One call from a series to a fit."""

from typing import Any

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.distributions.noise_weights import DEFAULT_DF
from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.choice import choose, read_parts
from numpyro_ssdgp.fitting.options import Setup, read_options, taken_by
from numpyro_ssdgp.fitting.plausibility import warn_if_far_from_mean, warn_if_rounded
from numpyro_ssdgp.fitting.result import Fit
from numpyro_ssdgp.fitting.runs import run
from numpyro_ssdgp.fitting.ties import warn_if_piled_up
from numpyro_ssdgp.inputs.arrays import (
    names_of,
    read_count,
    read_series,
    require_concrete,
    warn_if_misaligned,
)
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of, units_to_keep
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.parameters import (
    Parameter,
    read_error_bars,
    read_noise_df,
    read_noise_scale,
)
from numpyro_ssdgp.processes.term_defaults import scaled_to_data
from numpyro_ssdgp.processes.weights import aligned, check_tables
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
        "num_samples": num_samples,
        "num_warmup": num_warmup,
        "num_chains": num_chains,
        "target_accept_prob": target_accept_prob,
        "max_tree_depth": max_tree_depth,
        "max_steps": max_steps,
        "objective": objective,
        "tolerance": tolerance,
    }
    options = read_options(method, seed, progress_bar, **given)
    parts = {"trend": trend, "seasons": seasons, "growth": growth}
    model = build_model(t, y, process, noise_scale, knots, yerr, noise_df, **parts).penalized(l1)
    found = run(model, options)
    chosen = {"process": process is None, "noise_scale": noise_scale is None}
    own = taken_by(method, given) | {"seed": seed, "progress_bar": bool(progress_bar)}
    setup = Setup(own, tuple(filter(chosen.get, chosen)))
    posterior = Posterior(model, found.draws, found.shape, t, names_of(t, y))
    return Fit(posterior, method, *found[2:], setup=setup)._checked()


def build_model(
    t: Any,
    y: Any,
    process: Process | None,
    noise_scale: Parameter | None,
    knots: int | None,
    yerr: Any = None,
    noise_df: Parameter = None,
    *,
    trend: Any = None,
    seasons: Any = None,
    growth: Any = None,
) -> RegressionModel:
    """The model for the arguments of `fit`, checked, with the defaults scaled to the data."""
    require_unforked()
    require_concrete("fit", t, y)
    warn_if_misaligned(t, y)
    grid, units = TimeGrid.of(t), units_of(t, y)
    process, noise_scale = aligned(in_units(units, process, noise_scale), t, y)
    y = read_series(units.convert(y, LEVEL, "y"), grid.size, "y")
    if y.ndim > 1 or grid.batch_shape:
        raise ValueError(
            f"`fit` takes one series, but `t` and `y` have shapes {grid.steps.shape} and "
            f"{y.shape}. For a batch, call `observe` under `numpyro.plate` in a model of your own."
        )
    if noise_scale is not None:
        noise_scale = read_noise_scale(noise_scale, grid.size, y)
    error_bars = read_error_bars(units.convert(yerr, SPREAD, "yerr"), grid.size, y)
    if process is not None:
        if not (trend is seasons is growth is None):
            raise ValueError(
                "`trend`, `seasons` and `growth` shape the default process, but `process` is "
                "given. Drop them, and add `Trend` or `Seasonal` terms to it."
            )
        check_tables(require_process(process), grid.size, y)
        process = require_process(scaled_to_data(process, grid, y))
        warn_if_far_from_mean(process, y)
    if knots is not None:
        knots = read_count(knots, "knots", minimum=2)
    warn_if_rounded(y)
    is_open = noise_df is noise_scale is None
    noise_df = read_noise_df(noise_df)
    if noise_scale is None and error_bars is None:
        warn_if_piled_up(y)
    if process is None:
        parts = read_parts(trend, seasons, growth, units, Clock.of(t).is_calendar)
        parts = parts._replace(heavy_tails=None if is_open else noise_df is not None)
        choice = choose(grid, y, error_bars, parts)
        process = defaults.default_process(choice)
        noise_scale = defaults.default_noise_scale(choice) if noise_scale is None else noise_scale
        noise_df = DEFAULT_DF if is_open and choice.heavy_tails else noise_df
    elif noise_scale is None:
        noise_scale = defaults.noise_scale_for(process, grid, y, error_bars, noise_df)
    return RegressionModel.of(
        process, noise_scale, grid, y, knots, units_to_keep(units, t), error_bars, noise_df
    )
