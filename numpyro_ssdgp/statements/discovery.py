"""Finding the statements of a trace: `observe`, `latent`, and the sites that sample an `SSDGP`."""

from typing import Any

from numpyro_ssdgp._numerics.batching import map_batch
from numpyro_ssdgp.distributions.ssdgp import Origin
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.realization import DrawnTree
from numpyro_ssdgp.statements.roles import sampled_origin
from numpyro_ssdgp.statements.statement import STATEMENT, Statement

# What `TransformReparam` adds to a site's name, for the site of its innovations.
BASE = "_base"


def statements_of(trace: dict[str, dict[str, Any]]) -> dict[str, Statement]:
    """The statements of a trace, by name."""
    statements = {}
    for name, site in trace.items():
        statement = site.get("infer", {}).get(STATEMENT)
        if statement is None and (found := sampled_origin(site)):
            statement = _statement_at(site["value"], *found)
        if statement is not None:
            is_base = statement.has_states and name.removesuffix(BASE) in trace
            statements[name.removesuffix(BASE) if is_base else name] = statement
    return statements


def _statement_at(value: Array, origin: Origin, is_states: bool) -> Statement:
    joint = None if origin.scheme is None else (origin.process, origin.scheme)
    tree = DrawnTree.of_rows(origin.tables, origin.grid, value, joint, is_states)
    signal, paths = map_batch(DrawnTree.signal_and_parents, tree)
    return Statement(origin.t, origin.process, None, tree, paths | {"": signal}, has_states=True)
