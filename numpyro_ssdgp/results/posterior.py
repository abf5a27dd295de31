"""A model with its posterior draws: what prediction, export and plotting all start from."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import cloudpickle
import jax
import numpy as np

from numpyro_ssdgp.inputs.arrays import read_count, read_only, read_seed
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.models.bound import BoundModel, Program
from numpyro_ssdgp.models.replay import Model, concatenate, inspect_trace, map_draws
from numpyro_ssdgp.models.request import Request, Term
from numpyro_ssdgp.models.series_data import SeriesData
from numpyro_ssdgp.results.prediction.conditional import conditional
from numpyro_ssdgp.results.prediction.new_times import bucketed, place
from numpyro_ssdgp.results.prediction.result import MARGINALS, Prediction
from numpyro_ssdgp.statements.roles import Roles


class Posterior:
    """A bound model, and draws of its latent sites with leading axes (chain, draw).

    Paths are not stored: they are recomputed from the innovations whenever they are needed.
    """

    # If an update made the draws, the densities (chain, draw) by which it weighted them.
    log_densities: np.ndarray | None = None

    def __init__(
        self, bound: BoundModel, draws: dict[str, np.ndarray], shape: tuple[int, int]
    ) -> None:
        self.bound, self.draws, self.shape = bound, _protected(draws), shape
        if not self.series:
            raise ValueError(
                "The model has no `observe` or `latent` statement, and samples no `SSDGP` at "
                "fixed times. A `Fit` needs one of these."
            )

    # A model is often a closure or lives in `__main__`, where pickle alone could not find it again.
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"bound": cloudpickle.dumps(self.bound)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, bound=cloudpickle.loads(state["bound"]))
        self.draws = _protected(self.draws)

    @property
    def model(self) -> Model:
        """See `BoundModel`."""
        return self.bound.model

    @property
    def series(self) -> dict[str, SeriesData]:
        """See `BoundModel`."""
        return self.bound.series

    @functools.cached_property
    def roles(self) -> Roles:
        """The table of the model's sites."""
        return inspect_trace(self.bound.program().model, Roles.of)

    def set_draws(self, draws: dict[str, np.ndarray], shape: tuple[int, int] | None = None) -> None:
        """Replace the draws of a posterior that no user holds yet."""
        self.draws, self.shape, self.log_densities = _protected(draws), shape or self.shape, None

    def choose(self, site: str | None) -> str:
        """The name of the statement that the argument `site` means."""
        # The site of an `SSDGP` is the default only where there is no other statement.
        names = [name for name, one in self.series.items() if not one.state_names] or [*self.series]
        if site is None and len(names) == 1:
            return names[0]
        if site not in self.series:
            raise ValueError(f"`site` must be one of {list(self.series)}, not {site!r}.")
        return site

    def map(
        self,
        function: Any,
        *arguments: Any,
        seed: int,
        points: int,
        index: Any = None,
        program: Program | None = None,
    ) -> Iterator[Any]:
        """`map_draws` over the draws at the flat `index`, or over every draw in order.

        By default it runs the `program` that has exactly the series' own points.
        """
        count, program = math.prod(self.shape), program or self.bound.program(own_points=True)
        draws = {name: x.reshape(count, *x.shape[2:]) for name, x in self.draws.items()}
        index = np.arange(count) if index is None else index
        size = max(sum(term.state_dim for term in x.terms.terms) for x in self.series.values())
        is_costly = any(x.terms.network and x.terms.network.is_large for x in self.series.values())
        run = functools.partial(
            map_draws, prepare=program.from_series, state_dim=size, is_costly=is_costly
        )
        return run(function, program.model, draws, index, seed, points, *arguments)

    def collect(self, function: Any, *arguments: Any, index: Any = None) -> Any:
        """`map`, concatenated, for a `function` whose results have no axis over the times."""
        program = self.bound.program()
        points = sum(map(program.num_points, self.series.values()))
        return concatenate(
            self.map(function, *arguments, seed=0, points=points, index=index, program=program)
        )

    def at_data(self, function: Any, name: str, *arguments: Any, count: int) -> Any:
        """`function(trace, key, name, *arguments)` for at most `count` draws, concatenated.

        Its arrays end in an axis over the statement's times.
        """
        program, index = self.bound.program(), self.some_draws(count if self.draws else 1)
        points = program.num_points(self.series[name])
        chunks = self.map(
            function, name, *arguments, seed=0, points=points, index=index, program=program
        )
        return concatenate(jax.tree.map(lambda x: x[..., program.rank], c) for c in chunks)

    def marginals(self, name: str, chosen: np.ndarray, count: int) -> Pointwise:
        """The predictive (draws, n) of the n `chosen` (..., T) of the data's points."""
        series = self.series[name]
        request = series.terms.request(None, 0, None, series.labels, True)
        chunks = self.conditionals(name, series.offsets, request, count, 0, MARGINALS)
        found = concatenate(jax.tree.map(lambda x: x[:, chosen].astype(float), c) for c in chunks)
        return Pointwise(**found)

    def observed(self, site: str | None, purpose: str) -> str:
        """`choose`, for a `purpose` that needs the data of an `observe`."""
        if self.series[name := self.choose(site)].y is None:
            raise ValueError(
                f"{purpose} needs the data of an `observe` statement, but `{name}` is latent, or "
                "its data are computed in the model. Export the fit with `to_arviz()`, and check "
                "it with ArviZ instead."
            )
        return name

    @property
    def is_point(self) -> bool:
        """Whether all draws are the same, as at a mode."""
        return math.prod(self.shape) == 1 or not self.draws

    def some_draws(self, count: int) -> np.ndarray:
        """The flat positions of at most `count` draws, which are the same on every call."""
        return np.random.default_rng(0).permutation(math.prod(self.shape))[:count]

    def thinned(self, thin: int) -> "Posterior":
        """Every `thin`-th draw of each chain."""
        draws = {name: values[:, ::thin] for name, values in self.draws.items()}
        return Posterior(self.bound, draws, (self.shape[0], math.ceil(self.shape[1] / thin)))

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
        num_samples, seed = read_count(num_samples, "num_samples"), read_seed(seed)
        stream = functools.partial(self.conditionals, name, offsets, request, num_samples, seed)
        has_gaps = request.tables is None and series.terms.has_gaps()
        details = series.y_unit, has_gaps, request.derivative, series.time_label
        index = np.zeros(num_samples, int) if self.is_point else self.some_draws(num_samples)
        is_part = bool(request.is_part)
        places = series.terms.locations if request.tables is None else request.locations
        labels = copy.deepcopy(labels)
        chosen = request.positions(len(series.terms.terms))
        return Prediction(
            labels, name, stream, *details, index, is_part, seed, places, offsets, chosen
        )

    def coefficients(self, name: str, num_samples: int, seed: int) -> dict[str, np.ndarray]:
        """See `Fit.coefficients`."""
        series = self.series[name]
        terms = series.terms.terms
        if not any(term.columns for term in terms):
            raise ValueError(
                f"`{name}` has no `Regression` and no `Bands` with offsets, so it has no "
                "coefficients."
            )
        chunks = self.conditionals(
            name, series.offsets, Request(), num_samples, seed, ("coefficients",)
        )
        labels, found = [label for term in terms for label in term.columns], {}
        order = slice(None) if self.is_point else np.argsort(self.some_draws(num_samples))
        for position, values in concatenate(chunks)["coefficients"].items():
            term, values = terms[position], values[order]
            for label, draws in zip(
                term.columns, np.moveaxis(values, term.column_axis, 0), strict=True
            ):
                is_clear = labels.count(label) == 1
                found[label if is_clear else f"{term.name or position}.{label}"] = draws
        return found

    def conditionals(
        self,
        name: str,
        offsets: np.ndarray,
        request: Request,
        num_samples: int,
        seed: int,
        fields: tuple[str, ...],
    ) -> Iterator[Any]:
        """The `fields` of the `Conditional` at `offsets`, in chunks of draws."""
        series, program = self.series[name], self.bound.program()
        data, kept = series.offsets[..., program.points], np.arange(offsets.shape[-1])
        if np.array_equal(offsets, series.offsets):
            columns = kept[program.points]
            kept = np.arange(len(columns))[program.rank]
        else:
            columns = bucketed(data, offsets)
        plan = place(data, offsets[..., columns], series.clock.start, series.clock.utc_offsets)
        plan = plan.for_series(series)
        index = self.some_draws(num_samples)
        if self.is_point:
            # A point estimate is repeated only for what is random given it.
            simulates_parents = bool(self.draws) and not (plan.before is plan.after is None)
            is_random = simulates_parents or series.terms.is_simulated(request)
            index = np.zeros(num_samples if is_random or fields != MARGINALS else 1, int)
        points = program.num_points(series) + plan.choice.size
        arguments = name, plan, request.at(columns), fields
        terms = series.terms.terms
        for chunk in self.map(
            conditional, *arguments, seed=seed, points=points, index=index, program=program
        ):
            yield jax.tree.map_with_path(
                lambda path, x: x if _is_constant(path, terms) else x[..., kept], chunk
            )


def _is_constant(path: Any, terms: tuple[Term, ...]) -> bool:
    """Whether a leaf of a `Conditional` has no axis for time."""
    return path[0].key == "coefficients" and terms[path[1].key].column_axis == -1


def _protected(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`draws` as `Fit.draws` may hand them out."""
    return {name: read_only(values) for name, values in draws.items()}
