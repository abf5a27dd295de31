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
    program, _, _ = eqx.filter_make_jaxpr(lambda model: probe(model))(model)
    if is_traced(program.consts) or not _is_hashable(eqx.filter(model, eqx.is_array, True)):
        return jax.jit(lambda: function(model, *arguments))()
    digest = hashlib.sha256(str(program).encode())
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
