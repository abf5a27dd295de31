"""Running a model again under posterior draws, a chunk of draws at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to
from numpyro.infer import init_to_uniform
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics.blas import one_blas_thread
from numpyro_ssdgp._numerics.compiled.effort import BRIEF, THRIFTY, jit_with
from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp._numerics.threads import in_threads
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.statements.discovery import statements_of
from numpyro_ssdgp.statements.model_lock import model_lock
from numpyro_ssdgp.statements.roles import Role, role_of

# A NumPyro model with its arguments bound. If it is a pytree, its arrays are not compiled in.
Model = Callable[[], Any]
Trace = dict[str, dict[str, Any]]

# Marks a plate of a trace that the model would have subsampled.
SUBSAMPLED = "ssdgp_subsampled"
# The key, in a mutable site, of the learnt state as it was before the model updated it.
_LEARNT_STATE = "ssdgp_learnt_state"

# Draws go to the device in chunks of about this many time points in all.
_POINTS_PER_CHUNK = 2**18
_MAX_DRAWS_PER_CHUNK, _COSTLY_DRAWS_PER_CHUNK = 50, 2
# Up to this many points over all draws, optimising a program takes longer than it saves. A point
# counts once for every two components of its state.
_BRIEF_POINTS = 2**19


@model_lock()
def trace_of(model: Model, draw: dict[str, Array], key: Any = 0) -> Trace:
    """The sites of `model`, with `draw` at its sample and parameter sites, and no subsampling."""

    def value_of(site: dict[str, Any]) -> Array | None:
        value = draw.get(site["name"]) if site["type"] in ("sample", "param") else None
        if value is not None or not is_latent(site) or site["value"] is not None:
            return value
        try:
            return site["fn"](**site["kwargs"])
        except (NotImplementedError, ImportError):  # Inference needs only a prior's density.
            return init_to_uniform(site)

    substituted = handlers.substitute(handlers.seed(model, key), substitute_fn=value_of)
    return handlers.trace(WholePlates(substituted)).get_trace()


def at_unconstrained(model: Model, points: dict[str, Array]) -> Model:
    """`model` with each latent site at the value that its unconstrained point stands for."""

    def value_of(site: dict[str, Any]) -> Array | None:
        return biject_to(site["fn"].support)(points[site["name"]]) if is_latent(site) else None

    return handlers.substitute(model, substitute_fn=value_of)


def key_for(model: Model, seed: Array) -> Any:
    """A key of the model's `generator`, if it names one. Poisson draws need JAX's default."""
    return jax.random.key(seed, impl=getattr(model, "generator", None))


class FixedKey(Messenger):
    """Answers `numpyro.prng_key` with the same key every time, as NumPyro's samplers do."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)


class WholePlates(Messenger):
    """Turns subsampling off."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["args"][1] not in (None, size := msg["args"][0]):
            msg.update({"args": (size, None), "value": jnp.arange(size), SUBSAMPLED: True})


class Learnt(handlers.substitute):
    """Gives parameters and mutable sites their values by name, the same on every call."""

    def process_message(self, msg: dict[str, Any]) -> None:
        super().process_message(msg)
        if msg["type"] == "mutable" and msg["name"] in (self.data or ()):
            # The model updates its state in place, at any depth, so it gets new containers.
            state = self.data[msg["name"]]  # type: ignore[index]
            msg.update({"value": jax.tree.map(lambda leaf: leaf, state), _LEARNT_STATE: state})


def inspect_trace(model: Model, inspect: Callable[[Trace], Any], own_paths: bool = True) -> Any:
    """What `inspect` reads from the shapes and the constants of a trace. No site is sampled.

    With `own_paths`, each path must be the one that its innovations give.
    """
    require_unforked()
    found = []

    def run(key: Any) -> None:
        # What the model computes from its arguments alone stays concrete.
        with jax.ensure_compile_time_eval():
            trace = trace_of(model, {}, key)
            _reject_given_paths(trace, _conditioned(model), own_paths)
            found.append(inspect(trace))

    jax.eval_shape(run, jax.random.key(0))
    return found[0]


def _conditioned(model: Any) -> set[str]:
    """The sites named by the `condition` and `do` handlers that wrap `model` as a whole."""
    names: set[str] = set()
    while model is not None:
        if isinstance(model, handlers.condition | handlers.do):
            names |= set(model.data or ())
        wrapped = (getattr(model, field, None) for field in ("fn", "func", "model"))
        model = next(filter(callable, wrapped), None)
    return names


def _reject_given_paths(trace: Trace, conditioned: set[str], own_paths: bool) -> None:
    """Raise if a handler gives a path its value while its innovations are still inferred."""
    free = [n for n, site in trace.items() if is_latent(site) and role_of(site) in Role.INTERNAL]
    for name, statement in statements_of(trace).items():
        for suffix, path in () if statement.has_states else statement.paths.items():
            site = name + suffix
            replaced = own_paths and site in trace and trace[site]["value"] is not path
            given = site in conditioned or replaced
            if given and any(innovations.startswith(f"{site}.") for innovations in free):
                raise ValueError(
                    f"A handler gives `{site}` a value, but that path is computed from its "
                    "innovations. `condition` and `do` have no effect on it, and a fit cannot "
                    "follow `substitute`. To fix a hyperparameter's path, write it into the "
                    "process as `Known(values)`. If the statement is inside `scan`, use a `plate` "
                    "instead."
                )


def is_latent(site: dict[str, Any]) -> bool:
    """Whether inference has to find this site's value."""
    return site["type"] == "sample" and not site["is_observed"]


def parameters_of(trace: Trace) -> dict[str, Any]:
    """The values of a trace's `numpyro.param` sites, and the state that `Learnt` gave, by name."""
    states = {name: site[_LEARNT_STATE] for name, site in trace.items() if _LEARNT_STATE in site}
    return {name: site["value"] for name, site in trace.items() if site["type"] == "param"} | states


def map_draws(
    function: Callable[..., Any],
    model: Model,
    draws: dict[str, np.ndarray],
    index: np.ndarray,
    seed: int,
    points: int,
    *arguments: Any,
    prepare: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]] = dict,
    state_dim: int = 1,
    is_costly: bool = False,
) -> Iterator[Any]:
    """`function(trace, key, *arguments)` for the draws at `index`, as chunks of NumPy arrays.

    `points` is the number of time points that one draw touches, which sets the size of a chunk.
    Each has a state of about `state_dim` components. Each chunk of draws goes through `prepare`.
    If one draw `is_costly`, the chunks run in threads.
    """
    require_unforked()
    count = len(index)
    size = int(np.clip(_POINTS_PER_CHUNK // points, 1, min(count, _MAX_DRAWS_PER_CHUNK)))
    size = min(size, _COSTLY_DRAWS_PER_CHUNK) if is_costly else size
    is_brief = not is_costly and count * points * max(state_dim // 2, 1) <= _BRIEF_POINTS
    program = jit_with(BRIEF if is_brief else THRIFTY, _map_chunk, 0)
    leaves, structure = jax.tree.flatten((function, model, arguments))
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    static = structure, tuple(leaf for leaf in leaves if not eqx.is_array(leaf))

    def inputs_from(start: int) -> tuple[Any, ...]:
        # The last chunk is padded, so that all of them share one compilation.
        numbers = np.minimum(np.arange(start, start + size), count - 1)
        with outside_traces():
            chunk = prepare({name: values[index[numbers]] for name, values in draws.items()})
        return arrays, chunk, np.asarray(seed), numbers

    def run(start: int) -> Any:
        with outside_traces(), one_blas_thread():
            return jax.device_get(program(static, *inputs_from(start)))

    starts = range(0, count, size)
    chunks: Iterator[Any] = map(run, starts)
    if is_costly:
        chunks = map(jax.device_get, in_threads(program, (static,), map(inputs_from, starts)))
    for start, results in zip(starts, chunks, strict=True):
        yield jax.tree.map(lambda leaf, n=count - start: leaf[:n], results)


def concatenate(chunks: Iterator[Any]) -> Any:
    """The chunks of `map_draws` as one pytree with a leading axis of draws."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def _map_chunk(
    static: tuple[Any, ...], arrays: list[Any], draws: dict[str, Array], seed: Array, numbers: Array
) -> Any:
    others = iter(static[1])
    leaves = (next(others) if array is None else array for array in arrays)
    function, model, arguments = jax.tree.unflatten(static[0], leaves)

    def one(numbered: tuple[dict[str, Array], Array]) -> Any:
        key = jax.random.fold_in(key_for(model, seed), numbered[1])
        model_key, key = jax.random.split(key)
        return function(trace_of(model, numbered[0], model_key), key, *arguments)

    return jax.lax.map(one, (draws, numbers))
