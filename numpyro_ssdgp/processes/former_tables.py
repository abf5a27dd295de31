"""A process with its regressors and bands as they were read for formats 1 to 3 of a saved fit.

A categorical column of numbers was one column of amounts, no column was centred, and labels that
give the same site were not told apart. A user may have built the process before loading, so this
works on the finished terms.
"""

import dataclasses
import re

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced
from numpyro_ssdgp.inputs.covariates import Source, Table
from numpyro_ssdgp.processes.base import Element, Sum
from numpyro_ssdgp.processes.parameters import Parameter, parent_of
from numpyro_ssdgp.processes.shared_places import shared_places
from numpyro_ssdgp.processes.sharing import with_parent
from numpyro_ssdgp.processes.weights import Weights, tables_in

_BOOLEANS = {"False": 0, "True": 1}


def with_former_tables(parameter: Parameter) -> Parameter:
    """A process or a noise scale, read in the former way."""
    if (process := parent_of(parameter)) is None or not tables_in(process):
        return parameter
    terms = [_element(element) for element in process.elements if not _is_further(element)]
    is_whole = len(terms) == len(process.elements)
    return with_parent(
        parameter, Sum(tuple(terms), shared_places(*([process] if is_whole else terms)))
    )


def _is_further(element: Element) -> bool:
    """Whether a term is there only for a category after the first of its column."""
    layers = element._weights.layers if isinstance(element._weights, Weights) else ()
    return any(all(x.columns[0] != span[0] for span in x.table.source.spans) for x in layers)


def _element(element: Element) -> Element:
    changes = {key: with_former_tables(getattr(element, key)) for key in element._parents}
    if isinstance(element._weights, Weights):
        name, weights = element.name, _weights(element._weights)
        for layer, former in zip(element._weights.layers, weights.layers, strict=True):
            name = name and _name(name, layer.table.source, former)
        changes |= {"_weights": weights, "name": name}
        if element._weighs_states:
            changes["count"] = len(weights.layers[-1].columns)
    return element._with_parameters(changes)


def _weights(weights: Weights) -> Weights:
    source = weights.table.source
    values = weights.table.values + np.array(source.origins or 0.0)
    parts = [
        values[..., span.start : span.stop] @ np.array([*map(_amount, column.categories or "1")])
        for column, span in zip(source.columns, source.spans, strict=True)
    ]
    plain = source._replace(labels=tuple(source.names), given=None, sites=None, origins=None)
    firsts = [span[0] for span in source.spans]
    kept = [k for k, column in enumerate(weights.columns) if column in firsts]
    return dataclasses.replace(
        weights,
        table=Table((jnp if is_traced(parts) else np).stack(parts, -1), plain),
        columns=[firsts.index(weights.columns[k]) for k in kept],
        factors=[weights.factors[k] for k in kept if weights.factors],
        inner=weights.inner and _weights(weights.inner),
    )


def _amount(category: str) -> float:
    try:
        return float(_BOOLEANS.get(category, category))
    except ValueError:
        raise ValueError(
            f"A regressor has the category {category!r}, but this fit comes from a release that "
            "took only numbers. Give the regressors that were fitted, or fit the model again."
        ) from None


def _name(name: str, source: Source, former: Weights) -> str:
    """The `name` of one column's term, without the category or the number after its label."""
    is_merged = source.labels != former.table.source.labels
    is_named = source.name or source.form == "bands"
    if len(former.columns) > 1 or not (is_named and (is_merged or source.sites)):
        return name
    own = ".".join(filter(None, [source.name, re.sub("[./]", "_", former.labels[0])]))
    # The only column of a regression has the name of the whole.
    wanted = str(source.name) if is_merged and len(source.spans) == 1 else own
    pattern = rf"(?<![^.]){re.escape(own)}(=[^.]*|_\d+)?(?![^.])"
    return re.sub(pattern, lambda _: wanted, name, count=1)
