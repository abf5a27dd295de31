"""Rows that have dates are matched to the times by them, and columns by their names."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from numpyro import handlers

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Bands, Matern, Regression
from numpyro_ssdgp.inputs.covariates import read_new_tables, read_regressors
from numpyro_ssdgp.models.replay import statements_of
from numpyro_ssdgp.processes.weights import aligned, tables_in
from tests import terms
from tests.bound import build_model

DAYS = pd.date_range("2024-03-27", periods=8, tz="Europe/Helsinki")
HEAT = pd.Series(np.arange(8.0) ** 2, DAYS, name="heat")
NAIVE = HEAT.tz_localize(None)


def at_both_entries(x, t):
    """The values that `x` has at `t` as the X of a model, and as the `covariates` of a fit."""
    table = read_regressors(x, None)
    (new,) = read_new_tables(x, [table.source], [table.source], t)
    assert_array_equal(new.values, table.aligned(t).values)
    return new.values


@given(st.permutations(range(8)), st.lists(st.integers(0, 7), min_size=1, max_size=10))
def test_each_time_gets_the_row_of_its_date(order, wanted):
    heat, t = HEAT.iloc[order], DAYS[wanted].tz_convert("Asia/Tokyo").as_unit("s")
    long = heat.to_frame().set_index(np.repeat("shop", 8), append=True)
    polars = pl.DataFrame({"day": heat.index.to_list(), "heat": heat.to_numpy()})
    for x in (heat, heat.rename(None), heat.reset_index(), long, polars, polars.to_arrow()):
        assert_array_equal(at_both_entries(x, t)[:, 0], np.square(wanted))
    both = at_both_entries({"heat": heat, "cold": -HEAT}, t)
    assert_array_equal(both, np.outer(np.square(wanted), [1, -1]))


def test_periods_xarray_batches_and_dates_that_stay_in_order():
    months = pd.Series([3.0, 4.0], pd.period_range("2024-03", periods=2, freq="M"))
    assert_array_equal(at_both_entries(months, DAYS)[:, 0], DAYS.month)
    array = xr.DataArray(NAIVE[::-1].rename_axis("day"))
    assert_array_equal(at_both_entries(array, NAIVE.index)[:, 0], HEAT)
    batch = NAIVE.index.to_numpy().reshape(2, 4)
    assert_array_equal(at_both_entries(NAIVE[::-1], batch)[..., 0], HEAT.to_numpy().reshape(2, 4))
    repeated = HEAT.set_axis(DAYS[:4].repeat(2))
    for x, t in [
        (repeated, repeated.index),
        (NAIVE, DAYS),
        (HEAT, DAYS.tz_convert(None)),
        (HEAT, range(8)),
    ]:
        assert_array_equal(at_both_entries(x, t)[:, 0], HEAT)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (HEAT.shift(1, "D"), "no row for 2024-03-27"),
        (HEAT.iloc[[*range(8), 2]], "several rows for 2024-03-29"),
        (NAIVE[::-1], "have no time zone"),
        (HEAT.rename("rain"), r"columns \['rain'\], but the regressors are \['heat'\]"),
        (pl.Series("rain", HEAT.to_numpy()), r"columns \['rain'\]"),
        (HEAT.reset_index().assign(end=DAYS), "dates in the columns"),
    ],
)
def test_other_dates_and_names_are_refused(x, message):
    for fitted in (HEAT, pl.Series("heat", HEAT.to_numpy())):
        sources = [read_regressors(fitted, None).source]
        with pytest.raises((TypeError, ValueError), match=message):
            read_new_tables(x, sources, sources, DAYS)


def test_an_index_without_dates_in_another_order_draws_a_warning():
    frame = HEAT.reset_index()
    with pytest.warns(UserWarning, match="the regressors have the same index in different orders"):
        aligned(Regression(frame.heat[::-1], 1.0), frame["index"])


def test_every_entry_point_aligns_regressors_and_bands():
    band = pd.Series([*"ggrgrrrg"], DAYS)
    process = Bands(band[::-1], Matern(0.5, 2.0, 1.0), scale=1.0) + Regression(HEAT[::-1], 1.0)
    noise, t, y = {"g": 0.1, "r": 0.2}, DAYS[1:], np.ones(7)
    model, gp = build_model(t, y, process, noise, None), ssdgp.MarginalGP(process, t, noise)
    for found in (model, gp):
        bands, heat = tables_in(found.process).values()
        (of_noise,) = tables_in(found.noise_scale).values()
        assert_array_equal(heat[:, 0], HEAT[1:])
        assert_array_equal([bands[:, 1], of_noise[:, 1]], [band[1:] == "r"] * 2)
    traced = jax.jit(lambda x: [*tables_in(aligned(x, t)).values()][1])
    assert_array_equal(traced(process)[:, 0], HEAT[1:])


def test_a_fit_predicts_from_dated_rows_and_categories_as_dense_algebra():
    shop = np.array([205, 101, 101, 307, 205, 307, 205, 101])
    frame = pd.DataFrame({"heat": HEAT, "shop": pd.Categorical(shop)})[::-1]
    x = np.column_stack([0.1 * HEAT, 2.0 * np.equal.outer(shop, [101, 205, 307])])
    days, y = np.array((DAYS - DAYS[0]) / pd.Timedelta(days=1)), np.sin(np.arange(6.0))
    covariance = np.asarray(terms.matern12(days, days, 2.0, 1.0)) + x @ x.T
    process = Matern(0.5, 2.0, 1.0) + Regression(frame, {"heat": 0.1, "shop": 2.0})
    fit = terms.exact_fit(DAYS[:6], y, process, 0.5)
    parts = covariance[:6, :6] + 0.25 * np.eye(6), y, covariance[6:, :6], covariance[6:, 6:]
    mean, spread = terms.condition(*parts)
    plain = frame.astype(float)
    terms.assert_predicts(fit.predict(DAYS[6:], covariates=plain), mean, spread)


def test_a_users_model_aligns_its_regressors():
    def found():
        process = Regression(HEAT[::-1], 1.0)
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            ssdgp.observe("y", process, DAYS[1:], 0.1, np.ones(7))
            ssdgp.latent("f", process, DAYS[1:])
        for statement in statements_of(trace).values():
            (heat,) = tables_in(statement.process).values()
            assert_array_equal(heat[:, 0], HEAT[1:])

    jax.eval_shape(found)
