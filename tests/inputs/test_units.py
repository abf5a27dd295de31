"""Quantities and durations are converted to the units of the data, or refused by name."""

import datetime
import pickle
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from astropy import units as u
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS
from scipy import stats

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Known, Matern, Oscillator
from tests import oracles
from tests.bound import build_model
from tests.entries import ENTRIES, QUICK, Problem, assert_equals_dense, eager

PLAIN = Problem(mean=0.2)
T, Y = PLAIN.t * u.day, PLAIN.y * u.Jy
IN_HOURS = PLAIN._replace(t=T, length_scale=24 * u.hour)
MIXED = IN_HOURS._replace(
    y=Y, noise_scale=np.full(6, 500) * u.mJy, magnitude=1e6 * u.uJy, mean=200 * u.mJy
)
MEAN, COVARIANCE = oracles.condition(
    oracles.matern_kernel(2.5, 1.0, 1.0, PLAIN.t), np.full(6, 0.25), PLAIN.y - 0.2
)
MEAN = MEAN + 0.2


def build(t=T, y=Y, length_scale=1.0, magnitude=1.0, mean=0.0, noise_scale=0.5):
    return build_model(t, y, Matern(1.5, length_scale, magnitude, mean), noise_scale, None)


def slow_unless(names, quick):
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


@pytest.mark.parametrize("name", slow_unless([*QUICK, "latent"], ["MarginalGP"]))
def test_scales_of_time_are_converted_wherever_there_are_times(name):
    if name == "SpectralGP":
        gp = ssdgp.SpectralGP(T, [0, 2.8] / u.week, 24 * u.hour, 1.0, PLAIN.noise_scale, 0.2)
        results = {"log_density": gp.log_prob(PLAIN.y)}
    else:
        results = eager(name, IN_HOURS)
    assert_equals_dense(name, results, PLAIN)


WITH_DATA = ["observe", "fit-map", "find_map", "spectrogram", "marginal_particle_smoother"]


@pytest.mark.parametrize("name", slow_unless(WITH_DATA, ["observe", "fit-map"]))
def test_every_scale_is_converted_wherever_there_are_data(name):
    dtype = "float64" if name in ("observe", "fit-map") else "float32"
    assert_equals_dense(name, eager(name, MIXED, dtype), PLAIN, dtype)


def test_a_process_with_units_passes_through_jit():
    def log_density(process):
        return ssdgp.MarginalGP(process, T, 0.5).log_prob(PLAIN.y)

    expected = ENTRIES["MarginalGP"].run(PLAIN)["log_density"]
    assert_allclose(jax.jit(log_density)(IN_HOURS.process()), expected)


@pytest.mark.parametrize(
    "duration", [pd.Timedelta("6h"), datetime.timedelta(hours=6), np.timedelta64(6, "h"), 6 * u.h]
)
def test_a_duration_is_a_scale_for_dates(duration):
    dates = pd.date_range("2024", periods=6)
    assert_allclose(build(dates, length_scale=duration).process.length_scale, 0.25)
    assert_allclose(build(T.to(u.min), length_scale=duration).process.length_scale, 360)


def test_parents_sums_and_known_paths_are_converted():
    process = Matern(1.5, Exp(Matern(0.5, 1 * u.week, 0.5)), Known(np.arange(1, 7) * u.kJy))
    process += Oscillator(1 * u.mHz, 12 * u.h, 1.0, mean=Matern(0.5, 1.0, 3 * u.mJy))
    model = build_model(T, Y, process, Exp(Matern(0.5, 48 * u.h, 1.0)), None)
    first, second = model.process.elements
    assert_allclose(first.length_scale.process.length_scale, 7)
    assert_allclose(first.magnitude.values, 1000 * np.arange(1, 7))
    assert_allclose(
        [second.frequency, second.length_scale, second.mean.magnitude], [86.4, 0.5, 3e-3]
    )
    assert_allclose(model.noise_scale.process.length_scale, 2)


def test_logarithmic_units_tell_a_level_from_a_spread():
    model = build(y=(PLAIN.y + 8.9) * u.ABmag, mean=1 * u.Jy, magnitude=0.4 * u.dex)
    assert_allclose([model.process.mean, model.process.magnitude], [8.9, 1.0], rtol=1e-6)
    assert_allclose(build(y=PLAIN.y * u.ABmag, noise_scale=20 * u.mmag).noise_scale, 0.02)


@pytest.mark.parametrize(
    "y",
    [
        Masked(Y, mask=PLAIN.t == 2),
        MaskedColumn(PLAIN.y, unit="Jy", mask=PLAIN.t == 2),
        Column(np.where(PLAIN.t == 2, np.nan, PLAIN.y), unit="Jy"),
        [*Y[:3], None, *Y[4:].to(u.mJy)],
    ],
    ids=["masked quantity", "masked column", "column", "list"],
)
def test_any_spelling_of_a_quantity(y):
    model = build(y=y, noise_scale=100 * u.mJy)
    assert_allclose(model.y, np.where(PLAIN.t == 2, np.nan, PLAIN.y))
    assert_allclose(model.noise_scale, 0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"length_scale": 2 * u.m}, r"`process.length_scale` has the unit 'm'.* 'd'"),
        ({"noise_scale": 2 * u.K}, r"`noise_scale` has the unit 'K'.* 'Jy'"),
        ({"noise_scale": 2 * u.percent}, r"`noise_scale` has the unit '%'"),
        ({"y": PLAIN.y, "mean": 2 * u.Jy}, r"`process.mean` has the unit 'Jy'.* no unit of `y`"),
        ({"t": PLAIN.t, "length_scale": pd.Timedelta("6h")}, r"is a duration.* no unit of `t`"),
        ({"length_scale": np.timedelta64(1, "M")}, "`length_scale` counts months"),
        ({"length_scale": dist.HalfNormal(2 * u.h)}, "prior of `length_scale` holds a quantity"),
        ({"magnitude": Exp(Matern(0.5, 1.0, 1 * u.Jy))}, "`process.magnitude.magnitude` has"),
        ({"y": [*Y[:5], 1.0]}, "`y` has entries with and without a unit"),
    ],
)
def test_other_units_are_refused_by_name(change, message):
    with pytest.raises(TypeError, match=message):
        build(**change)


def test_a_unit_is_refused_where_nothing_says_what_to_convert_it_to():
    with pytest.raises(TypeError, match="`length_scale` has the unit 'h'"):
        ssdgp.JointSDE(IN_HOURS.process())
    with pytest.raises(TypeError, match="`y` has the unit 'Jy'"):
        ssdgp.MarginalGP(PLAIN.process(), T, 0.5, validate_args=False).log_prob(Y)
    with pytest.raises(TypeError, match="`y` has the unit 'Jy'"):
        ssdgp.MarginalGP(PLAIN.process(), T, 0.5, validate_args=True).log_prob(Y)


def test_units_survive_saving_and_pickling(tmp_path):
    fit = ssdgp.fit(T, Y, MIXED.process(), noise_scale=MIXED.noise_scale, method="map")
    fit.save(tmp_path / "fit.nc")
    expected = stats.norm(MEAN, np.sqrt(np.diag(COVARIANCE) + 0.01)).logpdf(PLAIN.y)
    for copy in (ssdgp.Fit.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        prediction = copy.predict(T.to(u.hour))
        assert_allclose(prediction.t, PLAIN.t)
        assert_allclose(prediction.mean, MEAN)
        assert_allclose(prediction.log_density(Y.to(u.mJy), noise_scale=100 * u.mJy), expected)
        with pytest.raises(TypeError, match="`t_new` has the unit 'm'"):
            copy.predict([1.0] * u.m)
    axes = copy.plot(T).axes[0]
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time (days)", "y (Jy)")


@pytest.mark.slow
def test_a_saved_unit_that_astropy_cannot_parse_still_matches_itself(tmp_path):
    orbit = u.def_unit("orbit")
    fit = ssdgp.fit(PLAIN.t * orbit, PLAIN.y, PLAIN.process(), noise_scale=0.5, method="map")
    fit.save(tmp_path / "fit.nc")
    assert_allclose(ssdgp.Fit.load(tmp_path / "fit.nc").predict(PLAIN.t * orbit).mean, MEAN)


@pytest.mark.slow
def test_quantities_as_the_arguments_of_a_run():
    def run(t, y, length_scale, noise_scale):
        def model(t, y):
            ssdgp.observe("y", Matern(0.5, length_scale, dist.HalfNormal(1)), t, noise_scale, y)

        mcmc = MCMC(NUTS(model), num_warmup=20, num_samples=20, progress_bar=False)
        mcmc.run(jax.random.key(0), t, y)
        return ssdgp.Fit.from_mcmc(mcmc, t, y)

    plain, measured = run(PLAIN.t, PLAIN.y, 1.0, 0.5), run(T, Y, 24 * u.h, 500 * u.mJy)
    assert_allclose(measured.predict([36] * u.h).mean, plain.predict([1.5]).mean, rtol=1e-6)


@pytest.mark.slow
def test_a_drift_in_other_units():
    t, y = np.arange(40.0), np.sin(np.arange(40.0))
    plain = ssdgp.estimate_drift(t, y, length_scale=2.0, magnitude=3.0, dispersion=0.5)
    measured = ssdgp.estimate_drift(
        t * u.s,
        y * u.m,
        length_scale=200 * u.cm,
        magnitude=180 * u.m / u.min,
        dispersion=50 * u.cm / u.s**0.5,
    )
    assert_allclose(measured.predict([30] * u.cm).mean, plain.predict([0.3]).mean)
    assert_array_equal(measured.states, plain.states)


@pytest.mark.slow
def test_none_of_these_libraries_is_needed():
    script = """
import sys
sys.modules.update(dict.fromkeys(["astropy", "polars", "pyarrow"]))
import pandas as pd, numpyro_ssdgp as ssdgp
t = pd.date_range("2024", periods=3, tz="Asia/Tokyo")
ssdgp.fit(t, [0, 1, 0], ssdgp.Matern(0.5, pd.Timedelta("6h"), 1.0), noise_scale=0.1).predict(t)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
