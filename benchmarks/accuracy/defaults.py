"""Accuracy and convergence of `fit` with its defaults, which are the same for every series.

Synthetic series are scored by the RMSE against their truth. The others are scored by the gain in
mean log predictive density, on every fifth point, over a stationary Matérn-3/2 fitted by maximum
likelihood. R-hat is ArviZ's, at its worst over the priors, the parents' paths and the signal.

    python -m benchmarks.accuracy.defaults [--data FOLDER] [--method nuts]
        [--series rectangle membrane]
"""

import argparse
import time
import warnings

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import optimize

import numpyro_ssdgp as ssdgp
from benchmarks import signals
from benchmarks.timing import describe_stack

SYNTHETIC = {"rectangle": signals.rectangle, "sinusoid": signals.sinusoid}
SERIES = [*SYNTHETIC, "stationary", "membrane", *signals.RECORDINGS]


@jax.jit
@jax.value_and_grad
def stationary_loss(x, t, y):
    length_scale, magnitude, noise_scale = jnp.exp(x)
    return -ssdgp.MarginalGP(ssdgp.Matern(1.5, length_scale, magnitude), t, noise_scale).log_prob(y)


def stationary_log_density(t, y, t_new, y_new):
    """The held-out log densities of the maximum-likelihood stationary GP, in float64."""
    mean, spread = np.nanmean(y), np.nanstd(y)
    with jax.enable_x64(True):
        runs = [
            optimize.minimize(
                stationary_loss,
                np.log([share * np.ptp(t), spread, 0.1 * spread]),
                (t, y - mean),
                jac=True,
                method="L-BFGS-B",
            )
            for share in (0.003, 0.03, 0.3)
        ]
        length_scale, magnitude, noise_scale = np.exp(min(runs, key=lambda run: run.fun).x)
        fit = ssdgp.fit(
            t, y, ssdgp.Matern(1.5, length_scale, magnitude, mean), noise_scale=noise_scale
        )
        return fit.predict(t_new, num_samples=1).log_density(y_new)


def noise_process(t, y):
    """A noise scale that varies over time, for the motorcycle data."""
    length_scale = dist.LogNormal(np.log(0.1 * np.ptp(t)), 1.0)
    mean = dist.Normal(np.log(0.2 * np.nanstd(y)), 1.5)
    return ssdgp.Exp(ssdgp.Matern(0.5, length_scale, dist.LogNormal(0.0, 0.4), mean))


def convergence(fit):
    if "diverging" not in fit.statistics:
        return ""
    posterior = fit.to_arviz().posterior
    r_hat = max(float(values.max()) for values in az.rhat(posterior).data_vars.values())
    diverging, steps = (fit.statistics[name].mean() for name in ("diverging", "num_steps"))
    return f"R-hat {r_hat:.3f}, diverging {diverging:.2%}, {steps:.0f} steps per draw"


def study(name, seed, options):
    """Fit one series, print its line, and return its score."""
    if name in signals.RECORDINGS or name == "membrane":
        t, y = signals.recording(name, options.data)
    else:
        t, y, truth = getattr(signals, name)(seed)
    seen, held = (y, None) if name in SYNTHETIC else signals.hold_out(y)
    noise_scale = noise_process(t, seen) if name == "motorcycle" else None
    start = time.process_time()
    fit = ssdgp.fit(t, seen, noise_scale=noise_scale, method=options.method, progress_bar=False)
    seconds = time.process_time() - start
    if held is None:
        label, score = "RMSE", np.sqrt(np.mean((fit.predict().mean - truth) ** 2))
    else:
        baseline = stationary_log_density(t, seen, t[held], y[held])
        label, score = "gain", np.mean(fit.predict(t[held]).log_density(y[held]) - baseline)
    print(
        f"{name:11}{seed} {label} {score:7.4f}, {seconds:3.0f} CPU s, {convergence(fit)}",
        flush=True,
    )
    return score


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series; without it they are skipped")
    parser.add_argument("--method", default="nuts")
    parser.add_argument("--series", nargs="+", choices=SERIES, default=SERIES)
    parser.add_argument("--draws", type=int, default=5, help="noise draws of each synthetic series")
    options = parser.parse_args(argv)
    warnings.simplefilter("ignore", ssdgp.ConvergenceWarning)
    print(describe_stack())
    for name in options.series:
        if name in (*SYNTHETIC, "stationary"):
            scores = [study(name, seed, options) for seed in range(options.draws)]
            error = np.std(scores, ddof=1) / len(scores) ** 0.5 if len(scores) > 1 else np.nan
            print(f"{name:11}mean {np.mean(scores):.4f} ± {error:.4f}", flush=True)
        elif name == "membrane" or options.data:
            study(name, 0, options)


if __name__ == "__main__":
    main()
