"""Proposals that carry a chain from one explanation of a series to another.

Two bends and a smooth wave can both fit a series, while everything in between fits badly. Moving
one change at a time, a chain would keep whichever it found first.
"""

import collections
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

# A step is proposed about this many points from where it was, and a bend this share of the series.
_STEP_REACH, _BEND_REACH = 0.5, 0.01


class Explanation(NamedTuple):
    """What a jump changes, all at once."""

    changes: tuple[tuple[int, int], ...]  # each kind and position, sorted
    noise: Any
    background: tuple[str, int]
    log_variance: float  # of the noise, averaged over the points

    @property
    def form(self) -> tuple[Any, ...]:
        """All but the positions and the variance."""
        return tuple(kind for kind, _ in self.changes), self.noise, self.background


class Jumps:
    """A fixed distribution: any of the `visited` explanations of `size` points, slightly moved."""

    def __init__(self, visited: list[Explanation], size: int) -> None:
        self._visited, self._by_form = visited, collections.defaultdict(list)
        for explanation in visited:
            self._by_form[explanation.form].append(explanation)
        self._reaches = np.array([_STEP_REACH, max(_BEND_REACH * size, 1.0)])
        self._spread = math.sqrt(2 / size)

    def draw(self, random: np.random.Generator) -> Explanation:
        """One proposal. Its changes may lie outside the series, or out of order."""
        centre = self._visited[random.integers(len(self._visited))]
        chances = -np.expm1(-1 / self._reaches[list(centre.form[0])])
        moves = (random.geometric(chances) - random.geometric(chances)).tolist()
        return centre._replace(
            changes=tuple(
                (kind, k + x) for (kind, k), x in zip(centre.changes, moves, strict=True)
            ),
            log_variance=random.normal(centre.log_variance, self._spread),
        )

    def log_density(self, explanation: Explanation) -> float:
        """The log density with which `draw` proposes the `explanation`, up to a constant."""
        if not (centres := self._by_form.get(explanation.form)):
            return -math.inf
        reaches = self._reaches[list(explanation.form[0])]
        own, *others = ([k for _, k in x.changes] for x in (explanation, *centres))
        logs = np.log(np.tanh(0.5 / reaches)) - np.abs(np.subtract(others, own)) / reaches
        gaps = np.array([centre.log_variance for centre in centres]) - explanation.log_variance
        return float(special.logsumexp(logs.sum(1) - (gaps / self._spread) ** 2 / 2))
