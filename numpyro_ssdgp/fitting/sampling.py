"""The chains of `fit`: the kernel `NUTS`, compiled once for all series of one length."""

import operator
from typing import Any

import jax
import numpy as np
from tqdm.auto import tqdm

from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.fitting.options import SamplingOptions
from numpyro_ssdgp.inference.nuts.chains import Chains
from numpyro_ssdgp.inference.nuts.kernel import NUTS
from numpyro_ssdgp.inference.nuts.sampler import NUTSState
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.statements.regression_model import RegressionModel

_STATISTICS = (
    "diverging",
    "energy",
    "potential_energy",
    "num_steps",
    "accept_prob",
    "adapt_state.step_size",
)


def run_nuts(
    model: RegressionModel, options: SamplingOptions, seed: int, progress_bar: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The draws by site and the sampler's statistics, each with leading axes (chain, draw)."""
    (num_chains, num_samples), depth = options.shape, options.max_tree_depth
    kernel = NUTS(model, target_accept_prob=options.target_accept_prob, max_tree_depth=depth)
    total = num_chains * (options.num_warmup + num_samples)
    with outside_traces(), tqdm(total=total, desc="NUTS", disable=not progress_bar) as progress:
        keys = np.random.SeedSequence(seed).generate_state(2 * num_chains).reshape(-1, 2)
        states = [kernel.init(key, options.num_warmup) for key in keys]
        draws, statistics = Chains(_draw, model, states).run(
            options.num_warmup, num_samples, progress
        )
    return draws, statistics | {"reached_max_treedepth": statistics["num_steps"] >= 2**depth - 1}


@jax.jit
def _draw(model: RegressionModel, state: NUTSState) -> tuple[NUTSState, Any]:
    state = NUTS(model).sample(state, (), {})
    settings, coordinates, position, *_ = state.frame
    values = Potential(model, settings.layout, coordinates).sites(position).values
    draw = state.z | {name: values[name] for name, _ in settings.layout.priors}
    return state, (draw, {field: operator.attrgetter(field)(state) for field in _STATISTICS})
