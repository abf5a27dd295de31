"""A graph of scalar operations, in which equal expressions are one node and zeros vanish."""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, primitives

from numpyro_ssdgp._numerics.sharding import on_constants, varying_alike
from numpyro_ssdgp.inputs.arrays import Array, is_traced

# Past this many operations, examined or kept, the program on arrays is the cheaper one.
_MAXIMUM_NODES = 100_000
_MAXIMUM_KEPT = 3000
_MAXIMUM_REPEATED = 12

ADD, MULTIPLY = primitives.add_p, primitives.mul_p


class TooLargeError(Exception):
    """The program is not worth writing out in scalars."""


class Node(NamedTuple):
    """A function, and the earlier nodes that are its arguments."""

    function: Callable[..., Any]
    arguments: tuple[int, ...]


class ScalarGraph:
    """Nodes in the order of their evaluation. An array is a NumPy array of node numbers."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, np.generic] = {}
        self._numbers: dict[Any, int] = {}

    def node(self, key: Any, function: Callable[..., Any], arguments: Sequence[int] = ()) -> int:
        """The number of a node, which is new unless `key` and `arguments` have been seen."""
        key = key, tuple(arguments)
        if key not in self._numbers:
            if len(self.nodes) > _MAXIMUM_NODES:
                raise TooLargeError
            self._numbers[key] = len(self.nodes)
            self.nodes.append(Node(function, key[1]))
        return self._numbers[key]

    def constant(self, value: np.generic) -> int:
        """The node of a known scalar."""
        number = self.node((value.dtype, value.tobytes()), lambda: value)
        self.constants[number] = value
        return number

    def entries(self, number: int, shape: tuple[int, ...]) -> np.ndarray:
        """The nodes for the entries of a node whose value is an array."""
        picks = [self.node(i, lambda array, i=i: array[i], [number]) for i in np.ndindex(shape)]
        return np.array(picks, int).reshape(shape)

    def array(self, value: Array, dtype: Any) -> np.ndarray:
        """The nodes of an array from outside, known or traced."""
        if is_traced(value):
            return self.entries(self.node(len(self.nodes), lambda: value), value.shape)
        known = np.asarray(value, dtype)
        return np.array([self.constant(entry) for entry in known.flat], int).reshape(known.shape)

    def gather(self, numbers: np.ndarray, dtype: Any) -> int:
        """The node whose value is the whole array."""

        def stack(*entries: Array) -> Array:
            if not is_traced(entries):
                return np.array(entries, dtype).reshape(numbers.shape)
            return jnp.stack(entries).reshape(numbers.shape)

        return self.node(("gather", numbers.shape, dtype), stack, numbers.ravel().tolist())

    def apply(self, primitive: Primitive, parameters: dict[str, Any], *arguments: int) -> int:
        """The node of an elementwise operation."""
        known = [self.constants.get(number) for number in arguments]
        function: Callable[..., Any] = functools.partial(primitive.bind, **parameters)
        if all(value is not None for value in known):
            key: Any = primitive, tuple(parameters.items()), arguments
            if key not in self._numbers:
                with on_constants():
                    self._numbers[key] = self.constant(np.ravel(np.asarray(function(*known)))[0])
            return self._numbers[key]
        if primitive in (ADD, MULTIPLY):
            for side, value in enumerate(known):
                if value == (0 if primitive is ADD else 1):
                    return arguments[1 - side]
                if value == 0:
                    return arguments[side]
            function = jax.lax.add if primitive is ADD else jax.lax.mul
            return self.node(primitive, function, sorted(arguments))
        if (primitive.name == "div" and known[0] == 0) or (
            primitive.name == "sub" and known[1] == 0
        ):
            return arguments[0]
        if primitive.name == "select_n" and (known[0] is not None or len(set(arguments[1:])) == 1):
            return arguments[1 + int(known[0] or 0)]
        key = primitive, tuple(parameters.items())
        return self.node(key, lambda *scalars: function(*varying_alike(scalars)), arguments)

    def evaluate(self, outputs: Sequence[int], *, fenced: bool = False) -> list[Any]:
        """Run the nodes that `outputs` depend on, as JAX operations.

        XLA computes a shared scalar again for each of its users. If `fenced`, a barrier keeps it
        from doing so for the costly ones.
        """
        needed = set(outputs)
        for number in reversed(range(len(self.nodes))):
            if number in needed:
                needed.update(self.nodes[number].arguments)
        if len(needed) > _MAXIMUM_KEPT:
            raise TooLargeError
        fences = self._costly_and_shared(needed, outputs) if fenced else set()
        values: dict[int, Any] = {}
        for number in sorted(needed):
            function, arguments = self.nodes[number]
            values[number] = function(*(values[argument] for argument in arguments))
            if number in fences:
                values[number] = jax.lax.optimization_barrier(values[number])
        return [values[number] for number in outputs]

    def _costly_and_shared(self, needed: set[int], outputs: Sequence[int]) -> set[int]:
        """The nodes with several users and many operations since the last such node."""
        users = collections.Counter(outputs)
        users.update(argument for n in needed for argument in set(self.nodes[n].arguments))
        chosen: set[int] = set()
        behind: dict[int, set[int]] = {}
        for number in sorted(needed):
            behind[number] = {number}.union(*map(behind.__getitem__, self.nodes[number].arguments))
            if users[number] > 1 and len(behind[number]) > _MAXIMUM_REPEATED:
                chosen.add(number)
            if number in chosen or not self.nodes[number].arguments:
                behind[number] = set()
        return chosen
