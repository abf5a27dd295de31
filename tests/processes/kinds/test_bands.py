import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Bands, MarginalGP, Matern
from numpyro_ssdgp.processes.kinds.bands import noise_by_band
from numpyro_ssdgp.processes.paths import map_leaves
from numpyro_ssdgp.processes.weights import site_parts
from tests import terms

RANDOM = np.random.default_rng(2)
T, Y = np.round(RANDOM.uniform(0, 5, 14), 1), RANDOM.normal(size=14)
BAND, BARS = np.array([*"rggrirgrgigrrg"]), RANDOM.uniform(0.1, 0.3, 14)
SCALE, NOISE = {"g": 1.0, "r": -0.7, "i": 2.0}, {"g": 0.1, "r": 0.2, "i": 0.4}
SHARED = Matern(1.5, 1.2, 0.8)
PROCESS = Bands(BAND, SHARED, scale=SCALE, offset=3.0, own={"r": Matern(0.5, 0.5, 0.3)})


def covariance(a, in_a, b, in_b):
    scales = np.outer([SCALE[x] for x in in_a], [SCALE[x] for x in in_b])
    own = terms.matern12(a, b, 0.5, 0.3) * np.outer(in_a == "r", in_b == "r")
    return scales * terms.matern32(a, b, 1.2, 0.8) + 9.0 * np.equal.outer(in_a, in_b) + own


OF_DATA = covariance(T, BAND, T, BAND) + np.diag(BARS**2 + [NOISE[x] ** 2 for x in BAND])


@pytest.fixture(scope="module")
def fit():
    return terms.exact_fit(T, Y, PROCESS, NOISE, yerr=BARS)


def test_the_density_equals_dense_algebra():
    trace = handlers.trace(ssdgp.observe).get_trace("y", PROCESS, T, NOISE, Y, yerr=BARS)
    assert_allclose(trace["y"]["fn"].log_prob(Y), terms.log_density(OF_DATA, Y), 1e-10)


def test_any_band_is_predicted_at_any_time_with_its_own_noise(fit):
    new = np.array([T[0], T[0], -1.0, 6.0, 2.22])
    for asked, bands in [("i", np.repeat("i", 5)), ([*"girrg"], np.array([*"girrg"]))]:
        cross, prior = covariance(new, bands, T, BAND), covariance(new, bands, new, bands)
        mean, spread = terms.condition(OF_DATA, Y, cross, prior)
        prediction = fit.predict(new, covariates=asked)
        terms.assert_predicts(prediction, mean, spread)
        std = np.sqrt(np.diag(spread) + [NOISE[x] ** 2 for x in bands] + 0.25)
        expected = dist.Normal(mean, std).log_prob(np.ones(5))
        assert_allclose(prediction.log_density(np.ones(5), yerr=0.5), expected, 1e-8)


@pytest.mark.slow
def test_offsets_own_bars_plots_and_files(fit, tmp_path):
    indicators = np.equal.outer([*"gir"], BAND)
    offsets = terms.condition(OF_DATA, Y, 9.0 * indicators, 9.0 * np.eye(3))
    draws = fit.coefficients(num_samples=3000)
    assert list(draws) == [*"gir"]
    terms.assert_drawn_from(np.column_stack(list(draws.values())), *offsets)
    prediction = fit.predict()
    _, high = prediction.interval(0.9, with_noise=True)
    noise = BARS**2 + [NOISE[x] ** 2 for x in BAND]
    assert_allclose(high - prediction.mean, 1.6448536 * np.sqrt(prediction.std**2 + noise), 1e-6)
    for asked, labels in [(None, [*"gir"]), ("r", ["r"])]:
        axes = fit.plot(covariates=asked).axes[0]
        assert [text.get_text() for text in axes.get_legend().texts] == labels
        times, mean = axes.lines[-1].get_data()
        assert_allclose(mean, fit.predict(times, covariates="r").mean, 0, 1e-8)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(ssdgp.Fit.load(tmp_path / "fit.nc").predict().std, prediction.std, 1e-12)


def test_sites_are_named_by_band():
    shared = Matern(0.5, dist.LogNormal(), 1.0) + Matern(0.5, 1.0, dist.HalfNormal())
    process = Bands(BAND, shared, own=Matern(0.5, 1.0, dist.HalfNormal()))

    def sites():
        noise = NOISE | {"r": dist.HalfNormal()}
        trace = handlers.trace(handlers.seed(ssdgp.observe, 0)).get_trace("y", process, T, noise, Y)
        return {name: site["value"] for name, site in trace.items()}

    own = [f"y.{band}.magnitude" for band in "gir"]
    expected = {"y", "y.0.length_scale", "y.1.magnitude", "y.scale.i", "y.scale.r", *own}
    assert set(jax.eval_shape(sites)) == expected | {"y.noise_scale.r"}


@given(st.lists(st.text("a./_2", max_size=4), unique=True, max_size=12))
def test_labels_get_sites_of_their_own_and_keep_those_that_were_clear(labels):
    parts, plain = site_parts(labels), [x.replace(".", "_").replace("/", "_") for x in labels]
    assert len(set(parts)) == len(parts)
    assert all(new == old for new, old in zip(parts, plain, strict=True) if plain.count(old) == 1)


def test_labels_that_look_alike_have_their_own_scale_noise_and_terms():
    labels, prior = ["1", "band1", "offset", "v1.0", "v1_0"], dist.HalfNormal()
    process = Bands(labels, SHARED, own=Matern(0.5, 1.0, prior))
    sites = []
    map_leaves(lambda site, *_: sites.append(site), process, "y")
    assert {"y.scale.v1_0", "y.scale.v1_0_2", "y.scale.offset"} < set(sites)
    names = ["offset", "band1", "band1_2", "offset_2", "v1_0_2", "v1_0"]
    assert [element.name for element in process.elements[1:]] == names
    noise, sites = noise_by_band(process, dict.fromkeys(labels, prior)), []
    noise.map_factors(lambda site, _: sites.append(site), "")
    assert sites == [".1", ".band1", ".offset", ".v1_0_2", ".v1_0"]


def test_a_band_without_data_is_refused_unless_the_model_states_its_level():
    y = np.where(BAND == "i", np.nan, Y)
    vague = terms.exact_fit(T, y, Bands(BAND, SHARED, scale=SCALE), NOISE)
    with pytest.raises(ValueError, match=r"\['i'\] has no data.* give `Bands` an `offset`"):
        vague.predict([1.0, 2.0], covariates=["g", "i"])
    fit = terms.exact_fit(T, y, PROCESS, NOISE, yerr=BARS)
    new, bands = np.array([T[0], T[0], -1.0, 6.0, 2.22]), np.repeat("i", 5)
    with pytest.warns(UserWarning, match=r"\['i'\] has no data"):
        prediction = fit.predict(new, covariates="i")
    parts = covariance(new, bands, T, BAND), covariance(new, bands, new, bands)
    terms.assert_predicts(prediction, *terms.condition(OF_DATA, y, *parts))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict([1.0], covariates="z"), r"bands \['z'\], but the fit saw only"),
        (lambda fit: fit.predict([1.0]), "give the bands there as `covariates`"),
        (lambda fit: fit.predict([1.0], covariates=["g", "r"]), "2 bands, but there are 1"),
        (lambda _: Bands(BAND, SHARED, scale={"z": 1.0}), r"`scale` has the bands \['z'\]"),
        (lambda _: Bands(["g", None], SHARED), "missing label"),
        (lambda _: MarginalGP(PROCESS, T, {"g": 1.0}), "lacks the bands"),
        (lambda _: MarginalGP(SHARED, T, NOISE), "has no `Bands`"),
        (lambda _: ssdgp.fit(T, Y, yerr=-BARS), "`yerr` must be zero or positive"),
        (lambda _: ssdgp.fit(T, Y, yerr=BARS[1:]), "`yerr` has shape"),
        (lambda _: ssdgp.observe("y", SHARED, T), "needs a `noise_scale`, a `yerr` or both"),
    ],
)
def test_bad_input_is_named(fit, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fit)
