"""Compiling once for a user's functions, without going stale when what they close over changes."""

import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced


def call_compiled(
    function: Callable[..., Any], probe: Callable[[Any], Any], model: Any, *arguments: Any
) -> Any:
    """`function(model, *arguments)`, compiled anew only if `probe(model)` has become another
    program. The probe calls each of the user's functions in `model` once, which is quick."""
    model = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, model)
    program, arrays, others = eqx.filter_make_jaxpr(lambda model: probe(model))(model)
    if is_traced(program.consts) or not _is_hashable(eqx.filter(model, eqx.is_array, True)):
        return jax.jit(lambda: function(model, *arguments))()
    # A Python number that the probe only passes on is no part of the program.
    outputs = jax.tree.structure(arrays), jax.tree.leaves(others)
    digest = hashlib.sha256(f"{program}{outputs}".encode())
    for constant in program.consts:
        digest.update(np.asarray(constant).tobytes())
    return _call(function, digest.hexdigest(), model, arguments)


@eqx.filter_jit
def _call(function: Callable[..., Any], _: str, model: Any, arguments: tuple[Any, ...]) -> Any:
    return function(model, *arguments)


def _is_hashable(tree: Any) -> bool:
    leaves, structure = jax.tree.flatten(tree)
    try:
        hash((structure, *leaves))
    except TypeError:
        return False
    return True
