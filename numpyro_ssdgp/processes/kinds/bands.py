"""Several series in long format that share a process."""

from collections.abc import Mapping
from typing import Any

from numpyro.distributions import Distribution, LogNormal, constraints

from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.categories import label_of
from numpyro_ssdgp.inputs.covariates import Table, read_bands
from numpyro_ssdgp.processes.base import Process, Sum, numbered_after
from numpyro_ssdgp.processes.kinds.regression import Coefficients, independent_copy, weighted
from numpyro_ssdgp.processes.names import read_name
from numpyro_ssdgp.processes.parameters import Parameter, read_constant
from numpyro_ssdgp.processes.shared_places import shared_places
from numpyro_ssdgp.processes.weights import Weights, site_parts, weights_in, with_sites


class Bands(Sum):
    """Series that share a process. In band b the signal is scale[b] shared + offset[b] + own[b].

    The data are in long format: `t`, `y` and `band` have one entry per observation. For a noise
    scale per band, give `noise_scale` as a dictionary by band. `Fit.predict` and `Fit.plot` take
    the band as their `covariates`.

    Args:
        band: The label of each observation (T,), such as "g" or 1. A series that is indexed by
            dates is matched to `t` as the X of a `Regression` is.
        shared: The process.
        scale: A dictionary of numbers or priors by band, which is 1 for a band that it leaves out.
            One prior, by default LogNormal(0, 1.5), serves each band but the first in sorted order.
            The sites are `y.scale.<band>`, with "_" for "." and "/", and with a number after it
            if two bands would then have one site.
        offset: The standard deviation of the bands' offsets, which are integrated out: 100 by
            default, which `fit` scales as for `Trend`. With 0 there are none. Their component is
            "offset", and `Fit.coefficients` gives their posterior. The default says nothing about
            the level of a band without observations, so `Fit.predict` refuses such a band.
        own: Further terms: a dictionary of processes by band, or one process of which each band
            gets an independent copy. Their components are named after the bands, as "g" or "band1".
        name: Comes before the names of all these sites and components.
    """

    def __init__(
        self,
        band: Any,
        shared: Process,
        *,
        scale: Parameter = None,
        offset: Parameter = None,
        own: Process | Mapping[Any, Process] | None = None,
        name: str | None = None,
    ) -> None:
        has_offsets = not (isinstance(offset, int | float) and offset == 0)
        limit = limits.STATE_SIZE if has_offsets else limits.BANDS
        limit = limits.TREE_ELEMENTS if isinstance(own, Process) else limit
        table = with_sites(read_bands(band, name := read_name(name), limit, offset is None))
        prefix, columns = f"{name}." if name else "", range(len(table.source.labels))
        scales = Weights(table, columns, _scales(scale, table))
        parts = [weighted(_process(shared, "shared"), scales, name)]
        if has_offsets:
            indicators = Weights(table, columns, (), False)
            parts.append(Coefficients.of(indicators, offset, f"{prefix}offset"))
        if isinstance(own, Mapping):
            terms = _by_band(own, table, "own")
        else:
            copies = () if own is None else columns
            terms = {column: independent_copy(_process(own, "own")) for column in copies}
        wishes = [f"band{label}" if label.isdigit() else label for label in table.source.labels]
        names = site_parts(wishes, ["offset"] * has_offsets)
        for column, term in terms.items():
            earlier = parts if isinstance(own, Mapping) else parts[0]
            term = Sum(numbered_after(earlier, _process(term, "own")), shared_places(term))
            parts.append(weighted(term, Weights(table, [column]), prefix + names[column]))
        self.terms = tuple(element for part in parts for element in part.elements)
        self._shared_places = shared_places(*parts)


def band_table(process: Process) -> Table | None:
    """The table of the first `Bands` in a process."""
    return next((w.table for w in weights_in(process) if w.table.source.form == "bands"), None)


def noise_by_band(process: Process, scales: Mapping[Any, Parameter]) -> Weights:
    """The noise scale that a dictionary by band stands for."""
    if (table := band_table(process)) is None:
        raise TypeError("`noise_scale` is a dictionary by band, but `process` has no `Bands`.")
    given, labels = _by_band(scales, table, "noise_scale"), table.source.labels
    if absent := [label for column, label in enumerate(labels) if column not in given]:
        raise ValueError(f"`noise_scale` lacks the bands {absent}. Give one for each band.")
    factors = tuple(
        read_constant(given[column], f"noise_scale[{label!r}]", constraints.nonnegative)
        for column, label in enumerate(labels)
    )
    return Weights(table, range(len(labels)), factors, is_noise=True)


def _scales(scale: Parameter, table: Table) -> list[Parameter]:
    labels = table.source.labels
    scale = LogNormal(0.0, 1.5) if scale is None else scale
    if isinstance(scale, Mapping):
        given = _by_band(scale, table, "scale")
    elif isinstance(scale, Distribution | int | float):
        given = dict.fromkeys(range(isinstance(scale, Distribution), len(labels)), scale)
    else:
        raise TypeError(
            "`scale` must be a number, a prior or a dictionary by band, as in "
            f"{{{labels[-1]!r}: 2.0}}."
        )
    return [read_constant(given.get(k, 1.0), f"scale[{x!r}]", None) for k, x in enumerate(labels)]


def _by_band(entries: Mapping[Any, Any], table: Table, name: str) -> dict[int, Any]:
    """A dictionary by band as one by column."""
    labels = table.source.labels
    if unseen := [band for band in entries if label_of(band) not in labels]:
        raise ValueError(f"`{name}` has the bands {unseen}, but the data have {list(labels)}.")
    return {labels.index(label_of(band)): entry for band, entry in entries.items()}


def _process(process: Any, name: str) -> Process:
    if not isinstance(process, Process):
        raise TypeError(
            f"`{name}` must be a process such as `Matern`, not {type(process).__name__}."
        )
    return process
