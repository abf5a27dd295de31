"""NumPyro's SVI with the Gauss–Markov guide, run until the ELBO stops rising."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from numpyro.infer import SVI, Trace_ELBO
from tqdm.auto import tqdm

from numpyro_ssdgp._numerics.inputs import Array
from numpyro_ssdgp.inference.gauss_markov import gauss_markov_guide
from numpyro_ssdgp.inference.potential import Potential

_STEPS_PER_ROUND = 200
# Each rate is kept until a round's mean loss is no better than the last one's.
_LEARNING_RATES = (0.05, 0.02, 0.007, 0.002)


class SVIRun(NamedTuple):
    """The guide's parameters, the negative ELBO at each step, and whether that levelled off."""

    parameters: dict[str, Array]
    losses: np.ndarray
    converged: bool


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
