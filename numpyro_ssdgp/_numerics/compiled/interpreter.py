"""Reading a JAX program into a `ScalarGraph`, by the names of its primitives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from numpyro_ssdgp._numerics.compiled.scalar_graph import ADD, MULTIPLY, ScalarGraph, TooLargeError
from numpyro_ssdgp._numerics.sharding import on_constants, varying_like
from numpyro_ssdgp.inputs.arrays import Array

_MAXIMUM_ENTRIES = 20_000
_ELEMENTWISE = frozenset(
    """abs add and atan atan2 convert_element_type cos cosh div eq erf exp expm1 ge gt integer_pow
    le log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sinh sqrt square
    sub tan tanh""".split()  # noqa: SIM905
)


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    new_axes = tuple(axis for axis in range(len(shape)) if axis not in broadcast_dimensions)
    return np.broadcast_to(np.expand_dims(x, new_axes), shape)


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


# Operations that only move entries, and so move node numbers just as well.
_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: (
        x if dimensions is None else x.transpose(dimensions)
    ).reshape(new_sizes),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
}
# The rarer moves are left to JAX. These are the positions of their operands that are not indices.
_MOVED_OPERANDS = {
    "dynamic_slice": (0,),
    "gather": (0,),
    "pad": (0, 1),
    "scatter": (0, 2),
    "split": (0,),
    "unstack": (0,),
}


def run_in_scalars(function: Callable[..., Any], arguments: tuple[Array, ...], fenced: bool) -> Any:
    """`function(*arguments)` by way of its graph, unless that is too large."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    graph = ScalarGraph()
    try:
        inputs = [graph.array(argument, argument.dtype) for argument in arguments]
        outputs = zip(_interpret(graph, program, inputs), jax.tree.leaves(shapes), strict=True)
        nodes = [graph.gather(numbers, leaf.dtype) for numbers, leaf in outputs]
        leaves = list(map(varying_like, program.out_avals, graph.evaluate(nodes, fenced=fenced)))
    except TooLargeError:
        leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, leaves))


def _interpret(graph: ScalarGraph, program: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    jaxpr = program.jaxpr
    made = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    if jaxpr.effects or not all(_is_small(v.aval) for v in [*jaxpr.constvars, *made]):
        raise TooLargeError
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, program.consts, strict=True):
        values[variable] = graph.array(value, variable.aval.dtype)

    def read(atom: Any) -> np.ndarray:
        is_literal: bool = isinstance(atom, Literal)
        return graph.array(atom.val, atom.aval.dtype) if is_literal else values[atom]

    for equation in jaxpr.eqns:
        results = _apply(graph, equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, map(np.asarray, results), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _is_small(array: Any) -> bool:
    plain = isinstance(getattr(array, "dtype", None), np.dtype) and array.dtype.kind in "biuf"
    return plain and array.size <= _MAXIMUM_ENTRIES


def _apply(graph: ScalarGraph, equation: Any, operands: list[np.ndarray]) -> list[Any]:
    primitive, name, parameters = equation.primitive, equation.primitive.name, _parameters(equation)
    if name in ("pvary", "reshard"):  # These change only a value's type on a mesh.
        return operands
    if name == "jit":
        return _interpret(graph, parameters["jaxpr"], operands)
    if name in _MOVES:
        return [_MOVES[name](*operands, **parameters)]
    if name == "convert_element_type" and equation.invars[0].aval.dtype == parameters["new_dtype"]:
        return operands
    if name == "add_any":
        return [_elementwise(graph, ADD, {}, *operands)]
    if name in _ELEMENTWISE:
        return [_elementwise(graph, primitive, parameters, *operands)]
    if name == "reduce_sum" and operands[0].size:
        return [_sum(graph, operands[0], parameters["axes"])]
    if name == "dot_general" and all(operand.size for operand in operands):
        dtypes = {atom.aval.dtype for atom in [*equation.invars, *equation.outvars]}
        if len(dtypes) == 1:
            return [_contract(graph, operands, *parameters["dimension_numbers"])]
    return _apply_whole(graph, equation, operands)


def _parameters(equation: Any) -> dict[str, Any]:
    """An operation's parameters, less its place on a mesh, of which a scalar needs none."""
    return {key: None if key == "sharding" else value for key, value in equation.params.items()}


def _elementwise(graph: ScalarGraph, primitive: Any, parameters: Any, *operands: Any) -> np.ndarray:
    apply = functools.partial(graph.apply, primitive, parameters)
    return np.asarray(np.frompyfunc(apply, len(operands), 1)(*operands), int)


def _sum(graph: ScalarGraph, terms: np.ndarray, axes: Any) -> np.ndarray:
    for axis in sorted(axes, reverse=True):
        add = functools.partial(_elementwise, graph, ADD, {})
        terms = np.asarray(functools.reduce(add, np.moveaxis(terms, axis, 0)))
    return terms


def _contract(graph: ScalarGraph, operands: Any, summed: Any, batch: Any) -> np.ndarray:
    """Arrange both operands as (summed, batch, left's own, right's own), multiply, and sum."""
    left, right = (
        np.moveaxis(operand, [*first, *second], range(len(first) + len(second)))
        for operand, first, second in zip(operands, summed, batch, strict=True)
    )
    shared = len(summed[0]) + len(batch[0])
    right = np.expand_dims(right, tuple(range(shared, left.ndim)))
    left = np.expand_dims(left, tuple(range(left.ndim, right.ndim)))
    if np.broadcast(left, right).size > _MAXIMUM_ENTRIES:
        raise TooLargeError
    return _sum(graph, _elementwise(graph, MULTIPLY, {}, left, right), range(len(summed[0])))


def _apply_whole(graph: ScalarGraph, equation: Any, operands: list[np.ndarray]) -> list[Any]:
    """Any other operation keeps its arrays, and with them its own rule of differentiation."""
    primitive, dtypes = equation.primitive, [atom.aval.dtype for atom in equation.invars]

    def bind(*arrays: Array) -> list[Array]:
        result = primitive.bind(*arrays, **primitive.get_bind_params(_parameters(equation)))
        return result if primitive.multiple_results else [result]

    moved = _MOVED_OPERANDS.get(primitive.name, ())
    others = [operand for k, operand in enumerate(operands) if k not in moved]
    if all(number in graph.constants for operand in others for number in operand.flat):
        # Node numbers are exact in float32; an index out of range gives NaN, and the general case.
        arrays = [
            operand.astype(np.float32)
            if k in moved
            else np.array([graph.constants[n] for n in operand.flat], dtype).reshape(operand.shape)
            for k, (operand, dtype) in enumerate(zip(operands, dtypes, strict=True))
        ]
        if not moved or primitive.name != "gather" or _fills_with_nan(equation):
            with on_constants():
                results = bind(*arrays)
            if not moved:
                return [graph.array(result, result.dtype) for result in results]
            if not any(np.isnan(np.asarray(result)).any() for result in results):
                return [np.asarray(result).astype(int) for result in results]

    def typed(*arrays: Array) -> list[Array]:
        return bind(*map(varying_like, [atom.aval for atom in equation.invars], arrays))

    whole = graph.node(len(graph.nodes), typed, list(map(graph.gather, operands, dtypes)))
    return [
        graph.entries(graph.node(k, lambda results, k=k: results[k], [whole]), variable.aval.shape)
        for k, variable in enumerate(equation.outvars)
    ]


def _fills_with_nan(gather: Any) -> bool:
    fill = gather.params["fill_value"]
    return gather.params["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP or fill != fill
