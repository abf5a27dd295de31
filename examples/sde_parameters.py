"""Recover a double well's parameters by NUTS, with its states integrated out by a filter."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import numpyro_ssdgp as ssdgp

TRUTH = {"rate": 2.0, "dispersion": 0.8, "noise_scale": 0.15}


def model(t, discretization, y=None):
    rate = numpyro.sample("rate", dist.LogNormal(0, 1))
    dispersion = numpyro.sample("dispersion", dist.LogNormal(0, 1))
    noise_scale = numpyro.sample("noise_scale", dist.LogNormal(-1, 1))
    observations = ssdgp.FilteredSDE(
        ssdgp.SDE(lambda x, t: rate * (x - x**3), lambda x, t: dispersion),
        t,
        dist.Normal(1.0, 0.3),
        lambda x, t: dist.Normal(x[0], noise_scale),
        discretization=discretization,
        rule=ssdgp.GaussHermite(3),
    )
    return numpyro.sample("y", observations, obs=y)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", action="store_true", help="a short series, TME-2 and one chain")
    parser.add_argument("--output", default="sde_parameters.png", help="the figure's path")
    options = parser.parse_args(argv)
    print("Data: a simulated series.")
    jax.config.update("jax_enable_x64", True)
    t, draws = (0.05 * np.arange(100), 40) if options.short else (0.05 * np.arange(1000), 400)
    simulator = numpyro.handlers.seed(numpyro.handlers.condition(model, TRUTH), 0)
    y = jax.jit(lambda: simulator(t, ssdgp.Euler(substeps=200)))()

    kernel = NUTS(model, init_strategy=init_to_median)
    chains = {"num_chains": 1 if options.short else 2, "chain_method": "vectorized"}
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False, **chains)
    mcmc.run(jax.random.key(1), t, ssdgp.TME(2 if options.short else 3), y)
    mcmc.print_summary()

    figure, axes = plt.subplots(1, 4, figsize=(11, 2.6), width_ratios=[2, 1, 1, 1], layout="tight")
    axes[0].plot(t, y, ".", markersize=2)
    axes[0].set(xlabel="time", ylabel="y")
    for panel, (name, value) in zip(axes[1:], TRUTH.items(), strict=True):
        panel.hist(np.asarray(mcmc.get_samples()[name]), 25, label="posterior")
        panel.axvline(value, color="k", label="truth")
        panel.set(xlabel=name, yticks=[])
    axes[1].legend(fontsize="small")
    figure.savefig(options.output, dpi=80)


if __name__ == "__main__":
    main()
