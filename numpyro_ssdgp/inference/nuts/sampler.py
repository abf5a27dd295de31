"""NumPyro's NUTS transition in a guide's coordinates, as pure functions of a model and a state."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import build_adaptation_schedule, welford_covariance
from numpyro.infer.util import ParamInfo

from numpyro_ssdgp._numerics.compiled.effort import BRIEF, jit_with
from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.inference.layout import Layout, Position
from numpyro_ssdgp.inference.potential import Arrays, Coordinates, Evaluation, Potential
from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.statements.replay import Model

# A chain starts at a draw of the guide, or nearer to its centre if that has no finite density.
_START_SPREADS = (1.0, 0.1, 0.0)
_PRIORS, _PATHS = ((field,) for field in Position._fields)
_, _accumulate, _variance = welford_covariance()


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
    scores: Any  # the running moments of the paths' gradients, over this window of the warm-up


class NUTSState(NamedTuple):
    """The fields of NumPyro's `HMCState`, and the chain's `frame`.

    `z` and `potential_energy` are in the model's own unconstrained coordinates. `z_grad`, `energy`
    and `adapt_state` are in the sampler's.
    """

    i: Array
    z: Arrays
    z_grad: Arrays
    potential_energy: Array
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


def first_state(
    potential: Potential, settings: Settings, key: Any, points: Arrays | None = None
) -> NUTSState:
    """A chain at the unconstrained `points`, or at a random position near the origin."""
    if is_traced((key, points)):
        key, noise = _split_noise(potential.layout, key)
        if points is None:
            return _initialize(settings, potential, *_first_finite(potential, noise), key)
        position = potential.position_of(points)
        return _initialize(settings, potential, position, potential.evaluate(position), key)
    with outside_traces():
        position, found = _concrete_start(potential, key, points)
        return jit_with(BRIEF, _initialize)(settings, potential, position, found, key)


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
        if _is_finite(jax.device_get(found), np):
            break
    return position, found


def _scaled(priors: Array, innovations: Array) -> Position:
    """Without paths there is no guide, and the priors' own spreads are too wide a start."""
    return Position(priors * (1.0 if len(innovations) else 0.5), innovations)


@jax.jit
def advance(model: Model, state: NUTSState) -> NUTSState:
    """One draw."""
    settings, coordinates, position, energy, scores = state.frame
    potential = Potential(model, settings.layout, coordinates)
    point = ParamInfo(position._asdict(), energy, settings.layout.pack(state.z_grad)._asdict())
    sample, _ = _transition(settings, potential, point, state.rng_key)
    before = HMCState(*state[:-1])._replace(z=point.z, z_grad=point.z_grad, potential_energy=energy)
    after = sample(before)
    if settings.adapt_mass_matrix and settings.layout.paths:
        after, scores = _weigh_paths(settings, before, after, scores)
    frame = Frame(settings, coordinates, Position(**after.z), after.potential_energy, scores)
    return _in_model_terms(after, frame, potential.sites(frame.position))


def _transition(
    settings: Settings, potential: Potential, point: ParamInfo, key: Any
) -> tuple[Any, Any]:
    """NumPyro's transition, and its state at `point`."""
    options = dict(vars(settings), dense_mass=[_PRIORS] * settings.dense_mass)
    del options["layout"]
    initialize, sample = hmc(
        lambda z: potential(Position(**z)), kinetic_fn=options.pop("kinetic_fn")
    )
    masses = {(name,): jnp.ones_like(x) for name, x in point.z.items()}
    options |= {"inverse_mass_matrix": masses, "trajectory_length": None}
    return sample, initialize(point, rng_key=key, **options)


def _split_noise(layout: Layout, key: Any) -> tuple[Any, Position]:
    key, other = jax.random.split(key)
    priors, innovations = map(len, layout.origin())
    noise = jax.random.normal(other, (priors + innovations,))
    return key, _scaled(noise[:priors], noise[priors:])


def _is_finite(found: Evaluation, xp: Any = jnp) -> Array:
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
    settings: Settings, potential: Potential, position: Position, found: Evaluation, key: Any
) -> NUTSState:
    point = ParamInfo(position._asdict(), found.value, found.gradient._asdict())
    _, state = _transition(settings, potential, point, key)
    scores = state.adapt_state.mm_state[_PATHS]
    frame = Frame(settings, potential.coordinates, position, found.value, scores)
    return _in_model_terms(state, frame, found.sites)


def _in_model_terms(state: HMCState, frame: Frame, sites: Any) -> NUTSState:
    return NUTSState(**state._asdict(), frame=frame)._replace(
        z=sites.points,
        z_grad=frame.settings.layout.unpack(Position(**state.z_grad)),
        potential_energy=state.potential_energy + sites.log_det,
    )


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
