"""Learning the scales that a user leaves open, as the mode of a NumPyro model."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution, LogNormal, biject_to
from scipy import optimize

from numpyro_ssdgp._numerics.reuse import cache_key
from numpyro_ssdgp.inference.descent import descend, objective_of
from numpyro_ssdgp.inference.diagnostics import ConvergenceWarning
from numpyro_ssdgp.inference.layout import Group, Layout
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inputs.arrays import Array, read_scale
from numpyro_ssdgp.inputs.spread import is_constant, reject_constant
from numpyro_ssdgp.processes.parameters import reject_prior_with_unit

_MAX_ITERATIONS = 300
# The search ends when this many iterations together gain less log density than a hundredth of the
# n / 2 by which a posterior draw of n values falls short of the mode, counting n as at least 4.
_PATIENCE, _LEAST_GAIN_PER_VALUE = 3, 0.005
_PRIOR_DRAWS = 101
_ROUNDINGS = 8


class Scale(NamedTuple):
    """A positive quantity of a model that works in multiples of `unit`."""

    value: Array  # in multiples of `unit`: the given value, or the best so far
    unit: float
    prior: Distribution | None = None  # None if the value is given
    prior_unit: Array = 1.0  # `unit` as the prior's draws count it

    @property
    def natural(self) -> Any:
        """The value in the user's units."""
        return (np.asarray(self.value, float) * self.unit)[()]


def log_normal_scale(median: float, log_spread: float, unit: float) -> Scale:
    """A scale to be learnt, whose prior's `median` is in multiples of `unit`."""
    prior = LogNormal(np.asarray(math.log(median)), np.asarray(log_spread))
    return Scale(np.asarray(median), unit, prior)


def read_open_scale(
    given: Any, name: str, default: Scale, shape: tuple[int, ...] = (), *, allow_zero: bool = False
) -> Scale:
    """A user's number, array of `shape` or prior in the unit of `default`, which None selects."""
    if given is None:
        return default
    is_prior = isinstance(given, Distribution)
    if is_prior:
        reject_prior_with_unit(given, name)
        draws = np.asarray(given.sample(jax.random.key(0), (_PRIOR_DRAWS,)), float)
        if draws.min() < 0 or given.support.is_discrete or bool(np.any(given.support(-draws))):
            raise ValueError(
                f"The prior of `{name}` must be continuous and positive, as LogNormal is."
            )
    value = np.median(draws, 0) if is_prior else read_scale(given, name, allow_zero=allow_zero)
    if value.shape not in ((), shape):
        raise ValueError(
            f"`{name}` has shape {value.shape}. Give one value{f' or {shape[0]}' if shape else ''}."
        )
    return Scale(value / default.unit, default.unit, given if is_prior else None, default.unit)


def spread_of(y: np.ndarray, learning: bool) -> float:
    """The standard deviation of the observed `y`, or 1 where no scale has to be learnt from it."""
    observed = y[~np.isnan(y)]
    if observed.size and not is_constant(observed):
        return float(observed.std())
    if learning and observed.size:
        reject_constant(observed, "Give every scale as a number or a prior.")
    if learning:
        warnings.warn("Every `y` is missing, so the result is the default prior.", stacklevel=4)
    return 1.0


class _ScaleModel(eqx.Module):
    """The NumPyro model. Data and priors are leaves, so a compilation serves other series."""

    log_likelihood: Callable[..., Array] = eqx.field(static=True)
    data: Any
    given: dict[str, Array]
    priors: dict[str, tuple[Distribution, Array]]
    code: Hashable = eqx.field(static=True)  # The priors may be of a user's classes.

    def __call__(self) -> None:
        drawn = {k: numpyro.sample(k, prior) / unit for k, (prior, unit) in self.priors.items()}
        numpyro.factor("y", self.log_likelihood(self.data, **self.given, **drawn))


def learn_scales(
    log_likelihood: Callable[..., Array], data: Any, scales: dict[str, Scale]
) -> dict[str, Scale]:
    """`scales` moved to the nearest posterior mode, in NumPyro's unconstrained coordinates.

    `log_likelihood(data, **values)` takes each scale in multiples of its unit.
    """
    priors = {k: (s.prior, s.prior_unit) for k, s in scales.items() if s.prior is not None}
    if not priors:
        return scales
    given = {name: scale.value for name, scale in scales.items() if name not in priors}
    model = jax.tree.map(
        np.asarray, _ScaleModel(log_likelihood, data, given, priors, cache_key(priors))
    )
    links = {name: biject_to(prior.support) for name, (prior, _) in priors.items()}
    start = np.concatenate(
        [np.ravel(links[name].inv(scales[name].value * priors[name][1])) for name in priors]
    )
    shapes = tuple((name, np.shape(scales[name].value)) for name in priors)
    potential = Potential.of(model, Layout((Group((), shapes),))).moved(loc=start)
    best = _minimize(potential)
    return scales | {
        name: scales[name]._replace(value=np.asarray(links[name](point), float) / priors[name][1])
        for name, point in potential.unconstrained(best).items()
    }


def _minimize(potential: Potential) -> np.ndarray:
    origin = potential.layout.origin()
    least_gain = _LEAST_GAIN_PER_VALUE * max(len(origin.priors), 4)
    objective, start = objective_of(potential), origin.priors.astype(float)
    history = [objective(start)[0]]  # And then the value of each iteration.
    if history[0] == np.inf:
        raise ValueError(
            "The data have no finite density at the given hyperparameters, or at the medians of "
            "their priors. Check that these are in the data's units, or call "
            "`numpyro.enable_x64()`."
        )

    def stop_if_settled(intermediate_result: optimize.OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        if len(history) > _PATIENCE and history[-1 - _PATIENCE] - history[-1] < least_gain:
            raise StopIteration

    result = descend(objective, start, stop_if_settled, maxiter=_MAX_ITERATIONS, maxcor=50)
    if result.nit >= _MAX_ITERATIONS:
        warnings.warn(
            f"The estimates of the hyperparameters were still changing after {_MAX_ITERATIONS} "
            "iterations. Give some of them as numbers, or narrow their priors.",
            ConvergenceWarning,
            stacklevel=4,
        )
    # A gain that is mere rounding would keep a caller's iteration from settling.
    rounding = _ROUNDINGS * np.finfo(origin.priors.dtype).eps * abs(history[0])
    if rounding > least_gain:
        warnings.warn(
            f"The series is too long for its log density to be resolved in {origin.priors.dtype}, "
            "so the estimated hyperparameters may be far from their posterior mode. Call "
            "`numpyro.enable_x64()`.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return result.x if history[0] - result.fun > rounding else np.zeros_like(result.x)
