"""The Taylor moment expansion, by automatic differentiation."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.simplify import simplified
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, read_count
from numpyro_ssdgp.sde.definiteness import first_indefinite_step
from numpyro_ssdgp.sde.discretization import Scheme, read_point, read_step
from numpyro_ssdgp.sde.equation import SDE, ito_terms

_LOWER_ORDER = "Use a lower order with more `substeps`."


class TME(Scheme):
    """The Taylor moment expansion, which expands a step's mean and covariance in its length dt.

    It uses E[f(X(t + dt)) | X(t) = x] ≈ Σᵣ 𝒜ʳf(x, t) dtʳ / r!, where 𝒜 is the SDE's generator. The
    error of one step is O(dt^(order + 1)). The drift and the dispersion must have 2·(order − 1)
    derivatives.

    Args:
        order: The highest power of dt, from 1 to 5. Order 1 is the same as `Euler()`.
        substeps: The number of equal parts into which each step is cut.
        repair: If true, an indefinite covariance is not reported as a failure, but is made positive
            semi-definite by taking the absolute values of its variances and shrinking its
            correlations.
    """

    order: int = eqx.field(static=True)

    def __check_init__(self) -> None:
        limits.check("`order`", read_count(self.order, "order"), limits.TME_ORDER, _LOWER_ORDER)

    def _increment(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        def expand(x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
            rates, thetas = _derivatives(sde, self.order, x, t)
            return _series(rates, dt), _series(thetas, dt)

        return simplified(expand, x, t, dt)

    def expectation(
        self, function: Callable[[Array, Array], Array], sde: SDE, x: Array, t: Array, dt: Array
    ) -> Array:
        """Approximate E[function(X(t + dt), t + dt) | X(t) = x].

        `x` has shape (d,), and `t` is a scalar. The result has the shape of `dt` followed by that
        of the function's value.
        """
        if self.substeps > 1:
            raise ValueError(
                "`expectation` takes a single step, so `substeps` must be 1. For a longer step, "
                "raise `order` or average over paths from `simulate`."
            )

        def powers(order: int, x: Array, t: Array) -> list[Array]:
            if order == 0:
                return [jnp.asarray(function(x, t), x.dtype)]
            _check_size(sde.coefficients(x, t)[1].shape[1] ** order)
            values, rates, _ = ito_terms(sde, functools.partial(powers, order - 1), x, t)
            return [*values, rates[-1]]

        value, *rates = jax.jit(functools.partial(powers, self.order))(*_read_one(sde, x, t))
        dt = read_step(dt)
        return value + _series(rates, dt.reshape(dt.shape + (1,) * value.ndim))

    def theta(self, sde: SDE, x: Array, t: Array) -> Array:
        """The matrices Θᵣ in the step's covariance Σᵣ Θᵣ dtʳ / r!, with shape (order, d, d)."""
        derivatives = jax.jit(functools.partial(_derivatives, sde, self.order))
        return jnp.stack(derivatives(*_read_one(sde, x, t))[1])

    def eigenvalue_bound(self, sde: SDE, x: Array, t: Array, dt: Array) -> Array:
        """A lower bound on the eigenvalues of one step's covariance: Σᵣ λmin(Θᵣ) dtʳ / r!."""
        return _series(list(jnp.linalg.eigvalsh(self.theta(sde, x, t))[:, 0]), read_step(dt))

    def largest_safe_step(self, sde: SDE, x: Array, t: Array) -> float:
        """The length up to which one step from `x` has a positive semi-definite covariance.

        The result may be 0 or infinite. It is computed from the covariance itself, so it is at
        least as long as `eigenvalue_bound` would suggest. This method cannot be used under `jit`.
        """
        theta = np.asarray(self.theta(sde, x, t))
        if not np.isfinite(theta).all():
            raise ValueError("The SDE's derivatives are not finite at `x`. Choose another state.")
        factorials = np.cumprod(np.arange(1, self.order + 1)).astype(theta.dtype)
        return first_indefinite_step(theta / factorials[:, None, None])


def _read_one(sde: SDE, x: Any, t: Any) -> tuple[Array, Array]:
    x, t = read_point(sde, x, t)
    if x.ndim != 1 or t.ndim != 0:
        raise ValueError(
            f"`x` and `t` must be one state and one time, got shapes {x.shape} and {t.shape}. "
            "Use `jax.vmap` for several."
        )
    return x, t


def _check_size(count: int) -> None:
    what = "At this `order`, the number of derivatives per state"
    limits.check(what, count, limits.TME_DERIVATIVES, _LOWER_ORDER)


def _series(derivatives: Sequence[Array], dt: Array) -> Array:
    """Σᵣ derivatives[r − 1] dtʳ / r!, by Horner's rule."""
    total = 0.0
    for power in range(len(derivatives), 0, -1):
        total = (total + derivatives[power - 1]) * (dt / power)
    return total


def _derivatives(sde: SDE, order: int, x: Array, t: Array) -> tuple[list[Array], list[Array]]:
    """The derivatives 1 … order in dt of the mean, αᵣ = 𝒜ʳx, and of the covariance, Θᵣ.

    The recursion Θᵣ₊₁ = 𝒜Θᵣ + Σₖ C(r, k) (∇αₖ b)(∇αᵣ₋ₖ b)ᵀ follows from Itô's product rule for any
    dispersion. It never forms E[xxᵀ] − mmᵀ, which cancels when the state is far from zero.
    """
    drift, dispersion = sde.coefficients(x, t)
    if order == 1:
        return [drift], [small.outer(dispersion.T, dispersion.T).sum(0)]
    last = order - 1
    _check_size(len(x) ** 2 * dispersion.shape[1] ** last)
    (alphas, thetas), (alpha_rates, theta_rates), (alpha_slopes, _) = ito_terms(
        sde, functools.partial(_derivatives, sde, last), x, t
    )
    slopes = [dispersion.T, *alpha_slopes]
    # The terms k and r − k are each other's transposes, so half of them suffice.
    half = small.total(
        math.comb(last, k) / (1 + (2 * k == last)) * small.outer(slopes[k], slopes[last - k])
        for k in range(last // 2 + 1)
    ).sum(0)
    return [*alphas, alpha_rates[-1]], [*thetas, theta_rates[-1] + (half + half.T)]
