"""`Fit.save` and `Fit.load`. Most fits here hold given draws, so that nothing has to be run."""

import dataclasses
import datetime
import inspect
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import equinox as eqx
import h5netcdf
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import L1, Exp, Fit, Known, Link, Matern, Oscillator
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.models.new_points import NewPoints
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.results.storage import container, recipe, record, times
from tests.bound import build_model, given_fit
from tests.kinds import RandomWalk
from tests.results.storage.saved.write import DAYS, NEW_STEPS, STEPS, Y, tables

SAVED = Path(__file__).with_name("saved")
START = pd.Timestamp("2024-03-25 00:00:00.000000001", tz=ZoneInfo("Europe/Helsinki"))
T = STEPS / 7
COUNTS = np.array([1, 0, 2, 5, 3, 3, 4, 6])

pytestmark = pytest.mark.filterwarnings("error:In float")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.nc"


def through_a_file(value, path):
    container.write(path, {"value": value})
    return container.read(path)["value"]


def edited(path, edit):
    """A copy of a committed file whose contents `edit` has changed."""
    contents = container.read(SAVED / "version_1_nuts.nc")
    edit(contents)
    container.write(path, contents)
    return path


def assert_predicts_as_committed(fit, t_new, name, value=0.5):
    prediction = fit.predict(t_new)
    found = prediction.mean, prediction.std, prediction.log_density(0 * prediction.mean + value)
    expected = json.loads((SAVED / f"{name}.json").read_text("utf-8"))
    np.testing.assert_allclose(found, list(expected.values()), rtol=1e-4)


@pytest.mark.slow
def test_a_version_5_file_of_many_series_opens_whole(float32):
    fit = Fit.load(SAVED / "version_5_panel.nc")
    assert fit.status.fitted.to_dict() == {"north": True, "east": True, "west": True, "shut": False}
    assert "LogitNormal" in str(fit["east"].noise_scale.growth)
    assert_predicts_as_committed(
        fit, pd.to_datetime(["2020-02-01", "2020-07-01"]), "version_5_panel"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "t_new", "value"),
    [("counts", NEW_STEPS, 3.0), ("field", None, 0.5), ("sampled_field", None, 3.0)],
)
def test_version_5_files_of_likelihoods_and_fields_open_whole(name, t_new, value, float32):
    fit = Fit.load(SAVED / f"version_5_{name}.nc")
    assert_predicts_as_committed(fit, t_new, f"version_5_{name}", value)


def test_a_version_1_file_from_float32_opens_whole_in_float64():
    fit = Fit.load(SAVED / "version_1_nuts.nc")
    assert_predicts_as_committed(fit, START + pd.to_timedelta(NEW_STEPS, "D"), "version_1_nuts")
    series = fit._posterior.series["y"]
    pd.testing.assert_index_equal(series.labels, START + pd.to_timedelta(STEPS, "D"))
    np.testing.assert_array_equal(series.y, Y)
    assert (fit.method, fit.convergence, fit.sparse) == ("nuts", None, {})
    assert fit.draws["y.length_scale.innovations"].shape == (2, 2, 4, 1)
    assert fit.statistics["diverging"].dtype == bool
    assert fit.statistics["adapt_state.step_size"].shape == (2, 2)


def test_a_version_1_file_from_float64_opens_whole_in_float32(float32):
    fit = Fit.load(SAVED / "version_1_map.nc")
    assert_predicts_as_committed(fit, 2**60 + NEW_STEPS, "version_1_map")
    assert fit.draws["y.0.magnitude"].dtype == np.float64
    assert (fit.method, fit.convergence.converged, fit.convergence.steps) == ("map", True, 138)
    assert fit.convergence.message.startswith("The MAP converged")
    assert fit.convergence.history["rho"].shape == (68, 1)
    assert fit.sparse["y.0.length_scale"].shape == (7,)


@pytest.mark.slow
def test_a_version_2_file_with_every_kind_of_term_opens_whole(float32):
    fit = Fit.load(SAVED / "version_2_terms.nc")
    covariates = {"band": ["r", "g"], "heat": [1, -1], "rain": [0.5, 2]}
    prediction = fit.predict([0.5, 7.25], covariates=covariates)
    np.testing.assert_allclose(prediction.mean, [0.82401057, -0.14827281], 1e-3)
    np.testing.assert_allclose(prediction.std, [0.53220549, 0.96303166], 1e-3)


@pytest.mark.filterwarnings("error")
def test_a_version_3_file_with_every_part_of_a_default_model_opens_whole(float32):
    fit = Fit.load(SAVED / "version_3_default.nc")
    expected = json.loads((SAVED / "version_3_default.json").read_text())
    prediction = fit.predict(pd.to_datetime(["2020-04-01", "2021-09-01", "2022-12-01"]))
    np.testing.assert_allclose(prediction.mean, expected["mean"], 1e-3)
    np.testing.assert_allclose(prediction.std, expected["std"], 1e-2)
    np.testing.assert_allclose(prediction.log_density([0.5] * 3), expected["log_density"], 1e-3)
    assert prediction.to_dataframe().index.name == "month"
    assert fit._setup.chosen == ("process", "noise_scale")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", [3, 4])
def test_a_saved_season_keeps_its_clock(version, path, float32):
    t = pd.Timestamp("2024-03-30", tz="Europe/Helsinki") + pd.to_timedelta(500 * NEW_STEPS, "h")
    fit = Fit.load(SAVED / f"version_{version}_season.nc")
    assert_predicts_as_committed(fit, t, f"version_{version}_season")
    fit.save(path)
    assert container.read(path)["former_reading"] == (version == 3)
    bound = fit._posterior.bound
    longer = bound.extended("y", NewPoints.of(bound.series["y"], t[-1:], [0.0])).model
    assert (longer.grid.utc_offsets is not None) == (version == 4)


def test_a_season_in_your_own_model_keeps_elapsed_time_in_an_old_file(float32):
    def model(t, y):
        ssdgp.observe("y", ssdgp.Seasonal(1.0, 1.0, harmonics=2), t, 0.1, y)

    start = pd.Timestamp("2024-03-30", tz="Europe/Helsinki")
    t, t_new = (start + pd.to_timedelta(5 * steps, "h") for steps in (STEPS, 100 * NEW_STEPS))
    fit = Fit.load(SAVED / "version_3_season.nc", model, t, Y)
    assert_predicts_as_committed(pickle.loads(pickle.dumps(fit)), t_new, "version_3_season")


@pytest.mark.filterwarnings("error")
def test_a_process_that_is_handed_in_keeps_the_reading_of_a_version_3_file(float32):
    fit = Fit.load(SAVED / "version_3_tables.nc", process=tables())
    assert_predicts_as_committed(fit, None, "version_3_tables")


@pytest.mark.filterwarnings("error")
def test_your_own_model_keeps_the_reading_of_a_version_3_file(float32):
    def model(t, y):
        ssdgp.observe("y", tables(), t, 0.1, y)

    # Loading compares the model's predictions with those that the old release stored.
    fit = Fit.load(SAVED / "version_3_tables.nc", model, DAYS, Y)
    assert "y.varying.magnitude" in fit.draws


def test_saving_again_changes_nothing(path, float32):
    Fit.load(SAVED / "version_1_map.nc").save(path)
    old, new = container.read(SAVED / "version_1_map.nc"), container.read(path)
    del old["fingerprint"], new["fingerprint"]
    assert new["recipe"].pop("noise_df") is None
    np.testing.assert_equal({key: new[key] for key in old}, old)


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.slow
def test_a_new_process_loads_and_outlives_a_full_disk(path):
    fit = ssdgp.fit(STEPS, Y, Matern(0.5, 3.0, 1.0), noise_scale=0.1)
    fit.save(path)
    before = path.read_bytes()
    script = """
import resource, numpy, numpyro_ssdgp
fit = numpyro_ssdgp.Fit.load("fit.nc")
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
try:
    fit.save("fit.nc")
except OSError:
    numpy.save("mean.npy", fit.predict().mean)
"""
    subprocess.run([sys.executable, "-c", script], cwd=path.parent, check=True)
    np.testing.assert_allclose(np.load(path.with_name("mean.npy")), fit.predict().mean, atol=1e-5)
    assert path.read_bytes() == before
    assert sorted(file.name for file in path.parent.iterdir()) == ["fit.nc", "mean.npy"]


def test_saving_makes_folders_follows_links_and_keeps_permissions(tmp_path):
    target, link = tmp_path / "a" / "b" / "fit.nc", tmp_path / "link.nc"
    through_a_file(1, str(target))
    target.chmod(0o640)
    link.symlink_to(target)
    through_a_file(2, link)
    assert (container.read(target)["value"], target.stat().st_mode & 0o777) == (2, 0o640)
    with pytest.raises(FileExistsError, match="`path`"):
        through_a_file(3, tmp_path)


def test_draws_are_saved_even_if_the_model_cannot_predict(path, monkeypatch):
    fit = Fit.load(SAVED / "version_1_nuts.nc")
    monkeypatch.setattr(record, "take_fingerprint", lambda _: 1 / 0)
    with pytest.warns(UserWarning, match="saved anyway"):
        fit.save(path)
    np.testing.assert_equal(Fit.load(path).draws, fit.draws)


def test_arrays_keep_their_names_types_and_values(path):
    arrays = {
        "a/b": np.array([True, False]),
        "a_b": np.array([2**63 + 1], np.uint64),
        "ℓ " * 200: np.array([[np.nan, -np.inf], [1e-300, 9.969209968386869e36]]),
        "empty": np.zeros((3, 0), np.float32),
        "scalar": np.array(0.1, np.float16),
    }
    found = through_a_file(arrays, path)
    assert list(found) == list(arrays)
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


def test_xarray_reads_the_draws():
    with xr.open_dataset(SAVED / "version_1_nuts.nc", engine="h5netcdf") as dataset:
        assert dataset["draws.y.magnitude"].dims == ("chain", "draw")
        assert dataset.attrs["format_version"] == 1


DATES = pd.date_range("2024-10-26 23:00", periods=4, freq="h")


@pytest.mark.parametrize(
    "t",
    [
        np.array([0.1, 0.3], np.float32),
        np.array([[2**62 + 1, 2**62], [0, 1]]),
        np.array(["1500-01", "2500-02"], "datetime64[M]"),
        np.array([1, 2], "timedelta64[ps]"),
        DATES,
        *(
            DATES.tz_localize("UTC").tz_convert(zone)
            for zone in ("UTC", "Europe/London", "dateutil/Europe/London", "-03:30")
        ),
    ],
)
def test_times_come_back_exactly(t, path):
    labels = Clock.of(t).labels(t)
    found = times.rebuild_times(through_a_file(times.describe_times(labels), path))
    if isinstance(labels, pd.DatetimeIndex):
        assert [x.isoformat() for x in found] == [x.isoformat() for x in labels]
    else:
        np.testing.assert_array_equal(found, labels, strict=True)


def test_an_unknown_time_zone_keeps_the_instants():
    with pytest.warns(UserWarning, match="Mars/Olympus"):
        found = times.rebuild_times({"values": DATES.to_numpy(), "time_zone": "Mars/Olympus"})
    assert found.equals(DATES.tz_localize(datetime.UTC))


PRIORS = [
    dist.Beta(2, 3),
    dist.Cauchy(1, 2),
    dist.Exponential(3),
    dist.Gamma(2, 3),
    dist.HalfCauchy(2),
    dist.HalfNormal(2),
    dist.InverseGamma(2, 3),
    dist.Laplace(1, 2),
    dist.LogNormal(1, 2),
    dist.LogUniform(0.1, 2),
    dist.Normal(1, 2),
    dist.StudentT(3, 1, 2),
    dist.Uniform(0.1, 2),
    dist.Weibull(2, 3),
    dist.TruncatedNormal(1, 2, low=0.1),
    dist.TruncatedNormal(1, 2, high=3.0),
    dist.TruncatedCauchy(1, 2, low=0.1, high=np.inf),
]


def rebuilt(model, path, **given):
    return recipe.rebuild_model(through_a_file(recipe.describe_model(model), path), T, Y, given)


@pytest.mark.parametrize("prior", PRIORS, ids=lambda prior: type(prior).__name__)
def test_a_common_prior_is_stored_as_data(prior, path):
    model = build_model(T, Y, Matern(0.5, 1.0, 1.0, prior), 0.1, None)
    found = rebuilt(model, path).process.mean
    assert type(found) is type(prior)
    np.testing.assert_allclose(*jax.jit(lambda *p: [x.log_prob(0.6) for x in p])(found, prior))


def test_error_bars_and_a_penalty_s_matrix_are_stored_as_data(path):
    process = Matern(2.5, Exp(Matern(0.5, 1.0, 1.0)), 1.0, warped=True) + Oscillator(1, 2, 3)
    l1 = {"y.0.length_scale": L1([1.0, 2.0], np.eye(2, 3)), "y.1": 0.5}
    model = build_model(T, Y, process, 0.1 + T, 3).penalized(l1)
    leaves, structure = jax.tree.flatten(rebuilt(model, path))
    assert structure == jax.tree.structure(model)
    np.testing.assert_equal(leaves, jax.tree.leaves(model))


def test_the_format_covers_every_field():
    """A new field must join the format, with a default for the files that lack it."""
    for kind, (constructor, names) in recipe.KINDS.items():
        if issubclass(constructor, eqx.Module):
            fields = {field.name for field in dataclasses.fields(constructor)}
            common = {
                "function",
                "matrix",
                "_shared_places",
                "_is_local",
                "_utc_offsets",
                "_mean_term",
                "_network",
                *recipe._COMMON.values(),
            }
            if issubclass(constructor, ssdgp.Likelihood):
                fields = set(inspect.signature(constructor).parameters)
            assert fields - common == set(names), kind
    fields = {field.name for field in dataclasses.fields(RegressionModel)}
    data = {"grid", "y", "units", "error_bars"}
    fields.remove("is_stationary")  # which only refits set
    parts = {"process", "likelihood", "noise_scale", "noise_df", "knots", "penalties"}
    assert fields == parts | data


class Shifted(Matern):
    """A subclass of a built-in kind."""


@pytest.mark.parametrize(
    ("argument", "value", "note"),
    [
        ("process", Matern(0.5, Link(jnp.cosh, Matern(0.5, 1, 1)), 1), "Link"),
        ("process", RandomWalk(1.0) + Matern(0.5, 1, 1), "RandomWalk"),
        ("process", Shifted(0.5, 1, 1), "Shifted"),
        ("noise_scale", Known(jnp.exp), "a function in Known"),
        ("noise_scale", dist.Chi2(3.0), "Chi2"),
        ("l1", {"y": L1(1.0, jnp.diff)}, "a function in L1"),
    ],
)
def test_code_is_asked_for_by_name(argument, value, note, path):
    parts = {"process": Matern(0.5, 1, 1), "noise_scale": 0.1, "l1": None, argument: value}
    model = build_model(T, Y, parts["process"], parts["noise_scale"], None).penalized(parts["l1"])
    with pytest.raises(TypeError, match=rf"`{argument}` holds.*{note}.*path, {argument}=\.\.\.\)"):
        rebuilt(model, path)
    found = rebuilt(model, path, **{argument: value})
    assert jax.tree.structure(found) == jax.tree.structure(model)


def test_code_that_is_given_again_is_checked(path):
    def process(slope):
        return Matern(0.5, 1.0, 1.0, Known(lambda t: slope * t))

    fit = ssdgp.fit(T, Y, process(1.0), noise_scale=0.1)
    fit.save(path)
    assert Fit.load(path, process=process(1.0)).method == "nuts"
    with pytest.raises(ValueError, match="not what was fitted: the mean of `y`"):
        Fit.load(path, process=process(2.0))


def own_model(t, counts, *, length=1.0, exposure=1.0, name="f"):
    weights = numpyro.param("weights", {"level": jnp.zeros(()), "slope": jnp.zeros(1)})
    mean = Known(lambda t: weights["level"] + weights["slope"][0] * t)
    with numpyro.handlers.scope(prefix="a"):
        log_rate = ssdgp.latent(name, Matern(0.5, length, dist.HalfNormal(1), mean), t)
    numpyro.sample("counts", dist.Poisson(exposure * jnp.exp(log_rate)), obs=counts)


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    svi = SVI(own_model, AutoNormal(own_model), numpyro.optim.Adam(0.1), Trace_ELBO())
    parameters = svi.get_params(svi.init(jax.random.key(0), T, COUNTS))
    parameters["weights"] = {"level": jnp.array(0.5), "slope": jnp.array([0.7])}
    fit = Fit.from_svi(svi, parameters, T, COUNTS, num_samples=3)
    fit.save(path := tmp_path_factory.mktemp("own") / "fit.nc")
    return fit, path


def test_a_user_s_model_gets_its_learnt_parameters_back(own, float32):
    fit, path = own
    with jax.enable_x64(True):
        expected = fit.predict([0.3, 1.5]).mean
    loaded = Fit.load(path, own_model, jnp.asarray(T), counts=COUNTS.astype(float))
    np.testing.assert_allclose(loaded.predict([0.3, 1.5]).mean, expected, rtol=1e-5)
    np.testing.assert_equal(loaded.draws, fit.draws)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"t": T[:-1], "counts": COUNTS[:-1]}, r"`a/f.innovations` has shape \(7, 1\)"),
        ({"t": T[::-1]}, "`a/f` has other times"),
        ({"t": pd.to_timedelta(T, "D")}, "`a/f` has other times"),
        ({"counts": COUNTS + (STEPS == 1)}, "`counts` has other observations"),
        ({"counts": None}, "no draws of `counts`"),
        ({"name": "g"}, "no draws of `a/g"),
        ({"length": 1.1}, "the mean of `a/f`"),
        ({"exposure": 1.1}, "the log density of `counts`"),
    ],
)
def test_another_model_or_other_data_are_refused(own, arguments, message):
    with pytest.raises(ValueError, match=f"not what was fitted: .*{message}"):
        Fit.load(own[1], own_model, **{"t": T, "counts": COUNTS} | arguments)


def test_mistaken_arguments_are_named(own):
    complete = SAVED / "version_1_nuts.nc"
    for call, message in [
        (lambda: Fit.load(own[1]), r"your own. Call `Fit.load\(path, model"),
        (lambda: Fit.load(own[1], own_model), "could not be called"),
        (lambda: Fit.load(complete, Matern(0.5, 1, 1)), "by keyword"),
        (lambda: Fit.load(complete, model=own_model), "by position"),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


def test_a_complete_file_opens_even_if_it_predicts_otherwise(path):
    def shift(contents):
        contents["fingerprint"]["signals"]["y"]["mean"] += 0.1
        contents["fingerprint"]["precision"] = "float64"

    with pytest.warns(UserWarning, match="the mean of `y` is not as it was"):
        assert Fit.load(edited(path, shift)).method == "nuts"


def test_a_model_that_needs_float64_opens_in_float32_with_a_warning(path):
    def model():  # Its data are rounded too, which must not count as other data.
        level = (jnp.asarray(1e9) + 0.5) - 1e9
        ssdgp.observe("y", Matern(0.5, 1.0, 1.0, level), T, 1.0, jnp.asarray(Y))

    given_fit(model, {}, (1, 1)).save(path)
    with jax.enable_x64(False), pytest.warns(UserWarning, match=r"enable_x64\(True\)"):
        Fit.load(path, model)


def test_other_files_are_named_for_what_they_are(path):
    def refused(message):
        with pytest.raises(ValueError, match=message):
            Fit.load(path)

    with pytest.raises(FileNotFoundError):
        Fit.load(path)
    path.write_text("t,y\n")
    refused("not written by `Fit.save`")
    xr.Dataset({"y": ("t", Y)}).to_netcdf(path, engine="h5netcdf")
    refused("not written by `Fit.save`.*from_netcdf")
    path.write_bytes((SAVED / "version_1_nuts.nc").read_bytes()[:15_000])
    refused("damaged")
    edited(path, lambda contents: contents["recipe"]["process"].update(kind="Later"))
    refused("'Later'.*upgrade")
    shutil.copyfile(SAVED / "version_1_nuts.nc", path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["format_version"] = container.FORMAT_VERSION + 1
    refused("format version.*upgrade")


def test_a_flipped_bit_in_the_draws_is_noticed(path):
    draws = np.random.default_rng(0).normal(size=1000)
    through_a_file(draws, path)
    image = bytearray(path.read_bytes())
    image[image.index(draws[500].tobytes())] ^= 1
    path.write_bytes(image)
    with pytest.raises(ValueError, match="damaged"):
        container.read(path)
