"""Simulation-based calibration of `observe`, `latent` and `SSDGP` under NUTS.

Each replicate draws a truth and data from the prior, without the package, and ranks the truth among
thinned posterior draws. If the density and the sampler are right, every rank is uniform.

    python -m benchmarks.calibration.ranks [--studies gaussian poisson] [--replicates 300]
"""

import argparse
import contextlib
import functools
import io
import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from scipy import special, stats

import numpyro_ssdgp as ssdgp
from benchmarks.calibration import field_ranks, prior_draws, uniformity
from benchmarks.timing import describe_stack
from numpyro_ssdgp.fitting.auto import defaults
from numpyro_ssdgp.fitting.auto.choice import Choice
from numpyro_ssdgp.fitting.auto.selection.candidate import Candidate
from numpyro_ssdgp.fitting.auto.selection.sample import Sample

NUM_DRAWS, THIN = 49, 10
SIZE = 40
TIMES = (np.arange(SIZE) + np.random.default_rng(0).uniform(0, 0.8, SIZE)) / SIZE
TIMES = (TIMES - TIMES[0]) / np.ptp(TIMES)
MISSING = 20
POINTS = {"first": 0, "missing": MISSING, "late": 33}
BETWEEN = 10
NEW_TIMES = {"before": -0.1, "between": TIMES[BETWEEN - 1 : BETWEEN + 1].mean(), "after": 1.1}


def _default_priors():
    """The default level and noise, as if the search had found the simulator's scales."""
    scales = prior_draws.LENGTH_SCALE, prior_draws.MAGNITUDE, prior_draws.NOISE_SCALE
    logs = dict(zip(("length", "magnitude", "noise"), np.log(scales), strict=True))
    sample = Sample(*[TIMES] * len(Sample._fields))
    choice = Choice(Candidate(1.5, logs=logs), sample, 1.0, 0.0, 1.0, 0.0, False)
    return {
        "process": defaults.default_process(choice),
        "noise_scale": defaults.default_noise_scale(choice),
    }


def gaussian_replicate(seed, fault=np.asarray, noise_df=None):
    """The truth, the draws and the divergences of `fit`, under the default priors at fixed scales.

    `fault` changes the path of the length scale on its way to the simulated signal.
    """
    random = np.random.default_rng([2, seed])
    # Outside the data the parent moves on a fine grid. Between two points it is held.
    outside = np.linspace(-0.1, 0, 64, endpoint=False)
    t = np.sort([*outside, *TIMES, NEW_TIMES["between"], *(1 - outside)])
    data, new = np.searchsorted(t, TIMES), np.searchsorted(t, list(NEW_TIMES.values()))
    sites = prior_draws.default_sites(random)
    length_scale = prior_draws.length_scale_path(random, t, sites)
    length_scale[new[1]] = length_scale[new[1] - 1]
    signal = prior_draws.signal_path(random, t, fault(length_scale), sites["magnitude"])
    noise = stats.norm() if noise_df is None else stats.t(noise_df)
    y = signal[data] + sites["noise_scale"] * noise.rvs(SIZE, random_state=random)
    y[MISSING] = np.nan

    fit = ssdgp.fit(
        TIMES,
        y,
        **_default_priors(),
        noise_df=noise_df,
        seed=seed,
        num_chains=1,
        num_samples=NUM_DRAWS * THIN,
        progress_bar=False,
    )
    posterior = fit.to_arviz(thin=THIN, seed=seed).posterior
    truth = sites | {"length_scale": length_scale[data], "signal": signal[data]}
    values = {name: _stack(truth[name], posterior[f"y.{name}"].values[0]) for name in truth}
    scale = values["noise_scale"][:, None]
    residuals = noise.logpdf((y - values["signal"]) / scale) - np.log(scale)
    values["log p(y | signal)"] = np.nansum(residuals, axis=1)
    scales = values["length_scale"], values["magnitude"], values["noise_scale"]
    values["log p(y | parent)"] = np.array(
        [_marginal(y, *one) for one in zip(*scales, strict=True)]
    )
    prediction = fit.predict(list(NEW_TIMES.values()), num_samples=NUM_DRAWS, seed=seed)
    for k, place in enumerate(NEW_TIMES):
        values[f"signal, {place}"] = _stack(signal[new[k]], prediction.samples[:, k])
    forecast = prediction.parents["y.length_scale"][:, -1]
    values["length_scale, after"] = _stack(length_scale[new[-1]], forecast)
    return values, fit.statistics["diverging"].mean()


def _marginal(y, length_scale, magnitude, noise_scale):
    """The dense log likelihood, up to a constant."""
    seen = ~np.isnan(y)
    covariance = prior_draws.signal_covariance(TIMES, length_scale, magnitude)[np.ix_(seen, seen)]
    variances, directions = np.linalg.eigh(covariance)
    return stats.norm.logpdf(
        y[seen] @ directions, 0, np.hypot(variances.clip(0) ** 0.5, noise_scale)
    ).sum()


def poisson_model(counts):
    """Counts whose log rate has the thesis's form, with a parent on its length scale."""
    parent = ssdgp.Matern(
        0.5, dist.LogNormal(-1.0, 0.5), dist.HalfNormal(0.7), dist.Normal(-1.5, 0.5)
    )
    process = ssdgp.Matern(1.5, ssdgp.Exp(parent), dist.LogNormal(-0.5, 0.3), dist.Normal(1.5, 0.5))
    rate = jax.numpy.exp(ssdgp.latent("f", process, TIMES))
    numpyro.sample("counts", dist.Poisson(rate).mask(np.arange(SIZE) != MISSING), obs=counts)


@functools.cache
def _sampler(model, **keywords):
    kernel = ssdgp.NUTS(functools.partial(model, **keywords), target_accept_prob=0.9)
    # Without its progress bar, NumPyro compiles its loop again for each run.
    return MCMC(kernel, num_warmup=400, num_samples=NUM_DRAWS * THIN, jit_model_args=True)


def _thinned_run(mcmc, seed, data):
    """The draws by site, and the share that diverged."""
    with contextlib.redirect_stderr(io.StringIO()):
        mcmc.run(jax.random.key(seed), data)
    draws, diverging = jax.device_get((mcmc.get_samples(), mcmc.get_extra_fields()["diverging"]))
    return {name: values[::THIN] for name, values in draws.items()}, diverging.mean()


def poisson_replicate(seed, fault=np.asarray):
    """As `gaussian_replicate`, for `poisson_model` under NumPyro's own `MCMC`."""
    random = np.random.default_rng([3, seed])
    sites = {
        "magnitude": random.lognormal(-0.5, 0.3),
        "mean": random.normal(1.5, 0.5),
        "length_scale.length_scale": random.lognormal(-1.0, 0.5),
        "length_scale.magnitude": abs(random.normal(0, 0.7)),
        "length_scale.mean": random.normal(-1.5, 0.5),
    }
    length_scale = prior_draws.length_scale_path(random, TIMES, sites)
    signal = sites["mean"] + prior_draws.signal_path(
        random, TIMES, fault(length_scale), sites["magnitude"], warped=False
    )
    counts = random.poisson(np.exp(signal))
    draws, diverging = _thinned_run(_sampler(poisson_model), seed, counts)
    truth = sites | {"length_scale": length_scale}
    values = {name: _stack(truth[name], draws[f"f.{name}"]) for name in truth}
    values["signal"] = _stack(signal, draws["f"])
    terms = stats.poisson.logpmf(counts, np.exp(values["signal"]))
    values["log p(y | signal)"] = np.delete(terms, MISSING, axis=1).sum(1)
    return values, diverging


def likelihood_replicate(seed, name):
    """As `gaussian_replicate`, for `fit` with this likelihood, a trend and a regressor."""
    random, level = np.random.default_rng([5, seed]), 1.5 * (name != "bernoulli")
    sites = {
        "magnitude": random.lognormal(-0.3, 0.3),
        "length_scale.length_scale": random.lognormal(-1.0, 0.5),
        "length_scale.magnitude": abs(random.normal(0, 0.7)),
        "length_scale.mean": random.normal(-1.5, 0.5),
        "trend.slope_scale": random.lognormal(0.0, 0.5),
    }
    length_scale = prior_draws.length_scale_path(random, TIMES, sites)
    early, late = np.minimum.outer(TIMES, TIMES), np.maximum.outer(TIMES, TIMES)
    bends = sites["trend.slope_scale"] ** 2 * early**2 * (3 * late - early) / 6
    trend = random.multivariate_normal(level + 0 * TIMES, 0.25 + 0.25 * early * late + bends)
    regressor, coefficient = np.cos(np.arange(SIZE)), random.normal(0, 0.5)
    signal = prior_draws.signal_path(random, TIMES, length_scale, sites["magnitude"], warped=False)
    signal += trend + coefficient * regressor

    def observation(values):
        if name == "bernoulli":
            return stats.bernoulli(special.expit(values["signal"]))
        size = np.asarray(values["concentration"])[..., None]
        return stats.nbinom(size, size / (size + np.exp(values["signal"])))

    likelihood = name
    if name != "bernoulli":
        sites["concentration"] = random.lognormal(1.5, 1.0)
        likelihood = ssdgp.likelihoods.NegativeBinomial(dist.LogNormal(1.5, 1.0))
    truth = sites | {"length_scale": length_scale, "signal": signal, "trend": trend}
    y = np.where(np.arange(SIZE) == MISSING, np.nan, observation(truth).rvs(SIZE, random))
    parent = ssdgp.Matern(
        0.5, dist.LogNormal(-1.0, 0.5), dist.HalfNormal(0.7), dist.Normal(-1.5, 0.5)
    )
    first = {"mean": level, "initial_level": 0.5, "initial_slope": 0.5}
    process = (
        ssdgp.Matern(1.5, ssdgp.Exp(parent), dist.LogNormal(-0.3, 0.3))
        + ssdgp.Trend(dist.LogNormal(0.0, 0.5), **first, name="trend")
        + ssdgp.Regression(regressor, 0.5, name="effect")
    )
    run = {"seed": seed, "num_chains": 1, "num_samples": NUM_DRAWS * THIN, "progress_bar": False}
    fit = ssdgp.fit(TIMES, y, process, likelihood=likelihood, **run)
    posterior = fit.to_arviz(thin=THIN, seed=seed).posterior
    values = {key: _stack(truth[key], posterior[f"y.{key}"].values[0]) for key in truth}
    values["log p(y | signal)"] = np.nansum(observation(values).logpmf(y), axis=1)
    values["coefficient"] = _stack(coefficient, posterior["y.effect"].values[0, :, 0])
    return values, fit.statistics["diverging"].mean()


# The log-normal priors of `site_model`, as the median and the spread of the logarithm.
SITE_PRIORS = {
    "magnitude": (1.0, 0.3),
    "noise_scale": (0.2, 0.4),
    "length_scale.length_scale": (0.5, 0.4),
    "length_scale.magnitude": (0.4, 0.3),
}
SITE_LEVEL = -1.3


def site_model(y, order):
    """The thesis's model as a plain `SSDGP` site, under LCD or under TME of this `order`."""
    drawn = {
        n: numpyro.sample(n, dist.LogNormal(np.log(m), s)) for n, (m, s) in SITE_PRIORS.items()
    }
    scales = drawn["length_scale.length_scale"], drawn["length_scale.magnitude"]
    process = ssdgp.Matern(
        1.5, ssdgp.Exp(ssdgp.Matern(0.5, *scales, SITE_LEVEL)), drawn["magnitude"]
    )
    x = numpyro.sample("x", ssdgp.SSDGP(process, TIMES, ssdgp.TME(order) if order else ssdgp.LCD()))
    numpyro.sample(
        "y", dist.Normal(x[:, 0], drawn["noise_scale"]).mask(np.arange(SIZE) != MISSING), obs=y
    )


def site_replicate(seed, order=None):
    """As `gaussian_replicate`, for `site_model`. TME's prior has no mass where it is indefinite."""
    random, states = np.random.default_rng([4, seed]), None
    while states is None:
        sites = {name: random.lognormal(np.log(m), s) for name, (m, s) in SITE_PRIORS.items()}
        fixed = sites | {"length_scale.mean": SITE_LEVEL}
        if order:
            states = prior_draws.expanded_states(random, TIMES, fixed)
        else:
            lengths = prior_draws.length_scale_path(random, TIMES, fixed)
            signal = prior_draws.signal_path(random, TIMES, lengths, sites["magnitude"], False)
            states = np.column_stack([signal, np.log(lengths) - SITE_LEVEL])
    y = random.normal(states[:, 0], sites["noise_scale"])
    draws, diverging = _thinned_run(_sampler(site_model, order=order), seed, y)
    values = {name: _stack(sites[name], draws[name]) for name in sites}
    values["signal"] = _stack(states[:, 0], draws["x"][..., 0])
    values["parent"] = _stack(states[:, -1] + SITE_LEVEL, draws["x"][..., -1])
    values["roughness"] = np.abs(np.diff(values["signal"], 2)).sum(1)
    terms = stats.norm.logpdf(y, values["signal"], values["noise_scale"][:, None])
    values["log p(y | signal)"] = np.delete(terms, MISSING, axis=1).sum(1)
    return values, diverging


def _stack(truth, draws):
    return np.concatenate([[truth], draws])


# Each study's replicate, and their number.
CORRECT = {
    "gaussian": (gaussian_replicate, 300),
    "student-t": (functools.partial(gaussian_replicate, noise_df=4.0), 300),
    "poisson": (poisson_replicate, 300),
    "negative-binomial": (functools.partial(likelihood_replicate, name="negative_binomial"), 200),
    "bernoulli": (functools.partial(likelihood_replicate, name="bernoulli"), 200),
    "site-lcd": (site_replicate, 200),
    "site-tme": (functools.partial(site_replicate, order=3), 200),
    "field": (functools.partial(field_ranks.replicate, num_draws=NUM_DRAWS, thin=THIN), 300),
}
FAULTY = {
    # The parent's value at t[k + 1] holds on [t[k], t[k + 1]).
    "early-parent": (
        functools.partial(gaussian_replicate, fault=lambda x: np.append(x[1:], x[-1])),
        100,
    ),
    # The rate is 1/ℓ instead of √3/ℓ. Showing the power of "poisson" takes its own size.
    "poisson-rate": (functools.partial(poisson_replicate, fault=lambda x: 3**0.5 * x), 300),
}
STUDIES = CORRECT | FAULTY


def study(name, replicates=None):
    """Run one study, print its table, and return each quantity's ranks."""
    replicate, count = STUDIES[name]
    with warnings.catch_warnings():
        # Dropping the replicates that mix badly would bias the ranks.
        warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
        runs, diverging = zip(*map(replicate, range(replicates or count)), strict=True)
    ranks = {}
    for quantity in runs[0]:
        values = np.array([run[quantity] for run in runs])
        if not np.isfinite(values).all():
            raise FloatingPointError(f"The draws of {quantity} are not all finite.")
        below = (values[:, 1:] < values[:, :1]).sum(1)
        if below.ndim == 1:
            ranks[quantity] = below
        else:
            ranks |= {f"{quantity}, {place}": below[:, k] for place, k in POINTS.items()}
    print(f"\n{name}: {len(runs)} replicates, {np.mean(diverging):.2%} of draws diverged")
    for quantity, values in ranks.items():
        tenths = np.bincount(values * 10 // (NUM_DRAWS + 1), minlength=10)
        print(f"  {quantity:26} p = {uniformity.p_value(values, NUM_DRAWS):<8.2g} {tenths}")
    print(f"  rejected, of {len(ranks)}: {uniformity.rejected(ranks, NUM_DRAWS)}", flush=True)
    return ranks


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--replicates", type=int, help="in place of each study's own number")
    options = parser.parse_args(argv)
    print(describe_stack())
    for name in options.studies:
        study(name, options.replicates)


if __name__ == "__main__":
    main()
