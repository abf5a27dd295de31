"""A model's negative log density, in coordinates that suit a sampler."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import biject_to
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.compiled.effort import BRIEF, THRIFTY, jit_with
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp._numerics.partial_scan import partial_scan
from numpyro_ssdgp._numerics.threads import in_threads
from numpyro_ssdgp.distributions.tilt import Tilt
from numpyro_ssdgp.inference.layout import Layout, Position, is_path
from numpyro_ssdgp.inputs.arrays import Array, as_float, is_traced
from numpyro_ssdgp.models.replay import (
    FixedKey,
    Model,
    inspect_trace,
    is_latent,
    key_for,
    trace_of,
)
from numpyro_ssdgp.processes.realization import Chain
from numpyro_ssdgp.statements.model_lock import model_lock
from numpyro_ssdgp.statements.non_centred import NonCentred
from numpyro_ssdgp.statements.roles import Role
from numpyro_ssdgp.statements.statement import PRIOR_CHAIN

Arrays = dict[str, Array]

# A batch has at most this many positions, or as many as make about this many numbers.
_MAX_BATCH, _BATCH_VALUES = 16, 2**15


class PseudoObservations(NamedTuple):
    """What a `Tilt` draws a path toward. The target moves with the priors' coordinates."""

    target: Array  # (..., K)
    scale: Array  # (..., K)
    coupling: Array  # (..., K, k), the weights of the path's `Layout.sources`

    def tilt(self, prior: Chain, layout: Layout, priors: Array) -> Tilt:
        """The transform for a site of innovations, at the coordinates `priors` (n,)."""
        target = self.target
        if self.coupling.size:
            sources = layout.sources(priors, target.shape[:-1])
            target = (
                target + jnp.matmul(self.coupling, sources[..., None], precision="highest")[..., 0]
            )
        return Tilt(prior, target, self.scale)


class Coordinates(NamedTuple):
    """A change of variables. The posterior is the same whatever it is.

    Attributes:
        loc: The priors' unconstrained values (n,) at the origin.
        scale: Their change (n,) per unit of a coordinate.
        mixing: If given, the weights of `Layout.mixed`, which correlate those coordinates.
        tilts: By site. Innovations without one are their own coordinates.
    """

    loc: Array
    scale: Array
    mixing: tuple[Array, ...] | None
    tilts: dict[str, PseudoObservations]


class Sites(NamedTuple):
    """The model's own latent sites at one position."""

    points: Arrays  # unconstrained
    values: Arrays
    innovations: Arrays  # of each path of the layout
    log_det: Array  # of the tilts
    chains: dict[str, Chain]  # the prior of each path


class Evaluation(NamedTuple):
    """A potential at one position, with its gradient and the sites there."""

    value: Array
    gradient: Position
    sites: Sites


Energy = Callable[["Potential", Position], tuple[Array, Sites]]


class Potential(eqx.Module):
    """NumPyro's negative log joint density of `model`, as a function of a `Position`.

    `model` is a pytree, and its latent sites are continuous. The density and the layout are those
    of its `NonCentred` form. The determinant of the priors' linear map, a constant, is left out.
    """

    model: Model
    layout: Layout = eqx.field(static=True)
    coordinates: Coordinates

    @classmethod
    def of(cls, model: Model, layout: Layout | None = None) -> "Potential":
        """The potential in NumPyro's own unconstrained coordinates."""
        layout = layout or inspect_trace(NonCentred(model), Layout.of)
        zeros = layout.origin().priors
        return cls(model, layout, Coordinates(zeros, zeros + 1, None, {}))

    def moved(self, **changes: Any) -> "Potential":
        """The potential with other fields of its `Coordinates`."""
        return dataclasses.replace(self, coordinates=self.coordinates._replace(**changes))

    def __call__(self, position: Position) -> Array:
        return _energy(self, position)

    def evaluate(self, position: Position) -> Evaluation:
        """Everything that inference needs. It is traced once, however many programs use it."""
        return self.evaluator()(self.coordinates, position)

    def evaluator(self, energy: Energy | None = None) -> "Evaluator":
        """`evaluate` in any coordinates, for a loop that should not flatten the model each time.

        `energy` stands in for the method of that name, and is a key for compilation.
        """
        leaves, structure = jax.tree.flatten(self.model)
        return Evaluator(structure, self.layout, energy or Potential.energy, leaves)

    def energy(self, position: Position) -> tuple[Array, Sites]:
        """The potential and the sites, from a run of the model."""
        transport = _Transport(self, position)
        with model_lock():
            value = potential_energy(transport, (), {}, transport.priors)
        sites = transport.sites()
        return value - sites.log_det, sites

    def sites(self, position: Position) -> Sites:
        """The sites alone. Under `jit`, what they do not need is never computed."""
        return self.evaluate(position).sites

    def unconstrained(self, priors: Array) -> Arrays:
        """The priors' unconstrained values by site, at the coordinates `priors` (n,)."""
        loc, scale, mixing, _ = self.coordinates
        if mixing is not None:
            priors = priors + self.layout.mixed(priors, mixing)
        return self.layout.unpack_priors(loc + scale * priors)

    @jax.jit
    def position_of(self, points: Arrays) -> Position:
        """The position at which the latent sites have the unconstrained values `points`.

        A path may be given as the model's own site or by its innovations.
        """
        layout, (loc, scale, mixing, tilts) = self.layout, self.coordinates
        model, origin = NonCentred(self.model, points), layout.unpack(layout.origin())
        with model_lock():
            values = constrain_fn(FixedKey(model), (), {}, origin | points)
        points, values = points | model.implied, values | model.implied
        priors = mixed = (layout.pack_priors(points) - loc) / scale
        if mixing:  # The map is triangular, so each pass settles at least one more source.
            passes = sum(weights.shape[-1] for weights in mixing)
            priors = jax.lax.fori_loop(
                0, passes, lambda _, x: mixed - layout.mixed(x, mixing), priors
            )
        trace = trace_of(FixedKey(NonCentred(self.model)), values)
        untilted = {
            name: tilt.tilt(trace[name]["infer"][PRIOR_CHAIN](), layout, priors).inv(points[name])
            for name, tilt in tilts.items()
        }
        return Position(priors, layout.pack(points | untilted).innovations)

    def prior_draws(self, count: int) -> Array:
        """Unconstrained draws (count, n) of the priors' sites, with the noise's weights at 1."""
        with outside_traces():
            return jit_with(BRIEF, _prior_draws, 1, 2)(self.model, self.layout, count)


def _prior_draws(model: Model, layout: Layout, count: int) -> Array:
    weights = jax.tree.map(as_float, layout.zeros(Role.POINTS))

    def draw(key: Any) -> Array:
        trace = trace_of(FixedKey(NonCentred(model)), weights, key)
        sites = {name: trace[name] for name, _ in layout.priors}
        points = {n: biject_to(s["fn"].support).inv(as_float(s["value"])) for n, s in sites.items()}
        return layout.pack_priors(points)

    return jax.vmap(draw)(jax.random.split(key_for(model, 0), count))


class Evaluator(NamedTuple):
    """Evaluates one model. Outside a trace, every call runs the same compiled loop over a batch."""

    structure: Any
    layout: Layout
    energy: Energy
    leaves: list[Any]

    def __call__(self, coordinates: Coordinates, position: Position) -> Evaluation:
        if is_traced((position, coordinates, self.leaves)):
            return _evaluate(*self, coordinates, position)
        found = self.each(coordinates, Position(*(np.asarray(x)[None] for x in position)))
        return jax.tree.map(lambda leaf: leaf[0, ...], found)

    def each(
        self,
        coordinates: Coordinates,
        positions: Position,
        keep: Callable[[Position, Evaluation], Any] = lambda _, found: found,
    ) -> Any:
        """What `keep` takes from each batch of the `positions` (n, ...), joined on the host."""
        sizes = (math.prod(shape) * shape[-1] for _, shape in self.layout.paths)
        numbers = 1 + positions.priors.shape[-1] + sum(sizes)
        size, total = min(max(_BATCH_VALUES // numbers, 1), _MAX_BATCH), len(positions.priors)
        size, dtype = 1 if self.layout.field_rows else size, jnp.result_type(float)
        program = jit_with(THRIFTY, _evaluate_batch, 0, 1, 2)

        def batch_from(start: int) -> tuple[Position, Any]:
            rows, count = np.minimum(start + np.arange(size), total - 1), min(size, total - start)
            return Position(*(np.asarray(x[rows], dtype) for x in positions)), np.int32(count)

        batches = list(map(batch_from, range(0, total, size)))
        found: Iterator[Evaluation] = (program(*self, coordinates, *batch) for batch in batches)
        if self.layout.field_rows and total > 1:
            found = in_threads(program, self[:3], ((self.leaves, coordinates, *x) for x in batches))
        parts = [keep(batch, one) for (batch, _), one in zip(batches, found, strict=True)]
        return jax.tree.map(lambda *rows: np.concatenate(rows)[:total], *parts)


@jax.jit(static_argnums=(0, 1, 2))
def _evaluate(
    structure: Any,
    layout: Layout,
    energy: Energy,
    leaves: list[Any],
    coordinates: Coordinates,
    position: Position,
) -> Evaluation:
    potential = Potential(structure.unflatten(leaves), layout, coordinates)
    (value, sites), gradient = jax.value_and_grad(energy, 1, True)(potential, position)
    return Evaluation(value, gradient, sites)


def _evaluate_batch(*arguments: Any) -> Evaluation:
    """`_evaluate` at the first `count` of a batch of positions. The other rows stay zero."""
    *shared, positions, count = arguments

    def step(_: None, row: Any) -> tuple[None, Evaluation]:
        return None, _evaluate(*shared, Position(*(x[row] for x in positions)))

    return partial_scan(step, None, len(positions.priors), count)[1]


@jax.custom_jvp
def _energy(potential: Potential, position: Position) -> Array:
    return potential.evaluate(position).value


@_energy.defjvp
def _energy_jvp(primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """For the position alone, by the gradient that has been traced already."""
    value, gradient, _ = Potential.evaluate(*primals)
    return value, small.total(jnp.sum(a * b) for a, b in zip(gradient, tangents[1], strict=True))


class _Transport(Messenger):
    """Gives each path the innovations that a position stands for, and notes every latent value."""

    def __init__(self, potential: Potential, position: Position) -> None:
        self.non_centred = NonCentred(potential.model)
        super().__init__(FixedKey(self.non_centred))
        self.potential, self.position = potential, position
        self.priors = potential.unconstrained(position.priors)
        self.innovations = potential.layout.unpack_paths(position.innovations)
        self.values: Arrays = {}
        self.chains: dict[str, Chain] = {}
        self.log_det: Array = jnp.zeros(())

    def process_message(self, msg: dict[str, Any]) -> None:
        if not is_path(msg):
            return
        name, prior = msg["name"], msg["infer"][PRIOR_CHAIN]()
        self.chains[name] = prior
        if (observations := self.potential.coordinates.tilts.get(name)) is not None:
            tilt = observations.tilt(prior, self.potential.layout, self.position.priors)
            self.innovations[name], log_det = tilt.call_with_intermediates(self.innovations[name])
            self.log_det += log_det.sum()
        msg["value"] = self.innovations[name]

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if is_latent(msg):
            self.values[msg["name"]] = msg["value"]

    def sites(self) -> Sites:
        own = self.non_centred.own_sites
        return Sites(
            own(self.priors | self.innovations),
            own(self.values),
            self.innovations,
            self.log_det,
            self.chains,
        )
