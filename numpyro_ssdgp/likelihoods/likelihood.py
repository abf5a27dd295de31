"""Any distribution of the observations, given the signal's values. That signal is sampled."""

import contextlib
import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from numpyro_ssdgp._numerics import reuse
from numpyro_ssdgp._numerics.compiled.effort import BRIEF, jit_with
from numpyro_ssdgp._numerics.frozen import frozen
from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced, reject_rows
from numpyro_ssdgp.likelihoods import mixtures, programs
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.likelihoods.parameters import known_values, read_own_parameter
from numpyro_ssdgp.likelihoods.programs import MissingMethodError, needing
from numpyro_ssdgp.processes.parameters import Parameter

# The search for quantiles mixes about this many distributions over all points and levels, and at
# least a few for each.
_SEARCHED, _MIN_SEARCHED = 2**19, 100


class Likelihood(ObservationModel):
    """The distribution of each observation, as a function of the signal's value at its time.

    Pass it to `fit` or `observe` as `likelihood`. The module `ssdgp.likelihoods` has ready-made
    ones. Inference needs only the distribution's `log_prob`. A prediction's mean needs its `mean`,
    and replicates need `sample`. Residuals and intervals of new observations use its `cdf`, or else
    estimate that from samples.

    Args:
        function: `function(f, **parameters)` returns a NumPyro distribution with one scalar
            observation for each of the signal's values `f`. Anything that is sampled, or has a
            value for each point, must reach it as one of the `parameters`.
        **parameters: Each is a number, a prior, a linked process such as `Exp(process)`, a `Known`
            function, or an array with a value for each point. The parameter `scale` of the
            statement "y" has the site "y.scale". To predict with an array at new times, give its
            values there under its name, as in `covariates={"scale": values}`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpyro.distributions as dist
        >>> import numpyro_ssdgp as ssdgp
        >>> def inflated(f, gate):
        ...     return dist.ZeroInflatedPoisson(gate, jnp.exp(f))
        >>> likelihood = ssdgp.Likelihood(inflated, gate=dist.Beta(1, 3))
    """

    function: Callable[..., Distribution] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Distribution], /, **parameters: Any) -> None:
        if not callable(function) or isinstance(function, Distribution):
            raise TypeError(
                "The `function` of a Likelihood must map the signal to a NumPyro distribution, as "
                f"`lambda f: dist.Poisson(jnp.exp(f))` does. Got {type(function).__name__}."
            )
        self.function = function
        self.parameters = {
            key: read_own_parameter(value, key, self.arg_constraints.get(key))
            for key, value in parameters.items()
        }

    def describe(self, values: dict[str, str]) -> str:
        settings = ", ".join(f"{key} {value}" for key, value in values.items())
        name = getattr(self.function, "__name__", "")
        name = name if self._is_users and name.isidentifier() else type(self).__name__
        return f"likelihood: {name}({settings})"

    def check(self, y: Array, name: str) -> None:
        known = {key: known_values(value) for key, value in self.parameters.items()}
        for is_wrong, remedy in self._faults(y, {k: x for k, x in known.items() if x is not None}):
            reject_rows(is_wrong, y, name, remedy)

    def log_density(self, y: Array, mean: Array, std: Array | None) -> Array:
        found = programs.log_density(self, y, mean, std)
        is_on_device = is_traced(found) or isinstance(mean, jax.Array)
        return found if is_on_device else np.asarray(found, float)

    def log_tails(self, y: Array, mean: Array, std: Array | None, share: Any) -> tuple[Any, Any]:
        signal, margin = mixtures.nodes(mean, std), np.abs(y) * _rounding() + 1e-30
        at, under = (y, y - 1) if self._is_discrete else (y + margin, y - margin)
        tails = (
            share * self._tail(at, signal, upper) + (1 - share) * self._tail(under, signal, upper)
            for upper in (False, True)
        )
        # A tail that rounding has swallowed is given about the most that it could have been.
        least = _rounding() / len(mean) if self._is_users else np.finfo(float).tiny
        below, above = (np.log(np.maximum(tail.mean(0), least)) for tail in tails)
        return below + 0 * y, above + 0 * y

    def sample(self, key: Any, mean: Array, std: Array | None) -> Array:
        return programs.sample(self, key, mean, std)

    def expected(self, mean: Array, std: Array | None) -> tuple[np.ndarray, np.ndarray]:
        values = self._on_host("mean", mixtures.nodes(mean, std))
        return values, np.zeros(values.shape)

    def noise_variance(self, mean: Array, std: Array | None) -> np.ndarray:
        return self._on_host("variance", mixtures.nodes(mean, std)).mean(0)

    def quantiles(self, levels: Sequence[float], mean: Array, std: Array | None) -> np.ndarray:
        signal, own = mixtures.flat((mixtures.nodes(mean, std), self))
        if not self._has_cdf:
            count = max(min(_SEARCHED // signal.size, 10), 1)
            drawn = own._simulated(np.broadcast_to(signal, (count, *signal.shape)))
            return np.quantile(drawn, levels, axis=(0, 1), method="inverted_cdf")
        count = max(_SEARCHED // (signal[0].size * len(levels)), _MIN_SEARCHED)
        if count < len(signal):
            ranks = ((np.arange(count) + 0.5) * len(signal) / count).astype(int)
            kept = np.argsort(signal, 0)[ranks]
            signal, own = jax.tree.map(lambda x: np.take_along_axis(x, kept, 0), (signal, own))
        return np.array([own._quantile(level, signal) for level in levels])

    # A ready-made kind replaces the methods below. Those on the host then work in float64.

    def _completed(self, y: np.ndarray | None) -> Self:
        """With a prior for each parameter that is None, scaled to `y` if that is given."""
        if left_out := [key for key, value in self.parameters.items() if value is None]:
            raise TypeError(f"The likelihood's `{left_out[0]}` is None. Give a number or a prior.")
        return self

    def _distribution(self, signal: Array) -> Any:
        return self.function(signal, **self.parameters)

    def _log_prob(self, y: Array, signal: Array) -> Array:
        """For arrays without NaN in `signal` or the parameters."""
        distribution = self._distribution(signal)
        y = jnp.where(jnp.isnan(y), distribution.support.feasible_like(signal), y)
        return distribution.log_prob(y.astype(int) if distribution.has_enumerate_support else y)

    def _draw(self, key: Any, signal: Array) -> Array:
        distribution = self._distribution(signal)
        if distribution.has_enumerate_support and hasattr(distribution, "total_count"):
            # Every parameter has become a float, which NumPyro's binomial sampler refuses.
            distribution.total_count = jnp.asarray(distribution.total_count).astype(int)
        return distribution.expand(signal.shape).sample(key)

    def _mean(self, signal: np.ndarray) -> Array:
        return programs.moment(self, "mean", signal)

    def _variance(self, signal: np.ndarray) -> Array:
        return programs.moment(self, "variance", signal)

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        """The probability of at most `y`, or if `upper` of more."""
        below = programs.cdf(self, y, signal) if self._has_cdf else self._simulated(signal) <= y
        return 1 - np.asarray(below, float) if upper else np.asarray(below, float)

    def _atoms(self) -> list[Any]:
        """The values that may have a probability of their own, in a continuous distribution."""
        return [0.0]

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        """Where `y` cannot occur, with the remedy. `known` has the fixed parameters."""

        def outside(distribution: Any) -> list[tuple[Array, str]]:
            with jax.ensure_compile_time_eval():
                inside = distribution.support(y)
            remedy = (
                f"That lies outside the support of {type(distribution).__name__}. Correct it, set "
                "it to NaN, or choose another `likelihood`."
            )
            return [] if is_traced(inside) else [(~np.asarray(inside), remedy)]

        return self._inspect(outside, known)

    @property
    def _is_discrete(self) -> bool:
        return bool(self._inspect(lambda distribution: distribution.support.is_discrete))

    @property
    def _has_cdf(self) -> bool:
        with contextlib.suppress(NotImplementedError):
            return not self._is_users or self._inspect(lambda d: d.cdf(as_float(1)) is not None)
        return False

    @property
    def _is_users(self) -> bool:
        return not str(getattr(self.function, "__module__", "")).startswith(f"{__package__}.")

    @property
    def _functions(self) -> tuple[Any, ...]:
        """See `reuse`."""
        return (_of_a_vector(self.function, tuple(self.parameters)),) * self._is_users

    def _with_priors(self, **priors: Parameter) -> Self:
        """With these for the parameters that are None."""
        given = self.parameters
        return self.with_parameters(given | {k: x for k, x in priors.items() if given[k] is None})

    def _frozen(self) -> Self:
        """With a `frozen` copy of a user's function."""
        other, keys = copy.copy(self), tuple(self.parameters)
        if self._is_users:
            function = frozen(self.function, (1,), lambda own: _of_a_vector(own, keys))
            object.__setattr__(other, "function", function)
        return other

    def _inspect(self, inspect: Callable[[Any], Any], known: dict[str, Array] | None = None) -> Any:
        """What `inspect` reads from the distribution, whose other parameters are traced."""
        found = []

        def run(x: Array) -> None:
            parameters = dict.fromkeys(self.parameters, x) | (known or {})
            found.append(inspect(self.function(x, **parameters)))

        jax.eval_shape(run, np.ones((), jnp.result_type(float)))
        return found[0]

    def _on_host(self, moment: str, signal: np.ndarray) -> np.ndarray:
        with needing(moment), np.errstate(over="ignore", invalid="ignore"):
            values = np.asarray(getattr(self, f"_{moment}")(signal), float)
        return np.broadcast_to(values, signal.shape)

    def _simulated(self, signal: np.ndarray) -> np.ndarray:
        with needing("cdf"):
            return np.asarray(
                jit_with(BRIEF, programs.sample)(self, jax.random.key(0), signal, None), float
            )

    def _quantile(self, level: float, signal: np.ndarray) -> np.ndarray:
        """That of the mixture along the first axis."""

        def reaches(y: np.ndarray) -> np.ndarray:
            return self._tail(y, signal, False).mean(0) >= level

        guess, width = 0 * signal[0], np.ones(signal.shape[1:])
        with contextlib.suppress(MissingMethodError):
            centre = np.quantile(self._on_host("mean", signal), level, 0)
            spread = np.sqrt(np.median(self._on_host("variance", signal), 0))
            is_known = np.isfinite(centre + spread) & (spread > 0)
            guess, width = np.where(is_known, centre, guess), np.where(is_known, spread, width)
        low, high = mixtures.bracket(reaches, guess, width, is_discrete := self._is_discrete)
        for atom in () if is_discrete else self._atoms():
            atom = np.broadcast_to(atom, signal.shape)[0]
            high = np.where((low < atom) & (atom < high) & reaches(atom), atom, high)
        return high


def _rounding() -> float:
    return 2 * float(jnp.finfo(jnp.result_type(float)).eps)


def _of_a_vector(function: Any, keys: tuple[str, ...]) -> Callable[[Array], Any]:
    return lambda x: reuse.probe_distribution(function(x, **dict.fromkeys(keys, x)), x)
