"""The time for the log density of a field and its gradient, beside a dense GP, as the size grows.

python -m benchmarks.speed.fields
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import distance

import numpyro_ssdgp as ssdgp
from benchmarks.timing import describe_stack

SIZES = [(10, 30), (30, 30), (30, 100), (30, 200), (70, 365), (140, 365), (140, 1460)]
MOST_DENSE = 6000
SCALES = np.array([3.0, 1.0, 0.3, 0.2], np.float32)


def seconds(density, *arguments):
    """The least of three runs once compiled, and the density."""
    program, times = jax.jit(jax.value_and_grad(density)), []
    for _ in range(4):
        start = time.perf_counter()
        value, _ = jax.block_until_ready(program(SCALES, *arguments))
        times.append(time.perf_counter() - start)
    return min(times[1:]), float(value)


def dense(scales, y, lags, gaps):
    scaled = 3**0.5 * gaps / scales[2]
    covariance = scales[1] ** 2 * jnp.exp(-lags / scales[0] - scaled) * (1 + scaled)
    covariance += scales[3] ** 2 * jnp.eye(len(y))
    return jax.scipy.stats.multivariate_normal.logpdf(y, jnp.zeros_like(y), covariance)


def compare(stations, times):
    """A twentieth of the rows are missing."""
    random = np.random.default_rng(0)
    kept = random.uniform(size=stations * times) > 0.05
    t = np.repeat(np.arange(float(times)), stations)[kept]
    places = np.tile(random.uniform(size=(stations, 2)), (times, 1))[kept]
    y = random.normal(size=len(t)).astype(np.float32)

    def density(scales, y):
        field = ssdgp.Field(places, ssdgp.Matern(0.5, scales[0], scales[1]), scales[2])
        return ssdgp.MarginalGP(field, t, scales[3]).log_prob(y)

    ours, value = seconds(density, y)
    line = f"{stations} stations, {times} times: {1000 * ours:.1f} ms"
    if len(t) <= MOST_DENSE:
        matrices = np.abs(t[:, None] - t), distance.cdist(places, places)
        theirs, expected = seconds(dense, y, *map(jnp.asarray, matrices))
        line += f"; dense {1000 * theirs:.0f} ms, {theirs / ours:.0f} times as long"
        line += f" (the densities differ by {abs(value / expected - 1):.0e})"
    print(line, flush=True)


if __name__ == "__main__":
    print(describe_stack())
    for size in SIZES:
        compare(*size)
