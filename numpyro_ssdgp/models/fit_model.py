"""The model of `fit`, bound to its one series."""

import dataclasses
import functools
from typing import Any, NoReturn

import jax
import numpy as np

from numpyro_ssdgp.inputs.arrays import read_only
from numpyro_ssdgp.inputs.covariates import LOCATIONS, Table, read_new_tables
from numpyro_ssdgp.inputs.locations import read_new_locations
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.inputs.units import SPREAD, Units
from numpyro_ssdgp.models.bound import BoundModel, Program
from numpyro_ssdgp.models.fixed_order import FixedOrder
from numpyro_ssdgp.models.new_points import NewPoints, joined
from numpyro_ssdgp.models.padding import padded
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.models.request import Terms
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.parameters import Known, read_noise_scale
from numpyro_ssdgp.processes.weights import Weights, without_origins


@dataclasses.dataclass(frozen=True, eq=False)
class FitModel(BoundModel):
    """A model that holds only a grid and numbers, with the dates and names that they came with."""

    regression: RegressionModel
    times: SeriesData  # without observations or terms, which are those of `regression`
    padded_size: int = 0  # one that it shares with the other series of a table

    @property
    def model(self) -> RegressionModel:
        return self.regression

    recipe = model

    @functools.cached_property
    def series(self) -> dict[str, SeriesData]:
        terms = Terms.of(self.model.process, self.model.observation_model)
        return {"y": self.times._replace(y=read_only(self.model.y), terms=terms)}

    def program(self, own_points: bool = False) -> Program:
        model = without_origins(self.model)
        longer = None if own_points else padded(model, self.padded_size)
        return longer or Program(FixedOrder.of(model))

    def withholding(self, name: str, withheld: np.ndarray, is_stationary: bool) -> "FitModel":
        y = np.where(withheld, np.nan, self.model.y)
        model = dataclasses.replace(self.model, y=y, is_stationary=is_stationary)
        return dataclasses.replace(self, regression=model)

    def extended(self, name: str, new: NewPoints) -> "FitModel":
        names = self.times.time_name, self.times.y_name
        model = _longer(self.model, self.series[name], *new)
        times = SeriesData.of(new.times, model.units, names, restore=True)
        return dataclasses.replace(self, regression=model, times=times)

    def with_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> NoReturn:
        raise TypeError(
            "`predictive` runs a model of your own with new arguments, but this is a result of "
            "`fit`. Use `predict`, and then `interval(with_noise=True)` for a new observation."
        )


def _with_rows(value: Any, rows: dict[Any, np.ndarray]) -> Any:
    """A likelihood's parameter at new points, as far as the covariates give it."""
    if isinstance(value, Weights):
        return value.map_tables(lambda table: rows[table.source])
    return value


def _longer(
    model: RegressionModel,
    series: SeriesData,
    times: Any,
    y: np.ndarray,
    covariates: Any,
    per_point: dict[str, Any],
) -> RegressionModel:
    size, sources = len(model.y), [x for x in series.terms.tables if x.form != LOCATIONS]
    all_y, new = joined(model.y, y, "y"), series.clock.offsets(times)[size:]
    if sources and covariates is None:
        raise ValueError(f"Give {' and '.join(map(str, sources))} at `t` as `covariates`.")
    rows = {}
    if covariates is not None:
        tables = read_new_tables(covariates, sources, sources, times[size:], series.terms.constants)
        rows = {table.source: table.values for table in tables}
    rows |= _new_locations(series, per_point.get(LOCATIONS), len(y))
    if model.likelihood is not None:
        # A number to which the new points give other values becomes a value for each point.
        spread = {
            str(source.name): Weights(Table(np.full((size, 1), number), source), [0])
            for source, number in series.terms.constants.items()
            if source in rows
        }
        likelihood = model.likelihood.with_parameters(model.likelihood.parameters | spread)
        likelihood.map(lambda _, x, __: _with_rows(x, rows)).check(y, "y")
        model = dataclasses.replace(model, likelihood=likelihood)
    nodes = jax.tree.leaves(model, lambda node: isinstance(node, Known))
    has_functions = any(isinstance(node, Known) and node.function for node in nodes)
    if has_functions and series.clock.is_dates and new.min() < 0:
        raise ValueError(
            "`t` has a date before the first date of the fit, from which `Known` functions count "
            "time. Call `fit` on all the data instead."
        )

    def longer(value: Any) -> Any:
        if isinstance(value, Weights):
            return value.map_tables(lambda x: np.concatenate([x.values, rows[x.source]]))
        raise ValueError(
            "`process` has `Known` values, which `update` cannot continue. Make them a function of "
            "time, or call `fit` on all the data."
        )

    def known(key: str, old: Any) -> Known | None:
        """The noise scales or the error bars, if there is one for each point."""
        has_values = type(old) is Known and old.values is not None
        if (given := per_point.get(key)) is None:
            if has_values and np.ptp(old.values):
                raise ValueError(
                    f"The fit has a `{key}` for each point. Give `{key}` for the new points too."
                )
            return Known(np.full(len(all_y), old.values.flat[0])) if has_values else None
        if not has_values:
            raise ValueError(
                f"`{key}` is given, but the fit does not have one for each point. Leave it out."
            )
        given = read_noise_scale(Units(y=series.y_unit).convert(given, SPREAD, key), len(y), y, key)
        pairs = (old.values, size), (getattr(given, "values", given), len(y))
        return Known(np.concatenate([np.broadcast_to(*pair) for pair in pairs]))

    fields: dict[str, Any] = {
        "noise_scale": known("noise_scale", model.noise_scale),
        "error_bars": known("yerr", model.error_bars),
    }
    fields = {key: value for key, value in fields.items() if value is not None}
    blanks: dict[str, Any] = dict.fromkeys(fields)
    bare = dataclasses.replace(model, **blanks)
    model = dataclasses.replace(bare.with_points(longer, TimeGrid.of(times), all_y), **fields)
    return _delayed(model, max(series.offsets.min() - new.min(), 0.0))


def _new_locations(series: SeriesData, given: Any, size: int) -> dict[Any, np.ndarray]:
    if ((own := series.terms.locations) is None) != (given is None):
        raise ValueError(
            "Give `locations` for the new points if, and only if, the fit has a `Field`."
        )
    if own is None:
        return {}
    if len(points := read_new_locations(given, own)) not in (1, size):
        raise ValueError(
            f"`locations` has {len(points)} rows, but there are {size} new points. Give one row "
            "for each."
        )
    return {own.source: np.broadcast_to(points, (size, points.shape[1]))}


def _delayed(model: RegressionModel, lapse: float) -> RegressionModel:
    """With each curve of growth where it was, now that the series starts `lapse` earlier."""

    def delayed(node: Any) -> Any:
        is_curve = isinstance(node, Growing)
        return dataclasses.replace(node, times=node.times + lapse) if is_curve else node

    return jax.tree.map(delayed, model, is_leaf=lambda node: isinstance(node, Growing))
