"""Shrinking a program on small arrays by writing it out in scalars.

Nested differentiation repeats subexpressions, and multiplies by the zeros of a sparse dispersion
or drift. XLA cannot see either inside an array, and reverse mode multiplies the waste.
"""

from collections.abc import Callable
from typing import Any

from numpyro_ssdgp._numerics.compiled.fallback import fast_or_plain
from numpyro_ssdgp.inputs.arrays import Array


def simplified(function: Callable[..., Any], *arguments: Array, fenced: bool = False) -> Any:
    """`function(*arguments)`, by fewer operations if it is small, taking 0 × anything to be 0.

    `fenced` is as in `ScalarGraph.evaluate`.
    """

    def rewritten(*arguments: Array) -> Any:
        from numpyro_ssdgp._numerics.compiled.interpreter import run_in_scalars

        return run_in_scalars(function, arguments, fenced)

    return fast_or_plain(rewritten, function, *arguments)
