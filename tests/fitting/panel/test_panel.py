"""Many series from one long table. With every parameter given, each fit is exact and quick."""

import pickle
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import numpyro_ssdgp as ssdgp
from tests import terms
from tests.compilations import compilations

RANDOM = np.random.default_rng(0)
STARTS, SIZES = {"b": "2020-01", "a": "2020-04", "c": "2021-01"}, {"b": 9, "a": 12, "c": 3}
TABLE = pd.concat(
    pd.DataFrame({"shop": k, "date": pd.date_range(x, periods=SIZES[k], freq="MS")})
    for k, x in STARTS.items()
).iloc[[0, 9, 21, *RANDOM.permutation([*range(1, 9), *range(10, 21), 22, 23])]]
TABLE = TABLE.assign(y=RANDOM.normal(size=24), x=RANDOM.normal(size=24)).reset_index(drop=True)
PROCESS = ssdgp.Matern(0.5, 60.0, 1.0)
OPTIONS = {"noise_scale": 0.3, "progress_bar": False}


def dense(label, new, table=TABLE, slope=0.0, new_x=0.0, noise=0.3):
    """The mean and covariance of one series' signal at the dates `new`."""
    rows = table[table.shop == label]
    t, s = (pd.DatetimeIndex(x).to_numpy("M8[D]").astype(float) for x in (rows.date, new))
    x, new_x = slope * rows.x.to_numpy(), slope * np.broadcast_to(new_x, len(s))

    def kernel(a, xa, b, xb):
        return np.asarray(terms.matern12(a, b, 60.0, 1.0)) + np.outer(xa, xb)

    noisy = kernel(t, x, t, x) + np.eye(len(t)) * noise**2
    return terms.condition(
        noisy, rows.y.to_numpy(), kernel(s, new_x, t, x), kernel(s, new_x, s, new_x)
    )


@pytest.fixture(scope="module")
def fit():
    return ssdgp.fit(TABLE.date, TABLE.y, PROCESS, series=TABLE.shop, **OPTIONS)


def test_each_series_is_continued_from_its_own_end(fit):
    assert (list(fit.series), fit.method, fit.status.rows.tolist()) == ([*"bac"], "svi", [9, 12, 3])
    forecast = fit.predict(horizon=2)
    table = forecast.to_dataframe(with_noise=True)
    assert table.index.names == ["shop", "date"]
    for k, label in enumerate(fit.series):
        new = pd.date_range(STARTS[label], periods=SIZES[label] + 2, freq="MS")[-2:]
        mean, covariance = dense(label, new)
        assert_array_equal(forecast.t[k], new)
        assert_allclose([forecast.mean[k], table.loc[label, "mean"]], [mean, mean], 1e-6)
        noisy = dist.Normal(mean, np.sqrt(np.diag(covariance) + 0.09))
        assert_allclose(forecast.quantile([0.2], with_noise=True)[0, k], noisy.icdf(0.2), 1e-4)
        assert_allclose(forecast.interval(with_noise=True)[1][k], noisy.icdf(0.95), 1e-4)
        assert_allclose(
            forecast.log_density(np.eye(3, 2))[k], noisy.log_prob(np.eye(3, 2)[k]), 1e-6
        )
    assert forecast.replicates.shape == (500, 3, 2)
    assert abs(np.corrcoef(*forecast.samples[:, :2, 0].T)[0, 1]) < 0.15


def test_short_series_end_in_nan_and_new_times_may_be_shared_or_long(fit):
    own = fit.predict()
    assert np.isnan(own.mean).sum(1).tolist() == [3, 0, 9]
    assert_allclose(own.mean[2, :3], dense("c", TABLE.date[TABLE.shop == "c"])[0], 1e-6)
    assert len(own.to_dataframe()) == len(fit.residuals().to_dataframe()) == 24
    assert_array_equal(fit.predict(own.t).mean, own.mean)
    new = pd.to_datetime(["2022-01-01", "2020-06-15"])
    shared = fit.predict(new).mean
    assert_allclose(shared, [dense(label, new)[0] for label in "bac"], 1e-6)
    long = fit.predict(new[[0, 1, 1]], series=["c", "b", "c"]).mean
    assert_allclose(long, [[shared[0, 1], np.nan], [np.nan, np.nan], shared[2]], 1e-9)


def test_values_for_each_row_go_with_their_series():
    table, errors = pl.from_pandas(TABLE), np.linspace(0.1, 0.5, 24)
    process = PROCESS + ssdgp.Regression(TABLE[["x"]], 2.0)
    options = OPTIONS | {"noise_scale": errors, "series": table["shop"]}
    fit, new = ssdgp.fit(table["date"], table["y"], process, **options), np.array(["2022"], "M8[D]")
    expected = [
        dense(label, new, slope=2.0, new_x=x, noise=errors[TABLE.shop == label])[0]
        for x, label in enumerate("bac")
    ]
    named = pd.DataFrame({"shop": [*"abc"], "x": [1.0, 0.0, 2.0]})
    labelled = named, pl.from_pandas(named), {"x": pd.Series([1.0, 0.0, 2.0], [*"abc"])}
    for covariates in (*labelled, {"x": np.arange(3.0)}, {"x": np.arange(3.0)[:, None]}):
        assert_allclose(fit.predict(new, covariates=covariates).mean, expected, 1e-6)
    assert np.abs(np.corrcoef(fit.coefficients()["x"].T) - np.eye(3)).max() < 0.15
    # A calendar is matched by date, even if it happens to have as many rows as the prediction.
    calendar = pd.DataFrame({"x": [9.0, 9.0, 1.0]}, pd.to_datetime(["2020", "2021", "2022"]))
    assert_allclose(fit.predict(new, covariates=calendar).mean[1], expected[1], 1e-6)


def test_new_observations_are_matched_by_row_or_by_label(fit):
    test = pd.DataFrame({"shop": [*"cabcab"], "date": pd.to_datetime(["2022"] * 3 + ["2023"] * 3)})
    test["y"] = np.arange(6.0)
    prediction = fit.predict(test.date, series=test.shop)
    expected = prediction.log_density([[2, 5], [1, 4], [0, 3]])
    wide = test.pivot(index="shop", columns="date", values="y")
    assert_array_equal(prediction.log_density(test.y), expected[[2, 1, 0] * 2, [0] * 3 + [1] * 3])
    for given in wide, wide.rename_axis(None):
        assert_array_equal(prediction.log_density(given), expected)
    with pytest.warns(UserWarning, match="same index in different orders"):
        fit.predict(test.date, series=test.shop[::-1])


def test_labels_may_be_tuples(tmp_path):
    labels = pd.Series([(shop, 1) for shop in TABLE.shop])
    ssdgp.fit(TABLE.date, TABLE.y, PROCESS, series=labels, **OPTIONS).save(tmp_path / "fit.nc")
    loaded = ssdgp.Fit.load(tmp_path / "fit.nc")
    assert ("c", 1) in loaded
    table = loaded.predict(horizon=1).to_dataframe()
    assert table.index[2] == (("c", 1), pd.Timestamp("2021-04"))
    assert_allclose(table["mean"].iloc[2], dense("c", ["2021-04"])[0], 1e-6)


def test_an_update_reaches_only_its_series_and_a_refused_one_loses_nothing(fit):
    rows = pd.DataFrame({"shop": [*"ac"], "date": pd.Timestamp("2021-04"), "y": [2.0, np.inf]})
    with pytest.warns(UserWarning, match=r"1 of 2 series could not be updated, \['c'\]"):
        updated = fit.update(rows.date, rows.y, series=rows.shop)
    assert updated.status.rows.tolist() == [9, 13, 3]
    assert "infinite" in updated.status.message["c"]
    new, table = pd.to_datetime(["2021-05"]), pd.concat([TABLE, rows[:1]]).fillna({"x": 0.0})
    assert_allclose(updated.predict(new).mean, [dense(k, new, table)[0] for k in "bac"], 1e-6)


def test_cross_validation_scores_each_series_as_if_alone(fit):
    with pytest.warns(UserWarning, match=r"could not be scored, \['c'\]"):
        scores = fit.cross_validate(2, horizon=2)
    assert scores.points.index.get_level_values("shop").tolist() == [*"bbbbaaaa"]
    last = scores.points.loc["a"].iloc[-2:]
    assert_allclose(
        last["mean"], dense("a", last.index, TABLE[TABLE.date < last.index[0]])[0], 1e-6
    )
    assert scores.by_horizon.index.tolist() == [1, 2]


def test_a_file_and_a_pickle_give_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    for other in ssdgp.Fit.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(other.status, fit.status)
        pd.testing.assert_frame_equal(*(x.predict(horizon=2).to_dataframe() for x in (other, fit)))


def test_the_export_lies_along_the_rows_of_the_table(fit):
    export = fit.to_arviz(thin=4)
    assert_array_equal(export.observed_data["y"], TABLE.y)
    assert_array_equal(export.constant_data["shop"], TABLE.shop)
    alone = fit["a"].to_arviz(thin=4).log_likelihood["y"]
    assert_allclose(export.log_likelihood["y"][..., (TABLE.shop == "a").to_numpy()], alone)


def test_a_plot_shows_one_series(fit):
    figure = fit.plot(index=2, horizon=2)
    assert figure.get_suptitle() == "c"
    plt.close(figure)
    with pytest.raises(ValueError, match=r"`fit\[label\].plot\(\)`"):
        fit.plot()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"series": "shop"}, "not its name"),
        ({"series": TABLE.shop[:5]}, "5 labels, but `t` has 24 rows"),
        ({"series": TABLE.shop.where(TABLE.index != 7)}, "no label in row 7"),
        ({"series": None, "pool": True}, "Give `series`"),
        ({"pool": "yes"}, "True or False"),
        ({"likelihood": "poison"}, "`likelihood` must be one of"),
        ({"covariates": TABLE.x[:5]}, "5 rows"),
    ],
)
def test_a_fault_of_the_whole_call_is_raised(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ssdgp.fit(TABLE.date, TABLE.y, **{"series": TABLE.shop, "progress_bar": False} | changes)


def test_an_unknown_label_is_refused(fit):
    with pytest.raises(ValueError, match="'d', which was not fitted"):
        fit.update(TABLE.date[:1], [0.0], series=["d"])
    with pytest.raises(KeyError, match="No series has the label 0"):
        fit[0]


@pytest.mark.slow
def test_default_fits_share_one_program_and_bad_series_spoil_nothing(float32, tmp_path):
    def table(count):
        random, parts = np.random.default_rng(0), []
        for k in range(count):
            t = np.arange(40 - 3 * k)
            x = random.normal(10 * k, 1, len(t))
            y = 10.0**k * (0.5 * t + 2 * (x - 10 * k) + random.normal(size=len(t)))
            parts.append(pd.DataFrame({"k": k, "t": t, "x": x, "y": y}))
        return pd.concat(parts)

    def forecast(rows):
        options = {"series": rows.k, "covariates": rows[["x"]], "progress_bar": False}
        fit = ssdgp.fit(rows.t, rows.y, **options)
        new = pd.DataFrame({"k": fit.series, "x": 10.0 * fit.series})
        return fit, fit.predict(horizon=1, covariates=new)

    _, few = forecast(table(2))
    bad = pd.DataFrame({"k": np.repeat([7, 8], 5), "t": np.arange(10), "x": RANDOM.normal(size=10)})
    rows = pd.concat([table(5), bad.assign(y=np.repeat([1.0, np.nan], 5))])
    with compilations() as names, pytest.warns(UserWarning, match=r"not be fitted, \[7, 8\]"):
        fit, many = forecast(rows)
    assert names == []
    assert_array_equal(many.mean[:2], few.mean)
    assert_allclose(many.mean[:5, 0] / 10.0 ** np.arange(5), 0.5 * (40 - 3 * np.arange(5)), atol=2)
    assert np.isnan(many.mean[5:]).all()
    summary = fit.summary()
    assert [text.split(":")[0] for text in summary.warnings] == [
        f"{k} was not fitted" for k in "78"
    ]
    assert summary.table.loc[(3, "y.noise_scale"), "median"] == pytest.approx(1000, 0.5)
    assert "5 of 7 series" in str(summary)
    assert fit.draws["y.growth"].shape == (1, 200, 7)
    with warnings.catch_warnings(action="ignore"):
        assert len(az.summary(fit.to_arviz(thin=4), var_names=["y.growth"])) == 5
    fit.save(tmp_path / "fit.nc")
    assert_array_equal(ssdgp.Fit.load(tmp_path / "fit.nc").draws["y.growth"], fit.draws["y.growth"])
