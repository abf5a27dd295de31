"""Sample the lag between two bands of an active galactic nucleus, in a NumPyro model."""

import _common as common
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC
from scipy import special

import numpyro_ssdgp as ssdgp

SOURCE = """The light curves are those of MCG+08-11-011 in Fausnaugh et al. (2018), ApJ 854, 10.
Save them as a CSV with the columns t (days), y (flux), yerr and band (g or r)."""


def simulate(rng, short):
    """Two bands, of which r follows g by two days."""
    size, days = (40, 60) if short else (160, 120)
    t, band = rng.uniform(0, days, size), np.array([*"gr"] * (size // 2))
    y = rng.normal(7 + np.sin((t - 2 * (band == "r")) / 5), 0.05)
    return pd.DataFrame({"t": t, "y": y, "yerr": 0.05, "band": band})


def main(argv=None):
    options = common.make_parser(__doc__, "agn_lag.png").parse_args(argv)
    table = common.load(options, SOURCE, simulate, pd.read_csv).sort_values("t")
    # The shifted times are traced, so they should be small numbers.
    t, y, yerr = (table.t - table.t.min()).to_numpy(), table.y.to_numpy(), table.yerr.to_numpy()
    band, is_red = table.band.to_numpy(), (table.band == "r").to_numpy()
    held, training = common.hold_out(y)

    def model(y):
        lag = numpyro.sample("lag", dist.Normal(0, 5))
        disc = ssdgp.Matern(1.5, dist.LogNormal(3, 1), dist.HalfNormal(2))
        noise_scale = {"g": dist.HalfNormal(0.1), "r": dist.HalfNormal(0.1)}
        ssdgp.observe("y", ssdgp.Bands(band, disc), t - lag * is_red, noise_scale, y, yerr=yerr)

    count = 50 if options.short else 1000
    mcmc = MCMC(ssdgp.NUTS(model), num_warmup=count // 2, num_samples=count)
    mcmc.run(jax.random.key(0), training)
    mcmc.print_summary()
    draws = jax.device_get(mcmc.get_samples())

    if common.compares_with(options, "celerite2"):
        from celerite2.terms import Matern32Term

        def score(draw, point):
            """A held-out point's density is that of the data with it, over that without it."""
            gp = numpyro.handlers.trace(numpyro.handlers.substitute(model, draw)).get_trace(y)["y"]
            with_point = jax.numpy.asarray(training).at[point].set(jax.numpy.asarray(y)[point])
            return gp["fn"].log_prob(with_point) - gp["fn"].log_prob(training)

        scores = jax.jit(jax.vmap(jax.vmap(score, (None, 0)), (0, None)))(
            draws, np.flatnonzero(held)
        )
        peer = np.zeros(len(y))
        for own in (is_red, ~is_red):
            parts = t[own], y[own], yerr[own], held[own]
            peer[own & held] = common.celerite_scores(
                lambda sigma, rho: Matern32Term(sigma=sigma, rho=rho), [0.5, 20], *parts
            )
        common.report(special.logsumexp(scores, 0, 1 / count), peer[held], "celerite2 by band")

    # With the lag fixed, the times are constants, and a `Fit` can place new ones among them.
    at = {name: float(np.median(values)) for name, values in draws.items()}
    disc = ssdgp.Matern(1.5, at["y.length_scale"], at["y.magnitude"])
    process = ssdgp.Bands(band, disc, scale={"r": at["y.scale.r"]})
    noise_scale = {name: at[f"y.noise_scale.{name}"] for name in "gr"}
    fit = ssdgp.fit(t - at["lag"] * is_red, y, process, noise_scale=noise_scale, yerr=yerr)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.5), width_ratios=[3, 1], layout="constrained")
    grid = np.linspace(t.min(), t.max(), 400)
    for name, color, lag in [("g", "C2", 0.0), ("r", "C3", at["lag"])]:
        prediction, own = fit.predict(grid - lag, covariates=name), band == name
        axes[0].fill_between(grid, *prediction.interval(0.9), color=color, alpha=0.3, linewidth=0)
        axes[0].errorbar(t[own], y[own], yerr[own], fmt=".", color=color, label=name, linewidth=0.6)
    axes[0].set(xlabel="time (days)", ylabel="flux")
    axes[0].legend(frameon=False)
    axes[1].hist(draws["lag"], 30, color="0.5")
    axes[1].set(xlabel="lag of r behind g (days)", yticks=[])
    common.save(figure, options)


if __name__ == "__main__":
    main()
