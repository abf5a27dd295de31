"""A user's model, bound to the arguments that they give again after a run."""

import dataclasses
import functools
import io
import pickle
import types
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics.frozen import frozen_model
from numpyro_ssdgp.inputs.arrays import Array, is_traced, read_series
from numpyro_ssdgp.inputs.former_reading import AsFormerly
from numpyro_ssdgp.models.bound import BoundModel, Program
from numpyro_ssdgp.models.new_points import NewPoints
from numpyro_ssdgp.models.own_arguments import check_arrival, with_points
from numpyro_ssdgp.models.replay import FixedKey, Learnt, Model, Trace, inspect_trace, parameters_of
from numpyro_ssdgp.models.series_data import SeriesData, series_of
from numpyro_ssdgp.statements.statement import STATEMENT
from numpyro_ssdgp.statements.stationary import stationary

REMEDY = "Pass the model's arguments exactly as you passed them to the run."

_CODE = (type, types.FunctionType, types.ModuleType)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnModel(BoundModel):
    """A user's model, whose arguments are compiled in.

    Attributes:
        call: The function with its arguments, as a partial.
        function: The function alone, which may be a partial too.
        learnt: The values of its parameters and mutable sites, by name.
    """

    call: Model
    function: Any = None
    learnt: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, function: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> "OwnModel":
        """`function` with the globals and the closure that it has now, and these arguments."""
        function = frozen_model(function)
        return cls(functools.partial(function, *args, **kwargs), function)

    def with_learnt(self, values: dict[str, Any]) -> "OwnModel":
        """The model with these values at its parameters and mutable sites."""
        return dataclasses.replace(self, learnt=values)

    def with_fixed_parameters(self) -> "OwnModel":
        """The model with each `numpyro.param` as it was under `ssdgp.NUTS`, even a random one."""
        found = inspect_given(FixedKey(self.model), parameters_of)
        return self.with_learnt({name: x for name, x in found.items() if not is_traced(x)})

    @functools.cached_property
    def model(self) -> Model:
        call = AsFormerly(self.call) if self.is_former else self.call
        return Learnt(call, self.learnt) if self.learnt else call

    @functools.cached_property
    def series(self) -> dict[str, SeriesData]:
        return inspect_trace(self.model, series_of)

    def program(self, own_points: bool = False) -> Program:
        is_pytree = isinstance(self.model, eqx.Module)
        return Program(self.model if is_pytree else jax.tree_util.Partial(self.model))

    def withholding(self, name: str, withheld: np.ndarray, is_stationary: bool) -> "OwnModel":
        return OwnModel(_Withholding(self.program().model, withheld, name, is_stationary))

    def extended(self, name: str, new: NewPoints) -> "OwnModel":
        if not (new.covariates is None or isinstance(new.covariates, Mapping)):
            raise TypeError(
                "For your own model, `covariates` must be a dictionary by argument name."
            )
        points = new.times, new.y, snapshot({**new.per_point, **(new.covariates or {})})
        longer = dataclasses.replace(self, call=with_points(self.call, self.series[name], *points))
        check_arrival(longer.series[name], *points)
        return longer

    def with_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
        call = functools.partial(self.function, *args, **kwargs)
        return dataclasses.replace(self, call=call).model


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


class _Withholding(eqx.Module):
    """A user's model in which the `withheld` observations of one statement are missing."""

    model: Model
    withheld: Array
    name: str = eqx.field(static=True)
    is_stationary: bool = eqx.field(static=True)

    def __call__(self) -> None:
        with _Withhold(self.name, self.withheld), stationary(self.is_stationary):
            self.model()


class _Withhold(Messenger):
    def __init__(self, name: str, withheld: Array) -> None:
        super().__init__()
        self.name, self.withheld = name, withheld

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self.name and STATEMENT in msg["infer"]:
            y = read_series(msg["value"], self.withheld.shape[-1], self.name)
            xp: Any = jnp if is_traced((y, self.withheld)) else np
            msg["value"] = xp.where(self.withheld, np.nan, y)
