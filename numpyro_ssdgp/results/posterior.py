"""A model with its posterior draws: what prediction, export and plotting all start from."""

import copy
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from numpyro_ssdgp.inputs.arrays import is_traced, read_count, read_only, read_seed, read_series
from numpyro_ssdgp.inputs.clock import Clock
from numpyro_ssdgp.inputs.units import Units
from numpyro_ssdgp.results import new_times
from numpyro_ssdgp.results.conditional import conditional
from numpyro_ssdgp.results.prediction import MARGINALS, Prediction
from numpyro_ssdgp.results.request import Request, Terms
from numpyro_ssdgp.statements.penalties import SIGNAL_INNOVATIONS
from numpyro_ssdgp.statements.primitives import UNITS
from numpyro_ssdgp.statements.regression_model import RegressionModel
from numpyro_ssdgp.statements.replay import (
    Model,
    Trace,
    concatenate,
    inspect_trace,
    is_latent,
    map_draws,
    statements_of,
)

_SIGNAL_PAIRS = 100


class Series(NamedTuple):
    """What is constant about one `observe` or `latent` statement, on the host."""

    clock: Clock
    offsets: np.ndarray  # (..., T), in the user's order
    labels: Any  # the same times as the user would see them
    y: np.ndarray | None  # None for a latent signal, and where the model computes its own data
    terms: Terms
    y_unit: Any = None

    @property
    def num_points(self) -> int:
        """The number of points, over the whole batch."""
        return max(self.offsets.size, 0 if self.y is None else self.y.size)


class Posterior:
    """A model without arguments, and draws of its latent sites with leading axes (chain, draw).

    Paths are not stored: they are recomputed from the innovations whenever they are needed.
    """

    def __init__(
        self, model: Model, draws: dict[str, np.ndarray], shape: tuple[int, int], t: Any = None
    ) -> None:
        """`t` stands in for the times of a model that holds them only as a grid."""
        self.model, self.draws, self.shape = model, _protected(draws), shape
        units = model.units if isinstance(model, RegressionModel) else None
        series_of = functools.partial(_series_of, t=t, units=units)
        self.series: dict[str, Series] = inspect_trace(model, series_of)
        if not self.series:
            raise ValueError("The model has no `observe` or `latent` statement to make a Fit from.")

    # A model is often a closure or lives in `__main__`, where pickle alone could not find it again.
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"model": cloudpickle.dumps(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, model=cloudpickle.loads(state["model"]))
        self.draws = _protected(self.draws)

    def choose(self, site: str | None) -> str:
        """The name of the statement that the argument `site` means."""
        if site is None and len(self.series) == 1:
            return next(iter(self.series))
        if site not in self.series:
            raise ValueError(f"`site` must be one of {list(self.series)}, not {site!r}.")
        return site

    def map(
        self, function: Any, *arguments: Any, seed: int, points: int, index: Any = None
    ) -> Iterator[Any]:
        """`map_draws` over the draws at the flat `index`, or over every draw in order."""
        count = math.prod(self.shape)
        draws = {name: x.reshape(count, *x.shape[2:]) for name, x in self.draws.items()}
        index = np.arange(count) if index is None else index
        return map_draws(function, self.model, draws, index, seed, points, *arguments)

    def thinned(self, thin: int) -> "Posterior":
        """Every `thin`-th draw of each chain."""
        thinned = object.__new__(Posterior)
        thinned.model, thinned.series = self.model, self.series
        thinned.draws = {name: values[:, ::thin] for name, values in self.draws.items()}
        thinned.shape = (self.shape[0], math.ceil(self.shape[1] / thin))
        return thinned

    def predict(
        self,
        offsets: np.ndarray,
        labels: Any,
        name: str,
        request: Request,
        num_samples: int,
        seed: int,
    ) -> Prediction:
        """The statement `name` at `offsets` on its clock. See `Fit.predict`."""
        series = self.series[name]
        plan = new_times.place(series.offsets, offsets, series.clock.start)
        num_samples, seed = read_count(num_samples, "num_samples"), read_seed(seed)
        stream = functools.partial(self._conditionals, name, plan, request, num_samples, seed)
        has_gaps = request.tables is None and series.terms.has_gaps()
        return Prediction(
            copy.deepcopy(labels), name, stream, series.y_unit, has_gaps, request.derivative
        )

    def coefficients(self, name: str, num_samples: int, seed: int) -> dict[str, np.ndarray]:
        """See `Fit.coefficients`."""
        series = self.series[name]
        terms = series.terms.terms
        if not any(term.columns for term in terms):
            raise ValueError(f"`{name}` has no `Regression`, and no offsets of `Bands`.")
        plan = new_times.place(series.offsets, series.offsets, series.clock.start)
        chunks = self._conditionals(name, plan, Request(), num_samples, seed, ("coefficients",))
        labels, found = [label for term in terms for label in term.columns], {}
        for position, values in concatenate(chunks)["coefficients"].items():
            term = terms[position]
            for label, draws in zip(
                term.columns, np.moveaxis(values, term.column_axis, 0), strict=True
            ):
                is_clear = labels.count(label) == 1
                found[label if is_clear else f"{term.name or position}.{label}"] = draws
        return found

    def _conditionals(
        self,
        name: str,
        plan: new_times.NewTimes,
        request: Request,
        num_samples: int,
        seed: int,
        fields: tuple[str, ...],
    ) -> Iterator[Any]:
        count = math.prod(self.shape)
        index = np.random.default_rng(0).permutation(count)[:num_samples]
        if count == 1 or not self.draws:
            # A point estimate is repeated only for what is random given it.
            simulates_parents = bool(self.draws) and not (plan.before is plan.after is None)
            index = np.zeros(num_samples if simulates_parents or fields != MARGINALS else 1, int)
        points = self.series[name].num_points + plan.choice.size
        arguments = name, plan, request, fields
        return self.map(conditional, *arguments, seed=seed, points=points, index=index)


def posterior_at(model: Model, values: dict[str, np.ndarray], t: Any = None) -> Posterior:
    """The mode as the draws of one chain.

    It is one draw, unless a signal is penalised. Mirrored pairs of draws then give that signal its
    mode as their mean, and the spread of the smoother given the parents.
    """

    def shapes_of(trace: Any) -> dict[str, tuple[int, ...]]:
        wanted = {n: s for n, s in trace.items() if is_latent(s) or s["type"] == "param"}
        return {name: np.shape(site["value"]) for name, site in wanted.items()}

    shapes, random, draws = inspect_trace(model, shapes_of), np.random.default_rng(0), {}
    count = 2 * _SIGNAL_PAIRS if any(name.endswith(SIGNAL_INNOVATIONS) for name in shapes) else 1
    for name, shape in shapes.items():
        if name not in values or values[name].shape != shape:
            raise ValueError(
                f"`estimate` has no value of shape {shape} for `{name}`. Give the model and its "
                "arguments exactly as `find_map` got them."
            )
        draws[name] = np.broadcast_to(np.array(values[name]), (1, count, *shape))
        if name.endswith(SIGNAL_INNOVATIONS):
            normals = random.normal(size=(_SIGNAL_PAIRS, *shape)).astype(values[name].dtype)
            draws[name] = draws[name] + np.concatenate([normals, -normals])
    return Posterior(model, draws, (1, count), t)


def _protected(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`draws` as `Fit.draws` may hand them out."""
    return {name: read_only(values) for name, values in draws.items()}


def _series_of(trace: Trace, t: Any, units: Units | None) -> dict[str, Series]:
    series = {}
    for name, statement in statements_of(trace).items():
        times = statement.t if t is None else t
        if is_traced(times):
            raise ValueError(
                f"The times of `{name}` depend on a sampled value, so a Fit cannot place new times "
                "among them. Pass fixed times to the model."
            )
        site, clock = trace[name], Clock.of(times)
        if units is not None:  # The times of a saved fit come back without them.
            clock = dataclasses.replace(
                clock, unit=clock.unit if units.t is None else units.t, time_scale=units.time_scale
            )
        y, y_unit = None, (units or site["infer"].get(UNITS, Units())).y
        if site.get("is_observed") and not is_traced(site["value"]):
            y = read_series(site["value"], statement.tree.grid.size, name)
        offsets, labels = clock.offsets(times), read_only(clock.labels(times))
        series[name] = Series(clock, offsets, labels, read_only(y), Terms.of(statement), y_unit)
    return series
