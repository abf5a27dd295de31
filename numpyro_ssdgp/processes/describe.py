"""A process or a parameter as the code that would build it."""

import dataclasses
from typing import Any

import numpy as np
from numpyro.distributions import Distribution

from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.parameters import Known, Link, Random


def describe(value: Any) -> str:
    """On one line for each term. Arrays show only their shapes."""
    if isinstance(value, Random):
        return "\n+ ".join(map(_describe_element, value.elements))  # type: ignore[attr-defined]
    if isinstance(value, Link):
        return f"{type(value).__name__}({describe(value.process)})"
    if isinstance(value, Growing):
        return f"Growing({describe(value.scale)})"
    if isinstance(value, Known):
        return f"Known({describe(value.values if value.function is None else value.function)})"
    if isinstance(value, Distribution):
        names = [name for name in value.arg_constraints if name in vars(value)]
        return f"{type(value).__name__}({', '.join(describe(getattr(value, n)) for n in names)})"
    if isinstance(value, float) or hasattr(value, "shape"):
        is_plain = not (np.ndim(value) or is_traced(value))
        return f"{float(value):.6g}" if is_plain else f"<array {np.shape(value)}>"
    return getattr(value, "__name__", None) or repr(value)


def _describe_element(element: Any) -> str:
    fields = {f.name: getattr(element, f.name) for f in dataclasses.fields(element) if f.repr}
    fields["name"] = fields.pop("name")
    listed = ", ".join(f"{k}={describe(value)}" for k, value in fields.items() if value is not None)
    weights = "" if element._weights is None else " * <weights>"
    return f"{type(element).__name__}({listed}){weights}"
