"""The table of `Fit.change_points`."""

import contextlib
from typing import Any

import jax
import numpy as np
import pandas as pd

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp.inputs.arrays import read_count, read_scale, read_seed, tail_of
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.likelihoods.programs import MissingMethodError
from numpyro_ssdgp.results.changes.adjusted import Adjusted, Binned, adjusted_series, binned
from numpyro_ssdgp.results.changes.events import Event, find_events
from numpyro_ssdgp.results.changes.sampler import LEVEL, SLOPE
from numpyro_ssdgp.results.posterior import Posterior

KINDS = ("level", "slope", "volatility")
# Sizes that are rates are carried to the data's scale by a difference over this much of the signal.
_SMALL_STEP = 0.01


def change_table(
    posterior: Posterior,
    name: str,
    is_mode: bool,
    min_probability: float,
    min_size: float,
    probability: float,
    num_samples: int,
    seed: int,
) -> pd.DataFrame:
    """See `Fit.change_points`."""
    if not 0 < (least := float(read_scale(min_probability, "min_probability"))) <= 1:
        raise ValueError(f"`min_probability` must be at most 1, not {min_probability}.")
    size, seed = float(read_scale(min_size, "min_size", allow_zero=True)), read_seed(seed)
    options = read_count(num_samples, "num_samples"), tail_of(probability), size, least, seed
    series, tables = posterior.series[name], {}
    for member, adjusted in adjusted_series(posterior, name, seed).items():
        offsets, labels = series.offsets, series.labels
        if offsets.ndim > 1:
            own = tuple(
                k % n for k, n in zip(member[1 - offsets.ndim :], offsets.shape, strict=False)
            )
            offsets, labels = offsets[own], labels[own]
        with one_blas_thread():
            bins = binned(adjusted, offsets)
            events = [] if bins is None else find_events(bins.series, *options)
        table = _table(events, bins, adjusted, offsets, pd.Index(labels))
        tables[member] = table.assign(probability=np.nan) if is_mode else table
    if () in tables:
        return tables[()]
    axes = len(next(iter(tables)))
    names = ["series"] if axes == 1 else [f"series{k}" for k in range(axes)]
    return pd.concat(tables, names=[*names, None])


def _table(
    events: list[Event], bins: Any, adjusted: Adjusted, offsets: np.ndarray, labels: pd.Index
) -> pd.DataFrame:
    order = np.argsort(offsets, kind="stable")

    def earliest(event: Event) -> int:
        """A change before a bin may lie anywhere after the previous bin starts, gaps included."""
        return order[
            np.searchsorted(offsets[order], offsets[bins.starts[event.lower - 1]], "right")
        ]

    rows = {
        "time": [bins.starts[event.position] for event in events],
        "lower": list(map(earliest, events)),
        "upper": [bins.ends[event.upper] for event in events],
    }
    table = pd.DataFrame({key: labels[np.array(own, int)] for key, own in rows.items()})
    return table.assign(
        probability=np.array([event.probability for event in events], float),
        size=np.array([_size(event, bins, adjusted.likelihood) for event in events], float),
        kind=pd.array([KINDS[event.kind] for event in events], str),
    )


def _size(event: Event, bins: Binned, likelihood: Any) -> float:
    """In the data's units, or on the signal's scale if the likelihood has no mean."""
    size = bins.spread * event.size / (bins.span if event.kind == SLOPE else 1.0)
    if likelihood is None:
        return size
    step = size if event.kind == LEVEL else _SMALL_STEP * bins.spread
    signal = bins.mean + bins.spread * event.before + np.array([[0.0, step]])
    there = jax.tree.map(lambda x: np.full((1, 2), x[bins.starts[event.position]]), likelihood)
    with contextlib.suppress(MissingMethodError):
        before, after = Pointwise(signal, None, there).expected()[0].mean((0, 1))
        return size * (after - before) / step
    return size
