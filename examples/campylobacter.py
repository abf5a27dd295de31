"""Counts of infections with an `SSDGP` prior, from the prior predictive check to a forecast.

The log rate is a yearly wave plus a rough level. The level's magnitude is itself a GP, so that one
outbreak need not make the level restless in every other year. The same model runs under LCD and
under TME(3).
"""

import _common as common
import arviz as az
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, Predictive

import numpyro_ssdgp as ssdgp

SOURCE = """The counts are `campy` in the R package tscount.
Save them as a CSV with the columns t (periods of four weeks) and y (count)."""

PER_YEAR = 13
SCHEMES = {"LCD": ssdgp.LCD(), "TME(3)": ssdgp.TME(3)}
HYPERPARAMETERS = ["level", "memory", "typical", "variation", "wave"]


def model(t, counts=None, *, scheme):
    """`t` counts periods of four weeks."""
    level = numpyro.sample("level", dist.Normal(2.0, 0.7))
    memory = numpyro.sample("memory", dist.LogNormal(np.log(20), 0.5))
    typical = numpyro.sample("typical", dist.Normal(-1.0, 0.4))
    variation = numpyro.sample("variation", dist.HalfNormal(0.4))
    log_magnitude = ssdgp.Matern(0.5, 10.0, variation, mean=typical)
    process = ssdgp.Matern(0.5, memory, ssdgp.Exp(log_magnitude), mean=level)
    x = numpyro.sample("x", ssdgp.SSDGP(process, t, scheme))

    wave = numpyro.sample("wave", dist.Normal(0, 0.3).expand([2]).to_event(1))
    angle = 2 * np.pi * t / PER_YEAR
    log_rate = x[:, 0] + wave[0] * np.cos(angle) + wave[1] * np.sin(angle)
    numpyro.sample("counts", dist.Poisson(jnp.exp(log_rate)), obs=counts)


def simulate(rng, short):
    """Counts with a yearly wave and one outbreak."""
    size = 30 if short else 140
    t = np.arange(float(size))
    outbreak = 1.3 * (t >= 0.7 * size) * np.exp(-np.abs(t - 0.7 * size) / 3)
    return t, rng.poisson(np.exp(2.2 + 0.3 * np.sin(2 * np.pi * t / PER_YEAR) + outbreak))


def band(axes, t, draws, colour, label):
    low, median, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(t, low, high, color=colour, alpha=0.3, linewidth=0, label=label)
    axes.plot(t, median, color=colour, linewidth=1)


def analyse(t, counts, scheme, panels, options):
    """The whole workflow under one scheme. The last year is held out, and then forecast."""
    past, future, seen = t[:-PER_YEAR], t[-PER_YEAR:], counts[:-PER_YEAR]
    prior = Predictive(model, num_samples=200)(jax.random.key(0), past, scheme=scheme)["counts"]
    print("Prior predictive counts, at 5%, 50% and 95%:", np.quantile(prior, [0.05, 0.5, 0.95]))

    draws = 50 if options.short else 1000
    kernel = ssdgp.NUTS(model, target_accept_prob=0.9)
    mcmc = MCMC(
        kernel, num_warmup=draws // 2, num_samples=draws, num_chains=2, chain_method="sequential"
    )
    mcmc.run(jax.random.key(1), past, seen, scheme=scheme)
    fit = ssdgp.Fit.from_mcmc(mcmc, past, seen, scheme=scheme)
    data = fit.to_arviz()
    print(az.summary(data, var_names=HYPERPARAMETERS))
    print(az.loo(data))

    replicates = data.posterior_predictive["counts"].values.reshape(-1, len(past))
    jumps = [np.abs(np.diff(x)).max(-1) for x in (replicates, seen)]
    print(f"Replicates with a jump as large as the data's: {np.mean(jumps[0] >= jumps[1]):.0%}")

    ahead = fit.predictive(future, scheme=scheme)
    total = np.quantile(ahead["counts"].sum(-1), [0.05, 0.95]).round()
    print(f"The last year had {counts[-PER_YEAR:].sum()} cases. Its 90% forecast was {total}.")

    band(panels[0], past, prior, "0.5", "prior predictive, 90%")
    band(panels[1], past, replicates, "C0", "posterior predictive, 90%")
    band(panels[1], future, ahead["counts"], "C1", "forecast, 90%")
    magnitudes = data.posterior["x.magnitude"].values.reshape(-1, len(past))
    band(panels[2], past, magnitudes, "C0", "posterior, 90%")
    band(panels[2], future, ahead["x.magnitude"], "C1", "forecast, 90%")
    for axes in panels[:2]:
        axes.plot(t, counts, "k.", markersize=3)


def main(argv=None):
    options = common.make_parser(__doc__, "campylobacter.png").parse_args(argv)
    t, counts = common.load(options, SOURCE, simulate)
    figure, panels = plt.subplots(
        3, 2, sharex=True, sharey="row", figsize=(11, 7), layout="constrained"
    )
    # The short mode leaves out TME, whose program takes long to compile.
    for (name, scheme), column in zip(SCHEMES.items(), panels.T[: 2 - options.short], strict=False):
        print(f"\nUnder {name}")
        analyse(t, counts.astype(int), scheme, column, options)
        column[0].set_title(name)
        column[2].set_xlabel("periods of four weeks")
    for axes, label in zip(panels[:, 0], ["cases", "cases", "magnitude of the level"], strict=True):
        axes.set_ylabel(label)
        axes.legend(loc="upper left", frameon=False)
    common.save(figure, options)


if __name__ == "__main__":
    main()
