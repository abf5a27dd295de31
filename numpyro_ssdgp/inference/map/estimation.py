"""The posterior mode of any NumPyro model, with or without L1 penalties."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.inference.diagnostics import NOTHING_TO_FIT, Convergence, warn_unless_converged
from numpyro_ssdgp.inference.map.admm import solve
from numpyro_ssdgp.inference.map.start import first_problem
from numpyro_ssdgp.inference.method import MAX_STEPS, Method, Run
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inference.svi.autoguide import bind
from numpyro_ssdgp.inputs.arrays import read_count, read_scale, require_concrete
from numpyro_ssdgp.models.bound import Program, Values
from numpyro_ssdgp.models.replay import Model, inspect_trace, is_latent
from numpyro_ssdgp.statements.roles import Role, Roles

TOLERANCE = 1e-3
_SIGNAL_PAIRS = 100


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


@dataclasses.dataclass(kw_only=True)
class Mode(Method):
    """The method "map". See `find_map` for the options."""

    max_steps: int = MAX_STEPS
    objective: str = "marginal"
    tolerance: float = TOLERANCE

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.objective not in ("marginal", "joint"):
            raise ValueError(f"`objective` must be 'marginal' or 'joint', not {self.objective!r}.")
        self.max_steps = read_count(self.max_steps, "max_steps")
        self.tolerance = float(read_scale(self.tolerance, "tolerance"))

    def estimate(self, model: Model, first: Values | None = None) -> MAPEstimate:
        """`find_map` for a model that is a pytree. `first` is as in `stationary_start`."""
        with Progress("MAP", self.progress_bar) as progress:
            problem, held = first_problem(model, self.objective == "joint", self.seed, first)
            if not problem.origin:
                return MAPEstimate({}, {}, (), NOTHING_TO_FIT)
            solution = solve(problem, self.max_steps, self.tolerance, progress)
        sparse = {name: split.sparse for name, split in solution.splits.items()}
        return MAPEstimate(solution.values, sparse, held, solution.convergence)

    def run_program(self, program: Program, first: Values | None) -> Run:
        mode = self.estimate(program.model, first)
        draws, shape = draws_at(program.model, mode.values)
        if "objective" in (history := mode.convergence.history):
            history["objective"] += np.mean(program.surplus(draws)[0])
        return Run(draws, shape, {}, mode.convergence, mode.sparse)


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
    limits: Any = {"max_steps": max_steps, "tolerance": tolerance}
    method = Mode(objective=objective, seed=seed, progress_bar=progress_bar, **limits)
    estimate = method.estimate(bind(model, *args, **kwargs))
    warn_unless_converged(estimate.convergence)
    return estimate


def draws_at(model: Model, values: Values) -> tuple[Values, tuple[int, int]]:
    """The mode as the draws of one chain, and their shape.

    It is one draw, unless a signal is penalised. Mirrored pairs of draws then give that signal its
    mode as their mean, and the spread of the smoother given the parents.
    """

    def shapes_of(trace: Any) -> dict[str, tuple[int, ...]]:
        wanted = {n: s for n, s in trace.items() if is_latent(s) or s["type"] == "param"}
        return {name: np.shape(site["value"]) for name, site in wanted.items()}

    shapes, roles = inspect_trace(model, lambda trace: (shapes_of(trace), Roles.of(trace)))
    signals, random, draws = roles.sites(Role.PENALIZED_SIGNAL), np.random.default_rng(0), {}
    count = 2 * _SIGNAL_PAIRS if signals else 1
    for name, shape in shapes.items():
        if name not in values or values[name].shape != shape:
            raise ValueError(
                f"`estimate` has no value of shape {shape} for `{name}`. Give the model and its "
                "arguments exactly as `find_map` got them."
            )
        draws[name] = np.broadcast_to(np.array(values[name]), (1, count, *shape))
        if name in signals:
            normals = random.normal(size=(_SIGNAL_PAIRS, *shape)).astype(values[name].dtype)
            draws[name] = draws[name] + np.concatenate([normals, -normals])
    return draws, (1, count)
