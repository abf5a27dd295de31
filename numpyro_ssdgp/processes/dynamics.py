"""The dynamics of an element: a linear SDE, its steps, and the row that reads its value.

A kind states them for scalar parameters, through the public methods. The private ones apply those
*on a grid*, where each parameter has shape () or (T,).
"""

import abc
import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.reuse import is_users
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.sde.linear import (
    DenseTransitions,
    Transitions,
    discretize_linear,
    stationary_covariance,
)


class StoredStep(eqx.Module):
    """A step that unpacks as F and Q, but which the filters take in a smaller or safer form.

    That form moves the *working state*: the SDE's state over `scale` (d,).
    """

    stored: Transitions
    scale: Array = 1.0

    def __iter__(self) -> Iterator[Array]:
        transition, covariance = self.stored.matrices()
        scale = jnp.atleast_1d(self.scale)
        return iter((transition * (scale[:, None] / scale), covariance * small.outer(scale, scale)))


class Dynamics(eqx.Module):
    """The state follows dx = A x dt + B dW, and the value is h · x."""

    # The parameters that are absent if None.
    _optional: ClassVar[tuple[str, ...]] = ()
    # The parameters that B is proportional to. Dividing them by the data's size before they are
    # squared keeps Q within float32's range.
    _scale_parameters: ClassVar[tuple[str, ...]] = ()
    # Whether reversing time only negates every second component of the state.
    _is_mirrored: ClassVar[bool] = False
    # Whether `transition_matrices` takes an infinite step, which starts a chain at no cost.
    _forgets: ClassVar[bool] = False

    @abc.abstractmethod
    def drift_matrix(self) -> Array:
        """The matrix A, of shape (d, d). Within this method, every hyperparameter is a scalar."""

    @abc.abstractmethod
    def dispersion_matrix(self) -> Array:
        """The matrix B, of shape (d, w). Within this method, every hyperparameter is a scalar."""

    def initial_covariance(self) -> Array:
        """The covariance of the state at the earliest time, of shape (d, d).

        The default is the stationary covariance. Override it if the process is not stationary.
        """
        drift, dispersion = self._coefficients()
        limits.check(
            f"The state size of {type(self).__name__}",
            len(dispersion),
            limits.LYAPUNOV_SIZE,
            "Give it an `initial_covariance` of its own, or split it into a sum.",
        )
        return stationary_covariance(drift, small.matmul(dispersion, dispersion.T))

    def transition_matrices(self, step: Array) -> Any:
        """The (d, d) matrices F and Q such that x(t + step) = F x(t) + Normal(0, Q).

        By default they are computed numerically from A and B. For speed, override this with closed
        forms, which must agree with A and B. The scalar `step` is zero at a repeated time.
        """
        drift, dispersion = self._coefficients()
        return discretize_linear(drift, small.matmul(dispersion, dispersion.T), as_float(step))

    def observation_row(self) -> Array:
        """The vector h, of shape (d,), such that the value is h · x. The default selects x[0]."""
        return np.eye(self.state_dim)[0]

    def __check_init__(self) -> None:
        kinds = [kind for kind in type(self).__mro__ if not is_users(kind) and kind is not Dynamics]
        closed = [kind for kind in kinds if "transition_matrices" in vars(kind)]
        if closed and (self._has_own_row or is_users(type(self).transition_matrices)):
            raise TypeError(
                f"{type(self).__name__} changes the `transition_matrices` or `observation_row` of "
                f"{closed[0].__name__}, whose other methods rely on them. Subclass `Element`, and "
                f"call the methods of a {closed[0].__name__} from yours."
            )

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters by name, in argument order."""
        fields = [f for f in dataclasses.fields(self) if not f.metadata.get("static")]
        values = {f.name: getattr(self, f.name) for f in fields if "of_term" not in f.metadata}
        return {k: x for k, x in values.items() if x is not None or k not in self._optional}

    @property
    def state_dim(self) -> int:
        """The size d of this element's own state, without its parents'."""
        # JAX would keep the shapes of a method for good, though they may depend on a global.
        drift, dispersion = jax.eval_shape(
            lambda one: self._with_all(one)._coefficients(), np.ones(())
        )
        size = dispersion.shape[0] if dispersion.ndim == 2 else -1
        if drift.shape != (size, size):
            raise ValueError(
                f"{type(self).__name__} must give a `drift_matrix` of shape (d, d) and a "
                f"`dispersion_matrix` of shape (d, w), not {drift.shape} and {dispersion.shape}."
            )
        return size

    def _with_parameters(self, parameters: dict[str, Any]) -> Self:
        """A copy with other parameters, which are not checked."""
        changed = copy.copy(self)
        for name, value in parameters.items():
            object.__setattr__(changed, name, value)
        return changed

    def _with_all(self, value: Array) -> Self:
        return self._with_parameters(dict.fromkeys(self.parameters, value))

    def _coefficients(self) -> tuple[Array, Array]:
        return as_float(self.drift_matrix()), as_float(self.dispersion_matrix())

    def _probe(self, x: Array) -> Any:
        """See `reuse`."""
        kind, scalars = type(self), self._with_all(x[0])
        return (
            scalars._coefficients(),
            is_users(kind.initial_covariance) and scalars.initial_covariance(),
            is_users(kind.transition_matrices) and tuple(scalars.transition_matrices(x[0] + 1)),
            self._has_own_row and scalars.observation_row(),
        )

    def _depends_on(self, key: str, method: str) -> bool:
        """Whether a parameter may reach the result of a method, as seen by making it NaN."""
        probe = self._with_all(np.ones(()))._with_parameters({key: np.full((), np.nan)})
        try:
            with jax.ensure_compile_time_eval(), jax.debug_nans(False):
                result = getattr(probe, method)()
        except ValueError:  # The method hands it to another kind, which rejects NaN.
            return True
        return is_traced(result) or not np.isfinite(result).all()

    @property
    def _has_own_row(self) -> bool:
        """Whether h is a user's. A built-in one holds ones and zeros, so the filters just add."""
        return is_users(type(self).observation_row)

    @property
    def _block_starts(self) -> tuple[int, ...]:
        """Where the state's independent blocks begin. A built-in h has its ones there."""
        if self._has_own_row or type(self).observation_row is Dynamics.observation_row:
            return (0,)
        return tuple(np.flatnonzero(self.observation_row()).tolist())

    @property
    def _smoothness(self) -> float:
        """How many derivatives the value has while the parameters hold."""
        values = np.linspace(0.6, 0.9, len(self.parameters))
        typical = self._with_parameters(dict(zip(self.parameters, values, strict=True)))
        with jax.ensure_compile_time_eval():
            found = *typical._coefficients(), typical.observation_row()
        if is_traced(found):
            return 0
        drift, reached, row = map(np.abs, found)
        for order in range(len(drift)):
            if (row @ reached).any():
                return order
            reached = drift @ reached
        return np.inf

    @property
    def _instantaneous(self) -> set[str]:
        """The parameters whose value at one time has no effect on the element at any other."""
        return {"mean"}

    def _on_own_clock(self) -> tuple[Self, Array] | None:
        """If the magnitude multiplies a unit process: that process, and the speed of its clock."""
        return None

    # The methods below take an element on a grid.

    def _at_each_time(self, function: Callable[..., Any], *arrays: Array) -> Any:
        """`function(element, *entries)` with scalar parameters, over time if anything varies."""
        varying = {key: x for key, x in self.parameters.items() if jnp.ndim(x)}
        if not (varying or arrays):
            return function(self)
        shape = jnp.broadcast_shapes(*map(jnp.shape, (*varying.values(), *arrays)))
        spread = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), (varying, *arrays))
        return jax.vmap(lambda own, *rest: function(self._with_parameters(own), *rest))(*spread)

    def _row(self, order: int = 0) -> Array:
        """The weights (d,) or (T, d) of the SDE's state in the value, or in a derivative: h Aⁿ."""

        def row_of(one: Dynamics) -> Array:
            row = as_float(one.observation_row())
            self._require_shapes("observation_row", [row], [(self.state_dim,)])
            for _ in range(order):
                row = small.matvec(as_float(one.drift_matrix()).T, row)
            return row

        return self._at_each_time(row_of) if order or self._has_own_row else row_of(self)

    def _transitions(self, steps: Array, unit: Array = 1.0, backward: bool = False) -> Transitions:
        """LCD over `steps` (T,), for the working state in multiples of `unit`.

        With `backward`, the steps lead into the past, by the time-reversed stationary dynamics.
        """
        steps, values = as_float(steps), jax.tree.map(as_float, self.parameters)
        values |= {key: values[key] / unit for key in self._scale_parameters if key in values}
        current = self._instantaneous - {"mean"}  # A user's A or B may read the mean.
        held = {key: x if key in current else hold(x) for key, x in values.items()}
        element, left = self._with_parameters(held), 1.0 if self._scale_parameters else unit
        is_first = jnp.arange(len(steps)) == 0
        steps = jnp.where(is_first, jnp.inf, steps) if self._forgets else steps
        is_closed = type(self).transition_matrices is not Dynamics.transition_matrices
        if is_closed and (self._is_mirrored or not backward):
            single = element._at_each_time(lambda one, step: one._stored_step(step, left), steps)
        else:
            # Outside `vmap`, the doubling stops as soon as the longest step is reached.
            drift, diffusion = element._at_each_time(
                lambda one, _: one._drift_and_diffusion(left, backward), steps
            )
            single = DenseTransitions(*discretize_linear(drift, diffusion, steps))
        if self._forgets:
            initial = None
        elif self._has_fixed_part:
            initial = jnp.diag((self._first_scales() / unit) ** 2)
        else:
            first = element._with_parameters(jax.tree.map(first_of, held))
            initial = first.initial_covariance() / left / left
        magnitude = self.magnitude if "magnitude" in self._instantaneous else 1.0  # type: ignore[attr-defined]
        gain = magnitude / hold(magnitude) if jnp.ndim(magnitude) else None
        return single.chained(is_first, initial, gain, backward and self._is_mirrored)

    def _stored_step(self, step: Array, unit: Array) -> Transitions:
        found = self.transition_matrices(step)
        # A user's kind may hand on a built-in kind's step, but does not share its working state.
        if isinstance(found, StoredStep) and not is_users(type(self).transition_matrices):
            return found.stored
        matrices = list(map(as_float, found))
        self._require_shapes("transition_matrices", matrices, 2 * [(self.state_dim,) * 2])
        if not self._scale_parameters:
            matrices[1] = small.entrywise(lambda x: x / unit / unit, matrices[1])
        return DenseTransitions(*matrices)

    def _drift_and_diffusion(self, unit: Array, backward: bool) -> tuple[Array, Array]:
        """The drift matrix in one direction of time, and B Bᵀ in multiples of `unit`."""
        drift, dispersion = self._coefficients()
        diffusion = small.matmul(dispersion / unit, dispersion.T / unit)
        if backward:
            covariance = self.initial_covariance() / unit / unit
            drift = -drift - small.solve_psd(covariance, diffusion).T
        return drift, diffusion

    def _require_shapes(self, method: str, results: list[Array], shapes: list[Any]) -> None:
        if (found := [result.shape for result in results]) != shapes:
            raise ValueError(
                f"The `{method}` of {type(self).__name__} must have shape "
                f"{' and '.join(map(str, shapes))} to match its `drift_matrix`, not "
                f"{' and '.join(map(str, found))}."
            )

    def _state_scale(self) -> Array:
        """What turns the working state into the SDE's; it broadcasts against (T, d)."""
        return jnp.ones(self.state_dim)

    # What the first state fixes for ever takes no room in a filter's state: see `SplitSignal`.

    @property
    def _is_fixed(self) -> bool:
        """Whether the first state fixes the whole path, which `_flow` then gives."""
        return False

    @property
    def _has_fixed_part(self) -> bool:
        """Whether `_split` gives a second part."""
        return self._is_fixed

    def _split(self, steps: Array, unit: Array) -> tuple[Self | None, Self | None]:
        """The part that moves at random and the part that is fixed, for data of the size `unit`."""
        return (None, self) if self._is_fixed else (self, None)

    def _flow(self, steps: Array, backward: bool = False) -> Transitions:
        """Of a fixed part: as F, the map from the first working state to that at each time."""
        raise NotImplementedError

    def _first_scales(self) -> Array:
        """Of a fixed part: the standard deviations (d,) of the first working state."""
        raise NotImplementedError


def hold(values: Array) -> Array:
    """A parameter over the step into each time: its value at the time before."""
    return jnp.concatenate([values[:1], values[:-1]]) if jnp.ndim(values) else values


def first_of(values: Array) -> Array:
    """A parameter at the first time."""
    return values[0] if jnp.ndim(values) else values
