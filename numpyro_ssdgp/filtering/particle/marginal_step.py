"""One particle of the Rao-Blackwellised filter: drawn parents, and a Gaussian signal given them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp.filtering.kalman import step as kalman_step
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.filtering.particle.later_observations import Future
from numpyro_ssdgp.inputs.arrays import Array, as_float
from numpyro_ssdgp.processes.base import Process, from_elements
from numpyro_ssdgp.processes.joint.instant import Held, driven_values, evaluate, is_warped
from numpyro_ssdgp.processes.parameters import Known, Parameter, parent_of
from numpyro_ssdgp.processes.paths import map_leaves, unit_of
from numpyro_ssdgp.processes.readout import mean_of
from numpyro_ssdgp.processes.realization import elements_with
from numpyro_ssdgp.processes.sharing import NOISE
from numpyro_ssdgp.processes.weights import Weights

# The state (d,) of each parent, by site.
States = dict[str, Array]


class Instant(NamedTuple):
    """The model at one time, given the parents' states. The signal is in multiples of `unit`."""

    signal: tuple[Held, ...]
    parents: dict[str, Held]
    noise_scale: Array
    driven: dict[str, Array]
    unit: Array
    state_units: tuple[Array, ...]

    @property
    def process(self) -> Process:
        """The signal with scalar parameters."""
        return from_elements([held.element for held in self.signal])

    @property
    def readout(self) -> Array:
        """The vector (d,) whose product with the state is the signal less its mean."""
        terms = zip(self.signal, self._units(), strict=True)
        return jnp.concatenate([held.row * (unit / self.unit) for held, unit in terms])

    def _units(self) -> list[Array]:
        """The unit of each term's state; that of a warped Matérn is a pure number."""
        return [1.0 if is_warped(held.element) else self.unit for held in self.signal]

    def start(self) -> Moments:
        """The signal's first state."""
        covariance = block_diag(
            *map(Held.initial_covariance, self.signal, self._units(), self.state_units)
        )
        return Moments(jnp.zeros(len(covariance)), covariance)

    def signal_step(self, dt: Array) -> tuple[Array, Array]:
        """F and Q of the signal."""
        terms = zip(self.signal, self._units(), self.state_units, strict=True)
        transitions, covariances = zip(
            *(held.step(dt, *rest) for held, *rest in terms), strict=True
        )
        return block_diag(*transitions), block_diag(*covariances)

    def advance(
        self, states: States, signal: Moments, dt: Array
    ) -> tuple[dict[str, tuple[Array, Array]], Moments]:
        """The mean and lower covariance factor of each parent, and the signal, after `dt`."""
        moves = {}
        for site, held in self.parents.items():
            transition, factor = held.factored_step(dt)
            moves[site] = small.matvec(transition, states[site]), factor
        return moves, kalman_step.predict(signal, *self.signal_step(dt))

    def update(self, state: Moments, y: Array) -> tuple[Moments, Array]:
        """The signal given `y`, and the log density of `y`, which is 0 if it is missing."""
        missing = jnp.isnan(y)
        readout = jnp.where(missing, 0.0, self.readout)
        noise, cross = (self.noise_scale / self.unit) ** 2, small.matvec(state.covariance, readout)
        variance = jnp.where(missing, 1.0, small.dot(readout, cross) + noise)
        residual = jnp.where(missing, 0.0, self._centred(y) - small.dot(readout, state.mean))
        gain = jnp.where(missing, 0.0, cross / variance)
        # Joseph's form only adds covariances, so a prior far wider than the noise does no harm.
        kept = jnp.eye(len(gain)) - small.outer(gain, readout)
        covariance = small.congruence(kept, state.covariance) + noise * small.outer(gain, gain)
        log_density = -(residual**2 / variance + jnp.log(2 * jnp.pi * variance)) / 2
        log_density = jnp.where(missing, 0.0, log_density - jnp.log(self.unit))
        return Moments(state.mean + gain * residual, covariance), log_density

    def inform(self, future: Future, y: Array) -> Future:
        """`future` with this time's observation."""
        weight = self.unit / self.noise_scale
        row = (jnp.where(jnp.isnan(y), 0.0, weight * x) for x in (self.readout, self._centred(y)))
        return future.including(*row)

    def read(self, state: Moments) -> tuple[Array, Array]:
        """The signal's mean and standard deviation, in the user's units."""
        variance = small.dot(self.readout, small.matvec(state.covariance, self.readout))
        mean = mean_of(self.process) + self.unit * small.dot(self.readout, state.mean)
        return mean, self.unit * jnp.sqrt(jnp.maximum(variance, 0.0))

    def _centred(self, y: Array) -> Array:
        return (y - mean_of(self.process)) / self.unit


class MarginalModel(NamedTuple):
    """A tabulated process and noise scale, and a unit near the size of the signal."""

    process: Process
    noise_scale: Parameter
    unit: Array
    state_units: tuple[Array, ...]  # of each term of the signal

    @classmethod
    def of(cls, process: Process, noise_scale: Parameter) -> "MarginalModel":
        """The model in the units of the signal's first parameters, with parents at their means."""
        bare = cls(process, noise_scale, as_float(1), ())
        first = bare.at(0, {site: jnp.zeros(size) for site, size in bare.parent_sizes().items()})
        return bare._replace(
            unit=small.total(unit_of(held.element) for held in first.signal),
            state_units=tuple(held.state_unit for held in first.signal),
        )

    def parent_sizes(self) -> dict[str, int]:
        """The size of each parent's state, by site."""
        elements = elements_with(self.process, {"noise_scale": self.noise_scale})
        signal = dict(self.process.named_elements(""))
        return {site: e.state_dim for site, e in elements.items() if site not in signal}

    def at(self, index: Array, states: States) -> Instant:
        """The model at the sorted time `index`."""
        return self._evaluate(index, lambda site, _: states[site])

    def first_states(self, normals: States) -> States:
        """The parents' first states that standard normals stand for."""
        states = {}

        def draw(site: str, held: Held) -> Array:
            states[site] = small.matvec(held.initial_factor(), normals[site])
            return states[site]

        self._evaluate(0, draw)
        return states

    def _evaluate(self, index: Array, state_of: Any) -> Instant:
        def now(site: str, value: Any, _: Any) -> Parameter:
            if isinstance(value, Weights):
                return value.map_tables(lambda table: table.values[index][None]).evaluate()[0]
            table: Any = value.values if isinstance(value, Known) else None
            return value if table is None else table[index % len(table)]

        def any_state(site: str, held: Held) -> Array:
            return jnp.zeros(held.element.state_dim) if site in sites else state_of(site, held)

        sites = dict(self.process.named_elements(""))
        _, held = evaluate(map_leaves(now, self.process, ""), "", any_state)
        noise_scale, others = evaluate(map_leaves(now, self.noise_scale, NOISE), NOISE, state_of)
        held |= others
        driven = driven_values(elements_with(self.process, {"noise_scale": self.noise_scale}), held)
        if parent_of(self.noise_scale) is not None:
            driven["noise_scale"] = noise_scale
        signal = tuple(held.pop(site) for site in sites)
        return Instant(signal, held, noise_scale, driven, self.unit, self.state_units)
