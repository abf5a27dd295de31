"""Value and gradient of the log likelihood in float64, beside four other libraries.

`MarginalGP` has a length scale and a magnitude at every time, and differentiates with respect to
all of them. The peers get the stationary kernel, and their values must equal `MarginalGP`'s. With
`--batch`, the work runs under `jax.vmap` over series with values and parameters of their own.

    python -m benchmarks.speed.likelihood [--sizes 1000 10000] [--kernels matern-3/2]
        [--peers tinygp] [--batch 64]
"""

import argparse
import functools

import jax
import numpy as np

import numpyro_ssdgp as ssdgp
from benchmarks.speed.peers import PEERS, total
from benchmarks.timing import best_seconds, describe_stack
from numpyro_ssdgp.inputs.time_grid import TimeGrid

# The orders of each kernel's Matérn terms. The k-th has k times the length scale of the first.
KERNELS = {
    "matern-1/2": [0.5],
    "matern-3/2": [1.5],
    "matern-5/2": [2.5],
    "sum-4": [1.5, 1.5],
    "sum-6": [2.5, 2.5],
    "sum-8": [2.5, 2.5, 1.5],
}
# Unless `--peers` names them, the slow peers run on at most this many points in all.
MAX_POINTS = {"smolgp": 10**5, "dynamax": 10**5}


def ours(terms, noise, grid, y):
    process = total(
        ssdgp.Matern(nu, ssdgp.Known(length), ssdgp.Known(magnitude))
        for nu, length, magnitude in terms
    )
    return ssdgp.MarginalGP(process, grid, noise).log_prob(y)


def compiled_call(log_likelihood, orders, parameters, times, y):
    """A call for the value and gradient, mapped over the series if `y` has several."""

    def of_parameters(parameters, times, y):
        length, magnitude, noise = parameters
        terms = [(nu, k * length, magnitude) for k, nu in enumerate(orders, 1)]
        return log_likelihood(terms, noise, times, y)

    function = jax.value_and_grad(of_parameters)
    if y.ndim > 1:
        function = jax.vmap(function, (0, None, 0))
    return functools.partial(jax.jit(function), *jax.device_put((parameters, times, y)))


def contenders(orders, shape, peers):
    """The call of each library that runs on values of `shape`, and why each other does not."""
    random = np.random.default_rng(0)
    t, y = np.cumsum(random.uniform(0.01, 0.1, shape[-1])), random.normal(size=shape)
    parameters = [x * random.uniform(0.8, 1.2, shape[:-1]) for x in (1.3, 0.8, 0.5)]
    paths = [x[..., None] * np.ones(shape) for x in parameters[:2]]
    calls = {"ours": compiled_call(ours, orders, [*paths, parameters[2]], TimeGrid.of(t), y)}
    expected, failures = calls["ours"]()[0], {}
    for name in peers:
        call = compiled_call(PEERS[name], orders, parameters, t, y)
        try:
            value, _ = jax.block_until_ready(call())
        except Exception as error:
            failures[name] = f"{type(error).__name__}: {error}".splitlines()[0]
            continue
        np.testing.assert_allclose(value, expected, rtol=1e-6, equal_nan=False, err_msg=name)
        calls[name] = call
    return calls, failures


def report(kernel, shape, peers):
    """Print one row, and a line for each peer that is missing from it."""
    points = np.prod(shape)
    chosen = peers or [name for name in PEERS if points <= MAX_POINTS.get(name, np.inf)]
    calls, failures = contenders(KERNELS[kernel], shape, chosen)
    seconds = best_seconds(calls)
    own = seconds.pop("ours")
    ratios = ", ".join(f"{peer / own:.1f}× {name}" for name, peer in seconds.items())
    size = " series of ".join([*map(str, shape[:-1]), f"T = {shape[-1]:<9,}"])
    print(f"{kernel:11} {size} {own / points * 1e9:5.0f} ns per point: {ratios}", flush=True)
    for name in peers or PEERS:
        if name not in calls:
            reason = failures.get(name, "slow at this size; name it in --peers")
            print(f"    no {name}: {reason}", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", help="10³ to 10⁶; with --batch, 10³")
    parser.add_argument("--kernels", nargs="+", choices=KERNELS, default=["matern-3/2"])
    parser.add_argument("--peers", nargs="+", choices=PEERS, help="these alone, at every size")
    parser.add_argument("--batch", type=int, metavar="N", help="map over this many series")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print(describe_stack())
    batch = (options.batch,) if options.batch else ()
    for kernel in options.kernels:
        for size in options.sizes or ([10**3] if batch else [10**3, 10**4, 10**5, 10**6]):
            report(kernel, (*batch, size), options.peers)


if __name__ == "__main__":
    main()
