"""Categorical regressors become indicators, and too many labels are refused at once."""

import tracemalloc

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from numpyro import handlers

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Bands, Exp, Matern, Regression
from numpyro_ssdgp.inputs.categories import read_codes
from numpyro_ssdgp.inputs.covariates import read_new_tables, read_regressors
from numpyro_ssdgp.processes.weights import tables_in
from numpyro_ssdgp.results.storage.recipe import describe_model, rebuild_model
from tests import terms
from tests.bound import build_model

FRAME = pd.DataFrame({"shop": [*"bacb"], "heat": [1.0, 2.0, 3.0, 4.0]})
LEVEL = Matern(0.5, 1.0, 1.0)


def at_new_times(source, covariates, count):
    return read_new_tables(covariates, [source], [source], np.arange(count))[0].values


@given(st.lists(st.sampled_from([101, 205, 307, None]), min_size=1, max_size=8).filter(any))
def test_each_category_gets_an_indicator_in_every_library(shops):
    seen, words = sorted({*shops} - {None}), [x and str(x) for x in shops]
    expected = [[np.nan if x is None else x == shop for shop in seen] for x in shops]
    for frame in (
        pd.DataFrame({"shop": pd.Categorical(shops, [999, 307, 205, 101])}),
        pd.Series(words, name="shop"),
        {"shop": [x or np.nan for x in words]},
        pl.DataFrame({"shop": words}, schema={"shop": pl.Categorical}),
        pl.Series("shop", words),
        pa.table({"shop": pa.array(shops).dictionary_encode()}),
    ):
        table = read_regressors(frame, None)
        assert table.source.labels == tuple(f"shop={x}" for x in seen)
        assert_array_equal(table.values, np.array(expected, float))
    for new in ([float(seen[-1])], {"shop": [str(seen[-1])]}):
        assert_array_equal(at_new_times(table.source, new, 1), np.eye(len(seen))[-1:])


def test_new_rows_are_expanded_as_the_fit_was():
    source = read_regressors(FRAME, None).source
    assert read_regressors(FRAME.to_numpy(), None).source.labels == ("0=a", "0=b", "0=c", "1")
    for new in (FRAME[["heat", "shop"]][2:], FRAME[2:].to_numpy(), [["c", 3], ["b", 4]]):
        assert_array_equal(at_new_times(source, new, 2), [[0, 0, 1, 3], [0, 1, 0, 4]])
    with pytest.raises(ValueError, match=r"in 'shop' the categories \['d'\], but the fit saw"):
        at_new_times(source, FRAME.replace("a", "d"), 4)


def test_a_category_without_observations_is_not_predicted():
    fit = terms.exact_fit(np.arange(4.0), [1, np.nan, 0, 2], LEVEL + Regression(FRAME, 1.0), 0.1)
    with pytest.raises(ValueError, match=r"\['shop=a'\] has no data"):
        fit.predict([5.0], covariates=FRAME[1:2])


def test_measurements_as_text_are_not_taken_for_categories():
    with pytest.warns(UserWarning, match="is read as decimal numbers"):
        table = read_regressors(pd.Series(["1.5", "2"], name="heat"), None)
    assert_array_equal(table.values, [[1.5], [2.0]])
    with pytest.raises(TypeError, match="mixes decimal numbers with words"):
        read_regressors({"heat": ["1.5", "n/a"]}, None)


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        (dist.HalfNormal(), {"y.x.scale.shop"}),
        (Exp(Matern(0.5, 1.0, 1.0)), {"y.x.shop.scale", "y.x.shop.scale.innovations"}),
        (Matern(0.5, 1.0, dist.HalfNormal()), {f"y.x.shop={x}.magnitude" for x in "abc"}),
    ],
)
def test_the_categories_of_a_column_share_its_scale(scale, expected):
    def sites():
        arguments = "y", Regression(FRAME, [scale, 1.0], name="x"), np.arange(4), 0.1, np.ones(4)
        trace = handlers.trace(handlers.seed(ssdgp.observe, 0)).get_trace(*arguments)
        return {name: site["value"] for name, site in trace.items()}

    assert set(jax.eval_shape(sites)) == {"y", *expected}


def test_a_file_keeps_what_the_columns_are_and_an_old_one_its_sites():
    frame, t = FRAME.assign(heat=FRAME.heat + 1e7, one=1.0), np.arange(4.0)
    process = Bands(["a", "v1.0", "v1_0", "a"], LEVEL) + Regression(frame, 1.0)
    model = build_model(t, t, process, 0.1, None)
    recipe = describe_model(model)
    assert [*tables_in(rebuild_model(recipe, t, t, {}))] == [*tables_in(model)]
    del recipe["process"]["terms"][0]["weights"]["table"]["source"]["sites"]
    sites = []
    shared = rebuild_model(recipe, t, t, {}).process.elements[0]
    shared._weights.map_factors(lambda site, _: sites.append(site), "y")
    assert sites == ["y.scale.a", "y.scale.v1_0", "y.scale.v1_0"]


MANY = np.arange(5000)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Bands(MANY, LEVEL), "bands in `band` is 5,000, but the limit is 256"),
        (lambda: Bands(MANY, LEVEL, offset=0), "limit is 1,000"),
        (lambda: Bands(MANY % 200, LEVEL, own=LEVEL), "limit is 128"),
        (lambda: Regression(pd.Categorical(MANY), 1.0), "number of categories"),
        (lambda: Regression({x: pd.Categorical(MANY % 200) for x in "ab"}, 1.0), "`X` is 400"),
        (lambda: Regression(np.broadcast_to(1.0, (5000, 5000)), 1.0), "regressors in `X` is 5,000"),
    ],
)
def test_too_many_columns_are_refused_before_a_table_is_built(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("column", [np.asarray, pd.Series])
def test_labels_may_be_big_endian(column):
    codes, labels = read_codes(column(np.array([300, 2, 300], ">i2")), "bands", 5, "")
    assert (codes.tolist(), labels) == ([1, 0, 1], ("2", "300"))
