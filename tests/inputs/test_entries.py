"""The tables of `docs/inputs.md`, through every public entry."""

import functools
import pickle

import jax
import mpmath
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import numpyro_ssdgp as ssdgp
from numpyro_ssdgp import Exp, Known, Matern
from tests import entries, oracles
from tests.entries import (
    DENSITIES,
    ENTRIES,
    KEY,
    ONE_CALL,
    QUICK,
    TRACEABLE,
    Problem,
    assert_equals_dense,
    eager,
    is_marked,
    traced,
)

# These entries cover the filter, the recursion and the smoother that `parallel_in_time` changes.
pytestmark = pytest.mark.scans_for(
    name=["observe", "latent", "fit-map"], dtype=["float32"], size=[1]
)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
both_precisions = pytest.mark.parametrize("dtype", [slow("float64"), "float32"])
PLAIN = Problem()
GAPS = np.array([np.nan, 1, np.nan, 1, 1, np.nan])
UNSORTED = PLAIN._replace(noise_scale=np.linspace(0.4, 0.9, 6)).reordered([3, 0, 5, 1, 4, 2])
AWKWARD = {
    "unsorted, with a noise scale per point": UNSORTED,
    "repeated times": PLAIN._replace(t=np.array([0.0, 1, 1, 2, 2, 2])),
    "one time": PLAIN._replace(t=np.full(6, 3.0)),
    "tiny steps": PLAIN._replace(t=1e-9 * PLAIN.t),
    "huge steps": PLAIN._replace(t=2450000.1 + 800.3 * PLAIN.t, length_scale=0.2),
    "close after a gap": PLAIN._replace(t=np.append(-1e6, PLAIN.t[:5] / 50), length_scale=0.02),
    "y near 1e-21": PLAIN.in_units(value=1e-21),
    "y near 1e5": PLAIN.in_units(value=1e3, offset=1e5),
    "t in nanoseconds": PLAIN.in_units(time=1e14),
    "t in years": PLAIN.in_units(time=1e-9),
    "gaps": PLAIN._replace(y=PLAIN.y * GAPS),
    "gaps without error bars": PLAIN._replace(y=PLAIN.y * GAPS, noise_scale=0.5 * GAPS),
    "no y": PLAIN._replace(y=np.full(6, np.nan)),
    "constant y": PLAIN._replace(y=np.ones(6)),
    "no noise": PLAIN._replace(noise_scale=np.zeros(6)),
}
# These read the error bars together with y.
ALIGNING = ["observe", "marginal_particle_filter", "marginal_particle_smoother", *ONE_CALL]


def cannot_hold(name, row, dtype):
    entry = ENTRIES[name]
    if entry.is_path and row in ("repeated times", "one time", "gaps", "no y"):
        return True
    if row == "no noise":
        return name in ("particle_filter", "particle_smoother", "marginal_particle_smoother")
    # An SDE's covariances are in the user's units, where these underflow.
    has_derivatives = entry.kernel is entries.smooth_kernel
    underflows = row == "y near 1e-21" or (row == "t in nanoseconds" and has_derivatives)
    return entry.is_sde and dtype == "float32" and underflows


def has_meaning(name, row):
    if row == "gaps without error bars":
        return name in ALIGNING
    # Dense algebra cannot invert the first, and float32 cannot hold the second.
    return (name, row) not in [
        ("SSDGP", "tiny steps"),
        ("SDEPath", "tiny steps"),
        ("conditional_covariance", "y near 1e-21"),
    ]


def rows_of(names):
    return [(name, row) for name in names for row in AWKWARD if has_meaning(name, row)]


def one_call_cases():
    """`find_map` compiles anew for each row, and shares its filter with `fit`."""
    for name, row in rows_of(ONE_CALL):
        if name != "find_map" or row in ("repeated times", "gaps", "y near 1e5"):
            yield name, row, "float32"
        if name != "find_map" or row.startswith("unsorted"):
            yield slow(name, row, "float64")


@both_precisions
@pytest.mark.parametrize(("name", "row"), rows_of(TRACEABLE))
@pytest.mark.usefixtures("schedule")
def test_awkward_series_under_jit(name, row, dtype):
    results = traced(name, AWKWARD[row], dtype)
    if cannot_hold(name, row, dtype):
        assert is_marked(results)
    else:
        assert_equals_dense(name, results, AWKWARD[row], dtype)


@pytest.mark.parametrize(("name", "row", "dtype"), list(one_call_cases()))
@pytest.mark.usefixtures("schedule")
def test_awkward_series_in_one_call(name, row, dtype):
    assert_equals_dense(name, eager(name, AWKWARD[row], dtype), AWKWARD[row], dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "row"), [pair for pair in rows_of(TRACEABLE) if cannot_hold(*pair, "float32")]
)
def test_what_is_marked_under_jit_raises_outside_it(name, row):
    with pytest.raises(ValueError, match=r"`(t|value|noise_scale|y)`|enable_x64"):
        eager(name, AWKWARD[row], "float32")


def messy(name):
    """A series in whole days, unsorted, and with a repeat and gaps unless it is a path."""
    problem = UNSORTED._replace(t=np.array([4.0, 0, 7, 1, 6, 2]), length_scale=2.0)
    if ENTRIES[name].is_path:
        return problem
    return problem._replace(t=np.minimum(problem.t, 6), y=problem.y * GAPS)


def zoned(days):
    start = pd.Timestamp("2024-03-28", tz="Europe/Helsinki")
    return start + pd.to_timedelta(days, "D")


SPELLINGS = {
    "zoned": lambda t, y: (pd.Series(zoned(t)), pd.Series(y).astype("Float64")),
    "POSIX": lambda t, y: (1.7e9 + t, np.ma.masked_array(np.nan_to_num(y), np.isnan(y))),
    "integers": lambda t, y: (
        [1_700_000_000_000_000_000 + int(day) for day in t],
        [None if np.isnan(value) else value for value in y],
    ),
    "columns": lambda t, y: ((np.datetime64("1500-01-01") + t.astype(int))[:, None], y[:, None]),
    "xarray": lambda t, y: (xr.DataArray(zoned(t).tz_convert(None)), xr.DataArray(y)),
}


def spelling_cases():
    """Every pair, but only one spelling where each eager call compiles anew."""
    for index, name in enumerate(ENTRIES):
        spellings = list(SPELLINGS)
        if ENTRIES[name].is_sde:
            spellings = [spellings[index % len(spellings)]]
        for spelling in spellings:
            is_quick = name in (*QUICK, *ONE_CALL, "gaussian_filter")
            yield (pytest.param if is_quick else slow)(name, spelling, "float32")
        if name in ("observe", "gaussian_filter", "fit-map"):
            yield slow(name, spellings[0], "float64")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("name", "spelling", "dtype"), list(spelling_cases()))
def test_any_spelling_of_a_messy_series(name, spelling, dtype):
    problem = messy(name)
    t, y = SPELLINGS[spelling](problem.t, problem.y)
    assert_equals_dense(name, eager(name, problem._replace(t=t, y=y), dtype), problem, dtype)


# Each of these runs as a part of another entry.
WITHIN_OTHERS = ["MarginalGP", "gaussian_filter", "particle_filter", "marginal_particle_filter"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size"),
    [(name, 1) for name in ENTRIES if name not in WITHIN_OTHERS]
    + [(name, 2) for name in ("SpectralGP", "gaussian_smoother", "fit-map", "spectrogram")],
)
@pytest.mark.usefixtures("schedule")
def test_one_or_two_points(name, size):
    problem = PLAIN.reordered([1, 0][:size])
    assert_equals_dense(name, eager(name, problem), problem)


def third(values, value):
    return np.where(np.arange(6) == 2, value, values)


NOISY = [name for name in [*DENSITIES, *ONE_CALL] if not ENTRIES[name].is_path]
# The change to the problem, the entries that take that argument, and the message.
INVALID = {
    "NaN t": ({"t": third(PLAIN.t, np.nan)}, ENTRIES, "`t` contains.*Drop"),
    "infinite t": ({"t": third(PLAIN.t, np.inf)}, ENTRIES, "`t` contains.*Drop"),
    "t of minus infinity": ({"t": third(PLAIN.t, -np.inf)}, ENTRIES, "`t` contains.*Drop"),
    "infinite y": (
        {"y": third(PLAIN.y, np.inf)},
        [*DENSITIES, *ONE_CALL],
        "`(y|obs|value)` contains.*infinit",
    ),
    "negative length scale": ({"length_scale": -1.0}, ENTRIES, "`(length_scale|frequencies)` must"),
    "negative magnitude": ({"magnitude": -1.0}, ENTRIES, "`magnitude` must be positive"),
    "NaN magnitude": ({"magnitude": np.nan}, ENTRIES, "`magnitude` contains"),
    "NaN mean": ({"mean": np.nan}, [*DENSITIES, *ONE_CALL], "`mean` contains"),
    "negative noise": (
        {"noise_scale": third(PLAIN.noise_scale, -0.5)},
        NOISY,
        "`noise_scale` must",
    ),
    "NaN noise": (
        {"noise_scale": third(PLAIN.noise_scale, np.nan)},
        NOISY,
        "`(noise_scale|covariates)` contains",
    ),
}
MISSHAPEN = {
    "empty": ({"t": [], "y": []}, ENTRIES, "`t` is empty"),
    "text": ({"t": list("abcdef")}, ENTRIES, "`t` holds text"),
    "short y": ({"y": PLAIN.y[1:]}, [*DENSITIES, *ONE_CALL], "`(y|obs|value)` has shape"),
    "short noise": ({"noise_scale": np.ones(5)}, NOISY, "`(noise_scale|covariates)` has shape"),
}


@pytest.mark.parametrize(
    ("name", "row"),
    [
        (name, row)
        for row, (_, names, _) in (INVALID | MISSHAPEN).items()
        for name in names
        # There the noise belongs to the user's own distribution, and fails as it does under `jit`.
        if not (row == "negative noise" and ENTRIES[name].is_sde)
    ],
)
def test_invalid_input_is_named(name, row):
    change, _, message = (INVALID | MISSHAPEN)[row]
    with pytest.raises((TypeError, ValueError), match=message):
        eager(name, PLAIN._replace(**change))


@pytest.mark.parametrize(
    "function",
    [
        ssdgp.fit,
        functools.partial(ssdgp.score_l1, candidates=[1, 2]),
        ssdgp.estimate_drift,
        ssdgp.spectrogram,
    ],
    ids=["fit", "score_l1", "estimate_drift", "spectrogram"],
)
def test_invalid_series_are_named_before_any_scale_is_learnt(function):
    for change, _, message in (INVALID | MISSHAPEN).values():
        if set(change) <= {"t", "y"}:
            with pytest.raises((TypeError, ValueError), match=message):
                function(*PLAIN._replace(**change)[:2])
    with pytest.raises(ValueError, match="`y` is constant"):
        function(PLAIN.t, np.ones(6))
    with pytest.raises(TypeError, match=getattr(function, "func", function).__name__ + ".*`jit`"):
        jax.jit(function)(PLAIN.t, PLAIN.y)


@both_precisions
@pytest.mark.parametrize(
    ("name", "row"),
    [(name, row) for row in INVALID for name in INVALID[row][1] if name in TRACEABLE],
)
@pytest.mark.usefixtures("schedule")
def test_invalid_input_under_jit_is_marked(name, row, dtype):
    assert is_marked(traced(name, PLAIN._replace(**INVALID[row][0]), dtype))


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("name", [slow(x) if ENTRIES[x].is_sde else x for x in TRACEABLE])
def test_posix_times_that_jit_rounds_together_are_marked(name, step):
    problem = PLAIN._replace(t=1.7e9 + step * np.arange(6.0), length_scale=step)
    assert is_marked(traced(name, problem, "float32"))
    if name in QUICK:
        assert_equals_dense(name, traced(name, problem), problem)


@pytest.mark.parametrize(
    ("t", "length_scale"),
    [(1_700_000_000 + np.array([3, 0, 1, 1, 7, 4]), 2.0), (np.repeat([-2, 2], 3) * 10**9, 4e9)],
    ids=["POSIX", "a step past int32"],
)
def test_traced_integer_times_are_exact_in_float32(t, length_scale, float32):
    problem = PLAIN._replace(t=t, length_scale=length_scale)
    assert_equals_dense("observe", jax.jit(ENTRIES["observe"].run)(problem), problem, "float32")


@pytest.mark.parametrize(
    "name", ["MarginalGP", "SpectralGP", slow("latent"), "fit-map", "spectrogram"]
)
def test_times_already_rounded_draw_a_warning(name):
    with pytest.warns(UserWarning, match="`t(_new)?` arrived as float32"):
        eager(name, PLAIN._replace(t=(1.7e9 + PLAIN.t).astype("float32")), "float32")


@functools.cache
@mpmath.workdps(120)
def precise_density(kernel, noise_variance, length_scale, magnitude):
    def correlation(lag):
        x = abs(mpmath.mpf(lag)) / length_scale
        if kernel is entries.smooth_kernel:
            x *= mpmath.sqrt(5)
            return (1 + x + x**2 / 3) * mpmath.exp(-x)
        frequencies = entries.FREQUENCIES if kernel is entries.spectral_kernel else [0]
        return mpmath.exp(-x) * sum(mpmath.cospi(2 * f * x) for f in frequencies)

    covariance = mpmath.matrix([[correlation(a - b) for a in PLAIN.t] for b in PLAIN.t])
    covariance = covariance * magnitude * magnitude + noise_variance * mpmath.eye(6)
    y = mpmath.matrix(PLAIN.y.tolist())
    energy = (y.T * mpmath.lu_solve(covariance, y))[0]
    return -float(energy + mpmath.log(mpmath.det(2 * mpmath.pi * covariance))) / 2


@both_precisions
@pytest.mark.parametrize("name", [name for name in DENSITIES if "smoother" not in name])
@pytest.mark.usefixtures("schedule")
def test_extreme_scales_never_give_nan_or_too_high_a_density(name, dtype):
    entry, extremes = ENTRIES[name], [1e-12, 1e-6, 1.0, 1e6, 1e12]
    for length_scale in extremes:
        for magnitude in extremes:
            problem = PLAIN._replace(length_scale=length_scale, magnitude=magnitude)
            actual = float(traced(name, problem, dtype)["log_density"])
            noise_variance = 0.0 if entry.is_path else 0.25
            expected = precise_density(entry.kernel, noise_variance, length_scale, magnitude)
            assert actual <= expected + 1e-3 * abs(expected) + entry.error
            # Where a smooth signal dwarfs the noise, jitter or rounding may lower the density.
            if not entry.error and min(length_scale, magnitude) < 1e6 and actual > -np.inf:
                assert_allclose(actual, expected, 1e-3)


@pytest.mark.parametrize("name", ["gaussian_smoother", "marginal_particle_smoother", *ONE_CALL])
@pytest.mark.usefixtures("schedule")
def test_a_vague_prior_with_the_first_points_missing_in_float32(name):
    problem = PLAIN._replace(magnitude=1e4, y=np.append([np.nan, np.nan], PLAIN.y[2:]))
    results = (eager if name in ONE_CALL else traced)(name, problem, "float32")
    variance = entries.standardized(results, problem)["variance"]
    assert_allclose(variance, entries.dense(ENTRIES[name], problem)["variance"], 0.01)


def test_a_spectrogram_that_rounding_would_swamp_is_refused():
    with pytest.raises(ValueError, match="enable_x64"):
        eager("spectrogram", PLAIN._replace(magnitude=1e5, length_scale=1e9), "float32")


BUILDERS = {
    "DenseDGP": lambda p: ssdgp.DenseDGP(p.process(), p.t, p.noise_scale),
    "SpectralGP": lambda p: ssdgp.SpectralGP(
        p.t, entries.FREQUENCIES, 1.0, p.magnitude, p.noise_scale
    ),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", BUILDERS)
def test_padded_series_under_a_plate_are_each_as_if_alone(name):
    short = PLAIN.reordered([0, 1, 2])._replace(magnitude=2.0)
    t = np.stack([UNSORTED.t, np.pad(short.t, (0, 3), "edge")])
    y = np.stack([UNSORTED.y, np.pad(short.y, (0, 3), constant_values=np.nan)])
    noise_scale = np.stack([UNSORTED.noise_scale, PLAIN.noise_scale])

    def model(magnitude, y=None):
        magnitude = magnitude if name == "DenseDGP" else magnitude[:, None]
        with numpyro.plate("series", 2):
            batch = BUILDERS[name](Problem(t, y, noise_scale, magnitude=magnitude))
            numpyro.sample("y", batch, obs=None if y is None else y.reshape(batch.shape()))

    magnitude = np.array([1.0, 2.0])
    total = jax.jit(jax.value_and_grad(lambda m: log_density(model, (m, y), {}, {})[0]))
    value, gradient = total(magnitude)
    alone = sum(entries.dense(ENTRIES[name], p)["log_density"] for p in (UNSORTED, short))
    assert_allclose(value, alone - 3 * np.log(2))
    assert np.isfinite(gradient).all()
    assert Predictive(model, num_samples=3)(KEY, magnitude)["y"].shape[:3] == (3, 2, 6)


def test_a_traced_column_of_error_bars_belongs_to_a_column_of_y():
    columns = UNSORTED._replace(y=UNSORTED.y[:, None], noise_scale=UNSORTED.noise_scale[:, None])
    assert_equals_dense("observe", traced("observe", columns), UNSORTED)


def test_a_traced_known_scale_that_is_negative_is_marked():
    def density(magnitude):
        return ssdgp.MarginalGP(Matern(0.5, 1.0, Known(magnitude)), PLAIN.t, 0.5).log_prob(PLAIN.y)

    assert jax.jit(density)(third(np.ones(6), -1.0)) == -np.inf


def test_a_smooth_parent_of_the_marginal_filter_in_nanoseconds_and_float32(float32):
    def parents(unit):
        process = Matern(0.5, unit, Exp(Matern(2.5, unit, 0.5)))
        estimate = ssdgp.marginal_particle_filter(
            KEY, process, unit * PLAIN.t, 0.5, np.full(6, np.nan), num_particles=4000
        )
        return np.log(estimate.parents["magnitude"]).T

    assert_allclose(np.cov(parents(1e14)), entries.smooth_kernel(PLAIN.t) / 4, atol=0.03)


def test_a_covariance_beyond_float32_is_refused():
    for magnitude in (1e-21, 1e21):
        with pytest.raises(ValueError, match=r"`magnitude`.*enable_x64"):
            eager("conditional_covariance", PLAIN._replace(magnitude=magnitude), "float32")


@pytest.mark.parametrize(
    "prior", [dist.Uniform(-1, 1), dist.TruncatedNormal(high=1.0), dist.TruncatedNormal(low=-1.0)]
)
def test_a_scale_s_prior_may_not_reach_below_zero(prior):
    with pytest.raises(ValueError, match=r"`magnitude` cannot be negative.*LogNormal"):
        Matern(1.5, 1.0, prior)


def test_only_the_first_column_of_a_dense_dgp_may_be_missing():
    dense = ssdgp.DenseDGP(Matern(0.5, 1.0, 1.0, mean=Matern(0.5, 1.0, 1.0)), PLAIN.t)
    value = np.column_stack([PLAIN.y, third(PLAIN.y, np.nan)])
    with pytest.raises(ValueError, match="`value` has NaN in a parent"):
        dense.log_prob(value)
    assert jax.jit(dense.log_prob)(value) == -np.inf


@pytest.mark.slow
def test_100_000_new_times_before_among_and_after_the_data():
    new = np.random.default_rng(0).uniform(-3, 7, 100_000)
    fit = ssdgp.fit(PLAIN.t, PLAIN.y, PLAIN.process(), noise_scale=0.5, method="map")
    prediction = fit.predict(new)
    cross = oracles.matern_kernel(2.5, 1.0, 1.0, new, PLAIN.t)
    weights = np.linalg.solve(entries.smooth_kernel(PLAIN.t) + 0.25 * np.eye(6), cross.T).T
    assert_allclose(prediction.mean, weights @ PLAIN.y, atol=1e-8)
    assert_allclose(prediction.std**2, 1 - (weights * cross).sum(-1), atol=1e-8)


@both_precisions
@pytest.mark.parametrize(("time", "value"), [(1.0, 1e-21), (1e14, 1e3), (1e-9, 1.0)])
def test_a_pickled_drift_of_a_messy_path_in_any_units(time, value, dtype):
    problem = UNSORTED._replace(y=third(UNSORTED.y, np.nan)).in_units(time, value)
    scales = {"length_scale": value, "magnitude": value / time, "dispersion": value / time**0.5}
    states = np.linspace(-2, 2, 9)
    with jax.enable_x64(dtype == "float64"):
        estimate = ssdgp.estimate_drift(problem.t, problem.y, **scales)
        curve = pickle.loads(pickle.dumps(estimate)).predict(value * states)
    steps = np.diff(PLAIN.t[:5])
    velocities = np.append(np.diff(PLAIN.y[:5]) / steps, np.full(9, np.nan))
    kernel = entries.smooth_kernel(np.append(PLAIN.y[:4], states))
    mean, covariance = oracles.condition(kernel, np.append(1 / steps, np.ones(9)), velocities)
    assert_allclose(curve.mean * time / value, mean[4:], atol=1e-4)
    assert_allclose((curve.std * time / value) ** 2, np.diag(covariance)[4:], atol=1e-4)


@pytest.mark.slow
def test_held_out_points_keep_their_own_error_bars_at_a_repeated_time():
    problem = PLAIN._replace(t=np.array([0.0, 1, 2, 2, 3, 4]), noise_scale=third(np.ones(6), 0.1))
    process = Matern(0.5, 1.0, 1.0, mean=Matern(0.5, 1.0, 1e-6))
    candidates = iter([0.0])
    options = {"noise_scale": problem.noise_scale, "progress_bar": False}
    scores = ssdgp.score_l1(zoned(problem.t), problem.y, process, candidates=candidates, **options)
    covariance = entries.rough_kernel(problem.t) + np.diag(problem.noise_scale**2)
    assert_allclose(scores, oracles.leave_one_out(covariance, problem.y)[2], atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::numpyro_ssdgp.ConvergenceWarning")
@pytest.mark.parametrize("method", ["svi", "map"])
def test_the_default_fit_in_float32_does_not_depend_on_units_or_order(method, float32):
    random = np.random.default_rng(0)
    t = np.minimum(np.arange(40), 38)
    y = np.where(t % 13 == 0, np.nan, (t > 20) + 0.1 * random.normal(size=40))
    order = random.permutation(40)

    def predict(t, y):
        return ssdgp.fit(t[order], y[order], method=method, progress_bar=False).predict(t)

    plain = predict(t, y)
    assert np.sqrt(np.mean((plain.mean - (t > 20)) ** 2)) < 0.1
    for times, unit, offset in [(10**18 + 10**9 * t, 1e-21, 0.0), (zoned(t), 1e3, 1e5)]:
        order = random.permutation(40)
        other = predict(times, offset + unit * y)
        assert np.abs(((other.mean - offset) / unit - plain.mean) / plain.std).max() < 0.5
        assert_allclose(np.median(other.std / unit / plain.std), 1, atol=0.1)


def test_a_known_function_of_times_that_float32_rounds_draws_a_warning(float32):
    process = Matern(0.5, 30.0, 1.0, mean=ssdgp.Known(lambda t: t - 1.7e9))
    with pytest.warns(UserWarning, match="`y.mean` is a function of time, but .* so large"):
        ssdgp.fit(1.7e9 + 10 * np.arange(4), [0, 10, 20, 30], process, noise_scale=0.1)
