"""RMSE of the Gaussian smoother on the sinusoid, and of the particle smoothers on the rectangle.

Each method takes the settings with the highest likelihood on a separate noise draw, and is then
scored on five others. The noise variance is known; the truth is used only for the score.
"""

import argparse
import functools
import itertools

import jax
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp
from benchmarks.signals import rectangle, sinusoid

TUNING_SEED = 100
# The length scale, magnitude and mean of the parent on log ℓ, and the signal's magnitude.
SINUSOID_SETTINGS = list(itertools.product([2.83], [1.49], [0.0, -1.0, -2.0, -3.0], [0.38]))
RECTANGLE_SETTINGS = list(itertools.product([0.003, 0.02], [3.0, 5.0], [-1.0, 1.0, 3.0], [0.5]))


def process(settings, warped=False):
    *parent, magnitude = settings
    return ssdgp.Matern(1.5, ssdgp.Exp(ssdgp.Matern(0.5, *parent)), magnitude, warped=warped)


def observed(sde, t, noise_scale):
    return sde, t, sde.initial(t), lambda x, t: dist.Normal(sde.signal(x, t), noise_scale)


def extended(discretization, key, settings, t, y):
    sde = ssdgp.JointSDE(process(settings))
    options = {"discretization": discretization, "rule": ssdgp.Extended()}
    estimate = ssdgp.gaussian_smoother(*observed(sde, t, 0.1), y, **options)
    return estimate.log_likelihood, sde.signal(estimate.mean, t)


def marginal(warped, key, settings, t, y):
    estimate = ssdgp.marginal_particle_smoother(key, process(settings, warped), t, 0.002**0.5, y)
    return estimate.log_likelihood, estimate.mean


def bootstrap(warped, key, settings, t, y):
    sde = ssdgp.JointSDE(process(settings, warped))
    options = {"discretization": ssdgp.LCD(), "num_particles": 10_000, "num_paths": 30}
    estimate = ssdgp.particle_smoother(key, *observed(sde, t, 0.002**0.5), y, **options)
    return estimate.log_likelihood, sde.signal(estimate.particles, t).mean(0)


METHODS = {
    "extended-lcd": (sinusoid, extended, ssdgp.LCD()),
    "extended-tme2": (sinusoid, extended, ssdgp.TME(2, repair=True)),
    "extended-tme3": (sinusoid, extended, ssdgp.TME(3)),
    "marginal": (rectangle, marginal, False),
    "marginal-warped": (rectangle, marginal, True),
    "bootstrap-warped": (rectangle, bootstrap, True),
}


def report(name):
    signal, method, option = METHODS[name]
    t, y, truth = signal(TUNING_SEED)
    smooth = functools.partial(method, option, t=t)
    likelihood = jax.jit(lambda settings: smooth(jax.random.key(TUNING_SEED), settings, y=y)[0])
    settings = max(SINUSOID_SETTINGS if signal is sinusoid else RECTANGLE_SETTINGS, key=likelihood)
    smooth = jax.jit(smooth)
    means = [smooth(jax.random.key(seed), settings, y=signal(seed)[1])[1] for seed in range(5)]
    errors = np.sqrt(np.mean((np.array(means) - truth) ** 2, axis=1))
    cells = signal.__name__, name, settings, f"{errors.mean():.4f}", errors.round(4)
    print(*cells, sep=" | ", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print("signal | method | settings | mean RMSE | each draw")
    for name in options.methods:
        report(name)


if __name__ == "__main__":
    main()
