"""One run of a method on a model, for `fit` and for every refit."""

from typing import NamedTuple

import numpy as np

from numpyro_ssdgp._numerics.compiled.mapping_limit import make_room_to_compile
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.fitting.options import GuideOptions, Options
from numpyro_ssdgp.fitting.sampling import run_nuts
from numpyro_ssdgp.inference.diagnostics import NOTHING_TO_FIT, Convergence
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Layout
from numpyro_ssdgp.inference.map.estimation import MAPSettings, run_map
from numpyro_ssdgp.inference.nuts.pilot import latent_signals
from numpyro_ssdgp.inference.potential import Arrays, Potential
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.optimization import draw_sites, run_svi
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.models.bound import BoundModel, Program
from numpyro_ssdgp.models.replay import inspect_trace
from numpyro_ssdgp.results.posterior import draws_at
from numpyro_ssdgp.statements.non_centred import NonCentred


class Run(NamedTuple):
    """What a method found. See the attributes of `Fit`."""

    draws: dict[str, np.ndarray]
    shape: tuple[int, int]
    statistics: dict[str, np.ndarray]
    convergence: Convergence | None = None
    sparse: dict[str, np.ndarray] | None = None


def run(bound: BoundModel, options: Options, first: Arrays | None = None) -> Run:
    """Fit the `bound` model. `first` is as in `stationary_start`."""
    make_room_to_compile()
    program = bound.program()
    with outside_traces():
        found = _run(program, options, first)
    if "potential_energy" in found.statistics:
        found.statistics["potential_energy"] += program.surplus(found.draws)[0]
    elif found.convergence is not None and "objective" in found.convergence.history:
        found.convergence.history["objective"] += np.mean(program.surplus(found.draws)[0])
    return found._replace(draws=program.to_series(found.draws))


def _run(program: Program, options: Options, first: Arrays | None) -> Run:
    model = program.model
    if isinstance(options, MAPSettings):
        mode = run_map(model, options, first)
        return Run(*draws_at(model, mode.values), {}, mode.convergence, mode.sparse)
    layout, signals = inspect_trace(NonCentred(model), lambda x: (Layout.of(x), latent_signals(x)))
    size = sum(x.size for x in program.to_series(layout.unpack(layout.origin())).values())
    shape = options.shape(size) if isinstance(options, GuideOptions) else options.shape
    limits.check(
        "The count of numbers in the draws",
        shape[0] * shape[1] * size,
        limits.DRAWN_NUMBERS,
        "Lower `num_samples`, or put the parents on fewer `knots`.",
    )
    if not size:
        # With every parameter given, the smoother alone is the posterior.
        return Run({}, shape, {}, NOTHING_TO_FIT if isinstance(options, GuideOptions) else None)
    potential = untilted(Potential.of(model, layout))
    if isinstance(options, GuideOptions):
        with Progress("SVI", options.progress_bar) as progress:
            start = stationary_start(potential, first)
            fitted = run_svi(start, options.max_steps, options.seed, progress)
        # What the best normal guide loses on the surplus is no part of the series' ELBO.
        peak, count = program.surplus(layout.unpack(layout.origin()))
        fitted = fitted._replace(losses=fitted.losses + peak + count * np.log(2 * np.pi) / 2)
        draws, report = draw_sites(fitted, shape[1], options.seed)
        return Run(draws, shape, {}, report)
    draws, statistics = run_nuts(potential, signals, options, first)
    return Run(draws, shape, statistics)
