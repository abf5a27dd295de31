"""Smooth three non-linear SDEs, and compare TME-3 with Euler as the sampling step grows."""

import argparse
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp


class Problem(NamedTuple):
    title: str
    sde: ssdgp.SDE
    initial: Any
    observation: Any
    steps: list[float]
    scored: list[int]  # the components of the state that count
    rule: Any = ssdgp.GaussHermite(3)
    angles: tuple[int, ...] = ()


def benes():
    return Problem(
        "Beneš",
        ssdgp.SDE(lambda x, t: jnp.tanh(x), lambda x, t: 1.0),
        dist.Normal(0.0, 0.5),
        lambda x, t: dist.Normal(x[0], 0.5**0.5),
        steps=[0.1, 0.5, 1.0, 2.0],
        scored=[0],
    )


def duffing():
    return Problem(
        "Duffing–van der Pol",
        ssdgp.SDE(lambda x, t: [x[1], x[0] * (2 - x[0] ** 2) - x[1]], lambda x, t: [[0.0], [x[0]]]),
        dist.Normal(jnp.array([-3.0, 0.0]), 0.1),
        lambda x, t: dist.Normal(x[0] + 0.1 * x[1], 0.1**0.5),
        steps=[0.01, 0.05, 0.1, 0.2],
        scored=[0, 1],
    )


def coordinated_turn():
    """The state is (x, ẋ, y, ẏ, z, ż, turn rate) in metres, seconds and radians."""

    def radar(x, t):
        ground = jnp.hypot(x[0], x[2])
        mean = [jnp.hypot(ground, x[4]), jnp.arctan2(x[2], x[0]), jnp.arctan2(x[4], ground)]
        return dist.Normal(jnp.array(mean), jnp.array([50, 0.002, 0.002]))

    return Problem(
        "Coordinated turn",
        ssdgp.SDE(
            lambda x, t: [x[1], -x[6] * x[3], x[3], x[6] * x[1], x[5], 0.0, 0.0],
            lambda x, t: np.diag([0, 0.45, 0, 0.45, 0, 0.45, 0.007])[:, [1, 3, 5, 6]],
        ),
        dist.Normal(
            jnp.array([1000, 0, 2650, 150, 200, 0, 0.1]), jnp.array([50, 5, 50, 5, 50, 5, 0.01])
        ),
        radar,
        steps=[0.5, 1.0, 2.0, 4.0],
        scored=[0, 2, 4],
        rule=ssdgp.Cubature(),
        angles=(1, 2),
    )


PROBLEMS = {"benes": benes, "duffing": duffing, "turn": coordinated_turn}


def study(problem, keys, axes):
    """Score both schemes on one simulated series of 50 points per key."""
    sde, initial, observation = problem.sde, problem.initial, problem.observation

    def draw(key, t):
        path_key, noise_key = jax.random.split(key)
        x = ssdgp.simulate(path_key, sde, t, initial, ssdgp.Euler(substeps=2000))
        noise_keys = jax.random.split(noise_key, len(t))
        return x, jax.vmap(lambda key, x, t: observation(x, t).sample(key))(noise_keys, x, t)

    times = np.outer(problem.steps, np.arange(50))
    x, y = jax.jit(jax.vmap(jax.vmap(draw, (0, None)), (None, 0)))(keys, times)
    for name, scheme in {"Euler": ssdgp.Euler(), "TME-3": ssdgp.TME(3, repair=True)}.items():

        def smooth(t, y, scheme=scheme):
            options = {"discretization": scheme, "rule": problem.rule, "angles": problem.angles}
            return ssdgp.gaussian_smoother(sde, t, initial, observation, y, **options)

        estimate = jax.jit(jax.vmap(jax.vmap(smooth, (None, 0))))(times, y)
        mean, std = np.asarray(estimate.mean), np.asarray(estimate.std)
        errors = (mean - np.asarray(x))[..., problem.scored]
        rmse = np.median(np.sqrt(np.mean(errors**2, axis=(2, 3))), axis=1)
        coverage = np.mean(np.abs(errors) < 1.96 * std[..., problem.scored], axis=(1, 2, 3))
        print(f"{problem.title}, {name}: steps {problem.steps}")
        print(f"  median RMSE {rmse.round(3)}, coverage {coverage.round(3)}")
        axes[1].plot(problem.steps, rmse, "o-", label=name)
        axes[2].plot(problem.steps, coverage, "o-")

    t, truth, mean, half_width = times[2], x[2, 0, :, 0], mean[2, 0, :, 0], 1.96 * std[2, 0, :, 0]
    axes[0].fill_between(t, mean - half_width, mean + half_width, color="C1", alpha=0.3)
    axes[0].plot(t, mean, "C1", label="TME-3, 95%")
    axes[0].plot(t, truth, "k.", markersize=3, label="truth")
    axes[0].set(xlabel="time", ylabel="first component", title=problem.title)
    axes[1].set(xlabel="step", ylabel="median RMSE of a series", yscale="log")
    axes[2].set(xlabel="step", ylabel="coverage of 95% intervals")
    axes[2].axhline(0.95, color="k", linestyle=":")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=PROBLEMS)
    parser.add_argument("--short", action="store_true", help="one model and 2 series per step")
    parser.add_argument("--output", default="sde_smoothing.png", help="the figure's path")
    options = parser.parse_args(argv)
    print("Data: simulated series.")
    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(0), 2 if options.short else 50)
    models = options.models or (["duffing"] if options.short else list(PROBLEMS))
    rows = len(models)
    figure, axes = plt.subplots(rows, 3, figsize=(11, 2.8 * rows), squeeze=False, layout="tight")
    for name, row in zip(models, axes, strict=True):
        study(PROBLEMS[name](), keys, row)
    axes[0, 0].legend()
    axes[0, 1].legend()
    figure.savefig(options.output, dpi=68)


if __name__ == "__main__":
    main()
