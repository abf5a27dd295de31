"""A run's draws as those of a model's latent sites, with the enumerated ones filled in."""

from typing import Any

import jax
import numpy as np
from numpyro.infer import Predictive

from numpyro_ssdgp.models.own_model import REMEDY, inspect_given
from numpyro_ssdgp.models.replay import SUBSAMPLED, Model, Trace, WholePlates, is_latent


def latent_draws(
    model: Model,
    samples: dict[str, Any],
    shape: tuple[int, int],
    key: Any,
    if_absent: str,
    enumerates_unmarked: bool = False,
) -> dict[str, np.ndarray]:
    """The draws of the model's latent sites, once they are known to belong to it.

    Args:
        model: The model.
        samples: The run's draws, with leading axes `shape`.
        shape: The numbers of chains and draws.
        key: Seeds the sites that the run summed out.
        if_absent: What else than other arguments may explain that a site has no draws.
        enumerates_unmarked: Whether the run summed out discrete sites without being asked to.
    """

    def check(trace: Trace) -> tuple[list[str], dict[str, tuple[int, ...]]]:
        drawn, summed = [], {}
        for name, site in trace.items():
            if not is_latent(site):
                continue
            size = np.shape(site["value"])
            if name in samples and np.shape(samples[name])[2:] == size:
                drawn.append(name)
            elif name not in samples and _is_enumerated(site, enumerates_unmarked):
                summed[name] = size
            else:
                remedy = _remedy(site, trace) if name in samples else f"{REMEDY} {if_absent}"
                raise ValueError(f"The run has no draws of shape {size} for `{name}`. {remedy}")
        return drawn, summed

    drawn, summed = inspect_given(model, check)
    draws = {name: np.array(samples[name]) for name in drawn}
    return draws | _draw_summed(model, draws, shape, summed, key) if summed else draws


def _is_enumerated(site: dict[str, Any], unmarked_too: bool) -> bool:
    marked = site["infer"].get("enumerate") == "parallel"
    return site["fn"].has_enumerate_support and (marked or unmarked_too)


def _remedy(site: dict[str, Any], trace: Trace) -> str:
    for plate in site["cond_indep_stack"]:
        if trace.get(plate.name, {}).get(SUBSAMPLED):
            return (
                f"It drew only a subsample of the plate `{plate.name}`. Run without "
                "`subsample_size`, or use SVI with `AutoNormal`."
            )
    return REMEDY


def _draw_summed(
    model: Model,
    draws: dict[str, np.ndarray],
    shape: tuple[int, int],
    sizes: dict[str, tuple[int, ...]],
    key: Any,
) -> dict[str, np.ndarray]:
    """The enumerated sites, given the data and each draw of the others.

    NumPyro does it with funsor, which a run that enumerated has needed too.
    """
    count = shape[0] * shape[1]

    def sample(key: Any, given: dict[str, Any]) -> dict[str, Any]:
        options: dict[str, Any] = {"num_samples": count, "return_sites": list(sizes)}
        return Predictive(WholePlates(model), given, infer_discrete=True, **options)(key)

    found = jax.jit(sample)(key, {n: x.reshape(count, *x.shape[2:]) for n, x in draws.items()})
    return {name: np.asarray(found[name]).reshape(shape + size) for name, size in sizes.items()}
