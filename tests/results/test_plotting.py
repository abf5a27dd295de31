import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Matern
from tests.bound import given_fit

T = np.linspace(0, 1, 5)


def model():
    terms = [Matern(0.5, Exp(Matern(0.5, 1.0, 1.0)), 1.0, mean) for mean in (0.0, 3.0)]
    ssdgp.observe("y", terms[0] + terms[1], T, 0.5, np.sin(3 * T))


@pytest.mark.parametrize(
    ("component", "with_noise", "labels", "num_lines"),
    [
        (None, True, ["y", "0\nlength_scale", "1\nlength_scale"], 2),
        (1, False, ["y.1", "1\nlength_scale"], 1),
    ],
)
def test_the_plot_draws_what_predict_gives(component, with_noise, labels, num_lines):
    draws = {f"y.{k}.length_scale.innovations": np.ones((1, 1, 5, 1)) for k in range(2)}
    fit = given_fit(model, draws, (1, 1))
    figure = fit.plot(T, component=component, probability=0.8, with_noise=with_noise)
    top, prediction = figure.axes[0], fit.predict(T, component=component)
    assert ([axes.get_ylabel() for axes in figure.axes], len(top.lines)) == (labels, num_lines)
    np.testing.assert_allclose(top.lines[-1].get_ydata(), prediction.mean)
    band = np.unique(top.collections[0].get_paths()[0].vertices[:, 1])
    np.testing.assert_allclose(band, np.unique(prediction.interval(0.8, with_noise=with_noise)))
    plt.close(figure)


def test_names_a_horizon_own_axes_and_a_panel_for_each_term():
    days = pd.date_range("2024-01-01", periods=30, name="day")
    y = pd.Series(np.sin(np.arange(30)), days, name="sales_$ / cost_$")
    process = ssdgp.Matern(0.5, 9.0, 1.0) + ssdgp.Seasonal(7.0, 1.0, harmonics=1, name="week")
    fit = ssdgp.fit(days, y, process, noise_scale=0.1, num_chains=1, num_samples=1)
    figure, axes = plt.subplots()
    assert fit.plot(horizon=5, ax=axes) is figure
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("day", r"sales_\$ / cost_\$")
    assert axes.lines[1].get_xdata().max() == np.datetime64("2024-02-04")
    whole, level, week = fit.plot_components(horizon=5).axes
    assert (level.get_ylabel(), week.get_ylabel()) == ("level", "week")
    parts = level.lines[0].get_ydata() + week.lines[0].get_ydata()
    np.testing.assert_allclose(parts, whole.lines[1].get_ydata(), atol=1e-9)
    table = fit.predict(horizon=2).to_dataframe(with_noise=True)
    assert (table.index.name, table.index[-1]) == ("day", pd.Timestamp("2024-02-01"))
    np.testing.assert_allclose(table.upper - table["mean"], 1.6448536 * table["std"], 1e-6)
    with pytest.raises(ValueError, match="`ax` has 1 axes"):
        fit.plot_components(ax=axes)
    with pytest.raises(ValueError, match="x_compat"):
        fit.plot(ax=y.plot(ax=plt.subplots()[1]))
    np.testing.assert_array_equal(*(fit.predict(component=key).mean for key in ("level", 0)))
    assert "period 7 days" in fit.summary().model
    plt.close("all")


@pytest.mark.slow
def test_a_forecast_with_regressors_continues_the_fitted_curve():
    t, heat = np.arange(12.0), np.cos(np.arange(15.0))
    process = ssdgp.Matern(0.5, 9.0, 1.0) + ssdgp.Regression(heat[:12], 1.0, name="heat")
    fit = ssdgp.fit(t, np.sin(t), process, noise_scale=0.1, num_chains=1, num_samples=1)
    whole, *terms = fit.plot_components(horizon=3, covariates=heat[12:]).axes
    expected = [*fit.predict().mean, *fit.predict(horizon=3, covariates=heat[12:]).mean]
    np.testing.assert_allclose(whole.lines[1].get_ydata(), expected, atol=1e-9)
    np.testing.assert_allclose(sum(x.lines[0].get_ydata() for x in terms), expected, atol=1e-9)
    plt.close("all")
