"""Where a model's latent values lie in two flat vectors, and which of them a guide correlates.

The *paths* are the innovations of `observe` and `latent`, and the *priors* are all other sites.
Priors come in groups, one for each shape of batch. A member of a batch is correlated with its own
values and with those that it shares, as in a plate, so the cost is linear in the batch's size.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to

from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.models.replay import SUBSAMPLED, Trace, is_latent, statements_of
from numpyro_ssdgp.processes.kinds.field import network_of
from numpyro_ssdgp.statements.roles import Role, Roles
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN

Shape = tuple[int, ...]
Shapes = tuple[tuple[str, Shape], ...]

# Past this many values, correlating all of them costs more than it is worth.
_MAX_CORRELATED = 40
# A batch of at most this many values, such as a few coefficients, then still counts as shared.
_MAX_SHARED_BATCH = 10


class Position(NamedTuple):
    """Every latent value in two flat vectors, on which a sampler's own arithmetic is cheap."""

    priors: Array
    innovations: Array


class Group(NamedTuple):
    """Sites whose unconstrained shapes all begin with `batch_shape`."""

    batch_shape: Shape
    sites: Shapes

    @property
    def shape(self) -> Shape:
        """The batch shape, and then the number of values that each member has."""
        count = sum(math.prod(shape[len(self.batch_shape) :]) for _, shape in self.sites)
        return (*self.batch_shape, count)

    @property
    def num_sources(self) -> int:
        """How many of a member's values, from its first, others may be correlated with."""
        return min(self.shape[-1], _MAX_CORRELATED)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The groups of priors from the most widely shared, the paths, and each site's role.

    `field_rows` counts the observations of fields that are large enough to be costly.
    """

    groups: tuple[Group, ...]
    paths: Shapes = ()
    roles: Roles = dataclasses.field(default_factory=Roles)
    field_rows: int = 0

    @classmethod
    def of(cls, trace: Trace) -> "Layout":
        """The layout of a trace whose latent sites are continuous and not subsampled."""
        if problem := unsupported(trace):
            raise ValueError(problem)
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        shapes = {
            name: tuple(biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])))
            for name, site in latent.items()
        }
        paths = tuple((name, shapes.pop(name)) for name in latent if is_path(latent[name]))
        batches = {name: _batch_shape(latent[name], shape) for name, shape in shapes.items()}
        few = sum(map(math.prod, shapes.values())) <= _MAX_CORRELATED
        for group in _grouped(shapes, batches):
            if few or math.prod(group.shape) <= _MAX_SHARED_BATCH:
                batches |= {name: () for name, _ in group.sites}
        networks = (network_of(x.process) for x in statements_of(trace).values())
        rows = sum(len(network.slot) for network in networks if network and network.is_large)
        return cls(_grouped(shapes, batches), paths, Roles.of(latent), rows)

    @property
    def priors(self) -> Shapes:
        """The priors' sites with their unconstrained shapes."""
        return tuple(site for group in self.groups for site in group.sites)

    def zeros(self, roles: Role) -> dict[str, np.ndarray]:
        """Zeros for each of the priors' sites that has one of these `roles`."""
        return {n: np.zeros(shape) for n, shape in self.priors if n in self.roles.sites(roles)}

    def origin(self) -> Position:
        """The position of zeros, on the host."""
        sizes = (sum(math.prod(shape) for _, shape in part) for part in (self.priors, self.paths))
        return Position(*(np.zeros(size, jnp.result_type(float)) for size in sizes))

    def split(self, priors: Array) -> list[Array]:
        """Priors (..., n) as one array for each group, which ends in the group's `shape`."""
        edges = np.cumsum([0, *(math.prod(group.shape) for group in self.groups)])
        return [
            priors[..., start:stop].reshape(priors.shape[:-1] + group.shape)
            for group, start, stop in zip(self.groups, edges, edges[1:], strict=False)
        ]

    def unpack_priors(self, priors: Array) -> dict[str, Array]:
        """A flat vector of priors by site."""
        pairs = zip(self.groups, self.split(priors), strict=True)
        return {k: x for group, block in pairs for k, x in unpack(block, group.sites).items()}

    def unpack_paths(self, innovations: Array) -> dict[str, Array]:
        """A flat vector of innovations by site."""
        return unpack(innovations, self.paths)

    def unpack(self, position: Position) -> dict[str, Array]:
        """Every value by site."""
        return self.unpack_priors(position.priors) | self.unpack_paths(position.innovations)

    def pack_priors(self, values: dict[str, Array]) -> Array:
        """The inverse of `unpack_priors`."""
        blocks = (pack(values, group.sites, group.batch_shape) for group in self.groups)
        return _joined([block.ravel() for block in blocks])

    def pack(self, values: dict[str, Array]) -> Position:
        """The inverse of `unpack`."""
        return Position(self.pack_priors(values), pack(values, self.paths))

    def num_sources(self, batch_shape: Shape) -> int:
        """The size k of `sources`."""
        return sum(self.groups[k].num_sources for k in self._seen_by(batch_shape))

    def sources(self, priors: Array, batch_shape: Shape) -> Array:
        """The priors (..., k) with which each member of a batch is correlated, its own last.

        Any leading axes of `priors` come before the batch's.
        """
        xp: Any = jnp if is_traced(priors) else np
        leading, blocks, parts = priors.shape[:-1], self.split(priors), []
        for k in self._seen_by(batch_shape):
            shape = self.groups[k].shape
            padding = (1,) * (len(batch_shape) + 1 - len(shape))
            parts.append(blocks[k].reshape(leading + padding + shape)[..., :_MAX_CORRELATED])
        if not parts:
            return np.zeros((*leading, *(1,) * len(batch_shape), 0), priors.dtype)
        shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return xp.concatenate([xp.broadcast_to(x, shape + x.shape[-1:]) for x in parts], -1)

    def among_sources(self, weights: list[np.ndarray], batch_shape: Shape) -> np.ndarray:
        """The matrix (..., k, k) that `weights` (*shape, k) per group make of the `sources`."""
        seen = self._seen_by(batch_shape)
        owners = np.repeat(seen, [self.groups[k].num_sources for k in seen] or 0)
        matrix = np.zeros((*batch_shape, len(owners), len(owners)))
        for k in seen:
            sources = self._seen_by(self.groups[k].batch_shape)
            rows, columns = np.ix_(owners == k, np.isin(owners, sources))
            matrix[..., rows, columns] = weights[k][..., :_MAX_CORRELATED, :]
        return matrix

    def _seen_by(self, batch_shape: Shape) -> list[int]:
        return [k for k, g in enumerate(self.groups) if _spreads(g.batch_shape, batch_shape)]

    def mixed(self, priors: Array, mixing: tuple[Array, ...]) -> Array:
        """What each prior gets from its earlier `sources`, by weights (*shape, k) per group."""
        parts = []
        for group, weights in zip(self.groups, mixing, strict=True):
            shared = weights.shape[-1] - group.num_sources
            sources = self.sources(priors, group.batch_shape)[..., None, :]
            parts.append((jnp.tril(weights, shared - 1) * sources).sum(-1).ravel())
        return _joined(parts)


def is_path(site: dict[str, Any]) -> bool:
    """Whether a site holds innovations whose prior chain can be read, as none can in a `scan`."""
    return is_latent(site) and PRIOR_CHAIN in site["infer"] and "_control_flow_done" not in site


def unsupported(trace: Trace) -> str | None:
    """Why a trace has no layout, if it has none."""
    for name, site in trace.items():
        if SUBSAMPLED in site:
            return (
                f"The plate `{name}` is subsampled, but this method needs all the data at each "
                "step. Drop its `subsample_size`, or use SVI with NumPyro's `AutoNormal`."
            )
        if is_latent(site) and site["fn"].support.is_discrete:
            return (
                f"`{name}` is discrete and not observed, but this method needs continuous latent "
                "sites. Give it `obs`, or marginalise it out of the model."
            )
    return None


def _batch_shape(site: dict[str, Any], shape: Shape) -> Shape:
    """A long vector counts as a batch of scalars."""
    batch_ndim = jnp.ndim(site["value"]) - site["fn"].event_dim
    return shape if math.prod(shape[batch_ndim:]) > _MAX_CORRELATED else shape[:batch_ndim]


def _grouped(shapes: dict[str, Shape], batches: dict[str, Shape]) -> tuple[Group, ...]:
    return tuple(
        Group(batch, tuple(site for site in shapes.items() if batches[site[0]] == batch))
        for batch in sorted(set(batches.values()), key=lambda b: (math.prod(b), len(b), b))
    )


def _spreads(shape: Shape, over: Shape) -> bool:
    """Whether `shape` broadcasts to `over`."""
    pairs = zip(shape[::-1], over[::-1], strict=False)
    return len(shape) <= len(over) and all(own in (1, size) for own, size in pairs)


def unpack(block: Array, shapes: tuple[tuple[Any, Shape], ...]) -> dict[Any, Array]:
    """The arrays of these `shapes` that lie side by side along the last axis of `block`."""
    values, start = {}, 0
    for name, shape in shapes:
        size = math.prod(shape[block.ndim - 1 :])
        values[name] = block[..., start : start + size].reshape(shape)
        start += size
    return values


def pack(values: dict[str, Array], shapes: Shapes, batch_shape: Shape = ()) -> Array:
    """The inverse of `unpack`, for a block whose leading axes are `batch_shape`."""
    return _joined(
        [
            values[name].reshape(*batch_shape, math.prod(shape[len(batch_shape) :]))
            for name, shape in shapes
        ]
    )


def _joined(parts: list[Array]) -> Array:
    xp: Any = jnp if is_traced(parts) else np
    return xp.concatenate(parts, -1) if parts else np.zeros(0, jnp.result_type(float))
