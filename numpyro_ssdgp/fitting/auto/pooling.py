"""Priors that are learnt from many series, by empirical Bayes.

On its unconstrained scale, each hyperparameter has a mean and a spread across the series. The mean
is linear in the logarithm of a series' size, so that series in different units can borrow too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution, HalfNormal, Normal, Weibull
from scipy import special

from numpyro_ssdgp.distributions.floored import FlooredLogNormal, LogitNormal
from numpyro_ssdgp.likelihoods.base import map_likelihood
from numpyro_ssdgp.models.fit_model import FitModel
from numpyro_ssdgp.models.regression_model import RegressionModel
from numpyro_ssdgp.processes.growth import Growing
from numpyro_ssdgp.processes.paths import map_leaves

# By site: the mean at the typical size, its slope, the spread, and the typical and least log sizes.
Population = dict[str, list[float]]

_LEAST_SERIES = 3
_ITERATIONS, _MOST_WEIGHT = 30, 5.0
# The standard deviation of the logarithm of a Weibull variable whose shape is 1.
_GUMBEL_SPREAD = np.pi / np.sqrt(6)


def learn_population(fits: list[tuple[RegressionModel, dict[str, np.ndarray]]]) -> Population:
    """From the models of single series, each with its posterior draws."""
    sizes = np.array([_log_size(model) for model, _ in fits])
    least = min(sizes[np.isfinite(sizes)], default=0.0)
    sizes, by_site = np.maximum(sizes, least), dict[str, list[Any]]()
    for size, (model, draws) in zip(sizes, fits, strict=True):
        for site, prior in _priors_of(model).items():
            values = draws[site].ravel()
            points, log_slopes = _unconstrained(prior, values.astype(float))
            log_prior = np.asarray(_log_prob(prior, values), float) + log_slopes
            if np.isfinite(points + log_prior).all():
                by_site.setdefault(site, []).append((size, points, log_prior, _is_light(prior)))
    population = {}
    for site, rows in by_site.items():
        if len(rows) >= _LEAST_SERIES:
            own, points, log_priors, light = map(np.array, zip(*rows, strict=True))
            # The signal's mean is the size itself, so it is pooled as it is.
            offsets = (own - own.mean()) * (site != "y.mean")
            fitted = _by_em(offsets, points, log_priors, all(light))
            population[site] = [*fitted, float(own.mean()), float(least)]
    return population


def pooled(bound: FitModel, population: Population) -> FitModel:
    """The model with the `population` in place of its own priors, which keep their supports."""
    if not population:
        return bound
    size = _log_size(bound.model)

    def prior_at(site: str, prior: Distribution) -> Distribution:
        if site not in population:
            return prior
        mean, slope, spread, typical, least = population[site]
        loc, (low, high) = mean + slope * (max(size, least) - typical), _bounds(prior)
        if np.isinf(low):
            return jax.tree.map(np.array, Normal(loc, spread, validate_args=False))
        if _is_light(prior):
            shape = _GUMBEL_SPREAD / spread
            scale = np.exp(loc + np.euler_gamma / shape)
            return jax.tree.map(np.array, Weibull(scale, shape, validate_args=False))
        new = FlooredLogNormal(loc, spread, low) if np.isinf(high) else None
        return jax.tree.map(np.array, new or LogitNormal(loc, spread, low, high))

    return dataclasses.replace(bound, regression=_map_priors(prior_at, bound.model))


def _by_em(
    offsets: np.ndarray, points: np.ndarray, log_priors: np.ndarray, is_light: bool
) -> list[float]:
    """The mean, its slope in the `offsets` (S,), and the spread that best explain the series.

    Each series' draws `points` (S, n) are reweighted from its old prior to the new one. One further
    series, which lies as far off as the draws do at first, keeps the spread from collapsing.
    """
    weights, first = np.full(points.shape, 1 / points.shape[1]), None
    for _ in range(_ITERATIONS):
        means = (weights * points).sum(1)
        mean, slope = means.mean(), offsets @ means / (offsets @ offsets + 1)
        deviations = points - (mean + slope * offsets)[:, None]
        first = first or np.mean(deviations**2)
        variance = (np.sum(weights * deviations**2) + first) / (len(points) + 1)
        scores = deviations / np.sqrt(variance)
        gumbel = _GUMBEL_SPREAD * scores - np.euler_gamma
        log_new = gumbel - np.exp(gumbel) if is_light else -(scores**2) / 2
        # A guide's tails are not the posterior's, so no draw may count for too many.
        weights = special.softmax(log_new - log_priors, axis=1)
        weights = np.minimum(weights, _MOST_WEIGHT / points.shape[1])
        weights /= weights.sum(1, keepdims=True)
    # The mean is itself uncertain.
    return [float(mean), float(slope), float(np.sqrt(variance * (1 + 1 / len(points))))]


def _map_priors(
    function: Callable[[str, Distribution], Distribution], model: RegressionModel
) -> RegressionModel:
    """The model with `function(site, prior)` for each prior that can be pooled."""

    def mapped(site: str, value: Any, _: Any = None) -> Any:
        if isinstance(value, Growing):
            scale, growth = mapped(site, value.scale), mapped("y.growth", value.growth)
            return dataclasses.replace(value, scale=scale, growth=growth)
        if not isinstance(value, Distribution) or value.batch_shape:
            return value
        # A period is a fact about one series, and its prior is what finds it.
        is_period = {"period", "frequency"} & set(site.split("."))
        low, high = _bounds(value)
        return value if is_period or (np.isinf(low) and high < np.inf) else function(site, value)

    return dataclasses.replace(
        model,
        process=map_leaves(mapped, model.process, "y"),
        noise_scale=map_leaves(mapped, model.noise_scale, "y.noise_scale"),
        likelihood=map_likelihood(mapped, model.likelihood, "y"),  # type: ignore[arg-type]
    )


def _priors_of(model: RegressionModel) -> dict[str, Distribution]:
    priors: dict[str, Distribution] = {}
    _map_priors(priors.setdefault, model)
    return priors


def _is_light(prior: Distribution) -> bool:
    """Whether a prior shrinks to zero and has a light tail. A Weibull prior keeps both traits."""
    return isinstance(prior, HalfNormal | Weibull)


def _bounds(prior: Distribution) -> tuple[float, float]:
    support = prior.support
    low, high = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    return float(low), float(high)


def _unconstrained(prior: Distribution, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `values` on the unconstrained scale, and the log slope of the way back."""
    low, high = _bounds(prior)
    if np.isinf(low):
        return values, 0 * values
    with np.errstate(divide="ignore", invalid="ignore"):
        above = np.log(values - low)
        if np.isinf(high):
            return above, above
        below = np.log(high - values)
    return above - below, above + below - np.log(high - low)


@jax.jit
def _log_prob(prior: Distribution, values: np.ndarray) -> jax.Array:
    return prior.log_prob(values)


def _log_size(model: RegressionModel) -> float:
    """That of the mean absolute observation, or −∞ if it is zero or unknown."""
    total = np.nansum(np.abs(model.y))
    return float(np.log(total / np.isfinite(model.y).sum())) if total else -np.inf
