"""A fitted statement as a readable tree."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.inputs.covariates import LOCATIONS
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.growth import Grown
from numpyro_ssdgp.processes.kinds.field import Field
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.kinds.regression import Coefficients
from numpyro_ssdgp.processes.parameters import Known, Link, parent_of
from numpyro_ssdgp.processes.weights import Weights, tables_in
from numpyro_ssdgp.statements.statement import Statement

# A line, and those under it.
_Node = tuple[str, list[Any]]


def draw_tree(name: str, statement: Statement, notes: dict[str, str]) -> str:
    """The terms and their parents. `notes`, by site, follow a parent's name or a constant."""
    nodes = [_element(*named, notes) for named in statement.process.named_elements(name)]
    if (likelihood := statement.likelihood) is not None:
        own = likelihood.parameters
        parents = {key: _parent(f"{name}.{key}", value, notes) for key, value in own.items()}
        values = {key: _value(value) for key, value in own.items() if not parents[key]}
        nodes.append((likelihood.describe(values), [x for key in own for x in parents[key]]))
    return "\n".join([name, *_lines(nodes, "")])


def _element(site: str, element: Element, notes: dict[str, str]) -> _Node:
    static = (f.name for f in dataclasses.fields(element) if f.repr and f.metadata.get("static"))
    settings = {key: getattr(element, key) for key in static if key != "name"}
    parts = [key if x is True else f"{key} {x}" for key, x in settings.items() if x]
    if isinstance(element, Field):
        kinds = " + ".join(_kind(term) for term in element.process.elements)
        parts = [f"{kinds} in time", f"nu {element.nu} in space"]
    parents = []
    for key, value in element.parameters.items():
        if key == LOCATIONS:
            continue
        parents += (own := _parent(f"{site}.{key}", value, notes))
        # What is simply learnt has its row in the table.
        if not own and _value(value) not in ("learnt", "0"):
            spread = "±" * key.startswith("initial_")
            unit = "" if isinstance(value, Grown) else notes.get(f"{site}.{key}", "")
            parts.append(f"{key} {spread}{_value(value)}{unit}")
    times = "".join(f" × {source}" for source in tables_in(element._weights))
    label = f"{element.name}: " if element.name else ""
    return f"{label}{type(element).__name__}({', '.join(parts)}){times}", parents


def _kind(term: Element) -> str:
    if isinstance(term, Coefficients):
        return "constant"
    return f"Matern {term.nu}" if isinstance(term, Matern) else type(term).__name__


def _parent(site: str, value: Any, notes: dict[str, str]) -> list[_Node]:
    if (parent := parent_of(value)) is None:
        return []
    link = f"{type(value).__name__} of " if isinstance(value, Link) else ""
    head = f"{site.rsplit('.', 1)[1]}{notes.get(site, '')}: {link}"
    nodes = [_element(own, element, notes) for own, element in parent.named_elements(site)]
    return [(head + nodes[0][0], nodes[0][1]) if len(nodes) == 1 else (head + "a sum", nodes)]


def _value(value: Any) -> str:
    if isinstance(value, Grown):
        return "growing"
    if isinstance(value, Known | Weights):
        return "by band" if isinstance(value, Weights) and value.is_noise else "known"
    if is_traced(value):
        return "learnt"
    return "by series" if np.ndim(value) else f"{float(value):.4g}"


def _lines(nodes: list[_Node], indent: str) -> Iterator[str]:
    for number, (text, below) in enumerate(nodes, 1):
        is_last = number == len(nodes)
        yield f"{indent}{'└─ ' if is_last else '├─ '}{text}"
        yield from _lines(below, indent + ("   " if is_last else "│  "))
