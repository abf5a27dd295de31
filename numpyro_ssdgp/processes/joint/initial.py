"""The first state of a tree's joint SDE: each element stationary, given its parents."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from numpyro.distributions import Normal, TransformedDistribution, constraints

from numpyro_ssdgp._numerics import reuse, small
from numpyro_ssdgp._numerics.batching import Event, batch_shape_of, map_batch
from numpyro_ssdgp._numerics.transform import BatchedTransform
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.joint.instant import Held, at_time, evaluate
from numpyro_ssdgp.processes.paths import state_columns


class JointInitial(TransformedDistribution):
    """The joint state, shape (d,), at the times `start`, whose axes are batch axes."""

    def __init__(self, process: Process, start: Array) -> None:
        size = sum(element.state_dim for _, element in process.walk())
        normals = Normal().expand((*start.shape, size)).to_event(1)
        super().__init__(normals, _InitialTransform(process, start))

    @property
    def mean(self) -> Array:
        return jnp.zeros(self.shape())

    def approximate_covariance(self) -> Array:
        """The covariance (..., d, d) with each parent at its mean, for a Gaussian filter."""
        factor = self.transforms[0].factor(self.mean)
        return small.matmul(factor, factor.mT)


class _InitialTransform(BatchedTransform):
    domain = codomain = constraints.real_vector
    fields = ("process", "start")

    def __init__(self, process: Process, start: Array) -> None:
        self.process, self.start = process, start

    def __call__(self, x: Array) -> Array:
        return map_batch(first_state, self.process, self.start, Event(as_float(x)))

    def _inverse(self, y: Array) -> Array:
        return small.solve_lower(self.factor(y), as_float(y)[..., None])[..., 0]

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.log(jnp.diagonal(self.factor(y), axis1=-2, axis2=-1)).sum(-1)

    def factor(self, states: Array) -> Array:
        """`first_factor` for states of shape (..., d)."""
        return map_batch(first_factor, self.process, self.start, Event(as_float(states)))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_shape_of(self.process, self.start)


@reuse.jit()
def first_state(process: Process, start: Array, normals: Array) -> Array:
    """The joint state (d,) that standard `normals` (d,) stand for."""
    columns, states = state_columns(process), {}

    def draw(site: str, held: Held) -> Array:
        states[site] = small.matvec(held.initial_factor(), normals[columns[site]])
        return states[site]

    evaluate(at_time(process, start), "", draw)
    return jnp.concatenate([states[site] for site in columns])


@reuse.jit()
def first_factor(process: Process, start: Array, state: Array) -> Array:
    """The lower (d, d) matrix that takes `first_state`'s normals to the joint `state`."""
    columns = state_columns(process)
    _, held = evaluate(at_time(process, start), "", lambda site, _: state[columns[site]])
    return block_diag(*(held[site].initial_factor() for site in columns))
