"""What every observation model offers. A new kind needs to define only its `distribution`."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, constraints
from scipy import special

from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.likelihoods import mixtures
from numpyro_ssdgp.processes.parameters import Parameter, read_parameter
from numpyro_ssdgp.processes.paths import map_leaves


class ObservationModel(eqx.Module):
    """The distribution of each observation, given the signal's value at its time.

    Its `parameters` are like those of a process: numbers, priors, `Known` values or linked
    processes. The parameter `key` of the statement "y" has the site "y.key". Once a statement has
    drawn them, they are arrays that broadcast against the signal.

    The methods that take a `mean` and a `std` are those of `Pointwise`, which describes them. The
    versions here average over the signal numerically. A kind replaces those that have closed forms.
    """

    parameters: dict[str, Parameter]

    arg_constraints: ClassVar[dict[str, Any]] = {}
    # Whether the noise is Gaussian given the kind's own sites, so that the Kalman filter can
    # integrate the signal out. Otherwise the signal is sampled.
    integrates_signal: ClassVar[bool] = False
    has_heavy_tails: ClassVar[bool] = False
    # What to do about residuals that are too large, if the kind has a remedy for them.
    outlier_remedy: ClassVar[str | None] = None
    # A kind may give each point a variable of its own, whose prior depends on one constant
    # parameter. This maps that parameter to the class of the prior, which must have `to_scipy`.
    point_priors: ClassVar[dict[str, Any]] = {}
    # The batch axes of these parameters do not give each series parents of its own.
    unbatched: ClassVar[tuple[str, ...]] = ()

    def __init__(self, **parameters: Any) -> None:
        self.parameters = {
            key: read_parameter(value, key, self.arg_constraints.get(key, constraints.real))
            for key, value in parameters.items()
        }

    def distribution(self, signal: Array) -> Distribution:
        """That of the observations, one for each of the `signal`'s values."""
        raise NotImplementedError(f"{type(self).__name__} must define `distribution`.")

    def describe(self, values: dict[str, str]) -> str:
        """A line of the summary, given words for the parameters that no process drives."""
        settings = ", ".join(f"{key} {value}" for key, value in values.items())
        return f"likelihood: {type(self).__name__}({settings})"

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

    def with_noise(self, noise_scale: Array | None, yerr: Array | None) -> Self:
        """With the noise scale or the error bars that a user gives for new observations."""
        raise ValueError(f"{type(self).__name__} has no `noise_scale` and no `yerr`. Drop them.")

    def first_points(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Where a search starts the points' variables, for data (..., T) in time order."""
        return {}

    def is_outlier(self, points: dict[str, Array]) -> Array:
        """Whether these variables (..., T) of the points set each of them aside."""
        return jnp.zeros(1, bool)

    def log_density(self, y: Array, mean: Array, std: Array | None) -> Array:
        if std is None:
            return _log_prob(self.distribution(mean), y)
        return mixtures.log_mean(np.asarray(_log_prob(self._at_nodes(mean, std), y), float))

    def log_tails(self, y: Array, mean: Array, std: Array | None, share: Any) -> tuple[Any, Any]:
        distribution = self._at_nodes(mean, std)
        cdf = np.asarray(_cdf(distribution, y))
        mass = np.asarray(self.point_mass(distribution, y), float) if np.any(share < 1) else 0.0
        # A tail that rounding has swallowed is given the most that it could have been.
        above = 1 - cdf + (1 - share) * mass
        above = np.where(above == 0, np.finfo(cdf.dtype).epsneg, above)
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(cdf - (1 - share) * mass, 0).mean(0)), np.log(above.mean(0))

    def point_mass(self, distribution: Distribution, y: Array) -> Array:
        """The probability of exactly `y`. A kind with censoring or exact zeros adds its own."""
        return jnp.exp(_log_prob(distribution, y)) if _is_discrete(distribution) else 0 * y

    def sample(self, key: Any, mean: Array, std: Array | None) -> Array:
        key, signal_key = jax.random.split(key)
        signal = mean if std is None else mean + std * jax.random.normal(signal_key, mean.shape)
        return self.distribution(signal).sample(key)

    def expected(self, mean: Array, std: Array | None) -> tuple[np.ndarray, np.ndarray]:
        values = np.asarray(self._at_nodes(mean, std).mean, float)
        return values, np.zeros(values.shape)

    def noise_variance(self, mean: Array, std: Array | None) -> np.ndarray:
        return np.asarray(self._at_nodes(mean, std).variance, float).mean(0)

    def quantiles(self, levels: Sequence[float], mean: Array, std: Array | None) -> np.ndarray:
        distribution = self._at_nodes(mean, std)

        def cdf(y: np.ndarray) -> np.ndarray:
            return np.asarray(_cdf(distribution, y), float).mean((0, 1))

        shape, is_discrete = distribution.batch_shape[2:], _is_discrete(distribution)
        return np.array([mixtures.invert(cdf, level, shape, is_discrete) for level in levels])

    def _at_nodes(self, mean: Array, std: Array | None) -> Distribution:
        """Given each of a few equally likely values of the signal, along a new first axis."""
        offsets = 0 if std is None else std * special.ndtri(mixtures.even_levels(mean.shape))
        return self.distribution(as_float(mean[None] + offsets))


def map_likelihood(
    function: Callable[[str, Parameter, Any], Parameter],
    likelihood: ObservationModel | None,
    name: str = "",
) -> ObservationModel | None:
    """`map_leaves` for each parameter of a statement's observation model, if it has one."""
    return likelihood and likelihood.map(lambda site, x, c: map_leaves(function, x, site, c), name)


def _is_discrete(distribution: Any) -> bool:
    return bool(distribution.support.is_discrete)


def _log_prob(distribution: Any, y: Array) -> Array:
    """NaN where `y` is missing, in a way that leaves the gradient finite."""
    missing, stand_in = jnp.isnan(y), distribution.support.feasible_like(as_float(y))
    return jnp.where(missing, jnp.nan, distribution.log_prob(jnp.where(missing, stand_in, y)))


def _cdf(distribution: Any, y: Array) -> Array:
    """NumPyro's distribution function, continued outside the support."""
    low = getattr(distribution.support, "lower_bound", -np.inf)
    high = getattr(distribution.support, "upper_bound", np.inf)
    try:
        return jnp.where(y < low, 0.0, distribution.cdf(jnp.clip(as_float(y), low, high)))
    except NotImplementedError:
        raise ValueError(
            f"Residuals and intervals of new observations need a `cdf`, which "
            f"{type(distribution).__name__} lacks. Use a subclass that defines one."
        ) from None
