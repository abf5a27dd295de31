"""The cosine and sine of an angle in whole turns.

XLA's CPU back end calls the C library for each entry, and again for each use. These polynomials
vectorise, and reducing the angle costs no precision.
"""

import math

import jax
import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array


@jax.custom_jvp
def cos_sin(turns: Array) -> tuple[Array, Array]:
    """cos(2π turns) and sin(2π turns), from the Taylor series of half that angle."""
    half = math.pi * (turns - jnp.round(turns))
    cosine, sine, square = 0.0, 0.0, half**2
    for k in range(11 if half.dtype == jnp.float64 else 6, -1, -1):
        cosine = 1 / math.factorial(2 * k) - square * cosine
        sine = 1 / math.factorial(2 * k + 1) - square * sine
    return 1 - 2 * square * sine**2, 2 * half * sine * cosine


@cos_sin.defjvp
def _cos_sin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (cosine, sine), change = cos_sin(*primals), 2 * math.pi * tangents[0]
    return (cosine, sine), (-sine * change, cosine * change)
