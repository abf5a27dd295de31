"""A posterior as ArviZ data: `InferenceData` before ArviZ 1.0, `xarray.DataTree` from then on."""

from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from numpyro.distributions import Unit

from numpyro_ssdgp.distributions.marginal_gp import MarginalGP
from numpyro_ssdgp.distributions.masking import Unmaskable, mask_of, unwrapped
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.results import new_times
from numpyro_ssdgp.results.conditional import conditional
from numpyro_ssdgp.results.posterior import Posterior, Series
from numpyro_ssdgp.statements.replay import Trace, concatenate, is_latent, statements_of
from numpyro_ssdgp.statements.statement import INNOVATIONS, observations_of

_STATISTIC_NAMES = {
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
}


def to_arviz(posterior: Posterior, statistics: dict[str, np.ndarray], thin: int, seed: int) -> Any:
    """See `Fit.to_arviz`."""
    posterior = posterior.thinned(thin)
    plans = {
        name: new_times.place(series.offsets, series.offsets, series.clock.start)
        for name, series in posterior.series.items()
    }
    points = sum(2 * series.num_points for series in posterior.series.values())
    observed: dict[str, np.ndarray] = {}
    counted: dict[str, np.ndarray] = {}

    def without_data(chunk: dict[str, Any]) -> dict[str, Any]:
        observed.update({name: values[0] for name, values in chunk.pop("observed_data").items()})
        for name, masks in chunk.pop("masks").items():
            counted[name] = counted.get(name, False) | masks.any(0)
        return chunk

    chunks = posterior.map(_groups_of_draw, plans, seed=seed, points=points)
    groups = concatenate(map(without_data, chunks))
    groups = jax.tree.map(lambda x: x.reshape(posterior.shape + x.shape[1:]), groups)
    # The data as given, rather than as rounded to the device's precision.
    observed |= {name: s.y for name, s in posterior.series.items() if s.y is not None}
    observed |= {name: np.where(mask, observed[name], np.nan) for name, mask in counted.items()}
    datasets = {group: _dataset(variables, posterior.series) for group, variables in groups.items()}
    datasets["observed_data"] = _dataset(observed, posterior.series, sample_dims=())
    datasets["log_likelihood"] = _without_missing(
        datasets["log_likelihood"], datasets["observed_data"]
    )
    datasets["sample_stats"] = _dataset(_sample_stats(statistics, thin), {})
    times = (_times(name, posterior.series) for name in posterior.series)
    datasets["constant_data"] = xr.Dataset({t.name: t for t in times if t.name not in t.dims})
    filled: dict[str, Any] = {
        group: dataset for group, dataset in datasets.items() if dataset.data_vars
    }
    if int(metadata.version("arviz").split(".")[0]) >= 1:
        return xr.DataTree.from_dict(filled)
    import arviz  # Slow to import, and needed only here.

    return arviz.InferenceData(**filled)


def _groups_of_draw(trace: Trace, key: Any, plans: dict[str, Any]) -> dict[str, dict[str, Array]]:
    statements = statements_of(trace)
    posterior, likelihood, predictive, observed, masks = {}, {}, {}, {}, {}
    for name, site in trace.items():
        key, signal_key, noise_key = jax.random.split(key, 3)
        if site["type"] == "deterministic" or is_latent(site):
            if INNOVATIONS not in name:  # `reparam` adds to the name
                posterior[name] = site["value"]
            continue
        if site["type"] != "sample":
            continue
        inner = unwrapped(site["fn"])
        # Neither a factor nor a statement's prior that `condition` has fixed is data.
        if isinstance(inner, Unit) or isinstance(site["fn"], Unmaskable):
            continue
        if (mask := mask_of(site["fn"])) is not None:
            masks[name] = jnp.reshape(mask, mask.shape + (1,) * inner.event_dim)
        if isinstance(inner, MarginalGP):
            observed[name] = observations_of(site)
            likelihood[name] = inner.pointwise_log_prob(observed[name])
        else:
            observed[name], likelihood[name] = site["value"], site["fn"].log_prob(site["value"])
            predictive[name] = site["fn"].expand(likelihood[name].shape).sample(noise_key)
        if name in statements:
            fields = ("sample", "noise_scale")
            signal = conditional(trace, signal_key, name, plans[name], None, fields)
            noise = signal["noise_scale"] * jax.random.normal(noise_key, signal["sample"].shape)
            posterior[f"{name}.signal"] = signal["sample"]
            predictive[name] = signal["sample"] + noise
    groups = ("posterior", "log_likelihood", "posterior_predictive", "observed_data", "masks")
    return dict(zip(groups, (posterior, likelihood, predictive, observed, masks), strict=True))


def _sample_stats(statistics: dict[str, np.ndarray], thin: int) -> dict[str, np.ndarray]:
    renamed = {_STATISTIC_NAMES.get(name, name): x[:, ::thin] for name, x in statistics.items()}
    if "potential_energy" in renamed:
        renamed["lp"] = -renamed.pop("potential_energy")
    if "n_steps" in renamed:
        renamed["tree_depth"] = np.log2(np.maximum(renamed["n_steps"], 1)).astype(int) + 1
    return renamed


def _label(name: str) -> str:
    """`scope` joins names with a slash, which ArviZ and netCDF refuse."""
    return name.replace("/", ".")


def _dataset(
    variables: dict[str, np.ndarray],
    series: dict[str, Series],
    sample_dims: tuple[str, ...] = ("chain", "draw"),
) -> xr.Dataset:
    arrays = {}
    for name, values in variables.items():
        own_shape = values.shape[len(sample_dims) :]
        dims = [*sample_dims, *(f"{_label(name)}_dim_{k}" for k in range(len(own_shape)))]
        coords: dict[str, Any] = {d: np.arange(n) for d, n in zip(dims, values.shape, strict=True)}
        owner = _owner(name, own_shape, series)
        if owner is not None:
            del coords[dims[-1]]
            times = _times(owner, series)
            dims[-1] = str(times.dims[-1])
            coords[dims[-1]] = times[dims[-1]].variable
        # ArviZ takes fourth powers, which a length scale soon drives out of float32's range.
        values = values.astype(float) if values.dtype.kind == "f" else values
        arrays[_label(name)] = xr.DataArray(values, coords, dims)
    attributes = {"inference_library": "numpyro", "sample_dims": list(sample_dims)}
    return xr.Dataset(arrays, attrs=attributes if sample_dims else {})


def _owner(name: str, shape: tuple[int, ...], series: dict[str, Series]) -> str | None:
    """The statement over whose times a variable's last axis runs, if that is unambiguous."""
    matching = [key for key, one in series.items() if shape[-1:] == one.offsets.shape[-1:]]
    named = [key for key in matching if name == key or name.startswith(f"{key}.")]
    if named:
        return max(named, key=len)
    return matching[0] if matching and _share_times([series[key] for key in matching]) else None


def _share_times(series: list[Series]) -> bool:
    return all(np.array_equal(one.labels, series[0].labels) for one in series)


def _times(name: str, series: dict[str, Series]) -> xr.DataArray:
    """A statement's times. Their last dimension is that of every variable that runs over them."""
    prefix = "" if _share_times(list(series.values())) else f"{_label(name)}."
    times, attributes = series[name].labels, {}
    if isinstance(times, pd.DatetimeIndex):  # netCDF stores no time zones
        times, attributes = times.tz_convert(None).to_numpy(), {"time_zone": "UTC"}
    label = f"{prefix}time"
    if times.ndim == 1 and len(np.unique(times)) == len(times):
        return xr.DataArray(times, {label: (label, times, attributes)}, [label], label)
    # ArviZ selects by label, so repeated or per-series times cannot be the index.
    dims = [*(f"{label}_dim_{k}" for k in range(times.ndim - 1)), f"{prefix}point"]
    return xr.DataArray(times, {dims[-1]: np.arange(times.shape[-1])}, dims, label, attributes)


def _without_missing(likelihood: xr.Dataset, observed: xr.Dataset) -> xr.Dataset:
    """Leave-one-out terms only where there is an observation to leave out."""
    arrays = {}
    for name, terms in likelihood.items():
        present = observed[name].notnull().values
        event_axes = tuple(range(terms.ndim - 2, present.ndim))
        present = np.asarray(present.any(event_axes))
        if present.all() or present.shape != terms.shape[2:]:
            arrays[name] = terms
        elif present.ndim == 1 and len(likelihood) == 1:
            arrays[name] = terms[..., present]
        else:
            index = {f"{name}_observation": np.flatnonzero(present)}
            coords = {"chain": terms.chain, "draw": terms.draw} | index
            arrays[name] = xr.DataArray(terms.values[..., present], coords, list(coords))
    return xr.Dataset(arrays, attrs=likelihood.attrs)
