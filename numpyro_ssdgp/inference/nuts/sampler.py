"""NumPyro's NUTS transition in a guide's coordinates, as pure functions of a model and a state."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import build_adaptation_schedule, welford_covariance
from numpyro.infer.util import ParamInfo, potential_energy

from numpyro_ssdgp._numerics.compiled.effort import BRIEF, GENERATOR, jit_with
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.inference.layout import Layout, Position
from numpyro_ssdgp.inference.potential import Arrays, Coordinates, Evaluation, Potential, Sites
from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.models.replay import FixedKey, Model
from numpyro_ssdgp.statements.model_lock import model_lock

# A chain starts at a draw of the guide, or nearer to its centre if that has no finite density.
_START_SPREADS = (1.0, 0.1, 0.0)
_PRIORS, _PATHS = ((field,) for field in Position._fields)
_, _accumulate, _variance = welford_covariance()
# An `inverse_mass_matrix`, with a block for each field of a `Position`.
Masses = dict[tuple[str, ...], Array]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """What is compiled into a transition. The options are those of NumPyro's `NUTS`."""

    layout: Layout
    num_warmup: int
    kinetic_fn: Callable[..., Any] | None = None
    step_size: float = 0.1
    adapt_step_size: bool = True
    adapt_mass_matrix: bool = True
    dense_mass: bool = False
    target_accept_prob: float = 0.8
    max_tree_depth: int | tuple[int, int] = 10
    find_heuristic_step_size: bool = False
    regularize_mass_matrix: bool = True


class Frame(NamedTuple):
    """A chain as its sampler sees it."""

    settings: Settings
    coordinates: Coordinates
    position: Position
    potential_energy: Array
    gradient: Position
    log_det: Array  # of the tilts
    scores: Any  # the running moments of the paths' gradients, over this window of the warm-up


class NUTSState(NamedTuple):
    """The fields of NumPyro's `HMCState`, the chain's `frame`, and the model with its arguments.

    `z`, `z_grad` and `potential_energy` are in the model's own unconstrained coordinates. The last
    two are computed when they are read, since few runs need them and they are slow to compile.
    `energy` and `adapt_state` are in the sampler's coordinates.
    """

    i: Array
    z: Arrays
    energy: Array
    r: None
    trajectory_length: None
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    adapt_state: Any
    rng_key: Any
    frame: Frame
    model: Any = None

    @property
    def potential_energy(self) -> Array:
        """The model's negative log density at `z`."""
        layout = self.frame.settings.layout
        if self.model is None or self.z.keys() == dict(layout.priors + layout.paths).keys():
            return self.frame.potential_energy + self.frame.log_det
        return self._of_model(_own_energy)

    @property
    def z_grad(self) -> Arrays:
        """Its gradient."""
        return self._of_model(_own_gradient)

    def _of_model(self, function: Callable[[Model, Arrays], Any]) -> Any:
        for _ in range(jnp.ndim(self.i)):
            function = jax.vmap(function)
        return function(self.model, self.z)


@jax.jit
def _own_energy(model: Model, z: Arrays) -> Array:
    with model_lock():
        return potential_energy(FixedKey(model), (), {}, z)


_own_gradient = jax.jit(jax.grad(_own_energy, 1))
_SHARED_FIELDS = [field for field in NUTSState._fields if field in HMCState._fields]


def first_state(
    potential: Potential,
    settings: Settings,
    key: Any,
    points: Arrays | None = None,
    masses: Masses | None = None,
) -> NUTSState:
    """A chain at the unconstrained `points`, or at a random position near the origin."""
    if is_traced((key, points)):
        key, noise = _split_noise(potential.layout, key)
        if points is None:
            return _initialize(settings, potential, *_first_finite(potential, noise), key, masses)
        position = potential.position_of(points)
        return _initialize(settings, potential, position, potential.evaluate(position), key, masses)
    with outside_traces():
        position, found = _concrete_start(potential, key, points)
        return jit_with(BRIEF, _initialize)(settings, potential, position, found, key, masses)


def can_start(potential: Potential) -> bool:
    """Whether a chain finds a finite density near the origin."""
    return bool(_is_finite(jax.device_get(_concrete_start(potential, jax.random.key(0), None)[1])))


def is_own_masses(masses: Any) -> bool:
    """Whether an `inverse_mass_matrix` is one that this sampler has adapted."""
    return isinstance(masses, dict) and masses.keys() == {_PRIORS, _PATHS}


def state_like(potential: Potential, settings: Settings, key: Any) -> NUTSState:
    """The shapes of a `first_state`, for which nothing is compiled."""
    origin = potential.layout.origin()
    found = jax.eval_shape(potential.evaluate, origin)
    return jit_with(BRIEF, _initialize).eval_shape(settings, potential, origin, found, key)


def _concrete_start(
    potential: Potential, key: Any, points: Arrays | None
) -> tuple[Position, Evaluation]:
    if points is not None:
        position = potential.position_of(points)
        return position, potential.evaluate(position)
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    noise = _scaled(*(random.standard_normal(x.shape, x.dtype) for x in potential.layout.origin()))
    for spread in _START_SPREADS:
        position = Position(*(spread * x for x in noise))
        found = potential.evaluate(position)
        if _is_finite(jax.device_get(found)):
            break
    return position, found


def _scaled(priors: Array, innovations: Array) -> Position:
    """Without paths there is no guide, and the priors' own spreads are too wide a start."""
    return Position(priors * (1.0 if len(innovations) else 0.5), innovations)


@jax.jit
def advance(model: Model, state: NUTSState) -> NUTSState:
    """One draw."""
    settings, coordinates, position, energy, gradient, _, scores = state.frame
    potential = Potential(model, settings.layout, coordinates)
    point = ParamInfo(position._asdict(), energy, gradient._asdict())
    # NumPyro draws random numbers at every step, which the caller's generator may be slow to do.
    next_key, key = jax.random.split(state.rng_key)
    key = _quick_key(key)
    sample, _ = _transition(settings, potential, point, key)
    before = HMCState(
        **{field: getattr(state, field) for field in _SHARED_FIELDS} | point._asdict()
    )
    after = sample(before._replace(rng_key=key))._replace(rng_key=next_key)
    if settings.adapt_mass_matrix and settings.layout.paths:
        after, scores = _weigh_paths(settings, before, after, scores)
    sites = potential.sites(Position(**after.z))
    return _in_model_terms(after, settings, coordinates, sites, scores)


@jax.jit
def refreshed(model: Model, state: NUTSState) -> NUTSState:
    """The state at the same `z`, for a model with other arguments."""
    potential = Potential(model, state.frame.settings.layout, state.frame.coordinates)
    position = potential.position_of(state.z)
    value, gradient, sites = potential.evaluate(position)
    frame = state.frame._replace(
        position=position, potential_energy=value, gradient=gradient, log_det=sites.log_det
    )
    return state._replace(frame=frame)


def _transition(
    settings: Settings,
    potential: Potential,
    point: ParamInfo,
    key: Any,
    masses: Masses | None = None,
) -> tuple[Any, Any]:
    """NumPyro's transition, and its state at `point`."""
    options = dict(vars(settings), dense_mass=[_PRIORS] * settings.dense_mass)
    del options["layout"]
    initialize, sample = hmc(
        lambda z: potential(Position(**z)), kinetic_fn=options.pop("kinetic_fn")
    )
    masses = {(name,): jnp.ones_like(x) for name, x in point.z.items()} | (masses or {})
    options |= {"inverse_mass_matrix": masses, "trajectory_length": None}
    return sample, initialize(point, rng_key=key, **options)


def _quick_key(key: Any) -> Any:
    return jax.random.wrap_key_data(jnp.resize(jax.random.key_data(key), (2,)), impl=GENERATOR)


def _split_noise(layout: Layout, key: Any) -> tuple[Any, Position]:
    key, other = jax.random.split(key)
    priors, innovations = map(len, layout.origin())
    noise = jax.random.normal(other, (priors + innovations,))
    return key, _scaled(noise[:priors], noise[priors:])


def _is_finite(found: Evaluation) -> Array:
    xp: Any = jnp if is_traced(found.value) else np
    return xp.isfinite(found.value + sum(x.sum() for x in found.gradient))


def _first_finite(potential: Potential, noise: Position) -> tuple[Position, Evaluation]:
    """The loop over `_START_SPREADS`, for a traced key."""

    def attempt(last: Any) -> Any:
        position = Position(*(jnp.array(_START_SPREADS)[last[0]] * x for x in noise))
        return last[0] + 1, position, potential.evaluate(position)

    def failed(last: Any) -> Array:
        return (last[0] < len(_START_SPREADS)) & ~_is_finite(last[2])

    shapes = jax.eval_shape(potential.evaluate, noise)
    unknown = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, x.dtype), shapes)
    return jax.lax.while_loop(failed, attempt, (0, noise, unknown))[1:]


def _initialize(
    settings: Settings,
    potential: Potential,
    position: Position,
    found: Evaluation,
    key: Any,
    masses: Masses | None = None,
) -> NUTSState:
    point = ParamInfo(position._asdict(), found.value, found.gradient._asdict())
    key, own = jax.random.split(key)
    _, state = _transition(settings, potential, point, _quick_key(own), masses)
    state = state._replace(rng_key=key)
    scores = state.adapt_state.mm_state[_PATHS]
    return _in_model_terms(state, settings, potential.coordinates, found.sites, scores)


def _in_model_terms(
    state: HMCState, settings: Settings, coordinates: Coordinates, sites: Sites, scores: Any
) -> NUTSState:
    point = Position(**state.z), state.potential_energy, Position(**state.z_grad)
    frame = Frame(settings, coordinates, *point, sites.log_det, scores)
    shared = {field: getattr(state, field) for field in _SHARED_FIELDS}
    return NUTSState(**shared, frame=frame)._replace(z=sites.points)


def _weigh_paths(
    settings: Settings, before: HMCState, after: HMCState, scores: Any
) -> tuple[HMCState, Any]:
    """At the end of a window, set the paths' inverse masses to sd(position) / sd(gradient).

    For a normal that is its variance, from any two draws. The variance of the draws alone has
    errors, of which the worst among T sets the size of a step.
    """
    adapted, window = after.adapt_state, before.adapt_state.window_idx
    counts = (window > 0) & (window < len(build_adaptation_schedule(settings.num_warmup)) - 1)
    ends = counts & (adapted.window_idx > window)
    grown = _accumulate(after.z_grad["innovations"], scores)
    precision, *_ = _variance(grown, settings.regularize_mass_matrix)
    variance = adapted.inverse_mass_matrix[_PATHS]
    variance = jnp.where(ends, jnp.sqrt(variance / precision), variance)
    adapted = adapted._replace(
        inverse_mass_matrix=adapted.inverse_mass_matrix | {_PATHS: variance},
        mass_matrix_sqrt=adapted.mass_matrix_sqrt | {_PATHS: variance**-0.5},
        mass_matrix_sqrt_inv=adapted.mass_matrix_sqrt_inv | {_PATHS: variance**0.5},
    )
    scores = jax.tree.map(lambda x: jnp.where(counts & ~ends, x, 0), grown)
    return after._replace(adapt_state=adapted), scores
