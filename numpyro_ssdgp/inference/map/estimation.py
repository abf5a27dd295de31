"""The posterior mode of any NumPyro model, with or without L1 penalties."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.inference.diagnostics import NOTHING_TO_FIT, Convergence, warn_unless_converged
from numpyro_ssdgp.inference.map.admm import solve
from numpyro_ssdgp.inference.map.start import first_problem
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inference.svi.autoguide import bind
from numpyro_ssdgp.inputs.arrays import read_count, read_scale, require_concrete
from numpyro_ssdgp.models.replay import Model

TOLERANCE = 1e-3
MAX_STEPS = 20_000


@dataclasses.dataclass(frozen=True, eq=False)
class MAPEstimate:
    """A posterior mode, from `find_map`. `Fit.from_map` turns it into a `Fit`.

    Attributes:
        values: Every latent, parameter and deterministic site.
        sparse: Φ u, with its exact zeros, for each penalised site.
        held: The sites that were held at their variational estimate, not optimised.
        convergence: How the search ended: `converged`, `steps`, `message` and `history`.
    """

    values: dict[str, np.ndarray] = dataclasses.field(repr=False)
    sparse: dict[str, np.ndarray] = dataclasses.field(repr=False)
    held: tuple[str, ...]
    convergence: Convergence


class MAPSettings(NamedTuple):
    """The checked options of a search."""

    joint: bool
    max_steps: int
    tolerance: float
    seed: int
    progress_bar: bool

    @classmethod
    def of(
        cls, objective: str, max_steps: int, tolerance: float, seed: int, progress_bar: bool
    ) -> "MAPSettings":
        """The settings for a user's arguments."""
        if objective not in ("marginal", "joint"):
            raise ValueError(f"`objective` must be 'marginal' or 'joint', not {objective!r}.")
        max_steps, seed = read_count(max_steps, "max_steps"), read_count(seed, "seed", 0)
        tolerance = float(read_scale(tolerance, "tolerance"))
        return cls(objective == "joint", max_steps, tolerance, seed, progress_bar)


def find_map(
    model: Callable[..., Any],
    /,
    *args: Any,
    objective: str = "marginal",
    max_steps: int = MAX_STEPS,
    tolerance: float = TOLERANCE,
    seed: int = 0,
    progress_bar: bool = True,
    **kwargs: Any,
) -> MAPEstimate:
    """The mode of a model's posterior, by L-BFGS, within ADMM if it states `penalize`.

    The density is that of the paths, not of their innovations. The sites that set a path's own
    scales have no useful mode, so a short run of SVI without the penalties fixes them first.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        *args: Its arguments.
        objective: "marginal" integrates out the signal of each `observe`; "joint" maximises over
            its states as well.
        max_steps: The most evaluations of the objective.
        tolerance: The bound on ADMM's relative residuals. Ten times it bounds the gradient, in
            coordinates of about one posterior standard deviation.
        seed: Seeds the run of SVI.
        progress_bar: Whether to show progress.
        **kwargs: The model's keyword arguments. Bind one that has a name above with
            `functools.partial`.

    Warns:
        ConvergenceWarning: If the search stops short of `tolerance`.
    """
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, not {type(model).__name__}.")
    require_unforked()
    require_concrete("find_map", args, kwargs)
    settings = MAPSettings.of(objective, max_steps, tolerance, seed, progress_bar)
    estimate = run_map(bind(model, *args, **kwargs), settings)
    warn_unless_converged(estimate.convergence)
    return estimate


def run_map(model: Model, settings: MAPSettings, first: Any = None) -> MAPEstimate:
    """`find_map` for a model that is a pytree. `first` is as in `stationary_start`."""
    with Progress("MAP", settings.progress_bar) as progress:
        problem, held = first_problem(model, settings.joint, settings.seed, first)
        if not problem.origin:
            return MAPEstimate({}, {}, (), NOTHING_TO_FIT)
        solution = solve(problem, settings.max_steps, settings.tolerance, progress)
    sparse = {name: split.sparse for name, split in solution.splits.items()}
    return MAPEstimate(solution.values, sparse, held, solution.convergence)
