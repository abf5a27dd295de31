"""The transform from a tilted chain's innovations to its prior's."""

from typing import Any

from numpyro_ssdgp._numerics.batching import Event, batch_shape_of
from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.filtering.kalman import tilting
from numpyro_ssdgp.filtering.space_time import tilting as field_tilting
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.realization import Chain, map_chain
from numpyro_ssdgp.processes.space.chain import FieldChain


class Tilt(BatchedTransform):
    """From standard normals to innovations whose path is drawn toward `target`.

    Args:
        prior: The element's prior, given its parents.
        target: The pseudo-observation (..., K) of the element's value at each time.
        scale: Its standard deviation (..., K).
    """

    fields = ("prior", "target", "scale")

    def __init__(self, prior: Chain, target: Array, scale: Array) -> None:
        self.prior, self.target, self.scale = prior, target, scale

    def call_with_intermediates(self, x: Array) -> tuple[Array, Array]:
        """The innovations, and the log determinant of the transform."""
        return self._map(prior_innovations, x)

    def __call__(self, x: Array) -> Array:
        return self.call_with_intermediates(x)[0]

    def _inverse(self, y: Array) -> Array:
        return self._map(_tilted_innovations, y)[0]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return self.call_with_intermediates(x)[1] if intermediates is None else intermediates

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape_of(self.prior.unit, Event((self.target, self.scale)))

    def _map(self, function: Any, rows: Array) -> tuple[Array, Array]:
        unit = self.prior.unit[..., None]
        pulls = Event((unit / self.scale) ** 2), Event((self.target - self.prior.mean) / unit)
        return map_chain(function, self.prior, *pulls, Event(rows, 2))


def prior_innovations(chain: Chain, weight: Array, target: Array, tilted: Array) -> Any:
    """That of `kalman.tilting` for one series, with either kind of chain."""
    if isinstance(chain, FieldChain):
        return field_tilting.prior_innovations(chain, weight, target, tilted)
    return tilting.prior_innovations(tilting.TiltedChain(*chain[:2], weight, target), tilted)


def _tilted_innovations(chain: Chain, weight: Array, target: Array, prior: Array) -> Any:
    if isinstance(chain, FieldChain):
        return field_tilting.tilted_innovations(chain, weight, target, prior)
    return tilting.tilted_innovations(tilting.TiltedChain(*chain[:2], weight, target), prior)
