"""The bootstrap particle filter and the backward-simulation smoother."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import logsumexp

from numpyro_ssdgp._numerics import small
from numpyro_ssdgp._numerics.reuse import call_compiled
from numpyro_ssdgp.filtering.gaussian.filter import DEFAULT_DISCRETIZATION
from numpyro_ssdgp.filtering.observation import Observation
from numpyro_ssdgp.filtering.particle.results import ParticleEstimate
from numpyro_ssdgp.filtering.particle.weights import (
    PAIRS,
    check_size,
    effective_sample_size,
    pick,
    resample,
    uniform_log_weights,
)
from numpyro_ssdgp.filtering.sorted_points import SortedPoints, read_problem
from numpyro_ssdgp.inputs.arrays import Array, as_float, read_count
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.sde.definiteness import INDEFINITE, SINGULAR, report_failure
from numpyro_ssdgp.sde.discretization import Discretization, check_model
from numpyro_ssdgp.sde.equation import SDE
from numpyro_ssdgp.sde.simulation import transition, whiten

_UNEXPLAINED = (
    "No particle explains an observation. Check that `y` lies in the support of `observation`, or "
    "raise `num_particles`. A vector may be partly missing only if its components are independent "
    "or jointly normal."
)


class _Model(NamedTuple):
    sde: SDE
    discretization: Discretization
    initial: dist.Distribution
    observation: Observation

    def probe(self, x: Array) -> Any:
        return self.observation.probe(self.sde, self.initial.event_shape[0], x)

    def transitions(self, particles: Array, point: SortedPoints) -> tuple[Array, Array]:
        return jax.vmap(
            lambda x: transition(self.sde, self.discretization, x, point.times, point.steps)
        )(particles)

    def forward(self, key: Array, series: SortedPoints, count: int) -> tuple[Array, Array, Array]:
        """The particles, their normalised log weights and the log density, at each point."""

        def step(carry: tuple[Array, Array], inputs: tuple[Array, SortedPoints]) -> tuple[Any, Any]:
            (particles, log_weights), (key, point) = carry, inputs
            log_weights += jax.vmap(
                lambda x: self.observation.log_density(x, point.times, point.indices, point.values)
            )(particles)
            log_density = logsumexp(log_weights)
            log_weights -= log_density
            resample_key, noise_key = jax.random.split(key)
            ancestors, next_log_weights = resample(resample_key, log_weights)
            means, factors = self.transitions(particles[ancestors], point)
            moved = means + small.matvec(factors, jax.random.normal(noise_key, particles.shape))
            log_density = jnp.where(jnp.isnan(point.values).all(), 0.0, log_density)
            return (moved, next_log_weights), (particles, log_weights, log_density)

        keys = jax.random.split(key, len(series.times) + 1)
        first = as_float(self.initial.sample(keys[0], (count,)))
        return jax.lax.scan(step, (first, uniform_log_weights(count)), (keys[1:], series))[1]

    def backward(
        self, key: Array, series: SortedPoints, particles: Array, log_weights: Array, count: int
    ) -> Array:
        """Joint draws of shape (T, count, d); NaN where a transition has no density."""

        def step(following: Array, inputs: Any) -> tuple[Array, Array]:
            uniforms, point, particles, log_weights = inputs
            means, factors = self.transitions(particles, point)

            def choose(inputs: tuple[Array, Array]) -> Array:
                uniform, state = inputs
                scores = log_weights + whiten(factors, state - means)[1]
                scores = jnp.where(log_weights == -jnp.inf, -jnp.inf, scores)
                return jnp.where(
                    jnp.isfinite(scores.max()), particles[pick(scores, uniform)], jnp.nan
                )

            group = max(1, min(count, PAIRS // len(particles)))
            chosen = jax.lax.map(choose, (uniforms, following), batch_size=group)
            return jnp.where(point.steps == 0, following, chosen), following

        uniforms = jax.random.uniform(key, (len(particles), count))
        last = particles[-1][pick(log_weights[-1], uniforms[-1])]
        earlier = jax.tree.map(lambda leaf: leaf[:-1], (uniforms, series, particles, log_weights))
        first, rest = jax.lax.scan(step, last, earlier, reverse=True)
        return jnp.concatenate([first[None], rest])


def _estimate(
    key: Array,
    sde: SDE,
    problem: Any,
    discretization: Discretization,
    num_particles: int,
    num_paths: int | None,
) -> ParticleEstimate:
    check_model(sde, discretization, density=num_paths is not None)
    grid, initial, observation, series = problem
    check_size(num_particles, num_paths, grid.size, initial.event_shape[0])
    model = _Model(sde, discretization, initial, observation)

    estimate, moves_failed, weights_failed = call_compiled(
        _run, _Model.probe, model, key, grid, series, num_particles, num_paths
    )
    report_failure(~moves_failed, estimate, INDEFINITE)
    report_failure(~weights_failed, estimate, _UNEXPLAINED)
    report_failure(estimate.valid, estimate, SINGULAR)
    return estimate


def _run(
    model: _Model,
    key: Array,
    grid: TimeGrid,
    series: SortedPoints,
    num_particles: int,
    num_paths: int | None,
) -> tuple[ParticleEstimate, Array, Array]:
    forward_key, backward_key = jax.random.split(key)
    particles, log_weights, log_densities = model.forward(forward_key, series, num_particles)
    moved, explained = jnp.isfinite(particles).all((1, 2)), jnp.isfinite(log_densities)
    valid, sizes = jnp.cumsum(~(moved & explained)) == 0, effective_sample_size(log_weights)
    log_likelihood = jnp.where(valid.all(), log_densities.sum(), -jnp.inf)
    # What went wrong first is the cause of the rest.
    moves_failed, weights_failed = ~moved[jnp.argmin(valid)], ~valid.all()
    if num_paths is not None:
        particles = model.backward(backward_key, series, particles, log_weights, num_paths)
        log_weights = jnp.tile(uniform_log_weights(num_paths), (grid.size, 1))
        valid = valid.all() & jnp.isfinite(particles).all((1, 2))
    estimate = ParticleEstimate(
        grid.unsort(jnp.where(valid[:, None, None], particles, jnp.nan), -3).swapaxes(0, 1),
        grid.unsort(log_weights.T),
        log_likelihood,
        grid.unsort(sizes),
        grid.unsort(valid),
    )
    return estimate, moves_failed, weights_failed


def particle_filter(
    key: Array,
    sde: SDE,
    t: Any,
    initial: Any,
    observation: Callable[..., dist.Distribution],
    y: Any,
    *,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
    num_particles: int = 1000,
    covariates: Any = None,
) -> ParticleEstimate:
    """Draw weighted particles of an SDE's state at each time, given the observations so far.

    This is the bootstrap filter, and its particles take the same Gaussian steps as `SDEPath`. Its
    estimate of the marginal likelihood p(y) is unbiased, but is not differentiable.

    `key` is a JAX random key. The other arguments are those of `gaussian_filter`, but the
    distributions need no moments: `initial` needs only a `sample` method, and the result of
    `observation` needs only a `log_prob`.
    """
    problem = read_problem(t, initial, observation, y, covariates)
    return _estimate(key, sde, problem, discretization, num_particles, None)


def particle_smoother(
    key: Array,
    sde: SDE,
    t: Any,
    initial: Any,
    observation: Callable[..., dist.Distribution],
    y: Any,
    *,
    discretization: Discretization = DEFAULT_DISCRETIZATION,
    num_particles: int = 1000,
    num_paths: int = 100,
    covariates: Any = None,
) -> ParticleEstimate:
    """Draw `num_paths` whole paths of an SDE from their posterior, given all the observations.

    In the result, `particles[j]` is path j. The other arguments are those of `particle_filter`. The
    covariance of a step must not be singular. The cost is proportional to T × num_particles ×
    num_paths.
    """
    problem = read_problem(t, initial, observation, y, covariates)
    num_paths = read_count(num_paths, "num_paths")
    return _estimate(key, sde, problem, discretization, num_particles, num_paths)
