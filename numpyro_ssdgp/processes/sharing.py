"""One parent that drives several parameters.

A user says so by using one object twice. Here each further place gets the site of the first, and
so the same priors and innovations.
"""

import copy
from typing import Any

from numpyro_ssdgp.processes.base import Process, from_elements
from numpyro_ssdgp.processes.parameters import Link, Parameter, parent_of
from numpyro_ssdgp.processes.shared_places import reject_shared_terms, shared_places

NOISE = ".noise_scale"


def with_aliases(
    process: Process, parameters: dict[str, Parameter]
) -> tuple[Process, dict[str, Parameter]]:
    """A signal and the `parameters` of its observations, with their shared parents marked."""
    parents = list(map(parent_of, parameters.values()))
    firsts = dict(shared_places(process, *parents))
    if not firsts:
        return from_elements(list(process.elements)), parameters
    reject_shared_terms(process, *parents)
    sites: list[str] = []

    def marked(parameter: Parameter, name: str) -> Parameter:
        if (parent := parent_of(parameter)) is None:
            return parameter
        elements = []
        for site, element in parent.named_elements(name):
            own = sites[firsts[len(sites)]] if len(sites) in firsts else site
            sites.append(own)
            changes: dict[str, Any] = {
                key: marked(element.parameters[key], f"{own}.{key}") for key in element._parents
            }
            changes |= {"_shared_places": (), "_alias": None if own == site else (site, own)}
            elements.append(element._with_parameters(changes))
        return with_parent(parameter, from_elements(elements))

    return marked(process, ""), {key: marked(x, f".{key}") for key, x in parameters.items()}


def with_parent(parameter: Parameter, parent: Process) -> Parameter:
    """`parameter` with another parent, through the same link."""
    if not isinstance(parameter, Link):
        return parent
    link = copy.copy(parameter)
    object.__setattr__(link, "process", parent)
    return link
