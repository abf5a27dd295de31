"""Checks that a model and its arguments are those of a run that the user made."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import HMC, MCMC
from numpyro.infer.util import potential_energy

from numpyro_ssdgp.statements.replay import Model, Trace, inspect_trace, is_latent

_REMEDY = "Give the model's arguments after the run, exactly as the run got them."
# Two energies differ past this many nats, plus this many roundings of each term in them.
_TOLERANCE = 0.01
_ROUNDINGS = 100
_SEEDS = 4


def inspect_given(model: Model, inspect: Callable[[Trace], Any], remedy: str = _REMEDY) -> Any:
    """`inspect_trace`, for a model whose arguments the user may have left out."""
    try:
        return inspect_trace(model, inspect)
    except TypeError as error:
        raise TypeError(f"The model could not be called ({error}). {remedy}") from error


def latent_draws(model: Model, samples: dict[str, Any]) -> dict[str, np.ndarray]:
    """The draws of the model's latent sites, once they are known to belong to it."""
    shapes = inspect_given(
        model, lambda trace: {n: np.shape(s["value"]) for n, s in trace.items() if is_latent(s)}
    )
    for name, shape in shapes.items():
        if name not in samples or np.shape(samples[name])[2:] != shape:
            raise ValueError(f"The run has no draws of shape {shape} for `{name}`. {_REMEDY}")
    return {name: np.asarray(samples[name]) for name in shapes}


def warn_if_another_density(model: Model, mcmc: MCMC) -> None:
    """Warn if `model` does not give a chain's last draw the potential energy that it had."""
    if not isinstance(mcmc.sampler, HMC):
        return
    state = jax.device_get((mcmc.last_state.z, mcmc.last_state.potential_energy))
    position, sampled = jax.tree.map(lambda x: x[(0,) * np.ndim(state[1])], state)
    energy = jax.jit(lambda key, z: potential_energy(handlers.seed(model, key), (), {}, z))
    energies = (np.asarray(energy(jax.random.key(k), position)) for k in range(_SEEDS))
    found = next(energies)
    if abs(found - sampled) <= _TOLERANCE:  # The usual case needs no more of the model.
        return
    precision = max(np.finfo(found.dtype).eps, np.finfo(sampled.dtype).eps)
    terms = inspect_trace(model, _count_terms)
    margin = _TOLERANCE + _ROUNDINGS * precision * (terms + abs(sampled))
    # A density that draws random numbers of its own cannot be reproduced.
    is_random = any(not np.array_equal(other, found, equal_nan=True) for other in energies)
    if not (is_random or abs(found - sampled) <= margin):
        warnings.warn(
            f"The run's last draw had a log density of {-sampled:.2f}, but has {-found:.2f} with "
            f"these arguments, so its draws are not this model's posterior. {_REMEDY} Put any "
            "handler inside the model, not around `mcmc.run`.",
            stacklevel=3,
        )


def _count_terms(trace: Trace) -> int:
    return sum(np.size(site["value"]) for site in trace.values() if site["type"] == "sample")
