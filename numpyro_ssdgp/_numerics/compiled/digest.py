"""A traced program as a value that is equal for equal programs."""

import hashlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced


def digest_of(program: Any) -> Hashable | None:
    """That of a jaxpr with all its constants, or None if one of those is traced."""
    digest, callbacks = hashlib.sha256(str(program).encode()), []
    for constant in _constants(program):
        if is_traced(constant):
            return None
        if callable(constant):
            callbacks.append(constant)
        elif isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
            constant.dtype, jax.dtypes.prng_key
        ):
            digest.update(np.asarray(jax.random.key_data(constant)).tobytes())
        else:
            digest.update(np.asarray(constant).tobytes())
    return digest.digest(), *callbacks


def _constants(program: Any) -> Iterator[Any]:
    """What the text of a jaxpr leaves out: arrays and host callbacks, at any depth."""
    yield from getattr(program, "consts", ())
    jaxpr = getattr(program, "jaxpr", program)
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if hasattr(atom, "val"))
        if "callback" in equation.params:
            yield equation.params["callback"]
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _constants(parameter)
    yield from (atom.val for atom in jaxpr.outvars if hasattr(atom, "val"))
