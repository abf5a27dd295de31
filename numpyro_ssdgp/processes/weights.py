"""A term multiplied by something known at each observation.

Regression coefficients, coefficients that vary and bands are all this. So is each band's noise.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp._numerics import small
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
        name, number = self.table.source.name, self.table.source.number
        own = f"{root}.scale{number or ''}" if name is None else f"{root}.{name}.scale"
        parts = self.table.source.sites or tuple(map(_site_part, self.table.source.labels))
        columns = self.columns if self.factors else ()
        sites = (f"{root if self.is_noise else own}.{parts[column]}" for column in columns)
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
            if (turn := layer._reflection()) is not None:
                values = small.matmul(values, turn.matrix) + turn.offsets
            product *= values.sum(1, keepdims=True) if layer.summed else values
        product = nan_where(unknown, product)
        return product[:, 0] if self.layers[-1].summed else product

    def factor_vector(self) -> Array:
        """The factors of one series, (k,) or (1,)."""
        return as_float(jnp.stack(self.factors)) if self.factors else jnp.ones(1)

    def unreflected(self, states: Array) -> Array:
        """The `states` (..., k) that `evaluate` weighs, as one for each column and its factor."""
        turn = self._reflection()
        return states if turn is None else small.matvec(turn.matrix, states)

    def _reflection(self) -> "_Reflection | None":
        """For columns with origins, the change of basis that gathers those in one column.

        The coefficients of a narrow column and of an intercept are huge in the signal and cancel
        each other. Independent normal coefficients stay so under a Householder reflection, after
        which only one has an offset to multiply, and nothing cancels.
        """
        if self.table.source.origins is None or self.table.source.is_centred:
            return None
        origins = np.array(self.table.source.origins)[list(self.columns)]
        if not origins.any():
            return None
        pivot, eye = np.flatnonzero(origins)[0], np.eye(len(origins))
        sign, offsets = np.sign(origins[pivot]), as_float(origins) * self.factor_vector()
        largest = jax.lax.stop_gradient(jnp.abs(offsets).max())
        length = largest * jnp.linalg.norm(offsets / largest)
        unit = offsets / length
        normal, lead = unit + sign * eye[pivot], jnp.abs(unit[pivot])
        # 1 − u² would lose the digits that the sum of the other squares keeps.
        diagonal = (lead + small.matvec(as_float(1 - eye), unit**2)) / (1 + lead)
        matrix = -small.outer(normal, normal) / (1 + lead)
        matrix = jnp.where(eye > 0, diagonal.at[pivot].set(-lead), matrix)
        return _Reflection(matrix, -sign * length * eye[pivot])


class _Reflection(NamedTuple):
    matrix: Array  # (k, k), symmetric and orthogonal
    offsets: Array  # (k,), the origins times their factors, reflected


def site_parts(labels: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Each label as one part of a site's name, which no other label has and is not `taken`.

    Where two would be alike, the one that needs no change keeps its name, and the other gets a
    number: "v1.0" is "v1_0", but "v1_0_2" beside a label "v1_0".
    """
    parts = list(map(_site_part, labels))
    wished, used = set(parts), {"innovations", *taken}
    for k in sorted(range(len(parts)), key=lambda k: parts[k] != labels[k]):
        if parts[k] in used:
            numbered = (f"{parts[k]}_{number}" for number in itertools.count(2))
            parts[k] = next(x for x in numbered if x not in used and x not in wished)
        used.add(parts[k])
    return parts


def with_sites(table: Table) -> Table:
    """`table` with a site for each of the user's columns, which its categories share."""
    source = table.source
    pairs = zip(site_parts(source.names), source.spans, strict=True)
    sites = tuple(part for part, span in pairs for _ in span)
    if sites == tuple(map(_site_part, source.labels)):
        return table
    return Table(table.values, source._replace(sites=sites), table.index)


def _site_part(label: str) -> str:
    return label.replace(".", "_").replace("/", "_")


def aligned(tree: Any, t: Any, y: Any = None) -> Any:
    """A process or a noise scale with the rows of its tables at the user's times `t`."""
    if all(weights.table.index is None for weights in weights_in(tree)):
        return tree
    # The terms of one `Regression` or `Bands` share a table.
    done: dict[int, Array] = {}

    def of_node(node: Any) -> Any:
        if not isinstance(node, Table):
            return node
        if id(node.values) not in done:
            done[id(node.values)] = node.aligned(t, y).values
        return Table(done[id(node.values)], node.source)

    return jax.tree.map(of_node, tree, is_leaf=lambda node: isinstance(node, Table))


def renumbered(weights: Weights, start: int) -> Weights:
    """`weights` with `start` added to the number of each unnamed table."""

    def of_node(node: Any) -> Any:
        if not isinstance(node, Table) or node.source.name is not None:
            return node
        source = node.source._replace(number=start + node.source.number)
        return Table(node.values, source, node.index)

    return jax.tree.map(of_node, weights, is_leaf=lambda node: isinstance(node, Table))


def without_origins(tree: Any) -> Any:
    """`tree` with each table's source `as_compiled`, so that other data share its program."""
    if all(source == source.as_compiled for source in tables_in(tree)):
        return tree

    def of_node(node: Any) -> Any:
        return Table(node.values, node.source.as_compiled) if isinstance(node, Table) else node

    return jax.tree.map(of_node, tree, is_leaf=lambda node: isinstance(node, Table))


def weights_in(tree: Any) -> Iterator[Weights]:
    """Every layer of weights in a process or a noise scale."""
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, Weights)):
        if isinstance(node, Weights):
            yield from node.layers


def tables_in(tree: Any) -> dict[Source, Array]:
    """The values of every table in a process or a noise scale."""
    return {weights.table.source: weights.table.values for weights in weights_in(tree)}


def reject_weights(tree: Any, name: str, remedy: str) -> None:
    """Raise if `tree` has a `Regression`, `Bands` or a `Field`."""
    if tables_in(tree):
        raise TypeError(
            f"`{name}` has a `Regression`, `Bands` or a `Field`, which is known only at the "
            f"observations. {remedy}"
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
