"""The times, the observations and the terms of each statement of a model."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.distributions.masking import mask_of
from numpyro_ssdgp.inputs.arrays import is_traced, names_of, read_only, read_series
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.covariates import Table
from numpyro_ssdgp.inputs.horizon import times_ahead
from numpyro_ssdgp.inputs.locations import read_new_locations
from numpyro_ssdgp.inputs.units import Units
from numpyro_ssdgp.models.replay import Trace, statements_of
from numpyro_ssdgp.models.request import Terms
from numpyro_ssdgp.processes.paths import state_names
from numpyro_ssdgp.processes.space.network import distinct_rows
from numpyro_ssdgp.statements.primitives import UNITS, Y_NAME

# Those of the times and of the observations, if they came with any.
Names = tuple[str | None, str | None]


class SeriesData(NamedTuple):
    """What is constant about one statement, on the host."""

    clock: Clock
    offsets: np.ndarray  # (..., T), in the user's order
    labels: Any  # the same times as the user would see them
    y_unit: Any
    time_name: str | None
    y_name: str | None
    y: np.ndarray | None = None  # None for a latent signal, and for data that the model computes
    terms: Terms = Terms((), (), {})
    # The data as the model got them, if a `mask` handler has made some series missing in `y`.
    unmasked_y: np.ndarray | None = None
    state_names: tuple[str, ...] = ()  # if the site holds the states of an `SSDGP`

    @classmethod
    def of(cls, t: Any, units: Units, names: Names, restore: bool = False) -> "SeriesData":
        """The times alone. Saved ones come back without their `units`, which `restore` puts on."""
        clock = Clock.of(t)
        if restore:
            unit = clock.unit if units.t is None else units.t
            clock = dataclasses.replace(clock, unit=unit, time_scale=units.time_scale)
        return cls(clock, clock.offsets(t), read_only(clock.labels(t)), units.y, *names)

    def masked(self, mask: np.ndarray) -> "SeriesData":
        """With every point missing in the series (...) where `mask` is false."""
        y = np.where(mask[..., None], np.asarray(self.y), np.nan)
        return self._replace(y=read_only(y), unmasked_y=self.y)

    @property
    def given_y(self) -> np.ndarray | None:
        """The data as the model got them, with the series that a `mask` handler drops."""
        return self.y if self.unmasked_y is None else self.unmasked_y

    def new_times(self, t_new: Any, horizon: Any) -> tuple[np.ndarray, Any]:
        """The offsets and the labels of the times `t_new`, of a `horizon`, or of the data."""
        if horizon is not None:
            if t_new is not None:
                raise ValueError("Give `t_new` or `horizon`, not both.")
            t_new = times_ahead(self.clock, self.labels, horizon)
        if t_new is None:
            return self.offsets, self.labels
        return self.clock.offsets(t_new, "t_new"), self.clock.labels(t_new, "t_new")

    def new_points(
        self, t_new: Any, horizon: Any, locations: Any
    ) -> tuple[np.ndarray, Any, Table | None]:
        """`new_times`, paired with the argument `locations` as `Fit.predict` describes."""
        (offsets, labels), own = self.new_times(t_new, horizon), self.terms.locations
        if own is None and locations is not None:
            raise ValueError("`locations` is given, but the process has no `Field`. Leave it out.")
        if own is None or (locations is None and horizon is None):
            return offsets, labels, None
        points = self.stations() if locations is None else read_new_locations(locations, own)
        times, places = np.arange(offsets.shape[-1]), np.arange(len(points))
        if horizon is not None or (t_new is None and len(places) != len(times)):
            times = np.unique(offsets, return_index=True)[1]
            times, places = np.repeat(times, len(places)), np.tile(places, len(times))
        elif 1 in (len(times), len(places)) or len(times) == len(places):
            times, places = np.broadcast_arrays(times, places)
        else:
            raise ValueError(
                f"`locations` has {len(places)} rows, but there are {len(times)} times. Give one "
                "place for each time, a single place, or a single time. For every place at every "
                "time, pass `np.repeat(times, len(places))` and `np.tile(places, (len(times), 1))`."
            )
        if not np.array_equal(times, np.arange(offsets.shape[-1])):
            offsets, labels = offsets[times], labels[times]
        return offsets, labels, Table(points[places], own.source)

    def stations(self) -> np.ndarray:
        """The distinct rows of the fields' locations, in order of first appearance."""
        own: Any = self.terms.locations
        points, index = distinct_rows(own.values)
        return points[np.argsort(np.unique(index, return_index=True)[1])]

    @property
    def time_label(self) -> str:
        """What a table or an axis calls the times."""
        return self.time_name or "time"

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the times and the data together."""
        return np.broadcast_shapes(self.offsets.shape, () if self.y is None else self.y.shape)

    @property
    def num_points(self) -> int:
        """The number of points, over the whole batch."""
        return math.prod(self.shape)


def series_of(trace: Trace) -> dict[str, SeriesData]:
    """Those of every statement in a trace, by name."""
    series = {}
    for name, statement in statements_of(trace).items():
        if is_traced(statement.t) and statement.has_states:
            continue
        if is_traced(statement.t):
            raise ValueError(
                f"The times of `{name}` depend on a sampled value, so a Fit cannot place new times "
                "among them. Pass fixed times to the model."
            )
        site, y = trace[name], None
        if site.get("is_observed") and not is_traced(site["value"]):
            y = read_series(site["value"], statement.tree.grid.size, name)
        infer = site.get("infer", {})
        units, y_name = infer.get(UNITS, Units()), infer.get(Y_NAME)
        names = names_of(statement.t, None)[0], y_name
        states = tuple(state_names(statement.process)) if statement.has_states else ()
        series[name] = SeriesData.of(statement.t, units, names)._replace(
            y=read_only(y),
            terms=Terms.of(statement.process, statement.likelihood),
            state_names=states,
        )
        mask = None if y is None else mask_of(site["fn"])
        if mask is not None and not is_traced(mask):
            series[name] = series[name].masked(np.asarray(mask))
    return series
