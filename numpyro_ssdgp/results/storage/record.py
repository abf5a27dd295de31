"""A posterior as plain data, and back again once the model is known to be the one fitted."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.inputs.former_reading import AsFormerly
from numpyro_ssdgp.models.bound import BoundModel
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.models.own_model import OwnModel, inspect_given
from numpyro_ssdgp.models.replay import (
    Model,
    Trace,
    inspect_trace,
    is_latent,
    parameters_of,
)
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.storage.fingerprint import difference, take_fingerprint
from numpyro_ssdgp.results.storage.recipe import describe_model, rebuild_model
from numpyro_ssdgp.results.storage.times import describe_times, rebuild_times

_OWN_MODEL = "`Fit.load(path, model, *args, **kwargs)`, with the arguments that the run got"


def describe_posterior(posterior: Posterior, with_checks: bool = True) -> dict[str, Any]:
    """Everything in `posterior` that is data.

    Unless `with_checks`, it is a result of `fit`, and its model is not run.
    """
    model, recipe = posterior.model, posterior.bound.recipe
    try:
        fingerprint = take_fingerprint(posterior) if with_checks else None
    except Exception as error:  # Whatever went wrong, the draws are worth more than the check.
        fingerprint = None
        warnings.warn(
            f"The model could not predict ({error!r}). The fit was saved anyway, but `Fit.load` "
            "will check only the shapes and the data.",
            stacklevel=4,
        )
    learnt = inspect_trace(model, parameters_of) if with_checks else {}
    return {
        "shape": [int(size) for size in posterior.shape],
        "draws": {name: np.asarray(values) for name, values in posterior.draws.items()},
        "parameters": {
            name: [np.asarray(_numbers_of(leaf)) for leaf in jax.tree.leaves(value)]
            for name, value in learnt.items()
            if name not in posterior.draws and not is_traced(value)
        },
        "times": {name: describe_times(series.labels) for name, series in posterior.series.items()},
        "names": {name: [s.time_name, s.y_name] for name, s in posterior.series.items()},
        "former_reading": posterior.bound.is_former,
        "observed": _observed(posterior),
        "padded_size": int(getattr(posterior.bound, "padded_size", 0)),
        "recipe": recipe and describe_model(recipe),
        "fingerprint": fingerprint,
    }


def rebuild_posterior(
    saved: dict[str, Any],
    model: Callable[..., Any] | None,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Posterior:
    """The inverse of `describe_posterior`, for the arguments of `Fit.load`."""
    is_former = _is_former(saved)
    if callable(model):
        own = dataclasses.replace(OwnModel.of(model, args, kwargs), is_former=is_former)
        bound: BoundModel = own.with_learnt(_checked_sites(saved, own.model))
    elif model is not None or args:
        raise TypeError(
            "`model` must be a NumPyro model. Give `process`, `noise_scale` or `l1` by keyword."
        )
    elif saved["recipe"] is None:
        raise TypeError(f"A file stores no code, and this model is your own. Call {_OWN_MODEL}.")
    else:
        t = rebuild_times(saved["times"]["y"])
        rebuild = AsFormerly(rebuild_model) if is_former else rebuild_model
        regression = rebuild(saved["recipe"], t, saved["observed"]["y"], kwargs)
        if kwargs or saved["fingerprint"] is not None:
            _checked_sites(saved, regression)
        names = saved.get("names", {}).get("y", (None, None))
        times = SeriesData.of(t, regression.units, names, restore=True)
        bound = FitModel(regression, times, saved.get("padded_size", 0), is_former=is_former)
    draws = {name: _widened(values) for name, values in saved["draws"].items()}
    posterior = Posterior(bound, draws, tuple(saved["shape"]))
    _check_data(saved, posterior)
    if saved["fingerprint"] is not None:
        _check_fingerprint(saved["fingerprint"], posterior, model is not None or bool(kwargs))
    return posterior


def _is_former(saved: dict[str, Any]) -> bool:
    """Whether a fit was made by a release that wrote one of the formats 1 to 3."""
    if "local_clock" not in saved:
        return saved.get("former_reading", True)
    # Some files of format 4 say only whether their seasons follow the clock of a zone.
    zones = [times["time_zone"] for times in saved["times"].values()]
    return not saved["local_clock"] and any(isinstance(x, str) and x != "UTC" for x in zones)


def _observed(posterior: Posterior) -> dict[str, np.ndarray]:
    """The data that the model was given, by site."""

    def given(trace: Trace) -> dict[str, Any]:
        sites = {n: s for n, s in trace.items() if s["type"] == "sample" and s["is_observed"]}
        return {name: site["value"] for name, site in sites.items() if not is_traced(site["value"])}

    values = {} if posterior.bound.recipe else inspect_trace(posterior.model, given)
    values |= {name: one.given_y for name, one in posterior.series.items() if one.y is not None}
    # A factor counts as observed, but is empty.
    return {name: np.asarray(value) for name, value in values.items() if np.size(value)}


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _numbers_of(leaf: Any) -> Any:
    """A leaf of learnt values as plain numbers. A network's state can hold a random key."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _restored(like: Any, leaves: list[np.ndarray]) -> Any:
    """Saved `leaves` in the form of the model's own value."""

    def restore(own: Any, leaf: np.ndarray) -> Any:
        if not _is_key(own):
            return _widened(leaf)
        return jax.random.wrap_key_data(jnp.asarray(leaf), impl=jax.random.key_impl(own))

    return jax.tree.map(restore, like, jax.tree.unflatten(jax.tree.structure(like), leaves))


def _widened(values: np.ndarray) -> np.ndarray:
    """Floats in at least JAX's precision, so that a model does not meet two of them."""
    if values.dtype.kind not in "fc":
        return values
    return values.astype(np.promote_types(values.dtype, jnp.result_type(float)), copy=False)


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"This is not what was fitted: {reason}. Give `Fit.load` the same model and data that you "
        "used for the run. To predict at other times, load first and then call `predict`."
    )


def _checked_sites(saved: dict[str, Any], model: Model) -> dict[str, Any]:
    return inspect_given(model, functools.partial(_check_sites, saved), f"Call {_OWN_MODEL}.")


def _check_sites(saved: dict[str, Any], trace: Trace) -> dict[str, Any]:
    """Refuse other sites or shapes than were saved. Returns the learnt values, by site."""
    old = {name: [values.shape[2:]] for name, values in saved["draws"].items()}
    old |= {name: [x.shape for x in leaves] for name, leaves in saved["parameters"].items()}
    learnt = {name for name, site in trace.items() if site["type"] in ("param", "mutable")}
    for name, site in trace.items():
        if name not in old and is_latent(site):
            _refuse(f"the file has no draws of `{name}`")
    for name, shapes in old.items():
        if name not in trace or not (is_latent(trace[name]) or name in learnt):
            _refuse(f"the model does not infer `{name}`")
        new = [np.shape(_numbers_of(leaf)) for leaf in jax.tree.leaves(trace[name]["value"])]
        if new != shapes:
            _refuse(f"`{name}` has shape {_listed(new)}, but had {_listed(shapes)}")
    return {name: _restored(trace[name]["value"], x) for name, x in saved["parameters"].items()}


def _listed(shapes: list[tuple[int, ...]]) -> str:
    return " and ".join(map(str, shapes))


def _check_data(saved: dict[str, Any], posterior: Posterior) -> None:
    # Earlier releases did not count the site of an `SSDGP` as a statement.
    found = {n: s for n, s in posterior.series.items() if n in saved["times"] or not s.state_names}
    if saved["times"].keys() != found.keys():
        _refuse(f"the statements are {list(found)}, but were {list(saved['times'])}")
    for name, series in found.items():
        old, new = saved["times"][name], describe_times(series.labels)
        zoned = (old["time_zone"] is None) == (new["time_zone"] is None)
        if not (zoned and _same(old["values"], new["values"])):
            _refuse(f"`{name}` has other times")
    observed = _observed(posterior)
    for name, values in saved["observed"].items():
        if name not in observed or not _same(_narrowed(values), _narrowed(observed[name])):
            _refuse(f"`{name}` has other observations")


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Observations as float32 if they may have been, which `observe` hides by widening them."""
    if values.dtype != np.float64:
        return values
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    return narrow if np.array_equal(narrow, values, equal_nan=True) else values


def _same(old: np.ndarray, new: np.ndarray) -> bool:
    """Whether two arrays are equal, but for the rounding of floats."""
    kinds = {old.dtype.kind, new.dtype.kind}
    if old.shape != new.shape or (len(kinds) > 1 and kinds & set("Mm")):
        return False
    if not kinds & set("fc"):
        return np.array_equal(old, new)
    # Data that were computed, by centring say, may round differently on another machine.
    eps = max(np.finfo(x.dtype).eps for x in (old, new) if x.dtype.kind in "fc")
    size = np.abs(old[np.isfinite(old)].astype(complex)).max(initial=0.0)
    return np.allclose(old, new, rtol=0, atol=4 * float(eps) * size, equal_nan=True)


def _check_fingerprint(saved: dict[str, Any], posterior: Posterior, handed_in: bool) -> None:
    """Only what the caller handed in is refused: a file that is complete always opens."""
    found = take_fingerprint(posterior)
    if (changed := difference(saved, found)) is None:
        return
    problem = f"{changed} is not as it was when the fit was saved"
    remedy = "Compare with the versions under `written_by` in the file."
    if found["precision"] != saved["precision"]:
        with jax.enable_x64(wide := saved["precision"] == "float64"):
            if difference(saved, take_fingerprint(posterior)) is None:
                handed_in = False
                remedy = f"For the answers of {saved['precision']}, call "
                remedy += f"`numpyro.enable_x64({wide})` before loading."
    if handed_in:
        _refuse(problem)
    warnings.warn(f"In {found['precision']}, {problem}. {remedy}", stacklevel=5)
