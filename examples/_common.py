"""What the examples on real series share: options, reading, the baseline and the score."""

import argparse
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import numpyro_ssdgp as ssdgp


def make_parser(description, output):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", nargs="?", help="the data file, which is optional")
    parser.add_argument("--output", default=output, help="where to save the figure")
    parser.add_argument("--short", action="store_true", help="a quick check with few steps")
    return parser


def read_csv(path):
    """The columns `t` and `y` of a CSV file with a header. An empty cell is NaN."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    return table["t"], table["y"]


def load(options, source, simulate, read=read_csv):
    """The series in the user's file, or else a simulated stand-in. It prints which it is.

    `source` says where to get the real series. `simulate(rng, short)` makes the stand-in.
    """
    if options.path:
        announce(options, f"the file {options.path}")
        return read(options.path)
    announce(options, "a simulated stand-in")
    print(f"To use the real series, pass the path of its file.\n{source}\n")
    return simulate(np.random.default_rng(0), options.short)


def announce(options, origin):
    """Print where the data come from, and keep that for the title of the figure."""
    options.origin = origin
    print(f"Data: {origin}.")


def compares_with(options, package):
    """Whether to score the model against `package`, which the user need not have installed."""
    if options.short:
        return False
    if find_spec(package) is None:
        print(f"Install {package} to compare this model with one of its own.")
        return False
    return True


def effort(options, **settings):
    """The arguments of `fit` as given; under `--short`, too few steps to converge."""
    short = {
        "nuts": {"num_chains": 1, "num_warmup": 50, "num_samples": 50},
        "svi": {"max_steps": 400, "num_samples": 50},
        "map": {"max_steps": 400},
    }
    return settings | short[settings.get("method", "nuts")] if options.short else settings


def hold_out(y):
    """A mask of every fifth observed point, and `y` with NaN there."""
    held = (np.arange(len(y)) % 5 == 2) & ~np.isnan(y)
    return held, np.where(held, np.nan, y)


def stationary_gp(t, y):
    """The prediction at `t` of a Matérn-3/2 with constant noise, by maximum likelihood."""
    mean, spread = np.nanmean(y), np.nanstd(y)

    def parts(scales):
        return ssdgp.Matern(1.5, scales[0], scales[1], mean), scales[2]

    @jax.jit
    def loss(log_scales):
        process, noise_scale = parts(jnp.exp(log_scales))
        return -jnp.nan_to_num(ssdgp.MarginalGP(process, t, noise_scale).log_prob(y), nan=-jnp.inf)

    starts = [np.log([share * np.ptp(t), spread, spread / 3]) for share in (0.001, 0.01, 0.1)]
    runs = [optimize.minimize(loss, start, method="Nelder-Mead", tol=0.01) for start in starts]
    process, noise_scale = parts(np.exp(min(runs, key=lambda run: run.fun).x))
    return ssdgp.fit(t, y, process, noise_scale=noise_scale, num_chains=1, num_samples=1).predict()


def fit_sparse(options, t, y, process, noise_scale, strengths, operator):
    """The MAP under the best L1 penalty, which `score_l1` finds by holding out more points."""
    candidates, best = [ssdgp.L1(strength, operator) for strength in strengths], 0
    if not options.short:
        scores = ssdgp.score_l1(t, y, process, noise_scale=noise_scale, candidates=candidates)
        print("Score by strength:", dict(zip(strengths, scores.round(3).tolist(), strict=True)))
        best = np.argmax(scores)
    settings = effort(options, method="map", l1=candidates[best])
    fit = ssdgp.fit(t, y, process, noise_scale=noise_scale, **settings)
    for site, rows in fit.sparse.items():
        print(f"{np.mean(rows == 0):.0%} of the {operator} of {site} are exactly zero")
    return fit


def report(ours, other, name="stationary GP"):
    """Print two models' mean log densities of the held-out points, and their difference."""
    gain = ours - other
    print(
        f"Held-out log density per point, over {len(gain)} points: this model {ours.mean():.3f}, "
        f"{name} {other.mean():.3f}, "
        f"gain {gain.mean():.3f} ± {gain.std(ddof=1) / len(gain) ** 0.5:.3f}"
    )


def celerite_scores(make_term, start, t, y, yerr, held):
    """The log densities of the `held` points under celerite2, fitted by maximum likelihood.

    `make_term` takes the positive parameters whose first guess is `start`. A jitter is added.
    """
    import celerite2

    kept, mean = ~held, y[~held].mean()

    def fitted(logs):
        *parameters, jitter = np.exp(logs)
        gp = celerite2.GaussianProcess(make_term(*parameters), mean=mean)
        gp.compute(t[kept], diag=yerr[kept] ** 2 + jitter**2, quiet=True)
        return gp

    first = np.log([*start, np.median(yerr)])
    bounds = np.column_stack([first - 7, first + 7])
    runs = (
        optimize.minimize(
            lambda logs: -fitted(logs).log_likelihood(y[kept]) / kept.sum(),
            first,
            method=method,
            bounds=bounds,
        )
        for method in ("L-BFGS-B", "Nelder-Mead", "Powell")
    )
    best = min(runs, key=lambda run: run.fun).x
    centre, variance = fitted(best).predict(y[kept], t[held], return_var=True)
    spread = np.sqrt(variance + yerr[held] ** 2 + np.exp(2 * best[-1]))
    return stats.norm.logpdf(y[held], centre, spread)


def draw_band(axes, t, prediction, with_noise=False):
    """The mean and 90% band of a prediction at `t`."""
    band = prediction.interval(0.9, with_noise=with_noise)
    axes.fill_between(t, *band, color="C0", alpha=0.3, linewidth=0)
    axes.plot(t, prediction.mean, color="C0", linewidth=1)


def save(figure, options):
    if not options.path:
        figure.suptitle(f"Data: {options.origin}")
    figure.savefig(options.output, dpi=100)
    print(f"Saved the figure to {options.output}")
