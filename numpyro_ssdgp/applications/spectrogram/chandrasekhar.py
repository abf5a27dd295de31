"""The exact likelihood of N damped oscillators on even steps, at O(N) a step.

From a stationary start, the predicted covariance P changes by a matrix of rank one at each step,
−w wᵀ / S. Chandrasekhar's recursion follows w and P h, and never forms P. Each oscillator's state
is one complex number, whose real part is observed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import sharding
from numpyro_ssdgp.applications.spectrogram.coefficient_filter import innovations_log_density
from numpyro_ssdgp.filtering.kalman.step import Innovation
from numpyro_ssdgp.inputs.arrays import Array


class OscillatorBank(NamedTuple):
    """Oscillators and white noise, observed as their sum."""

    step: Array  # (), in length scales
    angle: Array  # (N,), turned in one step
    variance: Array  # (N,)
    noise_variance: Array  # ()

    @property
    def turn(self) -> Array:
        """The factor (N,) on each state in one step."""
        return jnp.exp(1j * self.angle - self.step)

    def autocovariance(self, lags: Array) -> Array:
        """The observations' covariance at `lags` (T,), counted in steps."""
        waves = (self.variance * jnp.cos(lags[:, None] * self.angle)).sum(-1)
        return jnp.exp(-lags * self.step) * waves + jnp.where(lags == 0, self.noise_variance, 0.0)


@jax.custom_jvp
def log_likelihood(bank: OscillatorBank, y: Array) -> Array:
    """log p(y) for `y` (T,) without missing values, or -inf where the arithmetic breaks down."""
    return _log_density(bank, _filter(bank, y))


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    # The covariance C of y is Toeplitz, so the gradient (C⁻¹y yᵀC⁻¹ − C⁻¹) / 2 is needed only as
    # sums along diagonals. Those of C⁻¹ follow from one of its columns (Gohberg–Semencul).
    bank, y = primals
    innovations, size = _filter(bank, y), len(y)
    lags = jnp.arange(size, dtype=y.dtype)
    residuals = jnp.stack([innovations.residual, jnp.where(lags == size - 1, 1.0, 0.0)], -1)
    weights, last_column = _solve(bank, innovations, residuals).T
    column = last_column[::-1]
    spectra = jnp.fft.rfft(jnp.stack([weights, column, lags * column]), 2 * size)
    data, plain, ramped = jnp.fft.irfft(spectra.conj() * spectra[jnp.array([0, 1, 1])])[:, :size]
    gradient = (data - ((size - lags) * plain - 2 * ramped) / column[0]).at[0].multiply(0.5)
    _, change = jax.jvp(lambda bank: bank.autocovariance(lags), (bank,), (tangents[0],))
    return _log_density(bank, innovations), (gradient * change - weights * tangents[1]).sum()


def _log_density(bank: OscillatorBank, innovations: Innovation) -> Array:
    return innovations_log_density(*innovations[:2], True, bank.variance.sum())


def _filter(bank: OscillatorBank, y: Array) -> Innovation:
    turn = bank.turn

    def step(state: Array, value: Array) -> tuple[Array, tuple[Array, Array]]:
        mean, cross, change = state
        predicted, spread, overlap = state.real.sum(-1)
        residual, precision = value - predicted, 1 / (spread + bank.noise_variance)
        reflection = overlap * precision
        # A hyperbolic rotation in mixed form, which is the stable one.
        next_cross = cross - reflection * change
        next_change = turn * ((1 - reflection**2) * change - reflection * next_cross)
        next_mean = turn * (mean + cross * (precision * residual))
        scalars = jnp.stack([residual, precision])
        return jnp.stack([next_mean, next_cross, next_change]), (scalars, cross)

    start = jnp.stack([jnp.zeros_like(turn), bank.variance, bank.variance * turn])
    scalars, cross = sharding.scan(step, start, y)[1]
    return Innovation(scalars[:, 0], scalars[:, 1], cross * scalars[:, 1:])


def _solve(bank: OscillatorBank, innovations: Innovation, residuals: Array) -> Array:
    """C⁻¹ z, of shape (T, M), for the M series z that would leave these `residuals`."""
    back = bank.turn.conj()

    def step(score: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        scaled, gain = inputs
        weight = scaled - (gain.conj() * score).real.sum(-1)
        return back * (score + weight[:, None]), weight

    start = jnp.zeros((residuals.shape[1], len(back)), back.dtype)
    inputs = residuals * innovations.precision[:, None], innovations.gain
    return sharding.scan(step, start, inputs, reverse=True)[1]
