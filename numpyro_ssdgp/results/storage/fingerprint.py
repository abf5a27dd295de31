"""What a model computes under a few draws, by which a later load recognises it."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.models.replay import Trace, concatenate, statements_of
from numpyro_ssdgp.models.request import Request
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction import new_times
from numpyro_ssdgp.results.prediction.conditional import conditional
from numpyro_ssdgp.results.prediction.result import MARGINALS
from numpyro_ssdgp.statements.roles import Role, innovations_site, role_of

# A change counts past this share of a standard deviation, or of a nat, plus what rounding explains.
_TOLERANCE = 0.01
_ROUNDING = 100 * float(np.finfo(np.float32).eps)
_ROUNDING_IN_FLOAT64 = 1e-9


def take_fingerprint(posterior: Posterior) -> dict[str, Any]:
    """For the first and last draws, each signal's marginals and the other sites' log densities.

    The marginals are taken halfway to each next time, where a latent signal has a spread too.
    """
    plans = {}
    for name, series in posterior.series.items():
        offsets = np.sort(series.offsets)
        halfway = offsets + np.diff(offsets, append=offsets[..., -1:]) / 2
        plans[name] = new_times.place(offsets, halfway, series.clock.start)
        if series.terms.network is not None:  # Between its times, a sampled field is random.
            plans[name] = new_times.place_among(series, series.offsets)
    index = np.unique([0, math.prod(posterior.shape) - 1])
    points = sum(2 * series.num_points for series in posterior.series.values())
    found = concatenate(posterior.map(_of_draw, plans, seed=0, points=points, index=index))
    return found | {"precision": jnp.result_type(float).name}


def difference(saved: dict[str, Any], found: dict[str, Any]) -> str | None:
    """The first way in which two fingerprints differ, in words."""
    exact = saved["precision"] == found["precision"] == "float64"
    rounding = _ROUNDING_IN_FLOAT64 if exact else _ROUNDING
    for name, old in saved["signals"].items():
        new = found["signals"][name]
        # Where the data pin the signal down, its typical spread is the better yardstick.
        std = np.nan_to_num(old["std"])  # The signal is NaN where a regressor is.
        spread = std + std.mean(-1, keepdims=True)
        size = np.abs(np.nan_to_num(old["mean"])).max(-1, keepdims=True)
        margin = _TOLERANCE * spread / 2 + rounding * size
        for field in ("mean", "std", "noise_scale"):
            if not _agree(old[field], new[field], margin, rounding):
                return f"the {field} of `{name}`"
    old, new = saved["log_densities"], found["log_densities"]
    # Older files lack any site of the user's own that is named like innovations.
    for name in [*old, *(name for name in new if not name.endswith(innovations_site("")))]:
        if not _agree(old.get(name), new.get(name), _TOLERANCE, rounding):
            return f"the log density of `{name}`"
    return None


def _agree(old: Any, new: Any, margin: Any, rounding: float) -> bool:
    if old is None or new is None or old.shape != new.shape:
        return old is new
    with np.errstate(invalid="ignore"):
        close = np.abs(new - old) <= margin + rounding * np.abs(old)
    return bool((close | ~np.isfinite(old)).all())


def _of_draw(trace: Trace, key: Any, plans: dict[str, Any]) -> dict[str, Any]:
    statements, log_densities = statements_of(trace), {}
    for name, site in trace.items():
        is_signal = name in statements and statements[name].integrates_signal
        if site["type"] == "sample" and not is_signal and role_of(site) not in Role.INNOVATIONS:
            scale = 1.0 if site["scale"] is None else site["scale"]
            log_densities[name] = jnp.sum(scale * site["fn"].log_prob(site["value"]))
    signals = {
        name: conditional(trace, key, name, plans[name], Request(), MARGINALS) for name in plans
    }
    for found in signals.values():
        likelihood = found.pop("likelihood")
        found["noise_scale"] = likelihood and likelihood.noise_scale()
    return {"signals": signals, "log_densities": log_densities}
