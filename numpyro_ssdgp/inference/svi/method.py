"""The method "svi": the guide of `AutoGaussMarkov`, fitted until its ELBO stops rising."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np

from numpyro_ssdgp.inference.diagnostics import NOTHING_TO_FIT
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inference.method import (
    MAX_STEPS,
    NUM_SAMPLES,
    Method,
    Run,
    draw_size,
    require_room_for,
)
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.draws import draw_sites
from numpyro_ssdgp.inference.svi.optimization import run_svi
from numpyro_ssdgp.inference.svi.resampling import Resampling
from numpyro_ssdgp.inputs.arrays import read_count
from numpyro_ssdgp.models.bound import Program, Values
from numpyro_ssdgp.models.replay import Model, inspect_trace
from numpyro_ssdgp.statements.non_centred import NonCentred

# By default a guide gives as many draws as make this many numbers, and at least a few.
_GUIDE_VALUES, _MIN_DRAWS = 10**8, 50


@dataclasses.dataclass(kw_only=True)
class Variational(Method):
    """See `fit` for the options."""

    num_samples: int | None = None
    max_steps: int = MAX_STEPS
    BRIEF: ClassVar[dict[str, int]] = {"num_samples": 500}

    def __post_init__(self) -> None:
        super().__post_init__()
        self.max_steps = read_count(self.max_steps, "max_steps")
        if self.num_samples is not None:
            self.num_samples = read_count(self.num_samples, "num_samples")

    def num_draws(self, size: int) -> int:
        """How many draws to take, if each has `size` numbers."""
        fitting = _GUIDE_VALUES // max(size, 1)
        return self.num_samples or int(np.clip(fitting, _MIN_DRAWS, NUM_SAMPLES))

    def run_program(self, program: Program, first: Values | None, tuning: Any) -> Run:
        layout, resampling = program.read_once(_structure_of)
        count = self.num_draws(size := draw_size(program, layout))
        require_room_for(count * size)
        if not size:
            return Run({}, (1, count), {}, NOTHING_TO_FIT)
        with Progress("SVI", self.progress_bar) as progress:
            start = stationary_start(untilted(Potential.of(program.model, layout)), first)
            fitted = run_svi(start, self.max_steps, self.seed, progress, resampling)
        # What the best normal guide loses on the surplus is no part of the series' ELBO.
        peak, spare = program.surplus(layout.unpack(layout.origin()))
        fitted = fitted._replace(losses=fitted.losses + peak + spare * math.log(2 * math.pi) / 2)
        draws, report = draw_sites(fitted, count, self.seed)
        return Run(draws, (1, count), {}, report)


def _structure_of(model: Model) -> tuple[Layout, Resampling]:
    return inspect_trace(NonCentred(model), lambda trace: (Layout.of(trace), Resampling.of(trace)))
