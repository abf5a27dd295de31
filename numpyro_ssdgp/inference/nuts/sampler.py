"""NumPyro's NUTS kernel, compiled once for all chains and for later series of the same length."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.util import ParamInfo
from tqdm.auto import tqdm

from numpyro_ssdgp.inference.nuts.chains import Chains
from numpyro_ssdgp.inference.potential import Position, Potential

# Chains start this far from the origin in each coordinate, so that R-hat can tell them apart.
_START_SPREAD = 0.5
_STATISTICS = (
    "diverging",
    "energy",
    "potential_energy",
    "num_steps",
    "accept_prob",
    "adapt_state.step_size",
)


class NUTSSettings(NamedTuple):
    """What is compiled into the kernel."""

    num_warmup: int
    target_accept_prob: float
    max_tree_depth: int


def run_nuts(
    potential: Potential,
    settings: NUTSSettings,
    shape: tuple[int, int],
    seed: int,
    progress_bar: bool,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws by site and the sampler's statistics, with leading `shape` (chains, draws)."""
    num_chains, num_samples = shape
    states = [_first_state(potential, seed, chain, settings) for chain in range(num_chains)]
    total = num_chains * (settings.num_warmup + num_samples)
    with tqdm(total=total, desc="NUTS", disable=not progress_bar) as progress:
        chains = Chains(_advance, potential, states, settings)
        return chains.run(settings.num_warmup, num_samples, progress)


def _kernel(potential: Potential, point: Any, key: Any, settings: NUTSSettings) -> Any:
    kernel = NUTS(
        potential_fn=potential.__call__,
        step_size=0.1,
        target_accept_prob=settings.target_accept_prob,
        max_tree_depth=settings.max_tree_depth,
    )
    return kernel, kernel.init(key, settings.num_warmup, point, (), {})


def _first_state(potential: Potential, seed: int, chain: int, settings: NUTSSettings) -> HMCState:
    random = np.random.default_rng([seed, chain])
    for spread in (_START_SPREAD, _START_SPREAD / 10, 0.0):
        noise = (spread * random.normal(size=x.shape).astype(x.dtype) for x in potential.origin())
        position = Position(*noise)
        point = ParamInfo(position, *potential.value_and_gradient(position))
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(point)):
            break
    return _initialize(potential, point, random.integers(2**31), settings)


@jax.jit(static_argnames="settings")
def _initialize(potential: Potential, point: ParamInfo, seed: Any, settings: NUTSSettings) -> Any:
    return _kernel(potential, point, jax.random.key(seed), settings)[1]


@jax.jit(static_argnames="settings")
def _advance(potential: Potential, state: HMCState, settings: NUTSSettings) -> tuple[Any, Any]:
    point = ParamInfo(state.z, state.potential_energy, state.z_grad)
    state = _kernel(potential, point, state.rng_key, settings)[0].sample(state, (), {})
    statistics = {field: operator.attrgetter(field)(state) for field in _STATISTICS}
    return state, (potential.site_values(state.z), statistics)
