"""The map of `kalman.tilting` for a `FieldChain`, whose factor R has a block for each step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from numpyro_ssdgp._numerics import sharding
from numpyro_ssdgp.filtering.space_time.filter import (
    BlockModel,
    State,
    Terms,
    Update,
    advance,
    forward_pass,
    read,
)
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.space.chain import FieldChain
from numpyro_ssdgp.processes.space.copies import matmul
from numpyro_ssdgp.processes.space.network import in_slots


def prior_innovations(
    chain: FieldChain, weight: Array, target: Array, tilted: Array
) -> tuple[Array, Array]:
    """ε from η, both (N, c), and log |det dε/dη|."""
    tilt = _Tilt.of(chain, weight)
    toward = tilt.solve(tilt.roots * in_slots(target, chain.slots))
    pulls = toward - tilt.solve(tilt.values(tilted), 1.0)
    return tilted + _transposed(lambda x: tilt.solve(tilt.values(x)), tilted, pulls), tilt.log_det


def tilted_innovations(
    chain: FieldChain, weight: Array, target: Array, prior: Array
) -> tuple[Array, Array]:
    """η from ε, and again log |det dε/dη|."""
    tilt = _Tilt.of(chain, weight)
    centred = prior - prior_innovations(chain, weight, target, jnp.zeros_like(prior))[0]
    back = _transposed(lambda x: tilt.solve(tilt.values(x), 1.0), prior, tilt.values(centred))
    return centred + back, tilt.log_det


class _Tilt(NamedTuple):
    chain: FieldChain
    roots: Array  # of the weights, (B, n)
    terms: Terms  # whose rows hold those roots
    update: Update

    @classmethod
    def of(cls, chain: FieldChain, weight: Array) -> "_Tilt":
        roots = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1.0)), 0.0)
        roots = in_slots(roots, chain.slots)
        terms, ones = tuple(term.weighted(roots) for term in chain.terms), jnp.ones_like(roots)
        model = BlockModel(terms, jnp.zeros_like(roots)[..., None], ones, chain.gaps)
        return cls(chain, roots, terms, forward_pass(model).update)

    @property
    def log_det(self) -> Array:
        return -jnp.log(jnp.diagonal(self.update.root, 0, 1, 2)).sum()

    def values(self, innovations: Array) -> Array:
        """A times `innovations`, (B, n)."""
        return self.roots * self.chain.slot_values(innovations)

    def solve(self, values: Array, shift: float = 0.0) -> Array:
        """(R + `shift` I)⁻¹ times `values` (B, n)."""

        def step(means: Any, inputs: tuple[Terms, Array, Any, Array]) -> tuple[Any, Array]:
            now, root, gains, wanted = inputs
            means = advance(now, State(means, {})).vectors
            solved = solve_triangular(root, wanted[:, None] - read(now, means), lower=True)
            pairs = zip(means, gains, strict=True)
            return tuple(mean + matmul(gain.T, solved) for mean, gain in pairs), solved[:, 0]

        roots = self.update.root + shift * jnp.eye(values.shape[1], dtype=values.dtype)
        inputs = self.terms, roots, self.update.gains, values
        return sharding.scan(step, State.zero(self.terms, 1).vectors, inputs)[1]


def _transposed(linear: Callable[[Array], Array], like: Array, values: Array) -> Array:
    return jax.vjp(linear, jnp.zeros_like(like))[1](values)[0]
