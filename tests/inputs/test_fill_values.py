"""Huge stand-ins for missing data are pointed out, and data that are merely large are not."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp.inputs.arrays import read_series
from tests.entries import DENSITIES, ENTRIES, ONE_CALL, Problem, eager

T = np.arange(60.0)
CLEAN = np.sin(T / 6)
RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("fill", [9.96921e36, 1e20, -1e30, -3.4028235e38, 1.797e308, -(2**31)])
@pytest.mark.parametrize("where", [T == 30, T >= 30, T >= 3], ids=["one", "half", "most"])
def test_the_error_points_to_the_value_and_its_remedy_works(fill, where):
    y = np.where(where, fill, CLEAN)
    start = re.escape(f"`y` holds {fill:g} at position [{where.argmax()}]")
    with pytest.raises(ValueError, match=f"{start}.*NaN marks missing data") as caught:
        ssdgp.fit(T, y)
    remedy = re.search("pass `(.*)`", str(caught.value))[1]
    assert_array_equal(eval(remedy, {"np": np, "y": y}), np.where(where, np.nan, CLEAN))


@pytest.mark.parametrize("name", [n for n in [*DENSITIES, *ONE_CALL] if not ENTRIES[n].is_path])
def test_every_entry_looks_for_them(name):
    with pytest.raises(ValueError, match=r"holds 9.96921e\+36 at position \[2"):
        eager(name, Problem(y=np.where(np.arange(6) == 2, 9.96921e36, Problem().y)))


def test_each_series_of_a_batch_is_judged_alone():
    assert read_series([CLEAN, 1e30 * CLEAN], 60, "y").shape == (2, 60)
    for filled in (np.where(T < 5, 1e30 * CLEAN, 9.96921e36), np.full(60, 9.96921e36)):
        with pytest.raises(ValueError, match=r"9.96921e\+36 at position \[1, "):
            read_series([CLEAN, filled], 60, "y")


@pytest.mark.parametrize(
    "y",
    [
        1e30 * CLEAN,
        np.where(T == 30, 1e-3, 1e26 * (2 + CLEAN)),
        np.where(T < 30, 0, 3e25),
        10.0**T,
        np.exp(20 * RANDOM.normal(size=60)),
        2**31 - 1 - T,
        np.where(T == 30, -999, CLEAN),
    ],
    ids=["large", "a dropout", "a step", "growth", "heavy tails", "a counter", "an outlier"],
)
def test_large_data_pass(y):
    assert_array_equal(read_series(y, 60, "y"), y)


def test_default_priors_are_not_scaled_to_a_fill_value_among_the_times():
    with pytest.raises(ValueError, match=r"`t` holds 1e\+20 at position \[30\].*Drop"):
        ssdgp.fit(np.where(T == 30, 1e20, T), CLEAN)
