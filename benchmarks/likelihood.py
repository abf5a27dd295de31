"""Value and gradient of the log likelihood in float64, beside celerite2 and tinygp.

`MarginalGP` has a length scale and a magnitude that differ at every time, and differentiates with
respect to all of them. The peers get the stationary kernel, which is all they can express.

    python -m benchmarks.likelihood [--sizes 1000 10000] [--kernels matern-3/2]
"""

import argparse
import functools

import celerite2.jax
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from tinygp.kernels import quasisep

import numpyro_ssdgp as ssdgp
from benchmarks.timing import best_seconds, describe_stack
from numpyro_ssdgp._numerics.time_grid import TimeGrid

# The orders of each kernel's Matérn terms. The k-th has k times the length scale of the first.
KERNELS = {
    "matern-1/2": [0.5],
    "matern-3/2": [1.5],
    "matern-5/2": [2.5],
    "sum-4": [1.5, 1.5],
    "sum-6": [2.5, 2.5],
    "sum-8": [2.5, 2.5, 1.5],
}


def total(terms):
    return functools.reduce(lambda left, right: left + right, terms)


def ours(orders, parameters, grid, y):
    length, magnitude, noise = parameters
    process = total(
        ssdgp.Matern(nu, ssdgp.Known(k * length), ssdgp.Known(magnitude))
        for k, nu in enumerate(orders, 1)
    )
    return ssdgp.MarginalGP(process, grid, noise).log_prob(y)


def with_tinygp(orders, parameters, t, y):
    length, magnitude, noise = parameters
    kinds = {0.5: quasisep.Exp, 1.5: quasisep.Matern32, 2.5: quasisep.Matern52}
    kernel = total(kinds[nu](k * length, magnitude) for k, nu in enumerate(orders, 1))
    return tinygp.GaussianProcess(kernel, t, diag=noise**2, assume_sorted=True).log_probability(y)


def with_celerite2(orders, parameters, t, y):
    length, magnitude, noise = parameters
    terms = celerite2.jax.terms
    kernel = total(
        terms.RealTerm(a=magnitude**2, c=1 / (k * length))
        if nu == 0.5
        else terms.Matern32Term(sigma=magnitude, rho=k * length)
        for k, nu in enumerate(orders, 1)
    )
    gp = celerite2.jax.GaussianProcess(kernel)
    gp.compute(t, diag=jnp.full(len(t), noise**2), check_sorted=False)
    return gp.log_likelihood(y)


def contenders(orders, size):
    """Each library's compiled call, by name."""
    random = np.random.default_rng(0)
    t, y = np.cumsum(random.uniform(0.01, 0.1, size)), random.normal(size=size)
    peers = {"tinygp": with_tinygp} | ({} if 2.5 in orders else {"celerite2": with_celerite2})
    arguments = {"ours": (ours, (np.full(size, 1.3), np.full(size, 0.8), 0.5), TimeGrid.of(t), y)}
    arguments |= {name: (peer, (1.3, 0.8, 0.5), t, y) for name, peer in peers.items()}
    return {
        name: functools.partial(
            jax.jit(jax.value_and_grad(functools.partial(function, orders))), *jax.device_put(rest)
        )
        for name, (function, *rest) in arguments.items()
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**3, 10**4, 10**5, 10**6])
    parser.add_argument("--kernels", nargs="+", choices=KERNELS, default=["matern-3/2"])
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print(describe_stack())
    for kernel in options.kernels:
        for size in options.sizes:
            calls = contenders(KERNELS[kernel], size)
            values = [call()[0] for call in calls.values()]
            np.testing.assert_allclose(values, values[0], rtol=1e-6)
            seconds = best_seconds(calls)
            own = seconds.pop("ours")
            ratios = ", ".join(f"{peer / own:.1f}× {name}" for name, peer in seconds.items())
            print(
                f"{kernel:11} T = {size:<9,} {own / size * 1e9:5.0f} ns per point: {ratios}",
                flush=True,
            )


if __name__ == "__main__":
    main()
