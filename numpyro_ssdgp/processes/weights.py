"""A term multiplied by something known at each observation.

Regression coefficients, coefficients that vary and bands are all this. So is each band's noise.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced, nan_where
from numpyro_ssdgp.inputs.covariates import Source, Table


class Weights(eqx.Module):
    """Some columns of a table, each times a factor.

    Attributes:
        table: In the user's order, or in increasing time once tabulated.
        columns: Which of its columns count.
        factors: A number or a prior for each of those; none if all are 1.
        summed: Whether they add up to one weight, or each weigh one component of a state.
        inner: Further weights, which these multiply.
        is_noise: Whether the result is a noise scale.
    """

    table: Table
    columns: Any = eqx.field(static=True, converter=tuple)
    factors: Any = eqx.field(default=(), converter=tuple)
    summed: bool = eqx.field(static=True, default=True)
    inner: Any = None
    is_noise: bool = eqx.field(static=True, default=False)

    @classmethod
    def of_values(cls, values: Array) -> "Weights":
        """Weights (T, k) that are already worked out, one for each component of a state."""
        columns = range(values.shape[-1])
        source = Source(None, tuple(map(str, columns)), "array")
        return cls(Table(values, source), columns, (), False)

    @property
    def labels(self) -> tuple[str, ...]:
        """Those of the columns that count."""
        return tuple(self.table.source.labels[column] for column in self.columns)

    @property
    def layers(self) -> list["Weights"]:
        """These weights and the inner ones, from the outside in."""
        return [self, *(() if self.inner is None else self.inner.layers)]

    def map_factors(self, function: Callable[[str, Any], Any], root: str) -> "Weights":
        """A copy with `function(site, factor)` for each factor. `root` begins every site."""
        name, _, _, number = self.table.source
        own = f"{root}.scale{number or ''}" if name is None else f"{root}.{name}.scale"
        labels = self.labels if self.factors else ()
        sites = (f"{root if self.is_noise else own}.{site_part(label)}" for label in labels)
        inner = self.inner and self.inner.map_factors(function, root)
        factors = tuple(map(function, sites, self.factors))
        return dataclasses.replace(self, factors=factors, inner=inner)

    def map_tables(self, function: Callable[[Table], Array]) -> "Weights":
        """A copy with `function(table)` as the values of each table."""
        table = Table(function(self.table), self.table.source)
        return dataclasses.replace(
            self, table=table, inner=self.inner and self.inner.map_tables(function)
        )

    def evaluate(self) -> Array:
        """The weights of one series, (T,) if all are summed and otherwise (T, k)."""
        product, unknown = jnp.ones((1, 1)), jnp.zeros((1, 1), bool)
        for layer in self.layers:
            values = as_float(layer.table.values)
            if len(layer.columns) < values.shape[-1]:
                values = values[:, np.array(layer.columns)]
            # NaN is kept out of the products, where it would reach the factors' gradients.
            unknown |= jnp.isnan(values).any(1, keepdims=True)
            values = jnp.where(jnp.isnan(values), 0.0, values) * layer.factor_vector()
            product *= values.sum(1, keepdims=True) if layer.summed else values
        product = nan_where(unknown, product)
        return product[:, 0] if self.layers[-1].summed else product

    def factor_vector(self) -> Array:
        """The factors of one series, (k,) or (1,)."""
        return as_float(jnp.stack(self.factors)) if self.factors else jnp.ones(1)


def site_part(label: str) -> str:
    """A column's label as one part of a site's name."""
    return label.replace(".", "_").replace("/", "_")


def weights_in(tree: Any) -> Iterator[Weights]:
    """Every layer of weights in a process or a noise scale."""
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, Weights)):
        if isinstance(node, Weights):
            yield from node.layers


def tables_in(tree: Any) -> dict[Source, Array]:
    """The values of every table in a process or a noise scale."""
    return {weights.table.source: weights.table.values for weights in weights_in(tree)}


def reject_weights(tree: Any, name: str, remedy: str) -> None:
    """Raise if `tree` has a `Regression` or `Bands`."""
    if tables_in(tree):
        raise TypeError(
            f"`{name}` has a `Regression` or `Bands`, which is known only at the observations. "
            + remedy
        )


def check_tables(tree: Any, size: int, y: Array = np.nan, order: Array = None) -> None:
    """Raise unless each table has `size` rows, and is NaN only where `y` (..., size) is.

    If both are sorted, `order` has the user's number for each row.
    """
    for weights in weights_in(tree):
        values, source = weights.table.values, weights.table.source
        if values.shape[-2] != size:
            raise ValueError(
                f"There are {size} times, but {source} have {values.shape[-2]} rows. Give one row "
                "per time, in the order of `t`."
            )
        if is_traced((values, y, order)):
            continue
        gaps = np.isnan(values[..., list(weights.columns)]) & ~np.isnan(y)[..., None]
        if gaps.any():
            *_, row, column = np.argwhere(gaps)[0]
            row = row if np.ndim(order) != 1 else order[row]
            raise ValueError(
                f"Among {source}, the column {weights.labels[column]!r} is NaN in row {row}, where "
                "the signal is observed. Fill the regressor in, or set y to NaN there too."
            )
