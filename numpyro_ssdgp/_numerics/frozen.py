"""A user's function with the values that it reads now, whatever becomes of them later."""

import contextlib
import copy
import functools
import sysconfig
import types
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics.reuse import fingerprint_function, is_users

_INSTALLED = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))


def frozen(function: Any, sizes: Sequence[int], of_a_vector: Any = lambda own: own) -> Any:
    """A copy of `function` with globals and a closure of its own, or failing that the function.

    While it does the same to vectors of these `sizes` the copy is the same object, and so shares
    compiled programs. Modules, classes and the functions of installed packages are not copied.
    `of_a_vector` adapts a function that takes other arguments.
    """
    if (wanted := fingerprint_function(of_a_vector(function), sizes)) is not None:
        with contextlib.suppress(TypeError, ValueError):  # It cannot be hashed or compared.
            copied = _copy_for(function, wanted)
            if fingerprint_function(of_a_vector(copied), sizes) == wanted:
                return copied
    return function


def frozen_model(model: Any) -> Any:
    """Likewise a copy of a NumPyro model, which shares no programs."""
    return _copied(model, {})


@functools.lru_cache(64)
def _copy_for(function: Any, _: Hashable) -> Any:
    return _copied(function, {})


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, Messenger) and value.fn is not None:
        handler = memo[id(value)] = copy.copy(value)
        handler.fn = _copied(value.fn, memo)
        return handler
    if callable(value) and not is_users(value):
        return value
    if isinstance(value, functools.partial):
        keywords = {name: _copied(item, memo) for name, item in value.keywords.items()}
        arguments = [_copied(item, memo) for item in value.args]
        return functools.partial(_copied(value.func, memo), *arguments, **keywords)
    if isinstance(value, types.FunctionType):
        is_installed = value.__code__.co_filename.startswith(_INSTALLED)
        return value if is_installed else _copied_function(value, memo)
    try:
        return copy.deepcopy(value, memo)
    except Exception:  # A module, a lock or an open file. Each refuses with an error of its own.
        return value


def _copied_function(function: types.FunctionType, memo: dict[int, Any]) -> types.FunctionType:
    # A function may refer to itself, so it is noted before its surroundings are filled in.
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    names = {k: x for k, x in function.__globals__.items() if k in ("__name__", "__package__")}
    copied = memo[id(function)] = types.FunctionType(function.__code__, names, closure=cells)
    for name in function.__globals__.keys() & set(_names_in(function.__code__)):
        names[name] = _copied(function.__globals__[name], memo)
    for cell, old in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value.
            cell.cell_contents = _copied(old.cell_contents, memo)
    for field in ("__name__", "__defaults__", "__kwdefaults__", "__dict__"):
        setattr(copied, field, _copied(getattr(function, field), memo))
    return copied


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
