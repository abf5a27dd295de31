"""The chains of `fit`: the transition of `NUTS`, compiled once for all series of one shape."""

import operator
from typing import Any

import jax
import numpy as np

from numpyro_ssdgp._numerics.compiled.effort import GENERATOR
from numpyro_ssdgp.fitting.options import SamplingOptions
from numpyro_ssdgp.inference.nuts.chains import Chains
from numpyro_ssdgp.inference.nuts.pilot import pilot
from numpyro_ssdgp.inference.nuts.sampler import (
    NUTSState,
    Settings,
    advance,
    first_state,
    state_like,
)
from numpyro_ssdgp.inference.potential import Arrays, Potential
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.models.replay import Model

_STATISTICS = (
    "diverging",
    "energy",
    "potential_energy",
    "num_steps",
    "accept_prob",
    "adapt_state.step_size",
)


def run_nuts(
    potential: Potential, signals: set[str], options: SamplingOptions, first: Arrays | None
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws by site and the sampler's statistics, each with leading axes (chain, draw).

    The other arguments are those of `pilot`.
    """
    (num_chains, num_samples), depth = options.shape, options.max_tree_depth
    settings = Settings(
        potential.layout,
        options.num_warmup,
        target_accept_prob=options.target_accept_prob,
        max_tree_depth=depth,
    )
    seeds = np.random.SeedSequence(options.seed).generate_state(2 * num_chains).reshape(-1, 2)
    keys = [jax.random.wrap_key_data(jax.device_put(seed), impl=GENERATOR) for seed in seeds]
    total = num_chains * (options.num_warmup + num_samples)
    with Progress("NUTS", options.progress_bar, total) as progress:
        chains = Chains(
            _draw, potential.model, state_like(potential, settings, keys[0]), num_chains
        )
        start = pilot(potential, signals, first)
        states = [first_state(start, settings, key) for key in keys]
        draws, statistics = chains.run(states, options.num_warmup, num_samples, progress)
    return draws, statistics | {"reached_max_treedepth": statistics["num_steps"] >= 2**depth - 1}


@jax.jit
def _draw(model: Model, state: NUTSState) -> tuple[NUTSState, Any]:
    state = advance(model, state)
    settings, coordinates, position, *_ = state.frame
    values = Potential(model, settings.layout, coordinates).sites(position).values
    draw = state.z | {name: values[name] for name, _ in settings.layout.priors if name in values}
    return state, (draw, {field: operator.attrgetter(field)(state) for field in _STATISTICS})
