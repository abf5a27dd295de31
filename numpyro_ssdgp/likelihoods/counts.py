"""Likelihoods for counts and proportions."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from scipy import special

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.saddle_point import log_binomial, log_poisson
from numpyro_ssdgp.processes.parameters import Parameter, parent_of

# From this rate on, JAX's Poisson sampler loses precision, and a skewed normal is as good.
_LARGE_RATE = 1e4


class Poisson(Likelihood):
    """Counts whose mean is `exposure` × exp(signal), so the signal is the log of a rate.

    Args:
        exposure: What the rate is multiplied by, such as a population or the width of a bin. Give a
            number, or one for each point. In that case, give it at new times as
            `covariates={"exposure": values}`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"exposure": constraints.nonnegative}
    outlier_remedy: ClassVar[str | None] = 'Try `likelihood="negative_binomial"`.'
    spread_remedy: ClassVar[str] = 'Try `likelihood="negative_binomial"`.'

    def __init__(self, exposure: Parameter = 1) -> None:
        super().__init__(_poisson, exposure=exposure)

    def _log_prob(self, y: Array, signal: Array) -> Array:
        return log_poisson(jnp.nan_to_num(y), signal + jnp.log(self.parameters["exposure"]))

    def _draw(self, key: Any, signal: Array) -> Array:
        return _draw_poisson(key, self._distribution(signal).rate)

    def _mean(self, signal: np.ndarray) -> Array:
        return self.parameters["exposure"] * np.exp(signal)

    _variance = _mean

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        tail = (special.pdtrc if upper else special.pdtr)(y, self._on_host("mean", signal))
        return np.where(y < 0, upper, tail)

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        unexposed = (y > 0) & (known.get("exposure", 1) == 0)
        remedy = "Its `exposure` is zero, which allows no event. Correct one, or set it to NaN."
        return [_not_a_count(y), (unexposed, remedy)]


class NegativeBinomial(Poisson):
    """Counts that vary more than Poisson counts. Their mean μ is `exposure` × exp(signal).

    Args:
        concentration: The variance is μ + μ² / `concentration`, so a large value is close to the
            Poisson. Give a number, a prior, or `Exp(process)` to let it vary over time. The default
            prior is LogNormal(1.5, 3).
        exposure: As in `Poisson`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = Poisson.arg_constraints | {
        "concentration": constraints.positive
    }
    outlier_remedy: ClassVar[str | None] = "Check them, and set any errors to NaN."
    spread_remedy: ClassVar[str] = "Give `concentration` a parent, as `Exp(Matern(0.5, ...))`."

    def __init__(self, concentration: Parameter = None, exposure: Parameter = 1) -> None:
        Likelihood.__init__(self, _overdispersed, concentration=concentration, exposure=exposure)

    def _completed(self, y: np.ndarray | None) -> Self:
        return self._with_priors(concentration=dist.LogNormal(1.5, 3.0))

    def _log_prob(self, y: Array, signal: Array) -> Array:
        y, size = jnp.nan_to_num(y), self.parameters["concentration"]
        logits = signal + jnp.log(self.parameters["exposure"]) - jnp.log(size)
        return log_binomial(y, size, logits) - jnp.log1p(y / size)

    def _draw(self, key: Any, signal: Array) -> Array:
        (first, second), size = jax.random.split(key), self.parameters["concentration"]
        factor = dist.Gamma(size, size).sample(first)
        return _draw_poisson(second, factor * self.parameters["exposure"] * jnp.exp(signal))

    def _variance(self, signal: np.ndarray) -> Array:
        mean = self._mean(signal)
        return mean + mean**2 / self.parameters["concentration"]

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        size, mean = self.parameters["concentration"], self._on_host("mean", signal)
        with np.errstate(divide="ignore"):
            return _beta_tail(y, size, np.log(mean / size), upper)


class Binomial(Likelihood):
    """The number of successes in some `trials`. The signal is the log odds of a success.

    Args:
        trials: A whole number, or one for each point. In that case, give it at new times as
            `covariates={"trials": values}`. With `{"trials": 1}`, the prediction is a probability.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"trials": constraints.nonnegative_integer}
    outlier_remedy: ClassVar[str | None] = "Try a `Likelihood` that returns a `BetaBinomial`."
    spread_remedy: ClassVar[str] = "Try a `Likelihood` that returns a `BetaBinomial`."

    def __init__(self, trials: Parameter = 1) -> None:
        if isinstance(trials, dist.Distribution) or parent_of(trials) is not None:
            raise TypeError("`trials` must be known. Give a whole number, or one for each point.")
        super().__init__(_binomial, trials=trials)

    def _log_prob(self, y: Array, signal: Array) -> Array:
        y = jnp.nan_to_num(y)
        return log_binomial(y, self._trials - y, signal)

    def _mean(self, signal: np.ndarray) -> Array:
        return self._trials * special.expit(signal)

    def _variance(self, signal: np.ndarray) -> Array:
        return self._mean(signal) * special.expit(-signal)

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        tail = _beta_tail(y, np.maximum(self._trials - y, 1), signal, upper)
        return np.where(y >= self._trials, not upper, tail)

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        remedy = "That is more than its number of trials. Give `likelihoods.Binomial(trials)`."
        trials = known.get("trials", np.inf if self.parameters else 1)
        return [_not_a_count(y), (y > trials, remedy)]

    @property
    def _trials(self) -> Array:
        return self.parameters.get("trials", 1)


class Bernoulli(Binomial):
    """Outcomes of 0 or 1. The signal is the log odds of a 1."""

    outlier_remedy: ClassVar[str | None] = None

    def __init__(self) -> None:
        Likelihood.__init__(self, _bernoulli)

    def _log_prob(self, y: Array, signal: Array) -> Array:
        return -jnp.logaddexp(0.0, jnp.where(y > 0, -signal, signal))


def _poisson(f: Array, exposure: Array) -> dist.Distribution:
    return dist.Poisson(exposure * jnp.exp(f))


def _overdispersed(f: Array, concentration: Array, exposure: Array) -> dist.Distribution:
    return dist.NegativeBinomial2(exposure * jnp.exp(f), concentration)


def _binomial(f: Array, trials: Array) -> dist.Distribution:
    return dist.BinomialLogits(f, trials)


def _bernoulli(f: Array) -> dist.Distribution:
    return dist.BernoulliLogits(f)


def _not_a_count(y: Array) -> tuple[Array, str]:
    remedy = (
        "A count must be a whole number, and cannot be negative. Give the counts themselves and "
        "not rates or proportions, with NaN where one is missing."
    )
    return (y < 0) | (y != np.round(y)), remedy


def _beta_tail(y: Array, failures: Array, logits: Array, upper: bool) -> np.ndarray:
    """That of the number of successes before so many `failures`."""
    if upper:
        return np.where(y < 0, 1.0, special.betainc(y + 1, failures, special.expit(logits)))
    return np.where(y < 0, 0.0, special.betainc(failures, y + 1, special.expit(-logits)))


def _draw_poisson(key: Any, rate: Array) -> Array:
    first, second = jax.random.split(key)
    normal = jax.random.normal(first, rate.shape)
    large = jnp.round(rate * (1 + normal / jnp.sqrt(rate)) + (normal**2 - 1) / 6)
    is_small = rate < _LARGE_RATE
    return jnp.where(is_small, dist.Poisson(jnp.where(is_small, rate, 1.0)).sample(second), large)
