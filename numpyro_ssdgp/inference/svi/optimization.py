"""The Gauss–Markov guide, fitted by natural-gradient steps until the ELBO stops rising.

In the guide's coordinates the ELBO is the mean of the potential over standard normals, so all that
a step needs comes from the one program that also finds the start.
"""

from typing import NamedTuple

import jax
import numpy as np

from numpyro_ssdgp.inference.diagnostics import Convergence
from numpyro_ssdgp.inference.potential import Energy, Potential
from numpyro_ssdgp.inference.progress import Progress
from numpyro_ssdgp.inference.svi.natural_step import Guide, natural_step
from numpyro_ssdgp.inference.svi.resampling import Resampling
from numpyro_ssdgp.inference.svi.survey import Survey, survey, survey_size

# The rates of the stages, each with the number of iterations over which it judges progress.
_STAGES = ((0.6, 4), (0.3, 5), (0.15, 8), (0.06, 16))
# The ELBO is level if it gains fewer nats than this from one such window to the next.
_LEVEL = 0.3
# A further stage is worthwhile while the rate times the spread of the losses exceeds this, in nats.
_NOISE = 0.6
# Both grow in proportion to a series' length from this many points on. The ELBO of a million points
# would otherwise creep up for hours, by amounts that no prediction shows.
_LONG = 3000
# The same for the rows of a field, each of which costs a hundred times as much to filter.
_LARGE_FIELD = 300
# The last iterations average out the Monte Carlo error, with rates that fall as 1 / n.
_AVERAGED = 6
# Along a curved ridge, the guide is narrower than the distance to go. A shared prior that keeps
# its direction therefore speeds up, and one that turns slows down again.
_FASTER, _SLOWER, _MOST_BOOST = 1.5, 0.4, 30.0
# A step that fails is halved, at most this many times in a row.
_RETREATS = 5
# After this many failed steps, the next stage begins.
_SETBACKS = 3
# A run has failed if it ends this many nats below what it has surely reached.
_FALL = 10.0
_REPORTED_LOSSES = 100


class SVIRun(NamedTuple):
    """The potential in the guide's coordinates, the negative ELBOs, and whether they settled."""

    potential: Potential
    losses: np.ndarray
    converged: bool
    energy: Energy | None  # as in `Potential.evaluator`
    has_fallen: bool = False  # whether later steps lost much of the ELBO, and were dropped

    @property
    def last_losses(self) -> np.ndarray:
        """Those of the guide as it ended."""
        return self.losses[-_REPORTED_LOSSES:]

    def report(self) -> Convergence:
        """The run as a user sees it."""
        steps, elbo = len(self.losses), -np.median(self.last_losses)
        message = f"The ELBO levelled off at {elbo:.1f} after {steps} steps."
        if self.has_fallen:
            message = (
                f"The ELBO reached {elbo:.1f} after {steps} steps and then fell, so SVI stopped at "
                "that guide. With very precise data the cause is rounding, which "
                "`numpyro.enable_x64()` removes."
            )
        elif not self.converged:
            message = (
                f"SVI stopped after {steps} steps, before the ELBO ({elbo:.1f}) had levelled off. "
                "Raise `max_steps`, or check that the priors are in the data's units."
            )
        return Convergence(self.converged, steps, message, {"elbo": -self.losses})


def run_svi(
    start: Potential,
    max_steps: int,
    seed: int,
    progress: Progress | None = None,
    resampling: Resampling | None = None,
    is_fitted: bool = False,
) -> SVIRun:
    """Fit the guide in at most about `max_steps` evaluations of the model.

    The `start` is `untilted`, or else it `is_fitted`: it has the coordinates of an earlier guide.
    """
    start = jax.device_put(start)
    energy = resampling if resampling and resampling.statements else None
    layout, random = start.layout, np.random.default_rng([seed, 0])
    plain, resampled = start.evaluator(), start.evaluator(energy) if energy else None
    is_shared = layout.pack_priors(
        {n: np.full(s, not g.batch_shape) for g in layout.groups for n, s in g.sites}
    )
    lengths = (shape[-2] / _LONG for _, shape in layout.paths)
    schedule = _Schedule(max(1.0, layout.field_rows / _LARGE_FIELD, *lengths))
    guide, losses = Guide.of(start) if is_fitted else Guide.around(start), []
    boost, move = np.ones(len(is_shared)), np.zeros(len(is_shared))
    accepted: tuple[Guide, Survey] | None = None
    caution, retreats, best = 1.0, 0, _Best(np.inf, guide, 0)
    for left in reversed(range(-(-max_steps // survey_size(layout)))):
        found = survey(plain, resampled, guide.coordinates, guide.spreads, random)
        losses.append(found.resampled_losses)
        if progress is not None:
            progress.update(len(losses[-1]), f"ELBO {-np.median(losses[-1]):.1f}")
        is_usable = 2 * len(found.normals) >= len(found.losses)
        if is_usable and not (accepted and retreats < _RETREATS and _is_worse(found, accepted[1])):
            accepted, caution, retreats = (guide, found), min(_FASTER * caution, 1.0), 0
            if (bound := _upper_bound(found)) < best.bound:
                best = _Best(bound, guide, len(losses))
            schedule.note(found.losses, move[is_shared > 0], left)
            keeps_on = (move * found.residuals.mean(0) < 0) & (is_shared > 0)
            boost = np.clip(boost * np.where(keeps_on, _FASTER, _SLOWER), 1, _MOST_BOOST)
        elif (retreats := retreats + 1) > _RETREATS:
            guide = accepted[0] if accepted else guide
            break
        elif accepted is None:
            guide = guide.narrowed(4.0)
            continue
        else:
            caution /= 2
            schedule.note_setback()
        if retreats or schedule.averaged:
            boost = np.ones_like(boost)
        guide, move = natural_step(layout, *accepted, caution * schedule.rate, boost)
        if schedule.averaged >= _AVERAGED:
            break
    # Each step may lose a little more than the last, without any one of them failing.
    worst = best.bound + max(_FALL, schedule.slack * _LEVEL)
    if has_fallen := bool(accepted and np.median(accepted[1].losses) > worst):
        guide, losses = best.guide, losses[: best.iterations]
    dtype = start.coordinates.loc.dtype
    coordinates = jax.tree.map(lambda x: x.astype(dtype), guide.coordinates)
    fitted = Potential(start.model, layout, coordinates)
    return SVIRun(
        fitted, np.concatenate(losses), schedule.is_level and not has_fallen, energy, has_fallen
    )


class _Best(NamedTuple):
    bound: float  # on its loss
    guide: Guide
    iterations: int


class _Schedule:
    """The rate of each iteration. It falls whenever the fit has stopped making progress."""

    def __init__(self, slack: float = 1.0) -> None:
        """`slack` multiplies the tolerances in nats."""
        self.averaged, self.is_level, self.slack = 0, False, slack
        self._stage, self._wait = 0, 2 * _STAGES[0][1]
        self._setbacks = 0
        self._losses: list[np.ndarray] = []
        self._moves: list[np.ndarray] = []

    @property
    def rate(self) -> float:
        return 1 / (1 / _STAGES[self._stage][0] + self.averaged)

    def note(self, losses: np.ndarray, move: np.ndarray, left: int) -> None:
        """Take in an iteration, after which at most `left` more can follow."""
        self._losses.append(losses[np.isfinite(losses)])
        self._moves.append(move)
        self._wait -= 1
        if not self.averaged and self._wait <= 0 and not self._is_progressing():
            last = np.concatenate(self._losses[-_STAGES[self._stage][1] :])
            is_quiet = self.rate * float(last.std()) < self.slack * _NOISE
            self.is_level = is_quiet or self._stage + 1 == len(_STAGES)
            if not self.is_level:
                self._stage += 1
                self._wait = _STAGES[self._stage][1]
        if self.is_level or left < _AVERAGED:
            self.averaged += 1

    def note_setback(self) -> None:
        """A failed step is no sign of convergence, and repeated ones call for a lower rate."""
        if not self.averaged and self._stage + 1 < len(_STAGES):
            self._setbacks += 1
            self._stage += self._setbacks % _SETBACKS == 0
            self._wait = 2 * _STAGES[self._stage][1]

    def _is_progressing(self) -> bool:
        """Whether the ELBO still rises, or a shared prior still drifts in one direction."""
        window = _STAGES[self._stage][1]
        earlier, later = self._losses[-2 * window : -window], self._losses[-window:]
        gain = np.median(np.concatenate(earlier)) - np.median(np.concatenate(later))
        moves = np.array(self._moves[-2 * window :])
        least = 0.5 * self.slack**0.5  # in the guide's spreads, whose square counts in nats
        drifts = np.abs(moves.sum(0)) > np.maximum(0.6 * np.abs(moves).sum(0), least)
        return bool(gain > self.slack * _LEVEL or drifts.any())


def _is_worse(found: Survey, before: Survey) -> bool:
    """Whether the typical loss has risen by far more than a single draw's loss used to vary.

    A few extreme draws do not fail a step, since only they can teach the guide to avoid them.
    """
    return bool(np.median(found.losses) > _upper_bound(before))


def _upper_bound(found: Survey) -> float:
    losses = found.losses[np.isfinite(found.losses)]
    return float(losses.mean() + 3 * (losses.std() + 1))
