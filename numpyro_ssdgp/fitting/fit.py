"""One call from a series to a fit."""

from typing import Any

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.fitting import defaults
from numpyro_ssdgp.fitting.options import GuideOptions, read_options
from numpyro_ssdgp.fitting.plausibility import warn_if_far_from_mean, warn_if_rounded
from numpyro_ssdgp.fitting.sampling import run_nuts
from numpyro_ssdgp.inference.diagnostics import (
    NOTHING_TO_FIT,
    warn_about_sampling,
    warn_unless_converged,
)
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.map.estimation import MAPSettings, run_map
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.optimization import draw_sites, run_svi
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import (
    read_count,
    read_series,
    require_concrete,
    warn_if_misaligned,
)
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of, units_to_keep
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.parameters import Parameter, read_error_bars, read_noise_scale
from numpyro_ssdgp.processes.vague import scaled_to_data
from numpyro_ssdgp.processes.weights import check_tables
from numpyro_ssdgp.results.fit import Fit
from numpyro_ssdgp.results.posterior import Posterior, posterior_at
from numpyro_ssdgp.statements.regression_model import RegressionModel


def fit(
    t: Any,
    y: Any,
    process: Process | None = None,
    *,
    noise_scale: Parameter | None = None,
    yerr: Any = None,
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
    """Fit y = process(t) + Gaussian noise. The model is one `observe` statement named "y".

    Args:
        t: The times (T,): numbers or dates, in any order, repeats allowed.
        y: The observations (T,), with NaN where missing.
        process: The signal, in the units of `t` (days for dates) and `y`. The default is a warped
            Matérn-3/2 (5/2 if the data clearly prefer it) whose log length scale is a Matérn-1/2,
            with priors scaled to the data.
        noise_scale: As in `observe`. The default is a prior scaled to the data, and with `Bands`
            one for each band.
        yerr: Known error bars (T,), which add to `noise_scale` in quadrature.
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
        ConvergenceWarning: On divergences, if the chains disagree, or at `max_steps`.
    """
    options = read_options(
        method,
        seed,
        progress_bar,
        num_samples=num_samples,
        num_warmup=num_warmup,
        num_chains=num_chains,
        target_accept_prob=target_accept_prob,
        max_tree_depth=max_tree_depth,
        max_steps=max_steps,
        objective=objective,
        tolerance=tolerance,
    )
    model = build_model(t, y, process, noise_scale, knots, yerr).penalized(l1)
    if isinstance(options, MAPSettings):
        mode = run_map(model, options)
        warn_unless_converged(mode.convergence)
        return Fit(posterior_at(model, mode.values, t), method, {}, mode.convergence, mode.sparse)
    potential = Potential.of(model)
    size = sum(map(len, potential.layout.origin()))
    shape = options.shape(size) if isinstance(options, GuideOptions) else options.shape
    limits.check(
        "The count of numbers in the draws",
        shape[0] * shape[1] * size,
        limits.DRAWN_NUMBERS,
        "Lower `num_samples`, or put the parents on fewer `knots`.",
    )
    if not size:
        # With every parameter given, the smoother alone is the posterior.
        exact = NOTHING_TO_FIT if method == "svi" else None
        return Fit(Posterior(model, {}, shape, t), method, {}, exact)
    if isinstance(options, GuideOptions):
        run = run_svi(stationary_start(untilted(potential)), options.max_steps, seed, progress_bar)
        draws, report = draw_sites(run, shape[1], seed)
        warn_unless_converged(report)
        return Fit(Posterior(model, draws, shape, t), method, {}, report)
    draws, statistics = run_nuts(model, options, seed, progress_bar)
    warn_about_sampling(draws, statistics)
    return Fit(Posterior(model, draws, shape, t), method, statistics)


def build_model(
    t: Any,
    y: Any,
    process: Process | None,
    noise_scale: Parameter | None,
    knots: int | None,
    yerr: Any = None,
) -> RegressionModel:
    """The model for the arguments of `fit`, checked, with the defaults scaled to the data."""
    require_unforked()
    require_concrete("fit", t, y)
    warn_if_misaligned(t, y)
    grid, units = TimeGrid.of(t), units_of(t, y)
    y = read_series(units.convert(y, LEVEL, "y"), grid.size, "y")
    if y.ndim > 1 or grid.batch_shape:
        raise ValueError(
            f"`fit` takes one series, but `t` and `y` have shapes {grid.steps.shape} and "
            f"{y.shape}. For a batch, call `observe` under `numpyro.plate` in a model of your own."
        )
    process, noise_scale = in_units(units, process, noise_scale)
    if noise_scale is not None:
        noise_scale = read_noise_scale(noise_scale, grid.size, y)
    error_bars = read_error_bars(units.convert(yerr, SPREAD, "yerr"), grid.size, y)
    if process is not None:
        check_tables(require_process(process), grid.size, y)
        process = require_process(scaled_to_data(process, grid, y))
        warn_if_far_from_mean(process, y)
    if knots is not None:
        knots = read_count(knots, "knots", minimum=2)
    warn_if_rounded(y)
    if process is not None and noise_scale is None:
        noise_scale = defaults.noise_scale_for(process, grid, y, error_bars)
    elif process is None:
        scales = defaults.fit_scales(grid, y, error_bars)
        process = defaults.default_process(scales)
        noise_scale = defaults.default_noise_scale(scales) if noise_scale is None else noise_scale
    return RegressionModel.of(
        process, noise_scale, grid, y, knots, units_to_keep(units, t), error_bars
    )
