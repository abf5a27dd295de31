"""A model bound to its data, which is all that inference and results know of a model.

There are two kinds: `FitModel`, which `fit` builds, and `OwnModel`, which a user wrote.
"""

import abc
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from numpyro_ssdgp.models.fixed_order import FixedOrder
from numpyro_ssdgp.models.new_points import NewPoints
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.models.replay import Model
from numpyro_ssdgp.models.series_data import SeriesData

Values = dict[str, np.ndarray]

_READ: dict[Hashable, Any] = {}
_MOST_READ = 64


@dataclasses.dataclass(frozen=True)
class Program:
    """A model as it is compiled, which may hold the series' points in another order, and more.

    This class is for a model that holds them as they are.

    Attributes:
        model: A pytree, whose arrays are not compiled in.
        points: Indexes an axis over the series' points, to give one over the program's.
        rank: Does the reverse.
    """

    model: Model
    points: Any = dataclasses.field(default_factory=lambda: slice(None))
    rank: Any = dataclasses.field(default_factory=lambda: slice(None))

    def read_once(self, read: Callable[[Model], Any]) -> Any:
        """`read(model)`, which depends only on the sites and their shapes.

        The models of `fit` that share a compilation also share the answer.
        """
        if not isinstance(self.model, FixedOrder):
            return read(self.model)
        leaves, structure = jax.tree.flatten(self.model)
        key = read, structure, tuple(map(np.shape, leaves))
        if (found := _READ.get(key)) is None:
            if len(_READ) >= _MOST_READ:
                _READ.clear()
            found = _READ[key] = read(self.model)
        return found

    def num_points(self, series: SeriesData) -> int:
        """How many points the program has for a statement, over its whole batch."""
        return max(series.num_points, series.offsets[..., self.points].size)

    def to_series(self, values: Values) -> Values:
        """The values of the program's latent sites as those of the series' own."""
        return values

    def from_series(self, values: Values) -> Values:
        """The inverse of `to_series`."""
        return values

    def surplus(self, values: Values) -> tuple[Any, int]:
        """The log density (...) of what `to_series` drops of `values`, and its count of numbers."""
        return 0.0, 0


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class BoundModel(abc.ABC):
    """A NumPyro model with its data. It never changes, so each method returns a new one."""

    # Whether it goes back to a file of formats 1 to 3, and so reads its input `AsFormerly`.
    is_former: bool = False

    @property
    @abc.abstractmethod
    def model(self) -> Model:
        """The model as a function without arguments."""

    @property
    @abc.abstractmethod
    def series(self) -> dict[str, SeriesData]:
        """The times, the observations and the terms of each statement, by its name."""

    @property
    def recipe(self) -> RegressionModel | None:
        """The model as data, which a file can hold, or None if it is a user's function."""
        return None

    @abc.abstractmethod
    def program(self, own_points: bool = False) -> Program:
        """What to compile. With `own_points`, it has exactly the series' points, in their order."""

    @abc.abstractmethod
    def withholding(self, name: str, withheld: np.ndarray, is_stationary: bool) -> "BoundModel":
        """The model in which the `withheld` points (..., T) of the statement `name` are missing.

        If it `is_stationary`, each parent is an unknown constant. All models that differ only in
        `withheld` share one compilation.
        """

    @abc.abstractmethod
    def extended(self, name: str, new: NewPoints) -> "BoundModel":
        """The model in which the statement `name` has `new` points too, under the same priors."""

    @abc.abstractmethod
    def with_arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
        """The model's function with other arguments."""
