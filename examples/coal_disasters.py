"""Estimate the yearly rate of British coal-mining disasters, under a Poisson likelihood."""

import _common as common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from scipy import special, stats

import numpyro_ssdgp as ssdgp

SOURCE = """The dates are `coal` in the R package boot, from Jarrett (1979).
Count them by year, 1851 to 1962, into a CSV with the columns t (year) and y (count)."""


def simulate(rng, short):
    """Yearly counts whose rate falls from 3 to 1 in 1890."""
    t = np.arange(1870.0, 1910.0) if short else np.arange(1851.0, 1963.0)
    return t, rng.poisson(np.where(t < 1890, 3, 1))


def model(t, counts, observed, variation):
    """As `variation` goes to zero, the length scale is constant and the log rate stationary."""
    log_length = ssdgp.Matern(0.5, 20.0, variation, mean=dist.Normal(np.log(50), 1))
    process = ssdgp.Matern(0.5, ssdgp.Exp(log_length), dist.HalfNormal(1))
    log_rate = ssdgp.latent("log_rate", process, t)
    numpyro.sample("counts", dist.Poisson(jnp.exp(log_rate)).mask(observed), obs=counts)


def main(argv=None):
    options = common.make_parser(__doc__, "coal_disasters.png").parse_args(argv)
    series = common.load(options, SOURCE, simulate)
    t, counts = (column[1:-1] for column in series)  # The first and last years are incomplete.
    held, _ = common.hold_out(counts)

    # With `jit_model_args`, the second run reuses the compiled sampler.
    settings = common.effort(options, num_chains=2, num_warmup=400, num_samples=1000)
    kernel = ssdgp.NUTS(model, target_accept_prob=0.9)
    mcmc = MCMC(kernel, chain_method="sequential", jit_model_args=True, **settings)
    rates, scores = {}, []
    for name, variation in {"SS-DGP": 1.5, "stationary GP": 1e-6}.items():
        mcmc.run(jax.random.key(0), t, counts, ~held, variation)
        rates[name] = np.exp(mcmc.get_samples()["log_rate"])
        print(f"{name}: {mcmc.get_extra_fields()['diverging'].sum()} divergences")
        terms = stats.poisson.logpmf(counts[held], rates[name][:, held])
        scores.append(special.logsumexp(terms, axis=0) - np.log(len(terms)))
    common.report(*scores)

    figure, axes = plt.subplots(figsize=(9, 3.2), layout="constrained")
    axes.plot(t[~held], counts[~held], ".", color="0.35", label="data")
    axes.plot(t[held], counts[held], "x", color="C3", markersize=4, label="held out")
    for name, draws in rates.items():
        axes.plot(t, draws.mean(0), label=name)
    band = np.quantile(rates["SS-DGP"], [0.05, 0.95], axis=0)
    axes.fill_between(t, *band, color="C0", alpha=0.3, linewidth=0)
    axes.set(xlabel="year", ylabel="disasters per year")
    axes.legend(ncols=4, frameon=False)
    common.save(figure, options)


if __name__ == "__main__":
    main()
