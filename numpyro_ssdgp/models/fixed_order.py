"""The model of `fit` with its leaves in the same order in every process.

NumPyro flattens a distribution's parameters in the order of a set of their names. That differs from
one process to the next, and with it the compiled program, which JAX's persistent cache then misses.
"""

from collections.abc import Hashable
from typing import Any, ClassVar

import equinox as eqx
import jax
from numpyro.distributions import Distribution

from numpyro_ssdgp._numerics.compiled.effort import GENERATOR
from numpyro_ssdgp._numerics.reuse import cache_key
from numpyro_ssdgp.models.regression_model import RegressionModel


class FixedOrder(eqx.Module):
    """A `RegressionModel` as compiled programs take it.

    Its priors are taken apart until it is called, and `code` tells JAX's caches what the user's
    functions and classes in it do now.
    """

    parts: Any
    code: Hashable = eqx.field(static=True)
    generator: ClassVar[str] = GENERATOR  # of random keys, and quick to compile

    @classmethod
    def of(cls, model: RegressionModel) -> "FixedOrder":
        """`model` with what its code does now."""
        return cls(_apart(model), cache_key(model, model.sizes))

    def __call__(self) -> None:
        _together(self.parts)()


class _Prior(eqx.Module):
    parameters: dict[str, Any]
    kind: type[Distribution] = eqx.field(static=True)
    constants: Any = eqx.field(static=True)


def _is_prior(node: Any) -> bool:
    return getattr(type(node), "tree_flatten", None) is Distribution.tree_flatten


def _apart(tree: Any) -> Any:
    def apart(node: Any) -> Any:
        if not _is_prior(node):
            return node
        values, constants = node.tree_flatten()
        parameters = dict(zip(node.gather_pytree_data_fields(), values, strict=True))
        return _Prior(_apart(parameters), type(node), constants)

    return jax.tree.map(apart, tree, is_leaf=_is_prior)


def _together(tree: Any) -> Any:
    def together(node: Any) -> Any:
        if not isinstance(node, _Prior):
            return node
        values = tuple(node.parameters[name] for name in node.kind.gather_pytree_data_fields())
        return node.kind.tree_unflatten(node.constants, _together(values))

    return jax.tree.map(together, tree, is_leaf=lambda node: isinstance(node, _Prior))
