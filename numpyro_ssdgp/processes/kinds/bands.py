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
    """Several series, called bands, that measure one shared process.

    In band b, the signal is scale[b] × shared + offset[b] + own[b]. The data are in long format:
    `t`, `y` and `band` have one entry per observation. To give each band its own noise scale, pass
    `noise_scale` as a dictionary keyed by band. `Fit.predict` and `Fit.plot` take the band as their
    `covariates`.

    Args:
        band: The band of each observation, of shape (T,), as labels such as "g" or 1. A pandas
            series that is indexed by dates is matched to `t` by date, as in `Regression`.
        shared: The process that all the bands share.
        scale: The factor that multiplies the shared process in each band. Give a dictionary of
            numbers or priors, keyed by band, in which a band that is left out has the factor 1. Or
            give a single prior: the first band in sorted order then has the factor 1, and each
            other band has its own factor with that prior. The default is LogNormal(0, 1.5). The
            sample sites are named `y.scale.<band>`.
        offset: The prior standard deviation of the bands' offsets, or 0 for no offsets. The default
            is 100, which `fit` rescales if it does not suit the data. The offsets are integrated
            out. They form the component "offset", and `Fit.coefficients` gives their posterior.
            With the default, `Fit.predict` refuses a band that has no observations, because nothing
            is known about its level.
        own: Terms that belong to one band alone. Give a dictionary of processes, keyed by band, or
            one process, of which each band gets an independent copy. Their components are named
            after the bands, such as "g" or "band1".
        name: A prefix for the names of all these sites and components.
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
        raise TypeError(
            "`noise_scale` is a dictionary by band, but `process` has no `Bands`. Give a single "
            "noise scale."
        )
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
        raise ValueError(
            f"`{name}` has the bands {unseen}, but the data have {list(labels)}. Use only those "
            "labels."
        )
    return {labels.index(label_of(band)): entry for band, entry in entries.items()}


def _process(process: Any, name: str) -> Process:
    if not isinstance(process, Process):
        raise TypeError(
            f"`{name}` must be a process such as `Matern`, not {type(process).__name__}."
        )
    return process
