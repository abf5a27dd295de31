"""The locally conditional discretisation, for SDEs that are linear once some states are held."""

import abc

import equinox as eqx

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.sde.discretization import Scheme
from numpyro_ssdgp.sde.equation import SDE


class ConditionallyLinearSDE(SDE):
    """An equation dX = A(X, t) X dt + B(X, t) dW that can solve itself with A and B held."""

    @abc.abstractmethod
    def held_step(self, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        """The transition matrix and the noise covariance, both (d, d), for A and B at (x, t)."""


class LCD(Scheme):
    """The locally conditional discretisation, which holds each parent constant over a step.

    Each parent keeps its value from the start of the step. The SDE of each element is then linear,
    and is solved exactly. LCD makes no error if the hyperparameters are constant, and its
    covariance is valid however long the step is. It applies only to processes and their `JointSDE`.

    Args:
        substeps: The number of equal parts into which each step is cut.
    """

    repair: bool = eqx.field(static=True, default=False, init=False, repr=False)

    def _increment(self, sde: SDE, x: Array, t: Array, dt: Array) -> tuple[Array, Array]:
        if not isinstance(sde, ConditionallyLinearSDE):
            raise TypeError(
                "`LCD()` needs an `sde` that is known to be linear given its parents, such as "
                "`JointSDE(process)`. For any other, set `discretization` to `TME(3)` or `Euler()`."
            )
        transition, covariance = sde.held_step(x, t, dt)
        return small.matvec(transition, x) - x, covariance
