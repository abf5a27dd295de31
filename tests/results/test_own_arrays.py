"""No result changes when the caller later writes to an array."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import numpyro_ssdgp as ssdgp


def test_a_fit_and_its_prediction_keep_copies(tmp_path):
    t, t_new, y, noise = np.arange(6.0), np.arange(6.0) + 0.5, np.sin(np.arange(6)), np.ones(6)
    scale, mean = np.array(1.0), np.array(0.0)
    process = ssdgp.Matern(0.5, 2.0, dist.HalfNormal(scale), mean)
    fit = ssdgp.fit(t, y, process, noise_scale=noise, method="map", progress_bar=False)
    prediction = fit.predict(t_new)
    for array in (t, t_new, y, noise, scale, mean, fit.predict().t):
        array += 100
    assert_array_equal(prediction.t, np.arange(6) + 0.5)
    fit.save(tmp_path / "fit.nc")
    for kept in (fit, ssdgp.Fit.load(tmp_path / "fit.nc")):
        assert_array_equal(kept.predict().t, np.arange(6))
        assert_array_equal(kept.predict(np.arange(6) + 0.5).mean, prediction.mean)
        assert kept._posterior.model.process.magnitude.scale == 1
        with pytest.raises(ValueError, match="read-only"):
            kept.draws["y.magnitude"] *= 2


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Tokyo"])
def test_dates_are_copied_too(zone):
    dates = pd.date_range("2024", periods=6, tz=zone)
    t = pd.Series(dates, copy=True)
    fit = ssdgp.fit(t, np.arange(6), ssdgp.Matern(0.5, 2.0, 1.0), noise_scale=1.0)
    prediction = fit.predict(t)
    t.iloc[0] = t.iloc[5]
    assert_array_equal(prediction.t, dates)
    assert_array_equal(fit.predict().t, dates)


@pytest.mark.slow
def test_the_applications_keep_copies():
    t, y, noise = np.arange(6.0), np.sin(np.arange(6)), np.ones(6)
    frequencies, magnitude = np.array([0.1, 0.2]), np.ones(2)
    results = [
        ssdgp.spectrogram(
            t, y, frequencies, length_scale=2.0, magnitude=magnitude, noise_scale=noise
        ),
        ssdgp.estimate_drift(t, y, length_scale=1.0, magnitude=1.0, dispersion=1.0),
    ]
    kept = [x for result in results for x in vars(result).values() if isinstance(x, np.ndarray)]
    assert len(kept) >= 10
    assert not any(
        np.shares_memory(a, b) for a in kept for b in (t, y, noise, frequencies, magnitude)
    )
