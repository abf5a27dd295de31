"""The search for a mode: L-BFGS on the smooth objective, inside ADMM if there are penalties."""

import collections
from typing import Any, NamedTuple

import jax
import numpy as np

from numpyro_ssdgp.inference.diagnostics import Convergence
from numpyro_ssdgp.inference.map import lbfgs
from numpyro_ssdgp.inference.map.problem import Arrays, Problem, penalties_of
from numpyro_ssdgp.inference.map.splitting import Split
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.models.replay import inspect_trace

# A coordinate is about a posterior standard deviation, so a gradient is an error in those units.
_GRADIENT_PER_TOLERANCE = 10.0
# The coordinates are renewed after this many evaluations, since the curvature moves with the paths.
_RENEWAL = 300
# An ADMM round ends once its gradient has shrunk by this factor, or after this many evaluations.
_REDUCTION, _ROUND_EVALUATIONS = 0.3, 30
# ρ is balanced every few rounds. Later it only rises, which a non-convex problem needs to settle.
_BALANCE_EVERY, _MAY_FALL_UNTIL, _PATIENCE = 3, 60, 60
# Rounding has the last word once this many line searches in a row have failed.
_MAX_STALLS = 3
# Some likelihoods rule out a path of zeros. The search then adds these to its innovations in turn.
_LIFTS = (0.1, 1.0)


class Solution(NamedTuple):
    """Where a search ended. Another can start from it."""

    points: Arrays
    splits: dict[str, Split]
    values: dict[str, np.ndarray]
    convergence: Convergence


def solve(
    problem: Problem,
    max_steps: int,
    tolerance: float,
    progress: Progress,
    warm: Solution | None = None,
) -> Solution:
    """The mode without the penalties and then with them, unless it starts from a `warm` one."""
    search = _Search(problem, warm, max_steps, tolerance, progress)
    converged = search.smooth() if warm is None or not search.splits else False
    if search.splits:
        converged = search.penalized()
    values = jax.device_get(search.survey.values)
    return Solution(search.survey.points, search.splits, values, search.report(converged))


class _Search:
    """The state of one search, on the host. Only the smooth solves run on the device."""

    def __init__(
        self, problem: Problem, warm: Any, max_steps: int, tolerance: float, progress: Progress
    ) -> None:
        self.problem, self.progress = jax.device_put(problem), progress
        self.max_steps, self.tolerance, self.warm = max_steps, tolerance, warm
        shapes = inspect_trace(
            problem.model, lambda trace: {n: p.rows.shape for n, p in penalties_of(trace).items()}
        )
        self.splits = {name: Split.of(*np.zeros((2, *shape))) for name, shape in shapes.items()}
        self.steps, self.stalls, self.history = 0, 0, collections.defaultdict[str, list](list)
        self.lifts = list(_LIFTS)
        self.renew(jax.device_put(problem.origin) if warm is None else warm.points)

    @property
    def rho(self) -> dict[str, float]:
        return {name: split.rho for name, split in self.splits.items()}

    def renew(self, points: Arrays) -> None:
        self.problem, self.survey = self.problem.around(points, self.rho)
        self.iterate = lbfgs.first_iterate(sum(point.size for point in points.values()))
        self.renewed = self.steps

    def rows_and_strengths(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        rows, strengths = self.survey.rows, self.survey.strengths
        return {n: (np.asarray(rows[n], float), np.asarray(strengths[n], float)) for n in rows}

    def descend(self, reduction: float, evaluations: int) -> bool:
        """One smooth solve, and whether it reached a stationary point."""
        targets = {name: split.target for name, split in self.splits.items()}
        goal = _GRADIENT_PER_TOLERANCE * self.tolerance
        limits = goal, reduction, min(evaluations, self.max_steps - self.steps)
        self.iterate, points = self.problem.descend(self.iterate, self.rho, targets, *limits)
        self.survey = self.problem.around(points, self.rho)[1]
        objective, gradient = float(self.iterate.value), np.abs(self.iterate.gradient).max()
        if not np.isfinite(objective + gradient):
            self.lift_paths()
            return self.descend(reduction, evaluations)
        for name, (rows, strength) in self.rows_and_strengths().items():
            pull = self.rho[name] / 2 * (rows - targets[name]) ** 2
            objective += np.sum(strength * np.abs(rows) - pull)
        self.history["objective"].append(objective)
        self.history["gradient"].append(gradient)
        self.steps += int(self.iterate.evaluations)
        self.stalls = self.stalls + 1 if self.iterate.stalled else 0
        self.progress.update(int(self.iterate.evaluations))
        return bool(gradient <= goal)

    def lift_paths(self) -> None:
        if not self.lifts:
            raise ValueError(
                "The model has no finite density or gradient where the search for the MAP starts. "
                "Check that its hyperparameters are in the data's units, and that `noise_scale` "
                "is positive."
            )
        lift, origin = self.lifts.pop(0), self.problem.origin
        self.renew(origin | {name: origin[name] + lift for name in self.survey.curvatures})

    def smooth(self) -> bool:
        budget = self.max_steps // (2 if self.splits else 1)
        while not self.descend(0.0, _RENEWAL):
            if self.steps >= budget or self.stalls > _MAX_STALLS:
                return False
            self.renew(self.survey.points)
        return True

    def penalized(self) -> bool:
        for name, (rows, strength) in self.rows_and_strengths().items():
            self.splits[name] = Split.of(rows, strength)
            if self.warm is not None and self.splits[name].rho and self.warm.splits[name].rho:
                self.splits[name] = self.warm.splits[name]
        self.history.clear()
        self.renew(self.survey.points)
        rounds, best, best_round = 0, np.inf, 0
        while True:
            stationary, rho = self.descend(_REDUCTION, _ROUND_EVALUATIONS), self.rho
            for name, arrays in self.rows_and_strengths().items():
                self.splits[name] = self.splits[name].updated(*arrays)
            state = np.array([(s.primal, s.dual, s.rho) for s in self.splits.values()]).T
            for key, row in zip(("primal_residual", "dual_residual", "rho"), state, strict=True):
                self.history[key].append(row)
            residual, rounds = state[:2].max(), rounds + 1
            converged = stationary and bool(residual <= self.tolerance)
            stuck = self.stalls > _MAX_STALLS and residual <= self.tolerance
            if converged or stuck or self.steps >= self.max_steps:
                return converged
            if residual < best:
                best, best_round = residual, rounds
            if rounds - best_round > _PATIENCE:
                self.splits = {n: s._replace(rho=2 * s.rho) for n, s in self.splits.items()}
                best, best_round = np.inf, rounds
            elif rounds % _BALANCE_EVERY == 0 and residual > self.tolerance:
                may_fall = rounds <= _MAY_FALL_UNTIL
                self.splits = {n: s.balanced(may_fall) for n, s in self.splits.items()}
            if self.rho != rho or self.iterate.stalled or self.steps - self.renewed > _RENEWAL:
                self.renew(self.survey.points)

    def report(self, converged: bool) -> Convergence:
        history = {key: np.array(rows) for key, rows in self.history.items()}
        state = f"after {self.steps} steps, with a gradient of {history['gradient'][-1]:.1e}"
        if self.splits:
            primal, dual = (history[f"{kind}_residual"][-1].max() for kind in ("primal", "dual"))
            state += f" and ADMM residuals of {primal:.1e} (primal) and {dual:.1e} (dual)"
        message = f"The MAP converged {state}."
        if not converged:
            remedy = "Raise `max_steps` or `tolerance`"
            if self.iterate.stalled:
                remedy = "The line search found no better point: raise `tolerance`"
            message = f"The MAP had not converged {state}. {remedy}, or use float64."
        return Convergence(converged, self.steps, message, history)
