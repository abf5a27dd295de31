"""The transform from a tilted chain's innovations to its prior's."""

from typing import Any

from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.filtering.kalman.tilting import (
    TiltedChain,
    prior_innovations,
    tilted_innovations,
)
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.realization import PriorChain


class Tilt(BatchedTransform):
    """From standard normals to innovations whose path is drawn toward `target`.

    Args:
        prior: The element's prior, given its parents.
        target: The pseudo-observation (..., K) of the element's value at each time.
        scale: Its standard deviation (..., K).
    """

    fields = ("prior", "target", "scale")

    def __init__(self, prior: PriorChain, target: Array, scale: Array) -> None:
        self.prior, self.target, self.scale = prior, target, scale

    def call_with_intermediates(self, x: Array) -> tuple[Array, Array]:
        """The innovations, and the log determinant of the transform."""
        return self._map(prior_innovations, x)

    def __call__(self, x: Array) -> Array:
        return self.call_with_intermediates(x)[0]

    def _inverse(self, y: Array) -> Array:
        return self._map(tilted_innovations, y)[0]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self.call_with_intermediates(x)[1] if intermediates is None else intermediates

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape_of(self.prior.unit, Event((self.target, self.scale)))

    def _map(self, function: Any, rows: Array) -> tuple[Array, Array]:
        transition, factor, mean, unit = self.prior
        unit = unit[..., None]
        chain = (
            Event((transition, factor), 3),
            Event(((unit / self.scale) ** 2, (self.target - mean) / unit)),
        )
        return map_batch(
            lambda a, b, rows: function(TiltedChain(*a, *b), rows), *chain, Event(rows, 2)
        )
