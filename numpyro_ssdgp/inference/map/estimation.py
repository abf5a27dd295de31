"""The posterior mode of any NumPyro model, with or without L1 penalties."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.inference.diagnostics import NOTHING_TO_FIT, Convergence, warn_unless_converged
from numpyro_ssdgp.inference.map.admm import solve
from numpyro_ssdgp.inference.map.laplace import signal_deviations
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
        values: The value of every latent, `param` and deterministic site, by name.
        sparse: For each site with an `L1` penalty, the penalised quantity (such as the path's
            differences) with its exact zeros. A path is in time order.
        held: The names of the sites that were fixed at their SVI estimate instead of optimised.
        convergence: A `Convergence` that says how the search ended.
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
        with Progress("MAP", self.progress_bar) as progress, one_blas_thread():
            problem, held = first_problem(model, self.objective == "joint", self.seed, first)
            if not problem.origin:
                return MAPEstimate({}, {}, (), NOTHING_TO_FIT)
            solution = solve(problem, self.max_steps, self.tolerance, progress)
        sparse = {name: split.sparse for name, split in solution.splits.items()}
        return MAPEstimate(solution.values, sparse, held, solution.convergence)

    def run_program(self, program: Program, first: Values | None, tuning: Any) -> Run:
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
    """Find the mode of a model's posterior: the maximum a posteriori (MAP) estimate.

    The optimiser is L-BFGS. If the model calls `penalize`, it runs inside the alternating direction
    method of multipliers (ADMM), which gives exact zeros.

    It maximises the density of the paths themselves, not of their innovations. The hyperparameters
    that set a path's own scales have no useful mode, so they are first estimated by a short run of
    SVI, without the penalties, and then held fixed. `MAPEstimate.held` lists them.

    Args:
        model: A NumPyro model whose latent sites are continuous.
        *args: The model's arguments.
        objective: "marginal" integrates out the signal of each `observe`. "joint" maximises over
            the signal's states as well. Under a `likelihood`, "marginal" uses Laplace's
            approximation, and holds all the statement's hyperparameters at their SVI estimates.
        max_steps: The largest number of evaluations of the objective.
        tolerance: The search has converged when the gradient is below ten times this, in units of
            about one posterior standard deviation, and ADMM's relative residuals are below this.
        seed: The random seed for the run of SVI.
        progress_bar: Whether to show progress.
        **kwargs: The model's keyword arguments. If one has the same name as an argument above, bind
            it to the model with `functools.partial`.

    Warns:
        ConvergenceWarning: If the search stops before it reaches `tolerance`.

    Examples:
        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> def model(t, y=None):
        ...     parent = ssdgp.Matern(0.5, length_scale=5.0, magnitude=0.5)
        ...     process = ssdgp.Matern(0.5, length_scale=ssdgp.Exp(parent), magnitude=1.0)
        ...     ssdgp.observe("y", process, t, noise_scale=0.1, obs=y)
        >>> t = np.linspace(0, 10, 20)
        >>> estimate = ssdgp.find_map(model, t, np.sin(t))
        >>> estimate.convergence.converged, estimate.values["y.length_scale"].shape
        (True, (20,))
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

    It is one draw, unless a signal is penalised or has a `Likelihood`. Mirrored pairs of draws then
    give that signal its estimate as their mean, and the spread of the smoother given the parents.
    """

    def shapes_of(trace: Any) -> dict[str, tuple[int, ...]]:
        wanted = {n: s for n, s in trace.items() if is_latent(s) or s["type"] == "param"}
        return {name: np.shape(site["value"]) for name, site in wanted.items()}

    shapes, roles = inspect_trace(model, lambda trace: (shapes_of(trace), Roles.of(trace)))
    signals, random, draws = roles.sites(Role.PENALIZED_SIGNAL), np.random.default_rng(0), {}
    count = 2 * _SIGNAL_PAIRS if signals or roles.sites(Role.OBSERVED_SIGNAL) else 1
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
    if roles.sites(Role.OBSERVED_SIGNAL):
        point = {name: values[name] for name in shapes}
        for name, x in signal_deviations(model, point, _SIGNAL_PAIRS).items():
            draws[name] = draws[name] + np.concatenate([x, -x])
    return draws, (1, count)
