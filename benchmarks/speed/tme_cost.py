"""Compile and run time of TME-2 and TME-3, alone and in a cubature filter with its gradient."""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import numpyro_ssdgp as ssdgp


def deep_gp(parameters, size):
    """Matérn-3/2 with Matérn-1/2 parents on log length scale and, for size 4, log magnitude."""
    length_scale, magnitude = (ssdgp.Exp(ssdgp.Matern(0.5, *parameters)) for _ in range(2))
    return ssdgp.JointSDE(ssdgp.Matern(1.5, length_scale, magnitude if size == 4 else 1.0))


def coordinated_turn(parameters, size):
    speed, turn = parameters
    return ssdgp.SDE(
        lambda x, t: jnp.array([x[1], -x[6] * x[3], x[3], x[6] * x[1], x[5], 0, 0]),
        lambda x, t: jnp.diag(jnp.array([0, speed, 0, speed, 0, speed, turn]))[:, [1, 3, 5, 6]],
    )


def measure(function, argument):
    """CPU seconds to trace and compile, and the least seconds of five runs."""
    start = time.process_time()
    compiled = jax.jit(function).lower(argument).compile()
    compile_time, runs = time.process_time() - start, []
    for _ in range(5):
        start = time.process_time()
        result = jax.block_until_ready(compiled(argument))
        runs.append(time.process_time() - start)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    return compile_time, min(runs)


def report(size, order, points):
    build = coordinated_turn if size == 7 else deep_gp
    # On these models the covariance of TME-2 is indefinite at any step.
    scheme = ssdgp.TME(order, repair=order == 2)
    parameters, t = jnp.array([1.0, 0.3]), 0.01 * np.arange(points)
    states = 0.3 * np.random.default_rng(0).normal(size=(points, size))

    def log_likelihood(parameters):
        return ssdgp.FilteredSDE(
            build(parameters, size),
            t,
            dist.Normal(jnp.zeros(size), 0.3),
            lambda x, t: dist.Normal(x[0], 0.1),
            discretization=scheme,
        ).log_prob(np.sin(t))

    sde = build(parameters, size)
    costs = [
        measure(lambda x: ssdgp.TME(order).moments(sde, x, 0.0, 0.01), states),
        measure(jax.value_and_grad(log_likelihood), parameters),
    ]
    cells = [f"{seconds:.1f} s | {1e6 * run / points:.2f} µs" for seconds, run in costs]
    print(f"| {size} | {order} | {' | '.join(cells)} |", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", choices=[3, 4, 7], default=[3, 4, 7])
    parser.add_argument("--orders", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--points", type=int, default=1000)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "A Gaussian filter cannot learn")
    print(f"JAX {jax.__version__}, float64, {options.points} points")
    print(
        "| state | order | moments: compile | per point | filter, gradient: compile | per point |"
    )
    for size in options.sizes:
        for order in options.orders:
            report(size, order, options.points)


if __name__ == "__main__":
    main()
