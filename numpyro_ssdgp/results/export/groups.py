"""A posterior as ArviZ data: `InferenceData` before ArviZ 1.0, `xarray.DataTree` from then on.

ArviZ leaves y[k] out by weighting each draw with 1 / its `log_likelihood` term, and applies those
weights to `posterior_predictive`. Both groups must therefore condition on the same things: for an
`observe`, on the draw and on every other point.
"""

import contextlib
from importlib import metadata
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro.distributions import Unit

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.distributions.marginal_gp import MarginalGP
from numpyro_ssdgp.distributions.masking import Unmaskable, mask_of, unwrapped
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.pointwise import Pointwise, Readings
from numpyro_ssdgp.models.replay import Trace, concatenate, is_latent, statements_of
from numpyro_ssdgp.models.request import Request
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.results.export.labels import COEFFICIENTS, SAMPLE_DIMS, SIGNAL, Labels
from numpyro_ssdgp.results.export.rounding import untied
from numpyro_ssdgp.results.export.sample_stats import sample_stats
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction.conditional import conditional
from numpyro_ssdgp.results.prediction.given_others import given_others
from numpyro_ssdgp.results.prediction.new_times import NewTimes, place_among
from numpyro_ssdgp.statements.roles import Role, Roles, signal_site
from numpyro_ssdgp.statements.statement import observations_of

_POINTWISE = ("log_likelihood", "posterior_predictive", "observed_data")

Groups = dict[str, dict[str, Any]]


class _Plan(NamedTuple):
    """Where a statement's signal is drawn, and the names of its parts, less the statement's."""

    times: NewTimes
    named: dict[str, tuple[int, ...]]  # the positions of the terms that have each name
    coefficients: dict[int, str]  # by the position of their term

    @classmethod
    def of(cls, series: SeriesData) -> "_Plan":
        terms = series.terms
        return cls(
            place_among(series, series.offsets),
            {f".{name}": terms.chosen(name) for name in terms.names},
            {k: term.site + COEFFICIENTS for k, term in enumerate(terms.terms) if term.columns},
        )


def to_arviz(
    posterior: Posterior, statistics: dict[str, np.ndarray], thin: int, seed: int, joint: bool
) -> Any:
    """See `Fit.to_arviz`."""
    groups, masks = _evaluate(posterior.thinned(thin), seed, joint)
    labels = Labels(posterior, [*groups["posterior"], *groups["observed_data"]])
    arrays: Groups = {group: {} for group in ("posterior", *_POINTWISE)}
    for name, values in groups["posterior"].items():
        arrays["posterior"][name] = labels.array(name, values, values.shape[2:])
    for name in groups["observed_data"]:
        for group, array in _observed_points(name, groups, masks.get(name), labels, joint).items():
            arrays[group][name] = array
    arrays["sample_stats"] = {
        name: labels.array(name, values[:, ::thin], ())
        for name, values in sample_stats(statistics).items()
    }
    datasets = {}
    for group, named in arrays.items():
        datasets[group] = xr.Dataset(
            named if group == "sample_stats" else {labels.name(n): x for n, x in named.items()}
        )
    return inference_data(datasets | {"constant_data": labels.constants()})


def inference_data(datasets: dict[str, xr.Dataset]) -> Any:
    """The groups that are not empty, in the container of the installed ArviZ."""
    for group in datasets.keys() - {"observed_data", "constant_data"}:
        datasets[group].attrs = {"inference_library": "numpyro", "sample_dims": [*SAMPLE_DIMS]}
    filled: dict[str, Any] = {group: data for group, data in datasets.items() if data.data_vars}
    if int(metadata.version("arviz").split(".")[0]) >= 1:
        return xr.DataTree.from_dict(filled)
    import arviz  # Slow to import, and needed only here.

    return arviz.InferenceData(**filled)


def _evaluate(posterior: Posterior, seed: int, joint: bool) -> tuple[Groups, dict[str, np.ndarray]]:
    """Each group's variables by site, and where each masked site counts in any draw."""
    plans = {name: _Plan.of(series) for name, series in posterior.series.items()}
    points = sum(2 * series.num_points for series in posterior.series.values())
    observed: dict[str, np.ndarray] = {}
    counted: dict[str, np.ndarray] = {}

    def without_data(chunk: Groups) -> Groups:
        observed.update({name: values[0] for name, values in chunk.pop("observed_data").items()})
        for name, masks in chunk.pop("masks").items():
            counted[name] = counted.get(name, False) | masks.any(0)
        return chunk

    chunks = posterior.map(_groups_of_draw, plans, joint, seed=seed, points=points)
    groups = concatenate(map(without_data, chunks))
    groups["log_likelihood"] = jax.tree.map(untied, groups["log_likelihood"])
    groups = jax.tree.map(lambda x: x.reshape(posterior.shape + x.shape[1:]), groups)
    for name, series in posterior.series.items():
        if series.y is not None:  # as given, rather than as rounded to the device's precision
            observed[name] = np.broadcast_to(series.y, observed[name].shape).copy()
    return groups | {"observed_data": observed}, counted


def _groups_of_draw(trace: Trace, key: Any, plans: dict[str, _Plan], joint: bool) -> Groups:
    statements, internal = statements_of(trace), Roles.of(trace).sites(Role.INTERNAL)
    posterior: dict[str, Array] = {}
    likelihood, predictive, observed, masks = {}, {}, {}, {}
    for name, site in trace.items():
        key, signal_key, noise_key = jax.random.split(key, 3)
        if name in plans and (statement := statements[name]).likelihood is None:
            if plans[name].named or plans[name].coefficients:
                _draw_signal(trace, signal_key, name, plans[name], posterior)
            if statement.has_states:
                paths = {name + (own or SIGNAL): path for own, path in statement.paths.items()}
                posterior = paths | posterior
        if site["type"] == "deterministic" or is_latent(site):
            if name not in internal:
                posterior[name] = site["value"]
            continue
        if site["type"] != "sample":
            continue
        inner = unwrapped(site["fn"])
        # Neither a factor nor a statement's prior that `condition` has fixed is data.
        if isinstance(inner, Unit) or isinstance(site["fn"], Unmaskable):
            continue
        is_series = isinstance(inner, MarginalGP | Readings)
        if (mask := mask_of(site["fn"])) is not None:
            masks[name] = mask[..., None] if is_series else mask
        if not is_series:
            terms = likelihood[name] = site["fn"].log_prob(site["value"])
            observed[name] = jnp.broadcast_to(site["value"], terms.shape + inner.event_shape)
            with contextlib.suppress(NotImplementedError):  # Inference needs only `log_prob`.
                predictive[name] = site["fn"].expand(terms.shape).sample(noise_key)
            continue
        y, replicate = observations_of(site), given_others(site)
        # A point's own weight goes with it, and so does its value of a sampled signal.
        is_plain = isinstance(inner, MarginalGP) and not replicate.likelihood.point_priors
        likelihood[name] = inner.pointwise_log_prob(y) if is_plain else replicate.log_density(y)
        if name in statements:
            drawn = _draw_signal(trace, signal_key, name, plans[name], posterior)
            signal = posterior[name + SIGNAL] = drawn["sample"]
            given = Pointwise(signal, None, drawn["likelihood"])
            if signal_site(name) in trace:  # A penalised signal is sampled, like a parent.
                likelihood[name], replicate = given.log_density(y), given
            replicate = given if joint else replicate
        with contextlib.suppress(NotImplementedError):
            predictive[name] = replicate.sample(noise_key)
        observed[name] = jnp.broadcast_to(y, replicate.mean.shape)
    groups = ("posterior", *_POINTWISE, "masks")
    return dict(zip(groups, (posterior, likelihood, predictive, observed, masks), strict=True))


def _draw_signal(
    trace: Trace, key: Any, name: str, plan: _Plan, posterior: dict[str, Array]
) -> dict[str, Any]:
    """A draw of a signal and its noise. Its named terms and coefficients go to `posterior`."""
    fields = "sample", "likelihood", "coefficients", *["terms"] * bool(plan.named)
    drawn = conditional(trace, key, name, plan.times, Request(), fields)
    for own, positions in plan.named.items():
        posterior[name + own] = small.total(drawn["terms"][k] for k in positions)
    for position, values in drawn["coefficients"].items():
        posterior[name + plan.coefficients[position]] = values
    return drawn


def _observed_points(
    name: str, groups: Groups, mask: np.ndarray | None, labels: Labels, joint: bool
) -> dict[str, xr.DataArray]:
    """One site's part of each pointwise group, without the points that are missing or masked.

    A batch is laid along one axis, as `loo_metrics` and `loo_r2` need, unless it is complete and
    `joint` replicates are wanted.
    """
    observed, terms_ndim = groups["observed_data"][name], groups["log_likelihood"][name].ndim - 2
    present = (~np.isnan(observed)).any(tuple(range(terms_ndim, observed.ndim)))
    present = present if mask is None else present & mask
    if not present.any():
        return {}
    arrays = {
        group: labels.array(name, groups[group][name], observed.shape, group != "observed_data")
        for group in _POINTWISE
        if name in groups[group]
    }
    if present.all() and (terms_ndim <= 1 or joint):
        return arrays
    dims = arrays["observed_data"].dims[:terms_ndim]
    if terms_ndim == 1 and len(groups["observed_data"]) == 1:
        return {group: array.isel({dims[0]: present}) for group, array in arrays.items()}
    # Sites miss different points, so each has an axis of its own.
    prefix = f"{labels.name(name)}_"
    index = {f"{prefix}observation": np.flatnonzero(present)}
    points = {
        dim: xr.DataArray(positions, index, list(index))
        for dim, positions in zip(dims, np.nonzero(present), strict=True)
    }
    names = {dim: f"{prefix}{dim}" for dim in dims}
    return {group: array.isel(points).rename(names) for group, array in arrays.items()}
