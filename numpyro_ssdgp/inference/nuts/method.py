"""The method "nuts": the transition of `NUTS`, compiled once for all series of one shape."""

import dataclasses
import operator
from typing import Any, ClassVar

import jax
import numpy as np

from numpyro_ssdgp._numerics.compiled.effort import GENERATOR
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.method import NUM_SAMPLES, Method, Run, draw_size, require_room_for
from numpyro_ssdgp.inference.nuts.chains import Chains
from numpyro_ssdgp.inference.nuts.pilot import pilot
from numpyro_ssdgp.inference.nuts.sampler import (
    NUTSState,
    Settings,
    advance,
    first_state,
    state_like,
)
from numpyro_ssdgp.inference.nuts.tuning import Tuning
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inputs.arrays import read_count
from numpyro_ssdgp.models.bound import Program, Values
from numpyro_ssdgp.models.replay import Model

_MAX_TREE_DEPTH = 30
_STATISTICS = (
    "diverging",
    "energy",
    "potential_energy",
    "num_steps",
    "accept_prob",
    "adapt_state.step_size",
)


@dataclasses.dataclass(kw_only=True)
class Sampling(Method):
    """See `fit` for the options."""

    num_samples: int = NUM_SAMPLES
    num_warmup: int = 400
    num_chains: int = 4
    target_accept_prob: float = 0.9
    max_tree_depth: int = 10
    # The warm-up is compiled in, and so it stays.
    BRIEF: ClassVar[dict[str, int]] = {"num_chains": 2, "num_samples": 500}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.target_accept_prob < 1:
            raise ValueError(
                f"`target_accept_prob` must lie between 0 and 1, not {self.target_accept_prob}."
            )
        self.target_accept_prob = float(self.target_accept_prob)
        self.num_warmup = read_count(self.num_warmup, "num_warmup", 0)
        for name in "num_samples", "num_chains", "max_tree_depth":
            setattr(self, name, read_count(getattr(self, name), name))
        if self.max_tree_depth > _MAX_TREE_DEPTH:
            raise ValueError(
                f"`max_tree_depth` must be at most {_MAX_TREE_DEPTH}, not {self.max_tree_depth}, "
                "because a draw takes up to `2**max_tree_depth` steps. Try 12."
            )

    def run_program(self, program: Program, first: Values | None, tuning: Tuning | None) -> Run:
        potential, shape = (
            untilted(Potential.of(program.model)),
            (self.num_chains, self.num_samples),
        )
        size = draw_size(program, potential.layout)
        require_room_for(self.num_chains * self.num_samples * size)
        if not size:  # With every parameter given, the smoother alone is the posterior.
            return Run({}, shape, {})
        settings = Settings(
            potential.layout,
            self.num_warmup,
            target_accept_prob=self.target_accept_prob,
            max_tree_depth=self.max_tree_depth,
        )
        tuning = tuning if tuning and tuning.suits(settings) else None
        seeds = np.random.SeedSequence(self.seed).generate_state(2 * self.num_chains).reshape(-1, 2)
        keys = [jax.random.wrap_key_data(jax.device_put(seed), impl=GENERATOR) for seed in seeds]
        total = self.num_chains * (self.num_warmup + self.num_samples)
        with Progress("NUTS", self.progress_bar, total) as progress:
            like = state_like(potential, settings, keys[0])
            chains = Chains(_draw, potential.model, like, self.num_chains)
            start = pilot(potential, first, tuning and tuning.coordinates)
            states = [first_state(start, settings, key) for key in keys]
            states = list(map(tuning.resumed, states)) if tuning else states
            skipped = int(states[0].i)
            progress.skip(self.num_chains * skipped)
            lengths = self.num_warmup - skipped, self.num_samples
            (draws, statistics), tuning = chains.run(states, *lengths, progress, Tuning.of)
        statistics["potential_energy"] += program.surplus(draws)[0]
        statistics["reached_max_treedepth"] = statistics["num_steps"] >= 2**self.max_tree_depth - 1
        return Run(draws, shape, statistics, tuning=tuning)


@jax.jit
def _draw(model: Model, state: NUTSState) -> tuple[NUTSState, Any]:
    state = advance(model, state)
    settings, coordinates, position, *_ = state.frame
    values = Potential(model, settings.layout, coordinates).sites(position).values
    draw = state.z | {name: values[name] for name, _ in settings.layout.priors if name in values}
    return state, (draw, {field: operator.attrgetter(field)(state) for field in _STATISTICS})
