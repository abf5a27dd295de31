"""The support of observations that may be missing."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms

from numpyro_ssdgp.inputs.arrays import Array


class RealOrMissing(constraints.ParameterFreeConstraint):
    """Real numbers, and NaN for a missing one."""

    def __call__(self, x: Array) -> Array:
        return ~jnp.isinf(x)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


real_or_missing = RealOrMissing()


@transforms.biject_to.register(RealOrMissing)
def _unconstrained(constraint: Any) -> transforms.Transform:
    return transforms.IdentityTransform()
