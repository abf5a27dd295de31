"""What the model gets from `update`, whatever holds its data. Nothing here is fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from astropy import table, units

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.models.joining import with_rows
from numpyro_ssdgp.models.new_points import NewPoints
from numpyro_ssdgp.models.own_model import OwnModel
from tests.bound import bind

T = np.arange(7.0)
Y = np.array([0.5, np.nan, 1.5, 2.0, 2.5, np.nan, 3.5])
DAYS = pd.date_range("2024-03-28", periods=7, tz="Europe/Helsinki")
PROCESS = ssdgp.Matern(0.5, 3.0, 1.0)


def of_arrays(t, y):
    ssdgp.observe("y", PROCESS, t, 0.1, obs=y)


def of_frame(frame):
    of_arrays(frame["t"], frame["y"])


def updated(model, arguments, t, y, /, **rows):
    old = OwnModel.of(model, arguments, {})
    return old.extended("y", NewPoints.of(old.series["y"], t, y, rows))


def masked(y):
    return np.ma.masked_equal(np.nan_to_num(y, nan=-7.0), -7.0)


COLUMNS = {
    "masked": masked,
    "list": lambda y: [None if np.isnan(x) else x for x in y],
    "nullable": lambda y: pd.Series(y, dtype="Float64"),
    "polars": lambda y: pl.Series("y", y, nan_to_null=True),
    "quantity": lambda y: y * units.m,
}
FRAMES = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "dictionary": dict,
    "astropy": table.QTable,
    "xarray": lambda columns: xr.Dataset({key: ("row", x) for key, x in columns.items()}),
}


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_missing_values_stay_missing(column, by_name):
    old, new = column(Y[:4]), column(Y[4:])
    found = updated(of_arrays, (T[:4], old), T[4:], new, **{"y": new} if by_name else {})
    np.testing.assert_array_equal(found.series["y"].y, Y)
    assert isinstance(old, list) or type(found.model.args[1]) is type(old)


def test_a_mask_on_only_the_old_or_the_new_rows_is_kept():
    for old, new in (masked(Y[:4]), Y[4:]), (Y[:4], masked(Y[4:])):
        np.testing.assert_array_equal(with_rows(old, new, 4, "y").filled(np.nan), Y)


@pytest.mark.parametrize(
    ("first", "then"),
    [*zip(FRAMES, FRAMES, strict=True), ("pandas", "polars"), ("polars", "pandas")],
)
def test_a_table_keeps_its_kind_and_must_agree_with_y(first, then):
    old, new = FRAMES[first]({"t": T[:4], "y": Y[:4]}), FRAMES[then]({"y": Y[4:], "t": T[4:]})
    found = updated(of_frame, [old], T[4:], Y[4:], frame=new)
    np.testing.assert_array_equal(found.series["y"].y, Y)
    assert type(found.model.args[0]) is type(old)
    for other in Y[4:] + 1, np.nan_to_num(Y[4:]):
        with pytest.raises(ValueError, match="other observations than `y`"):
            updated(of_frame, [old], T[4:], other, frame=new)


@pytest.mark.parametrize("column", [pd.Series, pd.Index, pl.Series])
@pytest.mark.parametrize("by_name", [False, True])
def test_dates_keep_their_zone(column, by_name):
    old, new = column(DAYS[:4]), column(DAYS[4:])
    found = updated(of_arrays, (old, Y[:4]), new, Y[4:], **{"t": new} if by_name else {})
    assert list(found.model.args[0]) == list(DAYS)
    assert str(found.series["y"].labels.tz) == "Europe/Helsinki"


def test_y_may_be_given_before_or_after_the_model_transforms_it():
    def model(t, y):
        of_arrays(t, np.log(y))

    for y in Y[4:], np.log(Y[4:]):
        found = updated(model, (T[:4], Y[:4]), T[4:], y, y=Y[4:])
        np.testing.assert_array_equal(found.series["y"].y, np.log(Y))


def test_the_regressors_of_fit_are_matched_by_date_and_its_mask_is_kept():
    heat = pd.DataFrame({"heat": T}, DAYS)
    old = bind(DAYS[:4], Y[:4], PROCESS + ssdgp.Regression(heat[:4], 1.0), 0.1, None)
    new = NewPoints.of(old.series["y"], DAYS[4:], masked(Y[4:]), heat[::-1])
    found = old.extended("y", new).series["y"]
    np.testing.assert_array_equal(found.y, Y)
    np.testing.assert_array_equal(*found.terms.tables.values(), T[:, None])


def test_a_users_regressors_keep_their_dates_names_and_categories():
    shop = [101, 205, 205, 101, 205, 307, 205]
    frame = pd.DataFrame({"heat": T, "shop": shop}, DAYS)

    def model(t, y, x):
        ssdgp.observe("y", PROCESS + ssdgp.Regression(x, 1.0), t, 0.1, obs=y)

    def table_after(model, old, new):
        found = updated(model, (DAYS[:4], Y[:4], old), DAYS[4:], Y[4:], x=new)
        return next(iter(found.series["y"].terms.tables.values()))

    old = frame[:4][::-1].astype({"shop": "category"})
    expected = np.column_stack([T, np.equal.outer(shop, [101, 205, 307])])
    for new in frame[::-1], frame[4:].reset_index(drop=True):
        np.testing.assert_array_equal(table_after(model, old, new), expected)
    found = table_after(lambda t, y, x: model(t, y, x.to_numpy()), frame.heat[:4], frame.heat[::-1])
    np.testing.assert_array_equal(found[:, 0], T)
    with pytest.raises(ValueError, match="named 'shop', but the fit's are 'heat'"):
        table_after(model, frame.heat[:4], frame.shop[4:])
