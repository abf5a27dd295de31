"""A model and its arguments, as a user gives them again after a run."""

import functools
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

import jax

from numpyro_ssdgp._numerics.frozen import frozen_model
from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.models.replay import (
    FixedKey,
    Learnt,
    Model,
    Trace,
    inspect_trace,
    parameters_of,
)

REMEDY = "Give the model's arguments after the run, exactly as the run got them."

_CODE = (type, types.FunctionType, types.ModuleType)


def bind_copies(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    """`model` with its arguments as they are now, whatever the caller does to them later."""
    model, args, kwargs = snapshot((model, args, kwargs))
    return with_arguments(model, args, kwargs)


def with_arguments(function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Model:
    """A partial of `function` with the values that it reads now.

    It remembers the function whole, even if that is a partial too.
    """
    function = frozen_model(function)
    bound: Any = functools.partial(function, *args, **kwargs)
    bound.function = function
    return bound


def rebound(model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
    """A fit's own model with other arguments."""
    if isinstance(model, Learnt):
        return Learnt(rebound(model.fn, args, kwargs), model.data)
    return functools.partial(model.function, *args, **kwargs)


def with_fixed_parameters(model: Model) -> Model:
    """`model` with each `numpyro.param` as it was under `ssdgp.NUTS`, even one that is random."""
    found = inspect_given(FixedKey(model), parameters_of)
    known = {name: value for name, value in found.items() if not is_traced(value)}
    return Learnt(model, known) if known else model


def inspect_given(model: Model, inspect: Callable[[Trace], Any], remedy: str = REMEDY) -> Any:
    """`inspect_trace`, for a model whose arguments the user may have left out."""
    try:
        return inspect_trace(model, inspect)
    except TypeError as error:
        raise TypeError(f"The model could not be called ({error}). {remedy}") from error


def snapshot(value: Any) -> Any:
    """A copy of the data in `value`. Code, and what cannot be copied, is shared.

    It goes through pickle: `deepcopy` of a data frame can leave it on the caller's memory.
    """
    stream, aside = io.BytesIO(), []

    class Writer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if not (isinstance(item, (*_CODE, jax.Array)) or type(item) is object):
                return None
            # On a CPU, a JAX array can lie on the memory of the NumPy array that it came from.
            aside.append(item.copy() if isinstance(item, jax.Array) else item)
            return len(aside) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return aside[position]

    try:
        Writer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
        stream.seek(0)
        return Reader(stream).load()
    except Exception:  # A lock or an open file, say. Each class refuses with an error of its own.
        if type(value) is dict:
            return {key: snapshot(item) for key, item in value.items()}
        return type(value)(map(snapshot, value)) if type(value) in (list, tuple) else value
