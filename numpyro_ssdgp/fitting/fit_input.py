"""What `fit` is told about the data and the model, read and checked once."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.fitting.auto.choice import ModelOptions, read_parts
from numpyro_ssdgp.fitting.auto.regressors import read_covariates, standardised
from numpyro_ssdgp.fitting.plausibility import warn_if_rounded
from numpyro_ssdgp.fitting.ties import warn_if_piled_up
from numpyro_ssdgp.inputs.arrays import (
    names_of,
    read_count,
    read_series,
    require_concrete,
    warn_if_misaligned,
)
from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.locations import read_locations
from numpyro_ssdgp.inputs.time_grid import TimeGrid, units_of, units_to_keep
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD, Units
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.reading import check_data, read_likelihood, with_data
from numpyro_ssdgp.likelihoods.student_t import read_noise_df
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.base import Process, require_process
from numpyro_ssdgp.processes.conversion import in_units
from numpyro_ssdgp.processes.parameters import (
    Known,
    Parameter,
    read_error_bars,
    read_noise_scale,
)
from numpyro_ssdgp.processes.weights import Weights, aligned, check_tables


class FitInput(NamedTuple):
    """One series and what the user states of its model, as plain numbers in the user's order.

    A `process` or a `noise_scale` of None is left to the data.
    """

    times: SeriesData
    grid: TimeGrid
    y: np.ndarray
    error_bars: Known | None
    units: Units
    process: Process | None
    noise_scale: Parameter
    noise_df: Parameter
    knots: int | None
    options: ModelOptions
    likelihood: Likelihood | None

    @classmethod
    def of(
        cls,
        t: Any,
        y: Any,
        process: Process | None = None,
        noise_scale: Parameter = None,
        knots: int | None = None,
        yerr: Any = None,
        noise_df: Parameter = None,
        *,
        trend: Any = None,
        seasons: Any = None,
        growth: Any = None,
        likelihood: Any = None,
        covariates: Any = None,
        locations: Any = None,
        geographic: bool = False,
        inducing: int | None = None,
    ) -> "FitInput":
        """The arguments of `fit`, with its warnings about the data."""
        require_unforked()
        require_concrete("fit", t, y)
        warn_if_misaligned(t, y)
        grid, units, names = TimeGrid.of(t), units_of(t, y), names_of(t, y)
        if likelihood is None:
            process, noise_scale = aligned(in_units(units, process, noise_scale), t, y)
        else:
            noise = {"noise_scale": noise_scale, "yerr": yerr, "noise_df": noise_df}
            likelihood = read_likelihood(likelihood, **noise, growth=growth or None)
            process, likelihood = with_data(process, likelihood, units, t, y, grid.size)
        table = None if covariates is None else read_covariates(covariates, t, y)
        places = _read_places(locations, geographic, inducing, process, growth)
        places = places and places.aligned(t, y)
        y = read_series(units.convert(y, LEVEL, "y"), grid.size, "y")
        if y.ndim > 1 or grid.batch_shape:
            raise ValueError(
                f"`fit` takes one series, but `t` and `y` have shapes {grid.steps.shape} and "
                f"{y.shape}. For a batch, call `observe` under `numpyro.plate` in a model of "
                "your own."
            )
        if likelihood is not None:
            check_data(likelihood, y, grid.size, "y")
            likelihood = likelihood._completed(y)
        if noise_scale is not None:
            noise_scale = read_noise_scale(noise_scale, grid.size, y)
        error_bars = read_error_bars(units.convert(yerr, SPREAD, "yerr"), grid.size, y)
        if process is not None:
            if not (trend is seasons is growth is covariates is None):
                raise ValueError(
                    "`trend`, `seasons`, `growth` and `covariates` apply only to the default "
                    "process, but `process` is given. Drop them, and add `Trend`, `Seasonal` or "
                    "`Regression` terms to your process."
                )
            check_tables(require_process(process), grid.size, y)
        if places is not None:
            check_tables(Weights(places, ()), grid.size)
        if knots is not None:
            knots = read_count(knots, "knots", minimum=2)
        if likelihood is None:
            warn_if_rounded(y)
        if likelihood is noise_scale is error_bars is None:
            warn_if_piled_up(y)
        is_open, noise_df = noise_df is noise_scale is None, read_noise_df(noise_df)
        kept = units_to_keep(units, t)
        times = SeriesData.of(t, kept, names, restore=True)
        options = read_parts(trend, seasons, growth, units, times.clock.is_calendar)
        options = options._replace(
            heavy_tails=None if is_open else noise_df is not None,
            regressors=None if table is None else standardised(table, y),
            locations=places,
            inducing=None if inducing is None else read_count(inducing, "inducing"),
        )
        model = process, noise_scale, noise_df, knots, options, likelihood
        return cls(times, grid, y, error_bars, kept, *model)

    @property
    def left_open(self) -> tuple[str, ...]:
        """Which of "process" and "noise_scale" are left to the data."""
        names = ("process",) if self.likelihood else ("process", "noise_scale")
        return tuple(name for name in names if getattr(self, name) is None)


def _read_places(
    locations: Any, geographic: Any, inducing: Any, process: Any, growth: Any
) -> Table | None:
    """The argument `locations`, if the others agree with it."""
    if locations is None:
        if geographic or inducing is not None:
            raise ValueError(
                "`geographic` and `inducing` describe `locations`, which is not given. Give it, or "
                "pass them to the `Field` in your own `process`."
            )
        return None
    if process is not None:
        raise ValueError(
            "`locations` asks for the default space-time model, but `process` is given. Drop "
            "`locations`, and add `Field(locations, ...)` to your process."
        )
    if growth:
        raise ValueError(
            "`growth` does not apply to data with `locations`, whose scales follow parents "
            "instead. Drop it."
        )
    return read_locations(locations, geographic)
