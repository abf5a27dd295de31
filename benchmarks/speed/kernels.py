"""Effective samples per second of `ssdgp.NUTS`, beside NumPyro's `NUTS` on the same model.

Each run is a new process, and its time holds everything in `mcmc.run`: compilation, the start, the
pilot and the warm-up. Both kernels keep their defaults, and run their chains one after another. The
effective sample size (ESS) is the smallest over the priors and the paths.

With `--routes`, it compares the ways to write one model, all under `ssdgp.NUTS`: a plain `SSDGP`
site under LCD and under TME(3), beside `latent`.

    python -m benchmarks.speed.kernels --data FOLDER [--models coal plate] [--chains 4]
    python -m benchmarks.speed.kernels --routes [--chains 1]
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

import numpyro_ssdgp as ssdgp
from benchmarks.speed.own_models import MODELS, ROUTES
from benchmarks.timing import describe_stack

KERNELS = {"ssdgp": ssdgp.NUTS, "numpyro": numpyro.infer.NUTS}


class Run(NamedTuple):
    seconds: float
    size: float
    r_hat: float
    steps: float
    divergences: int
    cpu_seconds: float

    def __str__(self):
        return (
            f"ESS {self.size:.0f} in {self.seconds:.0f} s ({self.cpu_seconds:.0f} CPU), "
            f"R-hat {self.r_hat:.3f}, {self.steps:.0f} steps, {self.divergences} divergences"
        )


def mixing(draws):
    """The least ESS and the largest R-hat of arrays (chain, draw, ...), on their ranks."""
    sizes, r_hats = [], []
    for values in draws:
        columns = values.reshape(values.shape[0] * values.shape[1], -1)
        for part in np.array_split(columns, 1 + columns.shape[1] // 1000, 1):
            ranks = part.argsort(0).argsort(0).reshape(*values.shape[:2], -1).astype(float)
            # The estimate turns negative for draws that alternate, and so beat independent ones.
            found = effective_sample_size(ranks)
            sizes.append(np.where(found < 0, np.inf, found).min())
            r_hats.append(split_gelman_rubin(ranks).max())
    return min(sizes), max(r_hats)


def measure(name, kernel, folder, chains, draws):
    model, arguments = (MODELS | ROUTES)[name](folder)
    begin, cpu_begin = time.perf_counter(), time.process_time()
    mcmc = numpyro.infer.MCMC(
        KERNELS[kernel](model),
        num_warmup=400,
        num_samples=draws,
        num_chains=chains,
        chain_method="sequential",
    )
    mcmc.run(jax.random.key(0), *arguments, extra_fields=["num_steps"])
    samples, fields = jax.device_get((mcmc.get_samples(True), mcmc.get_extra_fields()))
    seconds, cpu_seconds = time.perf_counter() - begin, time.process_time() - cpu_begin
    size, r_hat = mixing(x for site, x in samples.items() if "innovations" not in site)
    steps, divergences = fields["num_steps"].mean(), fields["diverging"].sum()
    return Run(seconds, size, r_hat, steps, divergences, cpu_seconds)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the real series")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--routes", nargs="*", choices=ROUTES, help="by default, all")
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000, help="per chain")
    options = parser.parse_args(argv)
    print(describe_stack())

    def rate(name, kernel):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            settings = options.data, options.chains, options.draws
            run = pool.submit(measure, name, kernel, *settings).result()
        print(f"{name}, {kernel}: {run}", flush=True)
        return run.size / np.array([run.seconds, run.cpu_seconds])

    if options.routes is not None:
        rates = {name: rate(name, "ssdgp") for name in options.routes or ROUTES}
        for name, found in list(rates.items())[1:]:
            clock, cpu = found / next(iter(rates.values()))
            print(f"{name}: {clock:.2f}× the first's ESS per second ({cpu:.2f}× CPU)")
        return
    if options.data is None:
        parser.error("give --data, or --routes")
    for name in options.models:
        ours, theirs = (rate(name, kernel) for kernel in KERNELS)
        clock, cpu = ours / theirs
        print(f"{name}: {clock:.1f}× the ESS per second ({cpu:.1f}× CPU)", flush=True)


if __name__ == "__main__":
    main()
