"""Draws from the guide of an `SVI`, once its parameters are known to be that guide's."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import Delta
from numpyro.infer import SVI
from numpyro.infer.autoguide import (
    AutoGuide,
    AutoGuideList,
    AutoLaplaceApproximation,
    AutoSemiDAIS,
)
from numpyro.infer.svi import SVIRunResult
from numpyro.primitives import Messenger

from numpyro_ssdgp.inference.svi.autoguide import draw_from_guide
from numpyro_ssdgp.models.own_model import REMEDY, OwnModel, inspect_given, snapshot
from numpyro_ssdgp.models.replay import SUBSAMPLED, Learnt, Trace, WholePlates
from numpyro_ssdgp.results.own_runs.latent_sites import latent_draws
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.model_lock import model_lock

_THIS_RUN = "Give the result of running this `svi`, with this guide."
_IF_ABSENT = (
    'The guide must draw every latent site that is not marked `infer={"enumerate": "parallel"}`.'
)


@model_lock()
def read_svi(
    svi: SVI, result: Any, args: tuple[Any, ...], kwargs: dict[str, Any], count: int, key: Any
) -> Posterior:
    """One chain of `count` draws. See `Fit.from_svi`."""
    if not isinstance(svi, SVI):
        raise TypeError(f"`svi` must be a `numpyro.infer.SVI`, not {type(svi).__name__}.")
    values = result
    if isinstance(result, SVIRunResult):
        values = result.params | (getattr(result.state, "mutable_state", None) or {})
    if not isinstance(values, dict):
        raise TypeError("`result` must come from `svi.run`, or from `svi.get_params(state)`.")
    values, function, args, kwargs, static = snapshot(
        (jax.device_get(values), svi.model, args, kwargs, svi.static_kwargs)
    )
    kwargs |= static
    bound = OwnModel.of(functools.partial(function, **static), args, kwargs)
    own, subsampled = inspect_given(bound.model, _outline)
    _require(own, values, result)
    if subsampled and isinstance(svi.guide, AutoSemiDAIS):
        raise ValueError(
            "`AutoSemiDAIS` draws one subsample at a time, but a Fit needs the whole plate. Build "
            "the guide and `svi` again from models without `subsample_size`, and pass the new "
            "`svi` with this `result`."
        )
    guide = functools.partial(svi.guide, *args, **kwargs)
    trace = _first_call(guide, values, check_shapes=isinstance(svi.guide, AutoGuide))
    _require(learnt := _learnt_sites(trace), values, result)
    # Autoguides share names, such as `auto_loc`, so only the whole set tells them apart.
    if isinstance(svi.guide, AutoGuide) and (unused := values.keys() - own.keys() - learnt.keys()):
        raise ValueError(
            f"`result` has the parameters {sorted(unused)}, which neither the model nor "
            f"{type(svi.guide).__name__} uses. {_THIS_RUN}"
        )
    keys = jax.random.split(key, count)
    centres = _laplace_draws(svi.guide, trace, values, args, kwargs, key, count)

    def draw(inputs: tuple[Any, dict[str, Any]]) -> dict[str, Any]:
        return draw_from_guide(Learnt(guide, values | inputs[1]), {}, inputs[0])

    samples = jax.device_get(jax.lax.map(draw, (keys, centres)))
    if getattr(svi.loss, "multi_sample_guide", False):
        samples = {name: x[:, 0] for name, x in samples.items() if x.size}
    bound = bound.with_learnt({name: values[name] for name in own if name in values})
    samples = {name: x[None] for name, x in samples.items()}
    key = jax.random.fold_in(key, count)
    draws = latent_draws(bound.model, samples, (1, count), key, _IF_ABSENT)
    return Posterior(bound, draws, (1, count))


def _outline(trace: Trace) -> tuple[dict[str, str], bool]:
    return _learnt_sites(trace), any(site.get(SUBSAMPLED) for site in trace.values())


def _learnt_sites(trace: Trace) -> dict[str, str]:
    """The type of each site whose value SVI learns."""
    return {name: s["type"] for name, s in trace.items() if s["type"] in ("param", "mutable")}


def _require(sites: dict[str, str], values: dict[str, Any], result: Any) -> None:
    absent = sorted(sites.keys() - values.keys())
    if parameters := [name for name in absent if sites[name] == "param"]:
        raise ValueError(f"`result` lacks the parameters {parameters}. {_THIS_RUN}")
    # A run that kept no state, as with several particles, used the initial one throughout.
    if absent and not isinstance(result, SVIRunResult):
        raise ValueError(
            f"`result` lacks the mutable state {absent}. Give what `svi.run` returned, or "
            "`svi.get_params(state) | state.mutable_state`."
        )


def _first_call(guide: Callable[[], Any], values: dict[str, Any], check_shapes: bool) -> Trace:
    """The guide's trace, outside `jit`: an autoguide keeps what its first call computes."""

    def check(site: dict[str, Any]) -> None:
        if check_shapes and site["type"] == "param" and site["name"] in values:
            initial: Any = next(iter(site["args"]), None)
            given = values[site["name"]]
            if hasattr(initial, "shape") and initial.shape != np.shape(given):
                raise ValueError(
                    f"`result` has `{site['name']}` of shape {np.shape(given)}, but the guide's is "
                    f"{initial.shape}. {_THIS_RUN} {REMEDY}"
                )

    checked = handlers.substitute(Learnt(guide, values), substitute_fn=check)
    return handlers.trace(handlers.seed(checked, 0)).get_trace()


def _laplace_draws(
    guide: Any,
    trace: Trace,
    values: dict[str, Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    key: Any,
    count: int,
) -> dict[str, Any]:
    """For each Laplace guide, draws to put in place of its mode, which is all that it returns."""
    draws = {}
    for number, part in enumerate(_laplace_parts(guide), count + 1):
        # It takes the curvature for the arguments of its first call, so a copy starts afresh.
        fresh = copy.copy(part)
        fresh.prototype_trace = None
        handlers.seed(fresh, 0)(*args, **kwargs)

        def sample(values: dict[str, Any], key: Any, fresh: Any = fresh) -> tuple[Any, Any]:
            normal = WholePlates(fresh.get_posterior)(values)
            return normal.sample(key, (count,)), normal.scale_tril.diagonal()

        drawn, spreads = jax.jit(sample)(values, jax.random.fold_in(key, number))
        if not (np.all(spreads > 0) and np.isfinite(drawn).all()):
            raise ValueError(
                "The Laplace approximation does not exist: `result` is not at a peak of the "
                "density. Run SVI for more steps, or use `AutoGaussMarkov`."
            )
        draws[f"{part.prefix}_loc"] = drawn
    for name, site in trace.items():
        is_mode = isinstance(site.get("fn"), Delta) and site["infer"].get("is_auxiliary")
        mode = name.removeprefix("_").removesuffix("_latent") + "_loc"
        if is_mode and mode in values and mode not in draws:
            raise ValueError(
                "An `AutoLaplaceApproximation` inside another guide gives only its mode. Give it "
                "to `SVI` itself, or as a part of an `AutoGuideList`."
            )
    return draws


def _laplace_parts(guide: Any) -> Iterator[AutoLaplaceApproximation]:
    if isinstance(guide, AutoLaplaceApproximation):
        yield guide
    elif isinstance(guide, AutoGuideList):
        for part in guide:
            yield from _laplace_parts(part)
    elif isinstance(guide, Messenger):
        yield from _laplace_parts(guide.fn)
