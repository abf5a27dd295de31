"""What every observation model offers: noise that is added to the signal, or a `Likelihood`."""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.processes.paths import map_leaves


class ObservationModel(eqx.Module):
    """The distribution of each observation, given the signal's value at its time.

    Its `parameters` are like those of a process: numbers, priors, `Known` values or linked
    processes. The parameter `key` of the statement "y" has the site "y.key". Once a statement has
    drawn them, they are arrays that broadcast against the signal.

    The methods that take a `mean` and a `std` are those of `Pointwise`, which describes them.
    """

    parameters: dict[str, Parameter]

    arg_constraints: ClassVar[dict[str, Any]] = {}
    # Whether the noise is Gaussian given the kind's own sites, so that the Kalman filter can
    # integrate the signal out. Otherwise the signal is sampled.
    integrates_signal: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    # What to do about residuals that are too large, if the kind has a remedy for them.
    outlier_remedy: ClassVar[str | None] = None
    # Likewise about residuals whose spread changes over time.
    spread_remedy: ClassVar[str] = "Let the likelihood's dispersion follow a process."
    # A kind may give each point a variable of its own, whose prior depends on one constant
    # parameter. This maps that parameter to the class of the prior, which must have `to_scipy`.
    point_priors: ClassVar[dict[str, Any]] = {}
    # The batch axes of these parameters do not give each series parents of its own.
    unbatched: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def describe(self, values: dict[str, str]) -> str:
        """A line of the summary, given words for the parameters that no process drives."""

    def with_parameters(self, parameters: dict[str, Parameter]) -> Self:
        """The same kind with other `parameters`, which are not checked."""
        other = copy.copy(self)
        object.__setattr__(other, "parameters", parameters)
        return other

    def map(self, function: Callable[[str, Parameter, Any], Parameter], name: str = "") -> Self:
        """With each parameter replaced by `function(site, value, constraint)`, under `name`."""
        return self.with_parameters(
            {
                key: function(f"{name}.{key}", value, self.arg_constraints.get(key))
                for key, value in self.parameters.items()
            }
        )

    def noise_scale(self, points: dict[str, Array] | None = None) -> Any:
        """The scale of the noise, given any variables of `points`. None unless noise is added."""
        return None

    def check(self, y: Array, name: str) -> None:
        """Raise if the argument `name` holds observations `y` (..., T) that cannot occur."""

    def data_warnings(self, y: np.ndarray) -> list[str]:
        """Why another kind would suit the observations `y` (..., T) better, if one would."""
        return []

    def with_noise(self, noise_scale: Array | None, yerr: Array | None) -> Self:
        """With the noise scale or the error bars that a user gives for new observations."""
        raise ValueError(f"{type(self).__name__} has no `noise_scale` and no `yerr`. Drop them.")

    def first_points(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Where a search starts the points' variables, for data (..., T) in time order."""
        return {}

    def is_outlier(self, points: dict[str, Array]) -> Array:
        """Whether these variables (..., T) of the points set each of them aside."""
        return jnp.zeros(1, bool)

    @abc.abstractmethod
    def log_density(self, y: Array, mean: Array, std: Any) -> Array: ...

    @abc.abstractmethod
    def log_tails(self, y: Array, mean: Array, std: Any, share: Any) -> tuple[Any, Any]: ...

    @abc.abstractmethod
    def sample(self, key: Any, mean: Array, std: Any) -> Array: ...

    @abc.abstractmethod
    def expected(self, mean: Array, std: Any) -> tuple[np.ndarray, np.ndarray]: ...

    @abc.abstractmethod
    def noise_variance(self, mean: Array, std: Any) -> np.ndarray: ...

    @abc.abstractmethod
    def quantiles(self, levels: Sequence[float], mean: Array, std: Any) -> np.ndarray: ...


def map_likelihood(
    function: Callable[[str, Parameter, Any], Parameter],
    likelihood: ObservationModel | None,
    name: str = "",
) -> ObservationModel | None:
    """`map_leaves` for each parameter of a statement's observation model, if it has one."""
    return likelihood and likelihood.map(lambda site, x, c: map_leaves(function, x, site, c), name)
