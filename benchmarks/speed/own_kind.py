"""Value and gradient of the log likelihood for a user's kind, beside built-in kinds of its size.

The user's kind is the CARMA(2,1) of docs/how_to/new_kind.md. It also runs without its closed form.
Times are CPU times in float64, with derivatives for each parameter.

    python -m benchmarks.speed.own_kind [--sizes 1000 10000]
"""

import argparse
import functools

import jax
import numpy as np

import numpyro_ssdgp as ssdgp
from benchmarks.timing import cpu_seconds, describe_stack
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from tests.kinds import CARMA21


class WithoutClosedForm(CARMA21):
    transition_matrices = ssdgp.Element.transition_matrices


KINDS = {
    "SHO": (ssdgp.SHO, (1.2, 3.0, 0.8)),
    "Oscillator": (ssdgp.Oscillator, (0.8, 1.3, 0.8)),
    "Matern(1.5)": (functools.partial(ssdgp.Matern, 1.5), (1.3, 0.8)),
    "CARMA21": (CARMA21, (0.8, 1.3, 0.5, 0.8)),
    "CARMA21 from A and B": (WithoutClosedForm, (0.8, 1.3, 0.5, 0.8)),
}


def compiled_call(kind, parameters, grid, y):
    def log_likelihood(parameters, noise, grid, y):
        return ssdgp.MarginalGP(kind(*parameters), grid, noise).log_prob(y)

    function = jax.jit(jax.value_and_grad(log_likelihood, (0, 1)))
    return functools.partial(function, *jax.device_put((parameters, 0.5, grid, y)))


def report(size):
    random = np.random.default_rng(0)
    grid, y = TimeGrid.of(np.cumsum(random.uniform(0.01, 0.1, size))), random.normal(size=size)
    calls = {name: compiled_call(*kind, grid, y) for name, kind in KINDS.items()}
    seconds = cpu_seconds(calls)
    print(f"T = {size:,}")
    for name, own in seconds.items():
        print(
            f"    {name:21} {own / size * 1e9:6.0f} ns per point, {own / seconds['SHO']:5.2f}× SHO"
        )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[10**3, 10**4])
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    print(describe_stack())
    for size in options.sizes:
        report(size)


if __name__ == "__main__":
    main()
