"""Compiling once for a user's code, without going stale when the values that it reads change.

JAX finds a compiled program by the identity of the functions and classes in its arguments. In a
notebook, the globals and closures that those read change between calls. Every cache that can hold a
user's code is therefore also keyed by a *fingerprint*: what that code traces to now.

A node of a pytree declares such code in one of two ways. It lists the user's functions of a vector
that it holds in `_functions`. Or, if users subclass it, it has a method `_probe(x)` that calls each
method that they may write, with arguments made from the traced vector `x`.
"""

import contextlib
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from numpyro_ssdgp._numerics.compiled.digest import digest_of

Probe = Callable[[Any, jax.Array], Any]

# Code from these packages reads no value that a user changes.
_LIBRARIES = {"builtins", "equinox", "jax", "jaxlib", "numpy", "numpyro", "numpyro_ssdgp"}


def is_users(code: Any) -> bool:
    """Whether a function or a class may read a user's values."""
    if isinstance(code, type) and vars(code).get("__module__") == "builtins":
        return True  # `exec` gives this to a class that is defined outside any module.
    return str(getattr(code, "__module__", None)).partition(".")[0] not in _LIBRARIES


def fingerprint(tree: Any, sizes: Sequence[int] = (1,)) -> Hashable | None:
    """What the user's code in `tree` now does to vectors of these `sizes`.

    It is empty if there is no such code. It is None if a program must not be shared, because the
    code closes over a traced value or takes none of the sizes.
    """
    found = []
    for node in _nodes(tree):
        found += [fingerprint_function(one, sizes) for one in getattr(node, "_functions", ())]
        if isinstance(node, Distribution) and _has_users_class(node):
            found.append(_traced(probe_distribution, node))
        elif hasattr(node, "_probe") and is_users(type(node)):
            found.append(_traced(type(node)._probe, node))
    return None if None in found else tuple(found)


def fingerprint_function(function: Callable[..., Any], sizes: Sequence[int]) -> Hashable | None:
    """`fingerprint` for one function of a vector."""
    found = tuple(_traced(lambda _, x: function(x), None, size) for size in sizes)
    return found if any(found) else None


def cache_key(tree: Any, sizes: Sequence[int] = (1,)) -> Hashable:
    """`fingerprint` for a static field of a model. Where there is none, it equals no other."""
    return object() if (found := fingerprint(tree, sizes)) is None else found


def jit(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` with these static arguments, for a function that may be given a user's code."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def keyed(*arguments: Any, _code: Hashable, **keywords: Any) -> Any:
            return function(*arguments, **keywords)

        keyed.__name__ = keyed.__qualname__ = function.__name__
        positions = [list(inspect.signature(function).parameters).index(name) for name in static]
        compiled = jax.jit(keyed, static_argnums=positions, static_argnames=(*static, "_code"))

        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            if (code := fingerprint((arguments, keywords))) is None:
                return _unshared(function, *arguments, **keywords)
            return compiled(*arguments, _code=code, **keywords)

        return call

    return decorate


def call_compiled(function: Callable[..., Any], probe: Probe, model: Any, *arguments: Any) -> Any:
    """`function(model, *arguments)` for a `model` that needs a `probe` of its own, as an SDE does.

    Whatever is not an array or a float is static.
    """
    model = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, model)
    code = _traced(probe, model), fingerprint(model)
    if None in code or not _is_hashable(eqx.filter(model, eqx.is_array, True)):
        return _unshared(function, model, *arguments)
    return _call(function, code, model, arguments)


def probe_distribution(distribution: Distribution, x: jax.Array) -> list[Any]:
    """A distribution, and the results of its methods if any part of it has a user's class."""
    results: list[Any] = [distribution]
    if _has_users_class(distribution):
        key = jax.random.key(x[0].astype(int))
        value = jnp.broadcast_to(x[0], distribution.shape())
        for method in (
            lambda: distribution.log_prob(value),
            lambda: distribution.sample(key),
            lambda: distribution.mean,
            lambda: distribution.variance,
        ):
            with contextlib.suppress(NotImplementedError):
                results.append(method())
    return results


def _nodes(tree: Any) -> list[Any]:
    nodes = []

    def note(node: Any) -> bool:
        nodes.append(node)
        return False

    jax.tree.leaves(tree, note)
    return [node for node in nodes if not eqx.is_array(node)]


def _has_users_class(tree: Any) -> bool:
    return any(is_users(type(node)) for node in _nodes(tree))


def _traced(probe: Probe, node: Any, size: int = 1) -> Hashable | None:
    x = np.zeros(size, jnp.result_type(float))
    try:
        # JAX would reuse the trace of `probe` itself, so it gets a new function.
        program, arrays, others = eqx.filter_make_jaxpr(lambda *a: probe(*a))(node, x)
        digest = digest_of(program)
    except Exception:  # If the fault is the user's, it comes again where the code is really used.
        return None
    # A Python number that the probe only passes on is no part of the program.
    return digest and (digest, str(jax.tree.structure(arrays)), str(jax.tree.leaves(others)))


def _unshared(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    return jax.jit(lambda: function(*arguments, **keywords))()


@eqx.filter_jit
def _call(function: Callable[..., Any], _: Hashable, model: Any, arguments: tuple[Any, ...]) -> Any:
    return function(model, *arguments)


def _is_hashable(tree: Any) -> bool:
    leaves, structure = jax.tree.flatten(tree)
    try:
        hash((structure, *leaves))
    except TypeError:
        return False
    return True
