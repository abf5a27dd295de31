"""The envelope and the phase of an oscillating term, from draws of its state."""

from typing import NamedTuple

import numpy as np


class Oscillation(NamedTuple):
    """Draws (draws, ..., N) at the `offsets` (..., N), in any order."""

    analytic: np.ndarray  # the value less its mean, plus i times the quadrature component
    frequency: np.ndarray  # that of the dynamics, in cycles per unit of time
    offsets: np.ndarray

    @property
    def phase(self) -> np.ndarray:
        """The draws' angles, within half a turn of a central phase that counts the whole turns.

        Between two times, that phase makes as many turns as come nearest to the `frequency`.
        """
        angles = np.angle(self.analytic)
        offsets = np.broadcast_to(self.offsets, angles.shape[1:])
        order = np.argsort(offsets, kind="stable")
        centre, frequency, t = (
            np.take_along_axis(np.nan_to_num(x), order, -1)
            for x in (np.angle(np.exp(1j * angles).mean(0)), self.frequency.mean(0), offsets)
        )
        expected = np.pi * (frequency[..., 1:] + frequency[..., :-1]) * np.diff(t)
        moves = expected + wrapped(np.diff(centre) - expected)
        centre = np.cumsum(np.concatenate([centre[..., :1], moves], -1), -1)
        centre = np.take_along_axis(centre, np.argsort(order), -1)
        return centre + wrapped(angles - centre)


def wrapped(angles: np.ndarray) -> np.ndarray:
    """The same angles, from −π to π."""
    return (angles + np.pi) % (2 * np.pi) - np.pi
