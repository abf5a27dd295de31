"""A periodic shape, as a sum of harmonics."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import constraints

from numpyro_ssdgp._numerics.angles import cos_sin
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_count
from numpyro_ssdgp.inputs.calendars import DAYS_PER_MONTH
from numpyro_ssdgp.inputs.units import DAY, TIME, Units
from numpyro_ssdgp.processes.base import Element
from numpyro_ssdgp.processes.dynamics import StoredStep, first_of, hold
from numpyro_ssdgp.processes.kinds.oscillator import Rotations
from numpyro_ssdgp.processes.local_clock import is_local_period
from numpyro_ssdgp.processes.parameters import Parameter, read_constant
from numpyro_ssdgp.sde.linear import StackedTransitions, Transitions

DEFAULT_HARMONICS = 6
# Whole multiples of this share of a turn are summed exactly, as integers.
_TICKS_PER_TURN = 2**20


def _read_harmonics(harmonics: Any) -> int | None:
    if harmonics is None:
        return None
    count = read_count(harmonics, "harmonics")
    limits.check("`harmonics`", count, limits.STATE_SIZE // 2, "Use fewer.")
    return count


def read_period(period: Any) -> Any:
    """Calendar months and years as their mean length, with which dates stay in phase."""
    if isinstance(period, np.timedelta64) and np.datetime_data(period.dtype)[0] in ("Y", "M"):
        return pd.Timedelta(days=DAYS_PER_MONTH * int(period.astype("m8[M]").astype(int)))
    if type(period) is pd.DateOffset:
        parts = dict(period.kwds) or {"days": 1}
        months = 12 * parts.pop("years", 0) + parts.pop("months", 0)
        rest = pd.Timedelta(**parts) if parts else pd.Timedelta(0)
        return period.n * (pd.Timedelta(days=DAYS_PER_MONTH * months) + rest)
    return period


def _is_day_or_week(period: Parameter) -> bool:
    """Whether a period is fixed at one of those, should the times be dates."""
    try:
        days = Units(DAY).convert(period, TIME, "period")
    except TypeError:  # Its unit is none of time.
        return False
    return isinstance(days, np.ndarray | float) and is_local_period(days)


class Seasonal(Element):
    """A periodic pattern with mean zero, whose shape may change slowly over time.

    The covariance at a lag τ is σ² exp(−|τ|/ℓ) Σ wⱼ cos(2π j τ / period), with weights wⱼ ∝
    1/j^falloff that add up to 1. The state has two components for each harmonic j. Each
    hyperparameter may be given in any of the ways that `Matern` accepts.

    If `t` holds dates with a time zone, a period that is fixed at a day or a week follows the local
    clock: a peak at 8:00 stays there when the clocks change. For a season that follows the sun,
    convert the dates to UTC.

    Args:
        period: The period, as a duration or as a number in the units of `t` (days for dates). A
            calendar year is `pd.DateOffset(years=1)`.
        magnitude: The standard deviation σ, in the units of the signal. If it varies, the pattern
            grows and shrinks but keeps its shape.
        length_scale: The time ℓ over which the shape changes appreciably. By default the shape is
            fixed, which is much faster to compute.
        harmonics: The number of harmonics. The default is 6, except that `fit` uses as many as the
            spacing of the times can resolve, up to 10.
        falloff: How fast the higher harmonics lose variance, as a number or a prior. Values near 0
            allow a spiky shape, and large values give nearly a sine wave. The default is 2.
        name: A name for this term. It appears in the names of its sample sites, and selects its
            `component` in a prediction.
    """

    period: Parameter
    magnitude: Parameter
    length_scale: Parameter = math.inf
    harmonics: int | None = eqx.field(
        static=True, default=None, kw_only=True, converter=_read_harmonics
    )
    falloff: Parameter = eqx.field(default=None, kw_only=True)
    # Whether the season follows the local clock, and that clock's offsets once a grid has any.
    _is_local: bool = eqx.field(static=True, default=False, init=False, repr=False)
    _utc_offsets: Parameter = eqx.field(default=None, init=False, repr=False)

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = dict.fromkeys(
        ("period", "magnitude", "length_scale"), constraints.positive
    )
    _optional: ClassVar[tuple[str, ...]] = ("length_scale", "falloff", "_utc_offsets")
    _scale_parameters: ClassVar[tuple[str, ...]] = ("magnitude",)
    _is_mirrored: ClassVar[bool] = True
    _is_periodic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", read_period(self.period))
        if isinstance(self.length_scale, float) and self.length_scale == math.inf:
            object.__setattr__(self, "length_scale", None)
        if self.falloff is not None:
            read_constant(self.falloff, "falloff", None)
        object.__setattr__(self, "_utc_offsets", None)
        super().__post_init__()
        object.__setattr__(self, "_is_local", _is_day_or_week(self.period))

    @property
    def state_dim(self) -> int:
        return 2 * (self.harmonics or DEFAULT_HARMONICS)

    def drift_matrix(self) -> Array:
        turning = as_float(np.kron(np.diag(self._orders), [[0, -1], [1, 0]]))
        return 2 * math.pi / self.period * turning - self._forgetting() * jnp.eye(self.state_dim)

    def dispersion_matrix(self) -> Array:
        return jnp.sqrt(2 * self._forgetting()) * jnp.diag(self._first_scales())

    def initial_covariance(self) -> Array:
        return jnp.diag(self._first_scales() ** 2)

    def transition_matrices(self, step: Array) -> StoredStep:
        lapse = step * self._forgetting()
        turns = (as_float(step) + self.parameters.get("_utc_offsets", 0.0)) / self.period
        variance = -jnp.expm1(-2 * lapse) * self.magnitude**2
        return StoredStep(self._rotations(turns, jnp.exp(-lapse), variance))

    def observation_row(self) -> Array:
        return np.tile([1.0, 0.0], len(self._orders))

    @property
    def _orders(self) -> np.ndarray:
        return np.arange(1, self.state_dim // 2 + 1)

    @property
    def _shares(self) -> Array:
        falloff = 2.0 if self.falloff is None else jnp.ravel(as_float(self.falloff))[0]
        weights = self._orders**-falloff
        return as_float(weights / weights.sum())

    @property
    def _instantaneous(self) -> set[str]:
        return {"magnitude", "_utc_offsets"}

    @property
    def _is_fixed(self) -> bool:
        return self.length_scale is None

    @property
    def _smoothness(self) -> float:
        return math.inf if self._is_fixed else 0

    def _on_own_clock(self) -> tuple[Self, Array]:
        return self._with_parameters({"magnitude": as_float(1)}), as_float(1)

    def _forgetting(self) -> Array:
        return as_float(0) if self._is_fixed else 1 / as_float(self.length_scale)

    def _first_scales(self) -> Array:
        return first_of(self.magnitude) * jnp.repeat(jnp.sqrt(self._shares), 2)

    def _transitions(self, steps: Array, unit: Array = 1.0, backward: bool = False) -> Transitions:
        # Over one step, the offset that counts is its change.
        changed = self._with_parameters({"_utc_offsets": self._clock_changes(steps, backward)})
        return Element._transitions(changed, steps, unit, backward)

    def _flow(self, steps: Array, backward: bool = False) -> Transitions:
        # A plain running sum would lose the phase in float32.
        changes = self._clock_changes(steps, backward)
        turns = (steps if changes is None else steps + changes) / hold(self.period)
        turns -= jnp.round(turns)
        ticks = jnp.round(jax.lax.stop_gradient(turns) * _TICKS_PER_TURN)
        whole = jnp.cumsum(ticks.astype(jnp.int32)) % _TICKS_PER_TURN
        phase = as_float(whole) / _TICKS_PER_TURN + jnp.cumsum(turns - ticks / _TICKS_PER_TURN)
        gain = self.magnitude / first_of(self.magnitude) if jnp.ndim(self.magnitude) else 1.0
        gain = jnp.broadcast_to(as_float(gain), steps.shape)
        return self._rotations(-phase if backward else phase, gain, jnp.zeros_like(gain))

    def _clock_changes(self, steps: Array, backward: bool) -> Array | None:
        """What the local clock adds to each step, if the season follows one."""
        if self._utc_offsets is None:
            return None
        changes = (self._utc_offsets - hold(self._utc_offsets)) * (steps > 0)
        return -changes if backward else changes

    def _rotations(self, turns: Array, gain: Array, variance: Array) -> Transitions:
        cosine, sine = cos_sin(turns[..., None] * as_float(self._orders))
        gain, variances = gain[..., None], variance[..., None] * self._shares
        rotations = Rotations(gain * cosine, gain * sine, variances)
        return StackedTransitions(rotations, len(self._orders))
