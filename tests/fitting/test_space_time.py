"""`fit` with `locations` or a `Field`, and what its result offers."""

import pickle

import arviz as az
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC

import numpyro_ssdgp as ssdgp
from tests import oracles, stations
from tests.stations import in_space

STORM = slice(25, 35)


def simulated(seed=0, count=14, days=50):
    """A field that is four times as large in a storm, offsets that follow the height, and noise."""
    random = np.random.default_rng(seed)
    places, heights = random.uniform(0, 100, (count, 2)), random.normal(size=count)
    in_time = np.linalg.cholesky(oracles.matern_kernel(0.5, 3.0, 1.0, np.arange(float(days))))
    field = in_time @ random.normal(size=(days, count))
    field = field @ np.linalg.cholesky(in_space(1.5, 60.0, places)).T
    field[STORM] *= 4
    signal = 10 + field + 2 * heights + random.normal(0, 0.3, count)
    table = pd.DataFrame(
        {
            "date": np.repeat(pd.date_range("2024-01-01", periods=days), count),
            "east": np.tile(5e6 + places[:, 0], days),
            "north": np.tile(places[:, 1], days),
            "height": np.tile(heights, days),
            "signal": signal.ravel(),
            "y": signal.ravel() + random.normal(0, 0.3, signal.size),
        }
    )
    return table.sample(frac=0.9, random_state=seed)


@pytest.fixture(scope="module")
def table():
    return simulated()


@pytest.fixture(scope="module")
def default(table):
    """One station has no data."""
    y = table.y.where(table.east != table.east.iloc[0])
    given = {"locations": table[["east", "north"]], "covariates": table[["height"]]}
    with jax.enable_x64(False):
        return ssdgp.fit(table.date, y, **given, num_samples=60, progress_bar=False)


@pytest.mark.slow
def test_the_default_model_finds_the_storm_the_regressor_and_a_silent_station(
    default, table, float32
):
    found = default.predict()
    scores = (found.mean - table.signal) / found.std
    assert 0.7 < scores.std() < 1.3
    is_silent = (table.east == table.east.iloc[0]).to_numpy()
    assert found.std[is_silent].mean() > 2 * found.std[~is_silent].mean()
    magnitude = pd.Series(np.median(found.parents["y.field.magnitude"], 0), table.date)
    by_day = magnitude.groupby(level=0).mean().to_numpy()
    assert by_day[STORM].mean() > 2.5 * by_day[:20].mean()
    assert np.median(default.coefficients()["height"]) == pytest.approx(2, abs=0.5)
    assert np.median(default.draws["y.field.spatial_length_scale"]) == pytest.approx(60, rel=0.3)
    assert default.draws["y.field.magnitude.innovations"].shape[-2] == table.date.nunique()
    np.testing.assert_allclose(found.to_dataframe()[["east", "north"]], table[["east", "north"]])


@pytest.mark.slow
def test_a_station_keeps_its_height_even_if_its_coordinates_are_rounded(default, table, float32):
    rows = table.drop_duplicates("east")[1:4]
    day, places = table.date[:1], rows[["east", "north"]]
    expected = default.predict(day, locations=places, covariates=rows[["height"]])
    found = default.predict(day, locations=places.round(3))
    np.testing.assert_allclose([found.mean, found.std], [expected.mean, expected.std], rtol=1e-5)
    with pytest.raises(ValueError, match="`covariates`"):
        default.predict(day, locations=places + 1)
    with pytest.raises(ValueError, match="same columns"):
        default.predict(day, locations=places.set_axis(["lon", "lat"], axis=1))


@pytest.mark.slow
def test_the_summary_and_the_export_of_the_default_model(default, table, float32):
    assert "field: Field(Matern 0.5 in time, nu 1.5 in space)" in default.summary().model
    data = default.to_arviz(thin=2)
    np.testing.assert_allclose(data.constant_data["east"], table.east)
    parts = sum(data.posterior[f"y.{name}"] for name in ("field", "offset", "covariates"))
    level = pd.Series((data.posterior["y.signal"] - parts)[0, 0].values, table.date)
    assert level.groupby(level=0).std().max() < 1e-3
    # A point's density given the others is at most that of the noise alone.
    loo = az.loo(data, pointwise=True)
    pointwise = np.asarray(getattr(loo, "elpd_i", getattr(loo, "loo_i", None)))
    assert -1.0 < pointwise.mean() < -0.5 - np.log(0.3 * np.sqrt(2 * np.pi))


def fixed_fit(**options):
    t, places, y = stations.rows("gaps")
    field = ssdgp.Field(places, ssdgp.Matern(0.5, 0.9, 1.3), 1.1, nugget=0.2, name="field")
    return ssdgp.fit(t, y, field, noise_scale=0.3, method="map", progress_bar=False, **options)


def dense(t, places, y):
    prior = oracles.matern_kernel(0.5, 0.9, 1.3, t) * in_space(1.5, 1.1, places, nugget=0.2)
    mean, covariance = oracles.condition(prior, 0.09, y)
    return mean, np.sqrt(np.diag(covariance))


def dense_at(new_t, new_places):
    t, places, y = stations.rows("gaps")
    every = np.append(t, new_t), np.vstack([places, new_places])
    return [x[len(t) :] for x in dense(*every, np.append(y, np.full(len(new_t), np.nan)))]


@pytest.mark.slow
@pytest.mark.parametrize("refit", [True, False])
def test_whole_stations_are_held_out(refit):
    t, places, y = stations.rows("gaps")
    points = fixed_fit().cross_validate(4, by="location", refit=refit).points
    expected = np.zeros(len(t))
    for place in stations.PLACES:
        is_here = (places == place).all(1)
        expected[is_here] = dense(t, places, np.where(is_here, np.nan, y))[0][is_here]
    order = [k for k in np.argsort(t, kind="stable") if np.isfinite(y[k])]
    np.testing.assert_allclose(points["mean"], expected[order], atol=1e-9)
    assert (points.groupby(["x1", "x2"]).fold.nunique() == 1).all()


@pytest.mark.slow
def test_a_forecast_is_for_every_station_and_an_update_takes_new_places():
    fit = fixed_fit()
    forecast = fit.predict(horizon=2)
    assert forecast.locations.shape == (8, 2)
    assert len(np.unique(forecast.t[:4])) == 1
    np.testing.assert_allclose(forecast.mean, dense_at(forecast.t, forecast.locations)[0])
    (t, places, y), added = stations.rows("gaps"), np.array([[0.0, 0.0], [-1.0, 0.5]])
    longer = fit.update([3.0, 3.0], [0.5, -1.0], locations=added)
    expected = dense(np.append(t, [3.0, 3.0]), np.vstack([places, added]), np.append(y, [0.5, -1]))
    np.testing.assert_allclose(longer.predict().mean, expected[0], atol=1e-9)


@pytest.mark.slow
def test_the_plots_show_the_prediction():
    fit = fixed_fit()
    places = np.random.default_rng(0).uniform(0, 1.4, (30, 2))
    panels = fit.plot_map(1.0, locations=places).axes[:2]
    for panel, expected in zip(panels, dense_at(np.ones(30), places), strict=True):
        np.testing.assert_allclose(panel.collections[0].get_array(), expected, atol=1e-9)
        assert len(panel.collections[1].get_offsets()) >= 3
    assert len(fit.plot_map(3.0, resolution=5).axes[0].collections[0].get_array()) == 25
    data, curve = fit.plot(locations=stations.PLACES[2]).axes[0].lines
    times, mean = curve.get_data()
    np.testing.assert_allclose(mean, dense_at(times, stations.PLACES[[2] * len(times)])[0])
    assert np.isfinite(data.get_ydata()).sum() <= 6


@pytest.mark.slow
def test_degrees_give_distances_in_kilometres_and_survive_saving(tmp_path):
    """Along the equator and across the date line, in a frame whose latitude comes first."""
    t, longitudes = np.repeat([0.0, 1.0], 3), np.tile([179.0, 179.9, -179.5], 2)
    y, frame = np.sin(np.arange(6.0)), pd.DataFrame({"lat": 0.0, "lon": longitudes})
    field = ssdgp.Field(frame, ssdgp.Matern(0.5, 2.0, 1.0), 100.0, geographic=True)
    fit = ssdgp.fit(t, y, field, noise_scale=0.2, method="map")
    kilometres = 111.195 * np.append(longitudes % 360, 180.2)
    prior = oracles.matern_kernel(0.5, 2.0, 1.0, np.append(t, 1.0))
    prior *= oracles.matern_kernel(1.5, 100.0, 1.0, kilometres)
    expected = oracles.condition(prior, 0.04, np.append(y, np.nan))[0][-1]
    assert "spatial_length_scale 100 km" in fit.summary().model
    fit.save(tmp_path / "fit.nc")
    for one in (fit, ssdgp.Fit.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        found = one.predict([1.0], locations=pd.DataFrame({"lon": [-179.8], "lat": [0.0]}))
        assert found.mean[0] == pytest.approx(expected, abs=1e-4)
        np.testing.assert_allclose(found.locations, [[-179.8, 0.0]], atol=1e-8)


@pytest.mark.slow
def test_a_parent_of_the_length_scale_in_space_is_found_in_a_plate_of_two_networks():
    """The first network's reach falls from 3 to 0.2, and the second's does not."""
    random, places = np.random.default_rng(0), np.linspace(0, 3, 10)[:, None]
    reaches = np.where(np.arange(30) < 15, 3.0, [[0.2], [3.0]])
    roots = [[np.linalg.cholesky(in_space(1.5, x, places)) for x in row] for row in reaches]
    y = (np.array(roots) @ random.normal(size=(2, 30, 10, 1))).reshape(2, -1)
    t, y = np.repeat(np.arange(30.0), 10), y + random.normal(0, 0.1, y.shape)

    def model(y):
        reach = ssdgp.Exp(ssdgp.Matern(0.5, 20.0, 1.0))
        with numpyro.plate("network", 2):
            process = ssdgp.Matern(0.5, 0.1, dist.LogNormal(0, 0.5))
            ssdgp.observe("y", ssdgp.Field(np.tile(places, (30, 1)), process, reach), t, 0.1, y)

    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    found = ssdgp.Fit.from_mcmc(mcmc, y).predict([5.0, 24.0], locations=[1.5], num_samples=50)
    reach = np.median(found.parents["y.spatial_length_scale"], 0)
    np.testing.assert_allclose(np.log(reach), np.log(reaches[:, [5, 24]]), atol=0.7)


@pytest.mark.slow
def test_counts_from_a_moving_sensor(float32):
    random, t = np.random.default_rng(0), np.arange(150.0)
    places = np.column_stack([np.sin(0.31 * t), np.cos(0.17 * t)])
    log_rate = 2 + 1.2 * places[:, 0]
    given = {"likelihood": "poisson", "locations": places, "inducing": 12, "num_samples": 50}
    fit = ssdgp.fit(t, random.poisson(np.exp(log_rate)), **given, progress_bar=False)
    found = fit.predict([75.0], locations=[[-0.7, 0.0], [0.7, 0.0]])
    np.testing.assert_allclose(np.log(found.mean), 2 + 1.2 * np.array([-0.7, 0.7]), atol=0.35)


T, PLACES, Y = stations.rows("gaps")
MATERN = ssdgp.Matern(0.5, 1.0, 1.0)


def density(process, t=T):
    return ssdgp.MarginalGP(process, t, 0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssdgp.Field([[0, 1], [np.nan, 2]], MATERN, 1.0), "NaN or infinite in row 1"),
        (lambda: ssdgp.Field(np.zeros((5, 4)), MATERN, 1.0), "one to three coordinates"),
        (lambda: ssdgp.Field([[10, 95]], MATERN, 1.0, geographic=True), "latitude beyond"),
        (lambda: ssdgp.Field(MATERN, PLACES, 1.0), "`locations` first"),
        (lambda: ssdgp.Field(PLACES, MATERN, -1.0), "length_scale"),
        (lambda: ssdgp.Field(PLACES, MATERN, 1.0, nugget=dist.HalfNormal(1)), "cannot exceed 1"),
        (lambda: ssdgp.Field(PLACES, ssdgp.Regression(T, 1.0), 1.0), "Add it to the field"),
        (lambda: density(ssdgp.Field(PLACES[1:], MATERN, 1.0)), "the locations have 19 rows"),
        (
            lambda: density(ssdgp.Field(PLACES, MATERN, 1.0) + ssdgp.Field(2 * PLACES, 1.0, 1.0)),
            "differ in their `locations`",
        ),
        (
            lambda: density(ssdgp.Field(PLACES, MATERN, ssdgp.Known(1 + PLACES[:, 0]))),
            "differs between rows of the same time",
        ),
        (lambda: jax.jit(lambda t: density(ssdgp.Field(PLACES, MATERN, 1.0), t))(T), "not trace"),
        (
            lambda: density(
                ssdgp.Field(np.arange(3000), MATERN, 1.0, inducing=2500), np.zeros(3000)
            ),
            "state size of the fields is 2,500",
        ),
        (lambda: ssdgp.SSDGP(ssdgp.Field(Y[:3], MATERN, 1.0), [0, 1, 2]), "`observe` or `latent`"),
        (lambda: ssdgp.fit(T, Y, MATERN, locations=PLACES), "add `Field"),
        (lambda: ssdgp.fit(T, Y, locations=PLACES, series=T), "Drop `series`"),
        (lambda: ssdgp.fit(T, Y, locations=PLACES[1:]), "the locations have 19 rows"),
        (lambda: ssdgp.fit(T, Y, geographic=True), "describe `locations`"),
        (lambda: fixed_fit().predict([1.0]), "give `locations`"),
        (lambda: fixed_fit().predict([1.0, 2.0], locations=PLACES), "np.repeat"),
        (lambda: fixed_fit().predict([1.0], locations=[[1, 2, 3]]), "the 2 coordinates"),
        (lambda: fixed_fit().update([9.0], [1.0]), "Give `locations`"),
        (lambda: fixed_fit().cross_validate(5, by="location"), "4 groups with data"),
    ],
)
def test_bad_input_names_the_argument_and_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
