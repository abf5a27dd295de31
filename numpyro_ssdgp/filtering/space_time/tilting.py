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
    pulls = toward - tilt.solve(tilt.values(tilted), True)
    return tilted + _transposed(
        lambda x: tilt.solve(tilt.values(x)), tilted, pulls
    ), tilt.update.log_det


def tilted_innovations(
    chain: FieldChain, weight: Array, target: Array, prior: Array
) -> tuple[Array, Array]:
    """η from ε, and again log |det dε/dη|."""
    tilt = _Tilt.of(chain, weight)
    centred = prior - prior_innovations(chain, weight, target, jnp.zeros_like(prior))[0]
    back = _transposed(lambda x: tilt.solve(tilt.values(x), True), prior, tilt.values(centred))
    return centred + back, tilt.update.log_det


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
        spaces = tuple(term.space(chain.gaps) for term in terms)
        model = BlockModel(terms, jnp.zeros_like(roots)[..., None], ones, spaces)
        return cls(chain, roots, terms, forward_pass(model).update)

    def values(self, innovations: Array) -> Array:
        """A times `innovations`, (B, n)."""
        return self.roots * self.chain.slot_values(innovations)

    def solve(self, values: Array, shifted: bool = False) -> Array:
        """R⁻¹ times `values` (B, n), or (R + I)⁻¹ times them if `shifted`."""

        def step(means: Any, inputs: tuple[Terms, Array, Any, Array]) -> tuple[Any, Array]:
            now, whitener, gains, wanted = inputs
            means = advance(now, State(means, {})).vectors
            solved = matmul(whitener, wanted[:, None] - read(now, means))
            if shifted:
                plus_one = whitener + jnp.eye(len(whitener), dtype=whitener.dtype)
                solved = solve_triangular(plus_one, solved, lower=True)
            pairs = zip(means, gains, strict=True)
            return tuple(mean + matmul(gain.T, solved) for mean, gain in pairs), solved[:, 0]

        inputs = self.terms, self.update.whitener, self.update.gains, values
        return sharding.scan(step, State.zero(self.terms, 1).vectors, inputs)[1]


def _transposed(linear: Callable[[Array], Array], like: Array, values: Array) -> Array:
    return jax.vjp(linear, jnp.zeros_like(like))[1](values)[0]
