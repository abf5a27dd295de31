"""An Itô stochastic differential equation, and its generator."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from numpyro_ssdgp.inputs.arrays import Array, as_float


class PytreeFunction(eqx.Module):
    """Any callable as a pytree whose only leaves are its arrays and floats, fit for `jax.jit`."""

    numbers: tuple[Any, ...]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, function: Any, name: str) -> "PytreeFunction":
        """Wrap the user's argument `name`, a function of (x, t)."""
        if isinstance(function, cls):
            return function
        if not callable(function):
            raise TypeError(
                f"`{name}` must be a function of (x, t), got {type(function).__name__}. "
                "Write a constant as `lambda x, t: value`."
            )
        leaves, structure = jax.tree.flatten(function)
        numbers, others = eqx.partition(
            tuple(leaves), lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float)
        )
        return cls(numbers, others, structure)

    def __call__(self, *arguments: Any) -> Any:
        return self._function()(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        # The structure of an Equinox module does not survive pickling, but the module does.
        return self.of, (self._function(), "function")

    def _function(self) -> Any:
        pairs = zip(self.numbers, self.others, strict=True)
        leaves = [number if other is None else other for number, other in pairs]
        return jax.tree.unflatten(self.structure, leaves)


class SDE(eqx.Module):
    """The Itô stochastic differential equation dX = drift(X, t) dt + dispersion(X, t) dW.

    Both functions take a state of shape (d,) and a scalar time, and must be written with
    `jax.numpy`. They may be closures or callable pytrees, and may use values drawn by
    `numpyro.sample`.

    Args:
        drift: A function that returns shape (d,), in units of the state per unit time.
        dispersion: A function that returns shape (d, w) for w independent Brownian motions, in
            units of the state per square root of time. A result that is a scalar, or has shape
            (d,), stands for a diagonal matrix.
    """

    drift: Callable[[Array, Array], Array]
    dispersion: Callable[[Array, Array], Array]

    def __init__(
        self, drift: Callable[[Array, Array], Array], dispersion: Callable[[Array, Array], Array]
    ) -> None:
        self.drift = PytreeFunction.of(drift, "drift")
        self.dispersion = PytreeFunction.of(dispersion, "dispersion")

    def coefficients(self, x: Array, t: Array) -> tuple[Array, Array]:
        """The drift, shape (d,), and the dispersion, shape (d, w), at a state of shape (d,)."""
        size = len(x)
        drift = jnp.atleast_1d(as_float(self.drift(x, t)))
        dispersion = as_float(self.dispersion(x, t))
        if drift.shape != (size,):
            raise ValueError(
                f"`drift` returned shape {drift.shape} for a state of shape {x.shape}. "
                "Return one rate per component of the state."
            )
        if dispersion.shape in ((), (size,)):
            dispersion = dispersion * jnp.eye(size, dtype=dispersion.dtype)
        if dispersion.ndim != 2 or len(dispersion) != size or dispersion.size == 0:
            raise ValueError(
                f"`dispersion` returned shape {dispersion.shape} for a state of shape {x.shape}. "
                f"Return a matrix of {size} rows, with one column per Brownian motion."
            )
        return drift, dispersion

    def check_discretization(self, discretization: Any, *, density: bool) -> None:
        """Raise if the scheme is known to fail at every step, or to lack a needed `density`."""

    def generator(self, function: Callable[[Array, Array], Any]) -> Callable[[Array, Array], Any]:
        """Apply the SDE's generator 𝒜 to each entry of `function(x, t)`.

        The result is the function 𝒜f = ∂f/∂t + ∇f·a + ½ tr(b bᵀ ∇²f) of (x, t), where a is the
        drift and b is the dispersion.
        """

        def applied(x: Array, t: Array) -> Any:
            return ito_terms(self, function, jnp.atleast_1d(as_float(x)), as_float(t))[1]

        return applied


def ito_terms(
    sde: SDE, function: Callable[[Array, Array], Any], x: Array, t: Array
) -> tuple[Any, Any, Any]:
    """f, 𝒜f and ∇f·b of Itô's formula df = 𝒜f dt + ∇f·b dW. The last has a leading axis of w.

    Along the curve s ↦ (x + s bⱼ + s² a/w, t + s²/w) the first derivative of f is ∇f·bⱼ, and half
    the second derivatives sum over j to 𝒜f. So f is traced once, and no Hessian is formed.
    """
    drift, dispersion = sde.coefficients(x, t)
    share = 2 / dispersion.shape[1]
    zero = jnp.zeros_like(t)

    def differentiate(x: Array, t: Array, x_velocity: Array, t_velocity: Array) -> Any:
        return jax.jvp(function, (x, t), (x_velocity, t_velocity))

    def along(column: Array) -> tuple[Any, Any, Any]:
        (value, slope), (_, curvature) = jax.jvp(
            differentiate, (x, t, column, zero), (column, zero, share * drift, zero + share)
        )
        return value, curvature, slope

    value, curvatures, slopes = jax.vmap(along, out_axes=(None, 0, 0))(dispersion.T)
    return value, jax.tree.map(lambda leaf: leaf.sum(0) / 2, curvatures), slopes
