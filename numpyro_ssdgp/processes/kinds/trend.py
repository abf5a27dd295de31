"""The local linear trend, in continuous time."""

import math
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.recursion import shift
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.inputs.units import FREQUENCY, LEVEL, SPREAD, Dimension
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.dynamics import StoredStep, hold
from numpyro_ssdgp.processes.parameters import Parameter, read_constant
from numpyro_ssdgp.sde.linear import DenseTransitions, Transitions

INITIAL_LEVEL, INITIAL_SLOPE = 100.0, 10.0
# The filter's own state starts with about this share of the data's size as its spread.
_KEPT_SPREAD = 0.01
_FIRST_SPREADS = ("initial_level", "initial_slope", "drift_scale")


class Trend(Element):
    """A level that follows a wandering slope: the local linear trend, in continuous time.

        d level = (slope + drift) dt + level_scale dW₁
        d slope = −damping slope dt + slope_scale dW₂

    The state holds the level, the slope and, if you give a `drift_scale`, the constant drift. At
    the earliest time they have independent normal priors, and predictions before that time run the
    same model backwards. `slope_scale`, `level_scale` and `damping` may be given in any of the ways
    that `Matern` accepts.

    If the defaults of `mean`, `initial_level` and `initial_slope` do not suit the data, `fit`
    scales them to the data. `observe` keeps them, and warns if they are too narrow.

    Args:
        slope_scale: The standard deviation of the slope's random change over one unit of `t`
            (a day for dates).
        level_scale: The standard deviation of the level's own random change over one unit of `t`.
        damping: The rate at which the slope decays towards zero, per unit of `t`.
        mean: The prior mean of the first level. The default is 0.
        initial_level: The prior standard deviation of the first level. The default is 100.
        initial_slope: The prior standard deviation of the first slope, whose mean is 0. The default
            is 10.
        drift_scale: The prior standard deviation of the drift, as a number or a prior. The drift is
            a constant slope that remains when the damped one has decayed. By default there is none.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.
    """

    slope_scale: Parameter
    level_scale: Parameter = 0.0
    damping: Parameter = eqx.field(default=0.0, kw_only=True)
    mean: Parameter = eqx.field(default=None, kw_only=True)
    initial_level: Parameter = eqx.field(default=None, kw_only=True)
    initial_slope: Parameter = eqx.field(default=None, kw_only=True)
    drift_scale: Parameter = eqx.field(default=None, kw_only=True)

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        **dict.fromkeys(("slope_scale", "level_scale", "damping"), constraints.nonnegative),
        **dict.fromkeys(_FIRST_SPREADS, constraints.positive),
    }
    _optional: ClassVar[tuple[str, ...]] = ("level_scale", "damping", "mean", *_FIRST_SPREADS)
    _dimensions: ClassVar[dict[str, Dimension]] = {
        "slope_scale": Dimension(t=-1.5, y=1),
        "level_scale": Dimension(t=-0.5, y=1),
        "damping": FREQUENCY,
        "mean": LEVEL,
        "initial_level": SPREAD,
        "initial_slope": Dimension(t=-1, y=1),
        "drift_scale": Dimension(t=-1, y=1),
    }
    _scale_parameters: ClassVar[tuple[str, ...]] = ("slope_scale", "level_scale")
    _is_mirrored: ClassVar[bool] = True
    _has_fixed_part: ClassVar[bool] = True
    _reach: ClassVar[None] = None

    def __post_init__(self) -> None:
        for name in ("level_scale", "damping"):
            if isinstance(value := getattr(self, name), int | float) and value == 0:
                object.__setattr__(self, name, None)
        for name in self.parameters.keys() & _FIRST_SPREADS:
            read_constant(getattr(self, name), name, constraints.positive)
        super().__post_init__()

    @property
    def magnitude(self) -> Parameter:
        """A typical size of the level."""
        return self.parameters.get("initial_level", 1.0)

    @property
    def state_dim(self) -> int:
        return 2 if self.drift_scale is None else 3

    def drift_matrix(self) -> Array:
        own = as_float([[0.0, 1.0], [0.0, -self.parameters.get("damping", 0.0)]])
        return self._with_drift(own, 1.0, 0.0)

    def dispersion_matrix(self) -> Array:
        scales = as_float([self.parameters.get("level_scale", 0.0), self.slope_scale])
        return jnp.eye(self.state_dim, 2) * scales

    def initial_covariance(self) -> Array:
        return jnp.diag(self._first_spreads() ** 2)

    def transition_matrices(self, step: Array) -> StoredStep:
        step, scale = as_float(step), self._state_scale()
        reach, decay = step * scale[1], step * self.parameters.get("damping", 0.0)
        moved, variance, spread = 1.0, 1.0, 1 / 3
        if self.damping is not None:
            moved, variance, spread = _mean_decay(decay), _mean_decay(2 * decay), _spread(decay)
        root = jnp.sqrt(jnp.where(step > 0, step, 1.0)) * (step > 0)
        slope = self.slope_scale * root / scale[1]
        level = self.parameters.get("level_scale", 0.0) * root
        cross = slope**2 * reach * moved**2 / 2
        transition = as_float([[1.0, reach * moved], [0.0, jnp.exp(-decay)]])
        added = (slope * reach) ** 2 * spread + level**2
        covariance = jnp.array([[added, cross], [cross, slope**2 * variance]])
        transition = self._with_drift(transition, step * scale[-1], 1.0)
        return StoredStep(DenseTransitions(transition, self._with_drift(covariance, 0, 0)), scale)

    def _with_drift(self, matrix: Array, to_level: Array, own: Array) -> Array:
        """A `matrix` (..., 2, 2) of the level and the slope, with the drift's column if any."""
        if self.drift_scale is None:
            return matrix
        zero = jnp.zeros_like(matrix[..., 0, 0])
        column = jnp.stack([zero + to_level, zero, zero + own], -1)
        rows = jnp.concatenate([matrix, jnp.zeros_like(matrix[..., :1, :])], -2)
        return jnp.concatenate([rows, column[..., None]], -1)

    def _transitions(self, steps: Array, unit: Array = 1.0, backward: bool = False) -> Transitions:
        chain = super()._transitions(steps, unit, backward)
        if not backward or self.drift_scale is None:
            return chain
        # Mirroring has turned the slope round, but not the drift.
        transition, covariance = chain.matrices()
        return DenseTransitions(transition.at[:, 0, 2].multiply(-1), covariance)

    @property
    def _smoothness(self) -> float:
        return int(self.level_scale is None)

    def _first_spreads(self) -> Array:
        level = self.parameters.get("initial_level", INITIAL_LEVEL)
        slope = self.parameters.get("initial_slope", INITIAL_SLOPE)
        # Where parameters were spread over time, these are still constant.
        spreads = (level, slope, self.drift_scale)[: self.state_dim]
        return jnp.stack([jnp.ravel(as_float(spread))[0] for spread in spreads])

    # The working state is scaled so that all its first spreads are equal.

    def _state_scale(self) -> Array:
        spreads = jax.lax.stop_gradient(self._first_spreads())
        return spreads / spreads[0]

    def _first_scales(self) -> Array:
        return self._first_spreads() / self._state_scale()

    def _split(self, steps: Array, unit: Array) -> tuple[Self, Self]:
        # A vague first state would cost the filter its precision, so nearly all of it becomes two
        # coefficients. What is left lets the first observation have no noise.
        level, slope = spreads = self._first_spreads()[:2]
        kept = _KEPT_SPREAD * unit / jnp.maximum(level, slope * steps.max())
        kept = jax.lax.stop_gradient(jnp.minimum(kept, 0.5))
        moving, fixed = (
            self._with_parameters(dict(zip(_FIRST_SPREADS, part, strict=False)))
            for part in (kept * spreads, jnp.sqrt(1 - kept**2) * spreads)
        )
        return moving._with_parameters({"drift_scale": None}), fixed

    def _flow(self, steps: Array, backward: bool = False) -> Transitions:
        lapses, scale = -steps if backward else steps, self._state_scale()
        reach, left = lapses * scale[1], as_float(1)
        if self.damping is not None:
            left = jnp.exp(-jnp.cumsum(decay := steps * hold(self.damping)))
            reach *= shift(left) * _mean_decay(decay)
        transition = small.two_by_two(1.0, jnp.cumsum(reach), 0.0, left)
        transition = self._with_drift(transition, jnp.cumsum(lapses) * scale[-1], 1.0)
        return DenseTransitions(transition, jnp.zeros_like(transition))


def _series(u: Array, coefficients: list[float]) -> Array:
    return small.polynomial(np.array(coefficients), -jnp.minimum(u, 0.5))


def _mean_decay(u: Array) -> Array:
    """(1 − exp(−u)) / u."""
    long = jnp.maximum(u, 0.25)
    short = _series(u, [1 / math.factorial(k + 1) for k in range(15)])
    return jnp.where(u < 0.4, short, -jnp.expm1(-long) / long)


def _spread(u: Array) -> Array:
    """The level's variance after a step, as a share of slope_scale² Δ³."""
    long = jnp.maximum(u, 0.25)
    short = _series(u, [(2 ** (k + 2) - 2) / math.factorial(k + 3) for k in range(17)])
    lost = -jnp.expm1(-long)
    return jnp.where(u < 0.4, short, (1 - (lost + lost**2 / 2) / long) / long**2)
