"""The data less the seasons and the regressors of each posterior draw, on the signal's scale."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics.batching import map_batch
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.inputs.lone_points import lone_points
from numpyro_ssdgp.likelihoods.signal_scale import TypicalSeries
from numpyro_ssdgp.models.replay import Trace, concatenate, inspect_trace, statements_of
from numpyro_ssdgp.models.request import Request
from numpyro_ssdgp.processes.growth import Grown
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.processes.sharing import NOISE
from numpyro_ssdgp.results.changes.sampler import Series
from numpyro_ssdgp.results.posterior import Posterior

_DRAWS, _MIN_DRAWS, _VALUES = 50, 10, 2**21
# A longer series is averaged over this many bins.
_MOST_POINTS = 2000
# A bin of counts holds about this many events, so that its mean is nearly normal.
_LEAST_INFORMATION = 3.0
# A lone point this many of the noise's standard deviations off is left out.
_OUTLYING = 5.0
# No noise is taken to be less than this share of the spread.
_LEAST_NOISE = 1e-3


class Adjusted(NamedTuple):
    """One series, in the user's order."""

    values: np.ndarray  # (draws, T), NaN where nothing is known
    scale: np.ndarray  # (T,), to which their noise is proportional
    likelihood: Any = None  # with typical parameters (T,), if the values are pseudo-observations


class Binned(NamedTuple):
    """Such a series as the sampler takes it, and the way back."""

    series: Series
    starts: np.ndarray  # (n,), the first point of each bin, in the user's order
    ends: np.ndarray
    mean: float
    spread: float
    span: float


def adjusted_series(posterior: Posterior, name: str, seed: int) -> dict[tuple[int, ...], Adjusted]:
    """Each series of the statement `name`, by its place in the batch."""
    series = posterior.series[name]
    count = int(np.clip(_VALUES // series.num_points, _MIN_DRAWS, _DRAWS))
    fields = "sample", "terms", "likelihood", "parents"
    drawn = concatenate(
        posterior.conditionals(name, series.offsets, Request(), count, seed, fields)
    )
    signal, likelihood = drawn["sample"].astype(float), drawn["likelihood"]
    kept = [k for k, term in enumerate(series.terms.terms) if term.is_baseline]
    removed = sum(x for k, x in drawn["terms"].items() if k not in kept) + 0 * signal
    # Their average stays in, because under a link the size of a change depends on the level.
    removed -= np.nanmean(removed, -1, keepdims=True)
    factor = np.ones(signal.shape[1:])
    if kept and any(source.form == "bands" for source in series.terms.terms[kept[0]].sources):
        factor = np.median(posterior.at_data(_band_scales, name, kept[0], count=count), 0)
    found, grows = {}, inspect_trace(posterior.model, functools.partial(_noise_grows, name))
    for member in np.ndindex(signal.shape[1:-1]):
        own = np.s_[(slice(None), *member)]
        typical = jax.tree.map(lambda x, own=own: np.median(x[own], 0).astype(float), likelihood)
        if series.y is None:
            # The signal is known only to within its posterior spread, which stands in for noise.
            scale = np.full(signal.shape[-1], np.nanmedian(signal[own].std(0)) or 1e-30)
            y = signal[own] + scale * np.random.default_rng(seed).normal(size=scale.shape)
        elif series.terms.is_linked:
            y = np.broadcast_to(series.y, signal.shape[1:])[member]
            y, scale = TypicalSeries(typical, y).pseudo_observations(signal[own].mean(0))
        else:
            if grows:
                typical = _with_real_growth(typical, (signal - removed)[own].mean(0))
            y, scale = np.broadcast_to(series.y, signal.shape[1:])[member], typical.noise_scale()
            # If the noise has a parent, its changes are what is looked for.
            is_known = NOISE not in drawn["parents"] and np.all(scale[np.isfinite(y)] > 0)
            scale = scale if is_known else np.ones_like(scale)
        values, linked = (
            (y - removed[own]) / factor[member],
            typical if series.terms.is_linked else None,
        )
        found[member] = Adjusted(values, scale / np.abs(factor[member]), linked)
    return found


def binned(adjusted: Adjusted, offsets: np.ndarray) -> Binned | None:
    """For times with these `offsets` (T,). None if there is too little to go by."""
    order = np.argsort(offsets, kind="stable")
    order = order[np.isfinite(adjusted.values[:, order].sum(0) + adjusted.scale[order])]
    is_discrete = adjusted.likelihood is not None and adjusted.likelihood._is_discrete
    if not is_discrete:
        order = order[np.abs(lone_points(adjusted.values[:, order].mean(0))) < _OUTLYING]
    if len(order) < 2:
        return None
    t, weights = offsets[order], adjusted.scale[order] ** -2.0
    firsts = _bin_starts(t, weights, _LEAST_INFORMATION * is_discrete)
    totals = np.add.reduceat(weights, firsts)
    values = np.add.reduceat(adjusted.values[:, order] * weights, firsts, 1) / totals
    times, centre = np.add.reduceat(t * weights, firsts) / totals, values.mean(0)
    if len(firsts) < 2 or not (spread := float(centre.std())):
        return None
    scale, span = totals**-0.5 / np.median(totals**-0.5), float(np.ptp(times))
    standard = (times - times[0]) / span, (values - centre.mean()) / spread, scale, _LEAST_NOISE
    ends = order[np.append(firsts[1:], len(order)) - 1]
    return Binned(Series(*standard), order[firsts], ends, float(centre.mean()), spread, span)


def _bin_starts(t: np.ndarray, weights: np.ndarray, least: float) -> np.ndarray:
    """Each bin has whole times, and `least` of the `weights` on average."""
    starts = np.flatnonzero(np.diff(t, prepend=-np.inf))
    starts = starts[:: -(-len(starts) // _MOST_POINTS)]
    if not least:
        return starts
    shares = np.minimum(np.add.reduceat(weights, starts) / least, 1.0)
    before = np.floor(np.cumsum(shares) - shares + 1e-9)
    return starts[np.flatnonzero(np.diff(before, prepend=-1))]


def _noise_grows(name: str, trace: Trace) -> bool:
    likelihood = statements_of(trace)[name].likelihood
    return likelihood is not None and isinstance(likelihood.parameters.get("noise_scale"), Grown)


def _with_real_growth(noise: Any, level: np.ndarray) -> Any:
    """The `noise` with its growth damped, the more so the less the `level` (T,) moves beside it.

    Growth follows a running mean of the data. If that moves only by chance, growth can mimic a
    change of volatility and hide it.
    """
    scale, moves = noise.parameters["noise_scale"], np.nanvar(level)
    share, middle = moves / (moves + np.mean(scale**2)), np.median(scale)
    return noise.with_noise(middle * (scale / middle) ** share, noise.parameters.get("yerr"))


def _band_scales(trace: Trace, _: Any, name: str, term: int) -> Array:
    def of_series(tree: DrawnTree) -> Array:
        weights = tree.realize().signal.elements[term]._weights
        return tree.grid.unsort(jnp.broadcast_to(weights, tree.grid.size))

    return map_batch(of_series, statements_of(trace)[name].tree)
