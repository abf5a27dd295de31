"""The argument `covariates` of `fit`, as a term of the default model."""

from typing import Any

import numpy as np

from numpyro_ssdgp.fitting.auto.selection.sample import Sample
from numpyro_ssdgp.inputs.covariates import Table, read_regressors
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Element, Process
from numpyro_ssdgp.processes.kinds.regression import Coefficients
from numpyro_ssdgp.processes.weights import Weights, check_tables, weights_in, with_sites

NAME = "covariates"


def read_covariates(given: Any, t: Any, y: Any) -> Table:
    """Their rows at the user's times `t`. A `Table` has been read already."""
    if isinstance(given, Table):
        return given
    table = with_sites(read_regressors(given, NAME, NAME)).aligned(t, y)
    if table.values.ndim > 2:
        raise ValueError(
            f"`covariates` has shape {table.values.shape}. Give one row for each time, and one "
            "column for each regressor."
        )
    return table


def standardised(table: Table, y: np.ndarray) -> Weights:
    """The columns less their means where `y` is observed, with the inverse spreads as factors.

    The level then keeps the mean of the series. Every column of zeros and ones is given the same
    spread, so that the prior of an event's effect does not depend on how rare the event is.
    """
    columns = range(table.values.shape[-1])
    check_tables(Weights(table, columns), len(y), y)
    values = table.values + np.array(table.source.origins or 0.0)
    rows = values[~np.isnan(y)] if not np.isnan(y).all() else np.nan_to_num(values)
    is_indicator = np.isin(rows, (0, 1)).all(0)
    spreads = np.where(is_indicator, 0.25, rows.std(0))
    # The data say nothing about the effect of a column that never changes.
    spreads = np.where(np.ptp(rows, axis=0) > 0, spreads, np.maximum(np.abs(rows[0]), 1.0))
    source = table.source._replace(origins=tuple(rows.mean(0).tolist()), is_centred=True)
    return Weights(Table(values - rows.mean(0), source), columns, (1 / spreads).tolist(), False)


def regression_term(regressors: Weights | None, spread: float) -> list[Element]:
    """A change of one standard deviation in a regressor moves the signal by about its `spread`."""
    return [] if regressors is None else [Coefficients.of(regressors, spread, NAME)]


def regressors_in(process: Process, y: np.ndarray) -> Weights | None:
    """Those of a default process, standardised anew for `y`."""
    return next((standardised(weights.table, y) for weights in weights_in(process)), None)


def columns_of(regressors: Weights | None, grid: TimeGrid) -> np.ndarray:
    """The standardised regressors (T, p), in time order."""
    if regressors is None:
        return np.zeros((grid.size, 0))
    return grid.sort(regressors.table.values, -2) * np.array(regressors.factors)


def less_regressors(points: Sample) -> np.ndarray:
    """y less a rough estimate of their effect, from its changes. A holiday is then no outlier."""
    seen = points.take(~np.isnan(points.y))
    effects = np.linalg.lstsq(np.diff(seen.regressors, axis=0), np.diff(seen.y))[0]
    return points.y - points.regressors @ effects
