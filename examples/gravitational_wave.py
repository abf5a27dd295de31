"""Recover the chirp of GW150914, by the cubature smoother and by NUTS.

The waveform from numerical relativity only scores the fits.
"""

from pathlib import Path

import _common as common
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
from matplotlib.ticker import LogFormatter
from scipy import optimize

import numpyro_ssdgp as ssdgp

SOURCE = """The strain is https://gwosc.org/GW150914data/P150914/fig1-observed-H.txt. For the score,
pass fig1-waveform-H.txt from the same folder as --waveform. A CSV with the columns t (s),
y (strain × 1e21) and optionally nr (the waveform) serves too."""

# Zhao's thesis scores the strain and the waveform in these units.
STRAIN_UNIT, WAVEFORM_UNIT = 1.128, 1.235
# The strain has little power above 350 Hz, and its noise looks white only once thinned.
WHITE_RATE, COLOURED_RATE = 512, 1024


def read_strain(path, waveform_path=None):
    """The times, the strain, and the waveform at those times or None."""
    if Path(path).suffix.lower() == ".csv":
        table = np.genfromtxt(path, delimiter=",", names=True)
        t, y = table["t"], table["y"]
        waveform = table["nr"] if "nr" in table.dtype.names else None
    else:
        (t, y), waveform = np.loadtxt(path, unpack=True), None
    if waveform_path:
        waveform = np.interp(t, *np.loadtxt(waveform_path, unpack=True))
    return t, y, waveform


def simulate(rng, short):
    """A short pulse of rising frequency in white noise, and the pulse itself."""
    t = np.arange(100 if short else 150) / COLOURED_RATE
    chirp = np.exp(-(((t - 0.06) / 0.03) ** 2)) * np.sin(2 * np.pi * (30 * t + 400 * t**2))
    strain = chirp + rng.normal(0, 0.15, len(t))
    return t, STRAIN_UNIT * strain, WAVEFORM_UNIT * chirp


def slowly_varying(median):
    """A positive parameter that changes smoothly, over tens of milliseconds."""
    length_scale, mean = dist.LogNormal(np.log(0.05), 0.5), dist.Normal(np.log(median), 0.5)
    return ssdgp.Exp(ssdgp.Matern(1.5, length_scale, dist.HalfNormal(1), mean))


def wave(kind):
    if kind == "matern":
        return ssdgp.Matern(1.5, slowly_varying(0.01), dist.HalfNormal(0.5))
    if kind == "sho":
        return ssdgp.SHO(
            slowly_varying(1 / 60), dist.LogNormal(np.log(10), 1), dist.HalfNormal(0.5)
        )
    magnitude = slowly_varying(0.2) if kind == "chirp" else dist.HalfNormal(0.5)
    return ssdgp.Oscillator(slowly_varying(60), dist.LogNormal(np.log(0.05), 1), magnitude)


def by_nuts(t, y, options):
    """The wave's posterior at `t`, without the detector's noise."""
    coloured = options.noise == "coloured"
    process, noise_scale = wave(options.wave), dist.HalfNormal(0.3)
    if coloured:
        process += ssdgp.Matern(1.5, dist.LogNormal(np.log(0.002), 0.5), dist.HalfNormal(0.3))
        noise_scale = dist.LogNormal(np.log(0.02), 0.5)
    kept = thinning(t, COLOURED_RATE if coloured else WHITE_RATE)
    settings = common.effort(options, knots=30, num_chains=2, num_warmup=250, num_samples=250)
    fit = ssdgp.fit(t[kept], y[kept], process, noise_scale=noise_scale, **settings)
    return fit.predict(t, component=0 if coloured else None, num_samples=200)


def by_cubature(t, y):
    """The smoothed mean of a Matérn-3/2 with a parent on its length scale."""

    @jax.jit
    def smooth(log_settings):
        median, magnitude, noise_scale, *parent_scales = jnp.exp(log_settings)
        log_length = ssdgp.Matern(0.5, *parent_scales, mean=jnp.log(median))
        sde = ssdgp.JointSDE(ssdgp.Matern(1.5, ssdgp.Exp(log_length), magnitude))

        def observation(x, t):
            return dist.Normal(sde.signal(x, t), noise_scale)

        estimate = ssdgp.gaussian_smoother(
            sde, t, sde.initial(t), observation, y, discretization=ssdgp.LCD()
        )
        return estimate.log_likelihood, sde.signal(estimate.mean, t)

    # The settings maximise the filter's likelihood under log-normal priors of unit spread.
    centre = np.log([0.01, 0.3, 0.15, 0.05, 1.0])

    def loss(log_settings):
        return np.sum((log_settings - centre) ** 2) / 2 - float(smooth(log_settings)[0])

    return smooth(optimize.minimize(loss, centre, method="Nelder-Mead", tol=0.01).x)[1]


def thinning(t, rate):
    return slice(None, None, max(1, round(1 / (rate * np.median(np.diff(t))))))


def main(argv=None):
    parser = common.make_parser(__doc__, "gravitational_wave.png")
    parser.add_argument("--waveform", help="GWOSC's text file of the waveform")
    parser.add_argument(
        "--wave",
        choices=["chirp", "oscillator", "sho", "matern"],
        default="chirp",
        help="an oscillator with parents on its frequency and magnitude, one with a parent on its "
        "frequency alone, an SHO with one on its period, or a Matérn with one on its length scale",
    )
    parser.add_argument("--noise", choices=["coloured", "white"], default="coloured")
    options = parser.parse_args(argv)
    series = common.load(options, SOURCE, simulate, lambda p: read_strain(p, options.waveform))
    t, y, waveform = series
    y = y / STRAIN_UNIT

    kept, thinned = thinning(t, WHITE_RATE), np.full_like(y, np.nan)
    thinned[kept] = y[kept]
    posterior = by_nuts(t, y, options)
    means = {
        "stationary GP": common.stationary_gp(t, thinned).mean,
        "cubature smoother": by_cubature(t, thinned),
        "NUTS": posterior.mean,
    }

    figure, axes = plt.subplots(4, figsize=(9, 7), sharex=True, layout="constrained")
    for panel, (name, mean) in zip(axes, means.items(), strict=False):
        panel.plot(t, y, color="0.75", linewidth=0.8, label="strain")
        panel.plot(t, mean, color="C0", linewidth=1.2, label="fit")
        panel.set_ylabel(name)
    axes[2].fill_between(t, *posterior.interval(0.9), color="C0", alpha=0.3, linewidth=0)
    site = min(posterior.parents)
    low, median, high = np.quantile(posterior.parents[site], [0.05, 0.5, 0.95], axis=0)
    axes[3].plot(t, median, color="C1")
    axes[3].fill_between(t, low, high, color="C1", alpha=0.3, linewidth=0)
    axes[3].set(xlabel="time (s)", ylabel=site, yscale="log")
    axes[3].yaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
    if waveform is not None:
        waveform = waveform / WAVEFORM_UNIT
        for name, mean in {"strain": y, **means}.items():
            error = np.sqrt(np.mean((mean - waveform) ** 2))
            print(f"RMSE against the waveform, {name}: {error:.4f}")
        for panel in axes[:3]:
            panel.plot(t, waveform, "k--", linewidth=0.8, label="waveform")
    axes[0].legend(loc="upper left", ncols=3, frameon=False)
    common.save(figure, options)


if __name__ == "__main__":
    main()
