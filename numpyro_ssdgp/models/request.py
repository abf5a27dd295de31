"""What a prediction is asked for, checked: its terms, derivative and covariates."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from numpyro_ssdgp._numerics.batching import Event
from numpyro_ssdgp.inputs.arrays import is_traced, read_count
from numpyro_ssdgp.inputs.covariates import LOCATIONS, Source, Table, read_new_tables
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.likelihoods.parameters import constants_of
from numpyro_ssdgp.processes.base import Element, Process
from numpyro_ssdgp.processes.kinds.field import Field, fields_in, network_of
from numpyro_ssdgp.processes.kinds.matern import Matern
from numpyro_ssdgp.processes.parameters import Known, Varying, parent_of
from numpyro_ssdgp.processes.readout import regressors_of
from numpyro_ssdgp.processes.space.network import Network, NewPlaces, distinct_rows
from numpyro_ssdgp.processes.weights import tables_in

# What the one term without a name is called, as in the default model.
ONLY_UNNAMED = "level"
# The component that is the sum of all terms.
WHOLE = "signal"


class Request(eqx.Module):
    """What to read of a signal.

    Attributes:
        terms: The positions of the elements to add up, or None for all.
        derivative: Its order.
        tables: The covariates at the new times, or None for the model's own.
        shares: In place of `terms`, whether each element counts. One program then serves every sum.
        is_part: Whether it is a component or a derivative. As an array, it compiles nothing.
        places: Which stations, or further places, the locations among the `tables` are.
    """

    terms: tuple[int, ...] | None = eqx.field(static=True, default=None)
    derivative: int = eqx.field(static=True, default=0)
    tables: tuple[Table, ...] | None = None
    shares: Event | None = None
    is_part: Any = np.False_
    places: NewPlaces | None = None

    def at(self, columns: np.ndarray) -> "Request":
        """The request for these of its times."""
        if self.tables is None:
            return self
        tables = tuple(Table(x.values[..., columns, :], x.source.as_compiled) for x in self.tables)
        places = self.places and NewPlaces(self.places.index[columns], self.places.further)
        return dataclasses.replace(self, tables=tables, places=places)

    @property
    def locations(self) -> Table | None:
        """Those of the `tables`."""
        return next((x for x in self.tables or () if x.source.form == LOCATIONS), None)

    def positions(self, count: int) -> list[int]:
        """Those of the elements that it adds up, out of `count`."""
        if self.shares is not None:
            return np.flatnonzero(self.shares.value).tolist()
        return list(self.terms or range(count))

    def among(self, network: Network | None) -> "Request":
        """With the `places` of its locations in that network."""
        if network is None or (table := self.locations) is None:
            return self
        return dataclasses.replace(self, places=NewPlaces.of(network, np.asarray(table.values)))


class Term(NamedTuple):
    """What is constant about one element of a signal."""

    site: str  # less the statement's name
    name: str | None
    state_dim: int
    sources: tuple[Source, ...]
    columns: tuple[str, ...]  # the labels of its coefficients, if it has any
    column_axis: int  # theirs: -1, or -2 if they run over time
    derivatives: float  # how many the element has
    roughness: str  # why it has no more
    is_baseline: bool  # whether it is part of the level that `Fit.change_points` examines

    def is_part_of(self, component: str) -> bool:
        """Whether the term has this name, or one under it."""
        return self.name is not None and f"{self.name}.".startswith(f"{component}.")


class Terms(NamedTuple):
    """The terms of a statement, and its covariates as far as they are constant."""

    terms: tuple[Term, ...]
    noise_sources: tuple[Source, ...]
    tables: dict[Source, np.ndarray | None]
    is_linked: bool = False  # whether a likelihood puts the data on another scale than the signal
    constants: dict[Source, np.ndarray] = {}  # noqa: RUF012
    network: Network | None = None  # that of the fields, if there are any
    has_varying_reach: bool = False  # whether a field's length scale in space varies
    is_sampled: bool = False  # whether the signal is not integrated out

    @classmethod
    def of(cls, process: Process, likelihood: ObservationModel | None) -> "Terms":
        """Those of a statement that has this signal and this observation model."""
        terms = tuple(_term(*named) for named in process.named_elements(""))
        tables = tables_in((process, likelihood))
        known = {source: None if is_traced(x) else np.asarray(x) for source, x in tables.items()}
        is_linked = likelihood is not None and not likelihood.integrates_signal
        constants = constants_of(likelihood) if is_linked else {}
        varies = any(_varies(field.length_scale) for field in fields_in(process))
        space = network_of(process), varies, likelihood is None or is_linked
        return cls(terms, tuple(tables_in(likelihood)), known, is_linked, constants, *space)

    @property
    def locations(self) -> Table | None:
        """Those of the data's rows, if there is a field."""
        return next((Table(x, s) for s, x in self.tables.items() if s.form == LOCATIONS), None)

    @property
    def names(self) -> list[str]:
        """The names that the user gave, each once."""
        return list(dict.fromkeys(term.name.split(".")[0] for term in self.terms if term.name))

    def chosen(self, component: int | str | None) -> tuple[int, ...]:
        """The positions of the elements that the argument `component` means."""
        if component is None or (isinstance(component, str) and component == WHOLE):
            return tuple(range(len(self.terms)))
        if isinstance(component, str):
            positions = tuple(k for k, term in enumerate(self.terms) if term.is_part_of(component))
            unnamed = tuple(k for k, term in enumerate(self.terms) if term.name is None)
            if not positions and component == ONLY_UNNAMED and len(unnamed) == 1:
                positions = unnamed
        else:
            positions = (int(component),) if component in range(len(self.terms)) else ()
        if not positions:
            raise ValueError(
                f"`component` must be one of the names {self.names}, or the position of a term, "
                f"counted from 0. There are {len(self.terms)} terms. Got {component!r}."
            )
        return positions

    def needed(self, component: int | str | None) -> list[Source]:
        """The covariates without which `component` cannot be predicted."""
        sources = [source for k in self.chosen(component) for source in self.terms[k].sources]
        return list(dict.fromkeys([*sources, *self.noise_sources * (component is None)]))

    def request(
        self,
        component: Any,
        derivative: Any,
        covariates: Any,
        t: Any,
        at_data: bool,
        locations: Table | None = None,
    ) -> Request:
        """The arguments of `Fit.predict`, for the new times `t`, which may be `at_data`."""
        if (own := self.locations) is not None:
            return self._with_locations(
                own, locations, component, derivative, covariates, t, at_data
            )
        positions, order = self.chosen(component), read_count(derivative, "derivative", 0)
        if order and self.is_linked and component is None:
            raise ValueError(
                "Under a `likelihood`, `derivative` is available only on the signal's scale, where "
                f"it is a growth rate for a log link. Add `component={WHOLE!r}`."
            )
        for k in positions:
            if (term := self.terms[k]).derivatives < order:
                is_only = [x.name for x in self.terms].count(None) == 1 < len(self.terms)
                label = term.name or (ONLY_UNNAMED if is_only else k)
                raise ValueError(
                    f"`derivative` is {order}, but the term {label!r} has "
                    f"{term.derivatives or 'none'}: {term.roughness}. Choose a smoother process, "
                    "or a `component` without that term."
                )
        needed, is_part = self.needed(component), np.bool_(component is not None or order > 0)
        if covariates is not None:
            # Bands that only the noise needs are taken if they are given in the plainest way.
            optional = self.noise_sources if len(self.tables) == 1 else ()
            needed = list(dict.fromkeys([*needed, *optional]))
            others = self.constants, self.tables if at_data else None
            tables = read_new_tables(covariates, [*self.tables], needed, t, *others)
            return Request(positions, order, tables, is_part=is_part)
        if needed and not at_data:
            raise ValueError(
                f"To predict at new times, give {' and '.join(map(str, needed))} there as "
                "`covariates`, or choose a `component` that needs none."
            )
        if not (order or self.tables) and len(self.terms) > 1:
            shares = Event(np.isin(np.arange(len(self.terms)), positions))
            return Request(shares=shares, is_part=is_part)
        return Request(positions, order, None if at_data else (), is_part=is_part)

    def _with_locations(
        self,
        own: Table,
        locations: Table | None,
        component: Any,
        derivative: Any,
        covariates: Any,
        t: Any,
        at_data: bool,
    ) -> Request:
        """`request` for a statement whose fields have the locations `own`."""
        others = {s: x for s, x in self.tables.items() if s != own.source}
        terms = (
            x._replace(sources=tuple(filter(others.__contains__, x.sources))) for x in self.terms
        )
        bare = self._replace(terms=tuple(terms), tables=others)
        if covariates is None and locations is not None and not at_data:
            kept = _kept_by_stations(own, locations, {s: others[s] for s in bare.needed(component)})
            if kept:
                request = bare.request(component, derivative, None, t, True)
                return dataclasses.replace(request, tables=(*kept, locations)).among(self.network)
        request = bare.request(component, derivative, covariates, t, at_data)
        if locations is None and request.tables is None and at_data:
            return request
        if locations is None and not at_data and own.source in self.needed(component):
            raise ValueError(
                "To predict a `Field` at new times, give `locations`: one place for all the times, "
                "or one for each."
            )
        tables = request.tables
        if tables is None:
            tables = tuple(Table(x, source) for source, x in others.items()) if at_data else ()
        tables += (locations or own,) if locations or at_data else ()
        return dataclasses.replace(request, tables=tables).among(self.network)

    def observed(self, source: Source, y: np.ndarray | None) -> np.ndarray:
        """For each column of a table, whether it is positive at any observed point, (..., k)."""
        if (values := self.tables[source]) is None:
            return np.ones(len(source.labels), bool)
        return np.asarray(((values > 0) & (y is None or ~np.isnan(y)[..., None])).any(-2))

    def check_observed(self, request: Request, y: np.ndarray | None) -> None:
        """Refuse, or warn of, a `request` for a band or a category that has no observation in `y`.

        It is refused if it is named and the data say nothing about its level.
        """
        terms = [self.terms[k] for k in request.terms or ()]
        named = {table.source: table.values for table in request.tables or ()}
        for source in dict.fromkeys(source for term in terms for source in term.sources):
            values = named.get(source, self.tables[source])
            if values is None or source.form == LOCATIONS:
                continue
            is_bands = source.form == "bands"
            is_label = np.repeat(
                [is_bands or bool(column.categories) for column in source.columns],
                list(map(len, source.spans)),
            )
            observed, count = self.observed(source, y), len(source.labels)
            asked = (values > 0).any(-2) & is_label
            if not (lacking := (asked & ~observed).reshape(-1, count).any(0)).any():
                continue
            has_level = any(term.columns and term.sources[-1] == source for term in terms)
            never = lacking & ~observed.reshape(-1, count).any(0)
            refused = source in named and has_level and (source.is_vague or not is_bands)
            refused = refused and never.any()
            labels = np.array(source.labels)[never if refused else lacking].tolist()
            problem = f"Among {source}, {labels} {'has' if len(labels) == 1 else 'have'} no data"
            if refused:
                remedy = (
                    " To predict a band from what the others share, give `Bands` an `offset` on "
                    "the scale of the differences between bands, and the shared process a `mean`."
                )
                raise ValueError(
                    f"{problem}, so the fit says nothing about the level there. Leave that out "
                    f"of `covariates`.{remedy * is_bands}"
                )
            where = "" if (never == lacking).all() else " in some series"
            warnings.warn(
                f"{problem}{where}, so the predicted level and scale there come from their priors "
                "alone.",
                stacklevel=3,
            )

    def is_simulated(self, request: Request) -> bool:
        """Whether even the marginals of a `request` rest on a draw of the fields."""
        is_further = request.places is not None and len(request.places.further) > 0
        return self.network is not None and (self.is_sampled or is_further & self.has_varying_reach)

    def has_gaps(self) -> bool:
        """Whether the model's own regressors may hold NaN."""
        return any(x is None or np.isnan(x).any() for x in self.tables.values())


def _kept_by_stations(own: Table, asked: Table, tables: dict[Source, Any]) -> list[Table]:
    """The `tables` at the places `asked`, if those are stations at which they never change."""
    old, new = np.split(distinct_rows(np.vstack([own.values, asked.values]))[1], [len(own.values)])
    rows = np.zeros(len(old) + len(new), int)
    rows[old] = np.arange(len(old))
    if (np.bincount(old, minlength=len(rows))[new] < 2).any() or not all(
        x is not None and np.array_equal(x, x[..., rows[old], :]) for x in tables.values()
    ):
        return []
    return [Table(x[..., rows[new], :], source) for source, x in tables.items()]


def _term(site: str, element: Element) -> Term:
    sources, regressors = tuple(tables_in(element)), regressors_of(element)
    columns = () if regressors is None else regressors.labels
    varies = not element._weighs_states or _varies(element.parameters.get("scale"))
    derivatives = _derivatives(element, sources)
    return Term(
        site,
        element.name,
        element.state_dim,
        sources,
        columns,
        -1 - varies,
        *derivatives,
        _is_baseline(element),
    )


def _is_baseline(element: Element) -> bool:
    """Seasons, regressors, offsets and the terms of single bands are not."""
    if isinstance(element, Field):
        return not all(x._is_periodic or x._is_fixed for x in element.process.elements)
    layers = element._weights.layers if element._weights is not None else []
    is_shared = all(x.table.source.form == "bands" and x.factors for x in layers)
    return is_shared and not (element._is_periodic or element._is_fixed)


def _varies(parameter: Any) -> bool:
    return isinstance(parameter, Known) or parent_of(parameter) is not None


def _derivatives(element: Element, sources: tuple[Source, ...]) -> tuple[float, str]:
    if any(source.form not in ("bands", LOCATIONS) for source in sources):
        return 0, "its regressors are known only at the observations"
    limits = [(element._smoothness, f"this {type(element).__name__} is too rough")]
    for key, value in element.parameters.items():
        is_function = isinstance(value, Known) and value.function is not None
        if not (isinstance(value, Varying) or parent_of(value) is not None) or (
            key == "mean" and is_function
        ):
            continue
        reason = f"its `{key}` varies, and is held from one observation to the next"
        in_row = element._has_own_row and element._depends_on(key, "observation_row")
        if in_row or key in element._instantaneous:
            limits.append((0, reason))
        elif not (isinstance(element, Matern) and not element.warped):
            limits.append((1, reason))
    return min(limits)
