"""One series' share of those arguments of `fit` that may have a value for each row."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpyro.distributions import Distribution

from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.long_table import rows_if_long
from numpyro_ssdgp.processes.parameters import Known


def on_rows(argument: str, value: Any, rows: np.ndarray, size: int) -> Any:
    """The `value` of an `argument` for some `rows` of a table that has `size`."""
    if not isinstance(value, eqx.Module):
        return rows_if_long(value, rows, size) if argument in ("yerr", "noise_scale") else value

    def of_node(node: Any) -> Any:
        if isinstance(node, Table) and node.values.shape[-2] == size:
            return Table(node.values[..., rows, :], node.source)
        if isinstance(node, Table) and node.values.shape[-2] > 1:
            raise ValueError(
                f"`series` has {size} labels, but {node.source} have {node.values.shape[-2]} rows. "
                "Give one row for each row of the table."
            )
        if isinstance(node, Known):
            return jax.tree.map(lambda values: rows_if_long(values, rows, size), node)
        return node

    return jax.tree.map(
        of_node, value, is_leaf=lambda x: isinstance(x, Table | Known | Distribution)
    )
