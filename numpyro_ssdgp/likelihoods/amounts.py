"""Likelihoods for positive amounts, amounts with exact zeros, and censored readings."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from numpyro.distributions import constraints
from scipy import special, stats

from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.likelihoods.gaussian import numpy_for
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.saddle_point import log_gamma
from numpyro_ssdgp.processes.parameters import Parameter

_CHECK_THEM = "Check them, and set any errors to NaN."
_VARY = "Give `{}` a parent, as `Exp(Matern(0.5, ...))`."
_NOT_POSITIVE = (
    "This likelihood needs positive values. For amounts with exact zeros, use "
    "`likelihoods.HurdleGamma()`."
)
# A limit may have been rounded to float32, or a reading to its limit.
_NEAR_LIMIT = 1e-6


class Gamma(Likelihood):
    """Positive amounts whose mean is exp(signal), and whose spread is proportional to that mean.

    Args:
        concentration: The gamma's shape. The standard deviation is the mean divided by its square
            root. Give a number, a prior or `Exp(process)`. The default prior is LogNormal(1.5, 3).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"concentration": constraints.positive}
    outlier_remedy: ClassVar[str | None] = _CHECK_THEM
    spread_remedy: ClassVar[str] = _VARY.format("concentration")

    def __init__(self, concentration: Parameter = None) -> None:
        super().__init__(_gamma, concentration=concentration)

    def _completed(self, y: np.ndarray | None) -> Self:
        return self._with_priors(concentration=dist.LogNormal(1.5, 3.0))

    def _log_prob(self, y: Array, signal: Array) -> Array:
        return log_gamma(jnp.nan_to_num(y, nan=1.0), self.parameters["concentration"], signal)

    def _mean(self, signal: np.ndarray) -> Array:
        return np.exp(signal)

    def _variance(self, signal: np.ndarray) -> Array:
        return np.exp(2 * signal) / self.parameters["concentration"]

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        shape, tail = self.parameters["concentration"], (special.gammainc, special.gammaincc)[upper]
        return tail(shape, shape * np.maximum(y, 0) * np.exp(-signal))

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        return [(y <= 0, _NOT_POSITIVE)]


class HurdleGamma(Gamma):
    """Amounts that are often exactly zero, such as rain. Their mean μ is exp(signal).

    An amount is zero with probability `0.5 ** ((μ / midpoint) ** power)`, and otherwise has a gamma
    distribution. A higher signal therefore makes positive amounts both more frequent and larger.
    Each argument may be a number, a prior or a linked process.

    Args:
        concentration: The shape of the gamma distribution. The default prior is LogNormal(0, 1.5).
        midpoint: The mean at which half of the amounts are zero, in units of y. The default prior
            is LogNormal(0, 3), which `fit` centres on the mean of the data.
        power: Near 0, the signal changes only the size of the positive amounts. Near 1, it mainly
            changes how often they occur. The default prior is Beta(2, 2).
    """

    arg_constraints: ClassVar[dict[str, Any]] = dict.fromkeys(
        ("concentration", "midpoint", "power"), constraints.positive
    )

    def __init__(
        self, concentration: Parameter = None, midpoint: Parameter = None, power: Parameter = None
    ) -> None:
        given = {"concentration": concentration, "midpoint": midpoint, "power": power}
        Likelihood.__init__(self, _hurdle, **given)

    def _completed(self, y: np.ndarray | None) -> Self:
        midpoint = dist.LogNormal(_log_size(np.nanmean, y), 3.0)
        priors = {"concentration": dist.LogNormal(0.0, 1.5), "power": dist.Beta(2.0, 2.0)}
        return self._with_priors(midpoint=midpoint, **priors)

    def _log_prob(self, y: Array, signal: Array) -> Array:
        hazard, log_chance = self._chance(signal)
        positive = super()._log_prob(jnp.where(y > 0, y, 1.0), signal - log_chance)
        return jnp.where(y > 0, log_chance + positive, -hazard)

    def _variance(self, signal: np.ndarray) -> Array:
        second = (1 + 1 / self.parameters["concentration"]) * np.exp(-self._chance(signal)[1])
        return np.exp(2 * signal) * (second - 1)

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        hazard, log_chance = self._chance(signal)
        tail = np.exp(log_chance) * super()._tail(y, signal - log_chance, upper)
        return np.where(y < 0, upper, tail if upper else tail + np.exp(-hazard))

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        return [(y < 0, "An amount cannot be negative. Correct it, or set it to NaN.")]

    def _chance(self, signal: Array) -> tuple[Array, Array]:
        return _chance(signal, self.parameters["midpoint"], self.parameters["power"])


class LogNormal(Likelihood):
    """Positive amounts whose logarithm is the signal plus normal noise.

    The signal is the log of their median. Their mean is exp(signal + `scale`² / 2).

    Args:
        scale: The standard deviation of log y about the signal. Give a number, a prior or
            `Exp(process)`. The default prior is LogNormal(−1.5, 1.5).
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}
    outlier_remedy: ClassVar[str | None] = _CHECK_THEM
    spread_remedy: ClassVar[str] = _VARY.format("scale")

    def __init__(self, scale: Parameter = None) -> None:
        super().__init__(_log_normal, scale=scale)

    def _completed(self, y: np.ndarray | None) -> Self:
        return self._with_priors(scale=dist.LogNormal(-1.5, 1.5))

    def _mean(self, signal: np.ndarray) -> Array:
        return np.exp(signal + self.parameters["scale"] ** 2 / 2)

    def _variance(self, signal: np.ndarray) -> Array:
        return self._mean(signal) ** 2 * np.expm1(self.parameters["scale"] ** 2)

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        with np.errstate(divide="ignore"):
            score = (np.log(np.maximum(y, 0)) - signal) / self.parameters["scale"]
        return special.ndtr(-score if upper else score)

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        return [(y <= 0, _NOT_POSITIVE)]


class Censored(Likelihood):
    """The signal plus normal noise, read by an instrument that has known limits.

    A reading at a limit says only that the true value lies at or beyond it. A prediction describes
    the readings. For the uncensored signal, use `predict(component="signal")`.

    Args:
        lower: The lowest possible reading, such as a detection limit, or None for no limit. Give a
            number, or one for each point, with −inf where a point has no limit. Give such an array
            at new times as `covariates={"lower": values}`.
        upper: The highest possible reading, in the same forms.
        scale: The noise's standard deviation. Give a number, a prior or `Exp(process)`. The default
            prior is LogNormal(0, 2), which `fit` multiplies by the data's standard deviation.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}
    outlier_remedy: ClassVar[str | None] = _CHECK_THEM
    spread_remedy: ClassVar[str] = _VARY.format("scale")

    def __init__(
        self, lower: Parameter = None, upper: Parameter = None, scale: Parameter = None
    ) -> None:
        given = {"lower": lower, "upper": upper}
        limits = {key: x for key, x in given.items() if not _is_unlimited(x)}
        if not limits:
            raise TypeError("`Censored` needs a `lower` limit, an `upper` limit or both.")
        super().__init__(_uncensored, scale=scale, **limits)

    def _completed(self, y: np.ndarray | None) -> Self:
        return self._with_priors(scale=dist.LogNormal(_log_size(np.nanstd, y), 2.0))

    def _log_prob(self, y: Array, signal: Array) -> Array:
        y, scale = jnp.nan_to_num(y), self.parameters["scale"]
        is_low, is_high = self._at_limits(y)
        beyond = log_ndtr(jnp.where(is_low, y - signal, signal - y) / scale)
        return jnp.where(is_low | is_high, beyond, self._distribution(signal).log_prob(y))

    def _draw(self, key: Any, signal: Array) -> Array:
        return jnp.clip(super()._draw(key, signal), *self._limits)

    def _mean(self, signal: np.ndarray) -> Array:
        return signal + self.parameters["scale"] * self._standard_moments(signal)[0]

    def _variance(self, signal: np.ndarray) -> Array:
        first, second = self._standard_moments(signal)
        return self.parameters["scale"] ** 2 * np.maximum(second - first**2, 0)

    def _tail(self, y: np.ndarray, signal: np.ndarray, upper: bool) -> np.ndarray:
        (low, high), score = self._limits, (y - signal) / self.parameters["scale"]
        score = np.select([y < low, y >= high], [-np.inf, np.inf], score)
        return special.ndtr(-score if upper else score)

    def _atoms(self) -> list[Any]:
        return list(self._limits)

    def _faults(self, y: Array, known: dict[str, Array]) -> list[tuple[Array, str]]:
        low, high = known.get("lower", -np.inf), known.get("upper", np.inf)
        margin, remedy = _NEAR_LIMIT * np.abs(y), "Give a censored reading as its limit."
        return [
            (low >= high + 0 * y, "Its `lower` limit is not below its `upper` one. Swap them."),
            (y + margin < low, f"That is below its `lower` limit. {remedy}"),
            (y - margin > high, f"That is above its `upper` limit. {remedy}"),
        ]

    @property
    def _limits(self) -> tuple[Array, Array]:
        return self.parameters.get("lower", -np.inf), self.parameters.get("upper", np.inf)

    def _at_limits(self, y: Array) -> tuple[Array, Array]:
        (low, high), margin = self._limits, _NEAR_LIMIT * jnp.abs(y)
        return y - margin <= low, y + margin >= high

    def _standard_moments(self, signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first two of a standard normal that is clipped at the standardised limits."""
        scale, first, second = self.parameters["scale"], 0.0, 1.0
        for side, key in ((-1, "lower"), (1, "upper")):
            if key in self.parameters:
                room = np.minimum(side * (self.parameters[key] - signal) / scale, 40.0)
                beyond, density = special.ndtr(-room), stats.norm.pdf(room)
                first = first + side * (room * beyond - density)
                second = second + (room**2 - 1) * beyond - room * density
        return np.asarray(first), np.asarray(second)


def _gamma(f: Array, concentration: Array) -> dist.Distribution:
    return dist.Gamma(concentration, concentration * jnp.exp(-f))


def _hurdle(f: Array, concentration: Array, midpoint: Array, power: Array) -> dist.Distribution:
    hazard, log_chance = _chance(f, midpoint, power)
    return dist.HurdleDistribution(_gamma(f - log_chance, concentration), gate=jnp.exp(-hazard))


def _log_normal(f: Array, scale: Array) -> dist.Distribution:
    return dist.LogNormal(f, scale)


def _uncensored(f: Array, scale: Array, **_: Array) -> dist.Distribution:
    return dist.Normal(f, scale)


def _chance(signal: Array, midpoint: Array, power: Array) -> tuple[Array, Array]:
    """Minus the log probability of a zero, and the log probability of a positive amount."""
    xp = numpy_for(signal, midpoint, power)
    hazard = math.log(2) * xp.exp(xp.clip(power * (signal - xp.log(midpoint)), -40, 40))
    return hazard, xp.log(-xp.expm1(-hazard))


def _is_unlimited(limit: Parameter) -> bool:
    return limit is None or (isinstance(limit, float) and math.isinf(limit))


def _log_size(statistic: Any, y: np.ndarray | None) -> float:
    return 0.0 if y is None or np.isnan(y).all() else math.log(statistic(y) or 1.0)
