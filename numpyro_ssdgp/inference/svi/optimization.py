"""NumPyro's SVI with the Gauss–Markov guide, run until the ELBO stops rising."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from numpyro.infer import SVI, Trace_ELBO
from tqdm.auto import tqdm

from numpyro_ssdgp.inference.diagnostics import Convergence
from numpyro_ssdgp.inference.guide import gauss_markov_guide
from numpyro_ssdgp.inference.potential import Position, Potential
from numpyro_ssdgp.inputs.arrays import Array

_STEPS_PER_ROUND = 200
# Each rate is kept until a round's mean loss is no better than the last one's.
_LEARNING_RATES = (0.05, 0.02, 0.007, 0.002)


class SVIRun(NamedTuple):
    """The guide's parameters, the negative ELBO at each step, and whether that levelled off."""

    parameters: dict[str, Array]
    losses: np.ndarray
    converged: bool

    def report(self) -> Convergence:
        """The run as a user sees it."""
        steps, elbo = len(self.losses), -np.median(self.losses[-_STEPS_PER_ROUND:])
        message = f"The ELBO levelled off at {elbo:.1f} after {steps} steps."
        if not self.converged:
            message = (
                f"SVI stopped after {steps} steps, before the ELBO ({elbo:.1f}) had levelled off. "
                "Raise `max_steps`, or check that the priors are in the data's units."
            )
        return Convergence(self.converged, steps, message, {"elbo": -self.losses})


def run_svi(start: Potential, max_steps: int, seed: int, progress_bar: bool) -> SVIRun:
    """Fit the guide from `start`, in rounds of steps, for at most about `max_steps`."""
    start = jax.device_put(start)
    state = _first_state(start, seed)
    rates = list(_LEARNING_RATES)
    rounds: list[np.ndarray] = []
    with tqdm(desc="SVI", unit=" steps", disable=not progress_bar) as progress:
        while rates and len(rounds) * _STEPS_PER_ROUND < max_steps:
            state, parameters, losses = _round(start, state, rates[0])
            rounds.append(np.asarray(losses, float))
            if len(rounds) > 1 and not _improved(*rounds[-2:]):
                rates.pop(0)
            progress.set_postfix(elbo=f"{-np.nanmedian(rounds[-1]):.1f}", refresh=False)
            progress.update(_STEPS_PER_ROUND)
    converged = not rates and bool(np.isfinite(rounds[-1]).mean() > 0.5)
    return SVIRun(jax.device_get(parameters), np.concatenate(rounds), converged)


def draw_sites(fitted: Potential, count: int, seed: int) -> dict[str, np.ndarray]:
    """Draws (1, count, ...) of the latent sites, from a guide in its `preconditioned` form."""
    return {name: np.asarray(x)[None] for name, x in _draw_sites(fitted, seed, count).items()}


@jax.jit(static_argnames="count")
def _draw_sites(fitted: Potential, seed: Any, count: int) -> dict[str, Array]:
    priors, innovations = map(len, fitted.origin())

    def draw(key: Any) -> dict[str, Array]:
        normals = jax.random.normal(key, (priors + innovations,))
        return fitted.site_values(Position(normals[:priors], normals[priors:]))

    return jax.lax.map(draw, jax.random.split(jax.random.key(seed), count))


def _improved(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Whether the median loss fell by more than its Monte Carlo error."""
    earlier, later = (
        np.where(np.isfinite(x), x, np.finfo(float).max / 4) for x in (earlier, later)
    )
    error = np.median(np.abs(np.diff(later))) * 2 / np.sqrt(len(later))
    return bool(np.median(later) < np.median(earlier) - error)


def _svi(start: Potential, rate: Any, seed: Any) -> tuple[SVI, Any]:
    guide = functools.partial(gauss_markov_guide, start)
    # A short memory lets Adam forget the huge gradients of the first steps.
    svi = SVI(start.model, guide, optax.adam(rate, b2=0.99), Trace_ELBO())
    return svi, svi.init(jax.random.key(seed))


@jax.jit
def _first_state(start: Potential, seed: Any) -> Any:
    return _svi(start, 0.0, seed)[1]


@jax.jit
def _round(start: Potential, state: Any, rate: Any) -> tuple[Any, Any, Array]:
    svi, _ = _svi(start, rate, 0)
    state, losses = jax.lax.scan(lambda s, _: svi.stable_update(s), state, length=_STEPS_PER_ROUND)
    return state, svi.get_params(state), losses
