"""The draws and statistics of an `MCMC`, and checks that a model is the one that it ran."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.infer import AIES, ESS, HMC, MCMC, NUTS, SA, BarkerMH
from numpyro.infer.util import initialize_model, potential_energy

from numpyro_ssdgp.models.own_model import REMEDY, OwnModel, snapshot
from numpyro_ssdgp.models.replay import Model, Trace, inspect_trace
from numpyro_ssdgp.results.own_runs.latent_sites import latent_draws
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.statements.model_lock import model_lock

# Two energies differ past this many nats, plus this many roundings of each term in them.
_TOLERANCE = 0.01
_ROUNDINGS = 100
_SEEDS = 4
# Their states hold the whole model's potential energy.
_WITH_ENERGY = (HMC, SA, BarkerMH)
_IF_ABSENT = 'Collect every latent site: do not exclude one with "~z." in `extra_fields`.'


@model_lock()
def read_mcmc(
    mcmc: MCMC, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Posterior, dict[str, np.ndarray]]:
    """The posterior and the sampler's statistics. See `Fit.from_mcmc`."""
    if not isinstance(mcmc, MCMC) or getattr(mcmc.sampler, "model", None) is None:
        raise TypeError("`mcmc` must be a `numpyro.infer.MCMC` whose kernel was given a model.")
    if mcmc.last_state is None:
        raise ValueError("`mcmc` has no draws yet. Call `mcmc.run` first.")
    if _only_warmed_up(mcmc):
        raise ValueError("`mcmc` has only warmed up. Call `mcmc.run` to draw from the posterior.")
    copies = snapshot((mcmc.sampler.model, args, kwargs))  # type: ignore[attr-defined]
    bound = OwnModel.of(*copies).with_fixed_parameters()
    model, samples = bound.model, _site_values(mcmc, args, kwargs)
    sizes = (np.shape(values)[:2] for values in jax.tree.leaves(samples))
    chains, count = next(sizes, (mcmc.num_chains, mcmc.num_samples // mcmc.thinning))
    unmarked = isinstance(mcmc.sampler, (*_WITH_ENERGY, AIES, ESS))
    draws = latent_draws(model, samples, (chains, count), jax.random.key(0), _IF_ABSENT, unmarked)
    if isinstance(mcmc.sampler, _WITH_ENERGY):
        _warn_if_another_density(model, mcmc.last_state, bool(draws.keys() - samples.keys()))
    return Posterior(bound, draws, (chains, count)), _statistics(mcmc, (chains, count))


def _only_warmed_up(mcmc: MCMC) -> bool:
    """After `warmup`, NumPyro's draws are zeros, or with `collect_warmup` those of adaptation."""
    if mcmc.last_state is not mcmc.post_warmup_state:
        return False
    # The two are also the same once a user has prepared a finished run to go on.
    counts = [np.max(count) for count in _iteration_counts(mcmc.last_state)]
    empty = not any(np.nan_to_num(values).any() for values in jax.tree.leaves(mcmc.get_samples()))
    return max(counts) <= mcmc.num_warmup if counts else empty


def _iteration_counts(state: Any) -> Iterator[Any]:
    if hasattr(state, "i"):
        yield state.i
    elif isinstance(state, tuple):
        for part in state:
            yield from _iteration_counts(part)


def _site_values(mcmc: MCMC, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The draws in the model's own terms, which a user's `postprocess_fn` need not have left."""
    samples = mcmc.get_samples(group_by_chain=True)
    if mcmc.postprocess_fn is None:
        return samples
    constrain = jax.jit(jax.vmap(jax.vmap(mcmc.sampler.postprocess_fn(args, kwargs))))
    last = getattr(mcmc.last_state, mcmc.sampler.sample_field)
    last = {n: x[None, None] if mcmc.num_chains == 1 else x[:, None] for n, x in last.items()}

    def end_at(values: dict[str, Any]) -> bool:
        return isinstance(samples, dict) and all(
            name in samples
            and samples[name][:, -1:].shape == values[name].shape
            and np.allclose(samples[name][:, -1:], values[name], rtol=1e-4, atol=0)
            for name in last.keys() & values.keys()
        )

    if end_at(constrain(last)):
        return samples
    if end_at(last):
        return constrain({name: samples[name] for name in last})
    raise ValueError(
        "The `postprocess_fn` of `mcmc` changed or dropped the draws of latent sites. Run without "
        "it, and record what it computed with `numpyro.deterministic`."
    )


def _statistics(mcmc: MCMC, shape: tuple[int, int]) -> dict[str, np.ndarray]:
    fields = mcmc.get_extra_fields(group_by_chain=True)
    statistics = {k: np.array(v) for k, v in fields.items() if getattr(v, "shape", ()) == shape}
    for name, steps in list(statistics.items()):
        *path, field = name.split(".")
        if field == "num_steps" and (depth := _max_tree_depth(mcmc.sampler, path)):
            statistics[".".join([*path, "reached_max_treedepth"])] = steps >= 2**depth - 1
    return statistics


def _max_tree_depth(kernel: Any, path: list[str]) -> int | None:
    """The limit after warm-up, if the state at `path` in that of `kernel` is one of NUTS."""
    match path:
        case [] if isinstance(kernel, NUTS):
            depth = getattr(kernel, "_max_tree_depth", None)  # NumPyro has no public name for it.
            return depth[1] if isinstance(depth, tuple) else depth
        case ["hmc_state", *rest] if hasattr(kernel, "inner_kernel"):
            return _max_tree_depth(kernel.inner_kernel, rest)
        case ["block_states", block, *rest] if hasattr(kernel, "blocks"):
            return _max_tree_depth(kernel.blocks[int(block)][0], rest)
    return None


def _warn_if_another_density(model: Model, last_state: Any, enumerated: bool) -> None:
    """Warn if `model` does not give a chain's last draw the potential energy that it had."""
    state = jax.device_get((last_state.z, last_state.potential_energy))
    position, sampled = jax.tree.map(lambda x: x[(0,) * np.ndim(state[1])], state)

    @jax.jit
    def energy(key: Any, z: dict[str, Any]) -> Any:
        seeded = handlers.seed(model, key)
        if enumerated:
            return initialize_model(key, seeded, validate_grad=False).potential_fn(z)
        return potential_energy(seeded, (), {}, z)

    energies = (np.asarray(energy(jax.random.key(k), position)) for k in range(_SEEDS))
    found = next(energies)
    # The usual case needs no more of the model.
    if found == sampled or abs(found - sampled) <= _TOLERANCE:
        return
    precision = max(np.finfo(found.dtype).eps, np.finfo(sampled.dtype).eps)
    terms = inspect_trace(model, _count_terms)
    margin = _TOLERANCE + _ROUNDINGS * precision * (terms + abs(sampled))
    # A density that draws random numbers of its own cannot be reproduced.
    is_random = any(not np.array_equal(other, found, equal_nan=True) for other in energies)
    if not (is_random or abs(found - sampled) <= margin):
        warnings.warn(
            f"The run's last draw had a log density of {-sampled:.2f}, but has {-found:.2f} with "
            f"these arguments, so its draws are not this model's posterior. {REMEDY} Put any "
            "handler inside the model, not around `mcmc.run`.",
            stacklevel=4,
        )


def _count_terms(trace: Trace) -> int:
    return sum(np.size(site["value"]) for site in trace.values() if site["type"] == "sample")
