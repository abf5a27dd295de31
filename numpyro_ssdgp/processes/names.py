"""What tells the terms of a sum apart: their names, and the numbers of unnamed tables."""

from typing import TYPE_CHECKING, Any

import jax

from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.processes.weights import Weights, tables_in

if TYPE_CHECKING:
    from numpyro_ssdgp.processes.base import Element, Process

# Sites that a statement or an export may put beside those of a named term.
_RESERVED = ("noise_scale", "signal", "innovations", "coefficients", "l1")


def read_name(name: Any) -> str | None:
    """The `name` of a term."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"`name` must be a string, not {type(name).__name__}.")
    if name is not None and (name in ("", *_RESERVED) or name.isdigit() or {*name} & {*"./"}):
        raise ValueError(
            f"The `name` {name!r} cannot be part of a site. Choose one that is no number, holds no "
            f"'.' or '/', and is none of {_RESERVED}."
        )
    return name


def check_names(process: "Process", other: "Process | None" = None) -> None:
    """Raise if sites would clash within `process`, or once `other` is added to it."""
    names = [element.name for element in process.elements if element.name is not None]
    stems = {name.split(".")[0] for name in names}
    twice = [name for name in names if names.count(name) > 1]
    if other is not None:
        twice += sorted(stems & {e.name.split(".")[0] for e in other.elements if e.name})
    if twice:
        raise ValueError(f"Two terms have the `name` {twice[0]!r}. Give each its own.")
    if taken := stems & {key for e in process.elements if e.name is None for key in e.parameters}:
        raise ValueError(
            f"The `name` {min(taken)!r} is also that of an unnamed term's parameter, so their "
            "sites would clash. Choose another."
        )


def numbered_after(earlier: Any, later: "Process") -> "tuple[Element, ...]":
    """The elements of `later`, with its unnamed tables numbered after those of `earlier`."""
    start = 1 + max((s.number for s in tables_in(earlier) if s.name is None), default=-1)

    def renumbered(node: Any) -> Any:
        if not isinstance(node, Table) or node.source.name is not None:
            return node
        source = node.source._replace(number=start + node.source.number)
        return Table(node.values, source, node.index)

    def element_of(element: "Element") -> "Element":
        if not (start and isinstance(element._weights, Weights)):
            return element
        weights = jax.tree.map(renumbered, element._weights, is_leaf=lambda x: isinstance(x, Table))
        return element._with_parameters({"_weights": weights})

    return tuple(map(element_of, later.elements))
