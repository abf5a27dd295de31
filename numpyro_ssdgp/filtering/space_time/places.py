"""A field at the places that are asked for: its weights on the anchors, and what those leave."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from numpyro_ssdgp._numerics import sharding, small
from numpyro_ssdgp._numerics.recursion import shift
from numpyro_ssdgp.inputs import limits
from numpyro_ssdgp.inputs.arrays import Array
from numpyro_ssdgp.processes.space.copies import Copies, interpolation, matmul
from numpyro_ssdgp.processes.space.correlation import Kriging, among, distances, least_nugget
from numpyro_ssdgp.processes.space.network import Network, NewPlaces, in_slots


class Further(NamedTuple):
    """What the kriging weights do not give of M places that are no anchors, at each of B blocks."""

    covariance: (
        Array  # (B, M, d, d), or (B, 1, d, d) as a multiple of each place's unexplained share
    )
    mean: Array | None  # (B, d, M), or None for zero
    noise: Array | None  # (B, d, M), a draw less that mean


class Local(NamedTuple):
    """One term in R blocks of n rows."""

    basis: Array  # (R, n, K)
    residual: tuple[Array, Array, Array]  # its mean (R, n, d), its covariance, and its draw
    further: Further | None


class Places(NamedTuple):
    """Those of the n rows that are asked for on one grid."""

    points: Array  # (n, D)
    known: NewPlaces | None  # None under inducing points

    @property
    def has_further(self) -> bool:
        """Whether the field is exact, and is asked for away from the stations."""
        return self.known is not None and bool(len(self.known.further))

    def local(
        self,
        term: Copies,
        field: Any,
        network: Network,
        rows: tuple[Array, Array],
        draw: Array,
        start: tuple[Array, Further | None] | None,
        key: Any,
    ) -> Local:
        """`rows` has their blocks (R,) and slots (R, n), and `draw` has the state (B, d K).

        A timeline that continues another has the draw and the further places at its `start`. The
        residual is drawn only if there is a `key`.
        """
        (blocks, slots), size = rows, term.shape[0]
        zeros = jnp.zeros((*slots.shape, size), draw.dtype)
        nothing = zeros, small.outer(zeros, zeros), zeros
        if term.nu is None:
            return Local(jnp.ones((*slots.shape, 1), draw.dtype), nothing, None)
        if self.known is None:
            return self._from_inducing(term, field, network, rows, start, key)
        index = in_slots(self.known.index, slots)
        basis = jax.nn.one_hot(index, term.count, dtype=draw.dtype)
        if not self.has_further:
            return Local(basis, nothing, None)
        places, place = self.known.further, jnp.maximum(index - term.count, 0)
        share, blocks = (index >= term.count).astype(draw.dtype), blocks[:, None]
        if key is not None:
            _require_room(len(places), len(draw), term.varies)
        if term.varies:
            further = _carried(term, network, places, draw, start, key)
            covariance = share[..., None, None] * further.covariance[blocks, place]
        else:
            kriging = Kriging.of(term.nu, places, network.anchors, *_space(term), True)
            further = _separable(term, places, kriging, start and start[1], key)
            basis += share[..., None] * kriging.weights[place]
            left = share * kriging.unexplained[place]
            covariance = left[..., None, None] * further.covariance[blocks, 0]
        mean, noise = (
            zeros if x is None else share[..., None] * x[blocks, :, place] for x in further[1:]
        )
        return Local(basis, (mean, covariance, mean + noise), further)

    def _from_inducing(
        self, term: Copies, field: Any, network: Network, rows: Any, start: Any, key: Any
    ) -> Local:
        """What inducing points leave is independent from row to row, as it is in the likelihood."""
        blocks, slots = rows
        points, scales = in_slots(self.points, slots), term.length_scale[blocks]
        further = Further(_prior(term, start and start[1]), None, None)
        basis, left = jnp.zeros((*slots.shape, term.count)), jnp.zeros(slots.shape)
        if len(blocks):
            basis, left = interpolation(term, field.nugget, network, points, scales)
        covariance = left[..., None, None] * further.covariance[blocks]
        noise = zeros = jnp.zeros_like(covariance[..., 0])
        if key is not None:
            noise = small.matvec(small.cholesky(covariance), jax.random.normal(key, zeros.shape))
        return Local(basis, (zeros, covariance, noise), further)


def _space(term: Copies) -> tuple[Array, Array]:
    return term.length_scale[0], term.nugget[0]


def _prior(term: Copies, start: Further | None) -> Array:
    """The covariance (B, 1, d, d) of one copy, before any data."""
    return _accumulated(term, term.covariance[:, None], start)


def _accumulated(term: Copies, added: Array, start: Further | None) -> Array:
    def step(covariance: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        return (small.congruence(now[0], covariance) + now[1],) * 2

    first = jnp.zeros_like(added[0]) if start is None else start.covariance
    return sharding.scan(step, first, (term.transition, added))[1]


def _left_over(
    nu: Any, places: Array, kriging: Kriging, length_scale: Array, nugget: Array
) -> Array:
    """A lower factor (M, M) of the correlation that the anchors do not explain."""
    count = len(places) + kriging.weights.shape[1]
    whole = among(nu, distances(places, places), length_scale, nugget)
    left = whole - matmul(kriging.whitened, kriging.whitened.T)
    return jnp.linalg.cholesky(left + least_nugget(count) * jnp.eye(len(places), dtype=left.dtype))


def _separable(
    term: Copies, places: Array, kriging: Kriging, start: Further | None, key: Any
) -> Further:
    """Under one length scale in space, the residual is another field with the same dynamics."""
    noise = None
    if key is not None:
        roots = _left_over(term.nu, places, kriging, *_space(term))[None]
        normals = jax.random.normal(key, (len(term.transition), term.shape[0], len(places)))
        noise = term.simulate(roots, normals, start and start.noise)
    return Further(_prior(term, start), None, noise)


def _carried(
    term: Copies, network: Network, places: Array, draw: Array, start: Any, key: Any
) -> Further:
    """The whole state of the `places`, given the anchors' `draw`: each step's noise is kriged."""
    states = draw.reshape(-1, *term.shape)
    before = (
        shift(states) if start is None else shift(states).at[0].set(start[0].reshape(term.shape))
    )
    shocks, start = states - small.matmul(term.transition, before), start and start[1]

    def of_step(inputs: tuple[Copies, Array, Array]) -> tuple[Array, Array, Array | None]:
        now, shock, number = inputs
        space = now.length_scale, now.nugget
        kriging = Kriging.of(term.nu or 0.0, places, network.anchors, *space, True)
        own = None
        if key is not None:
            normals = jax.random.normal(jax.random.fold_in(key, number), (len(shock), len(places)))
            normals = small.matmul(small.cholesky(now.covariance), normals)
            own = matmul(normals, _left_over(term.nu, places, kriging, *space).T)
        return kriging.unexplained, matmul(shock, kriging.weights.T), own

    left, kriged, own = jax.lax.map(of_step, (term, shocks, jnp.arange(len(shocks))))
    return Further(
        _accumulated(term, left[..., None, None] * term.covariance[:, None], start),
        term.driven_by(kriged, start and start.mean),
        None if own is None else term.driven_by(own, start and start.noise),
    )


def _require_room(places: int, blocks: int, varies: bool) -> None:
    """A joint draw factors the places' correlation: once, or at every block if it `varies`."""
    limit = limits.DRAWN_PLACES
    limits.check(
        "For joint draws, the number of `locations` that are no station",
        places,
        int(limit / blocks ** (1 / 3)) if varies else limit,
        "Ask for fewer places. The mean and the intervals have no such limit.",
    )
