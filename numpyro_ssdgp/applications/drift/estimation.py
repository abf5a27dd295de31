"""One call from sampled paths of an SDE to the posterior of its drift."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from numpyro_ssdgp._numerics.compiled.forks import require_unforked
from numpyro_ssdgp.applications.drift.increments import Increments, read_increments
from numpyro_ssdgp.applications.drift.model import DriftModel, ItoTerms
from numpyro_ssdgp.applications.drift.result import DriftEstimate
from numpyro_ssdgp.applications.scale_learning import (
    Scale,
    learn_scales,
    log_normal_scale,
    read_open_scale,
    spread_of,
)
from numpyro_ssdgp.filtering.gaussian.quadrature import GaussHermite
from numpyro_ssdgp.filtering.kalman.step import Moments
from numpyro_ssdgp.inference.diagnostics import ConvergenceWarning
from numpyro_ssdgp.inputs.arrays import read_numbers, require_concrete
from numpyro_ssdgp.inputs.time_grid import units_of
from numpyro_ssdgp.inputs.units import LEVEL, SPREAD, TIME, Dimension
from numpyro_ssdgp.processes.kinds.matern import Matern

_MAX_LINEARIZATIONS = 60
# The iteration ends when no mean moves by more than this many of its standard deviations.
_TOLERANCE = 0.02
_LEAST_SHARE = 0.1
# Exact for the polynomial moments of the Itô-1.5 scheme.
_RULE = GaussHermite(3)

_Solution = tuple[Moments, Moments, dict[str, Scale]]


def estimate_drift(
    t: Any,
    y: Any,
    *,
    method: str = "euler",
    nu: float = 2.5,
    length_scale: Any = None,
    magnitude: Any = None,
    dispersion: Any = None,
    max_gap: float | None = None,
) -> DriftEstimate:
    """Estimate the drift function a of the SDE dX = a(X) dt + b dW from observed paths.

    The drift has a zero-mean Matérn GP prior. Each of `length_scale`, `magnitude` and `dispersion`
    may be a number, a NumPyro prior, or None for a default prior that is scaled to the data. Any
    that has a prior is estimated by its posterior mode. Apart from one sort, time and memory are
    linear in the number of observations.

    Args:
        t: The times, of shape (T,) or (paths, T). They may be numbers or dates, in any order and at
            any spacing.
        y: The values of X at those times, observed without noise, of shape (T,) or (paths, T). A
            NaN is skipped, so that one longer step joins its neighbours.
        method: "euler" is GP regression on the increments of X. "ito15" is less biased when steps
            are long. It fits the Itô–Taylor scheme of order 1.5 by iterated posterior
            linearisation.
        nu: The prior's smoothness, a half-integer. "ito15" needs at least 2.5.
        length_scale: The prior's length scale, in the units of `y`.
        magnitude: The prior's standard deviation, in units of `y` per unit of `t`
            (per day for dates).
        dispersion: The constant b, in units of `y` per square root of a unit of `t`.
        max_gap: Steps longer than this, such as gaps in a recording, are left out.

    Warns:
        ConvergenceWarning: If the linearisation or the search for the mode does not converge.
    """
    size = Matern(nu, 1.0, 1.0).state_dim
    _check_scheme(method, size)
    require_unforked()
    require_concrete("estimate_drift", t, y, length_scale, magnitude, dispersion)
    units = units_of(t, y)
    y = units.convert(y, LEVEL, "y")
    length_scale = units.convert(length_scale, SPREAD, "length_scale")
    magnitude = units.convert(magnitude, Dimension(t=-1, y=1), "magnitude")
    dispersion = units.convert(dispersion, Dimension(t=-0.5, y=1), "dispersion")
    increments = read_increments(t, y, units.convert(max_gap, TIME, "max_gap"))
    learning = any(scale is None for scale in (length_scale, magnitude, dispersion))
    length, time = _units(increments, read_numbers(y, "y"), learning)
    scales = {
        "length_scale": read_open_scale(
            length_scale, "length_scale", log_normal_scale(2.0, 1.0, length)
        ),
        "magnitude": read_open_scale(
            magnitude, "magnitude", log_normal_scale(3.0, 2.0, length / time)
        ),
        "dispersion": read_open_scale(
            dispersion, "dispersion", log_normal_scale(1.0, 2.0, length / time**0.5)
        ),
    }
    states = increments.state
    model = DriftModel(
        size,
        np.diff(states, prepend=states[0]) / length,
        increments.duration / time,
        increments.velocity * time / length,
        None if method == "euler" else ItoTerms.about_zero(len(states)),
    )
    if method == "euler":
        return DriftEstimate(states, *_solve(model, scales), units)
    return DriftEstimate(states, *_iterate(model, scales), units)


def _check_scheme(method: str, size: int) -> None:
    if method not in ("euler", "ito15"):
        raise ValueError(f"`method` must be 'euler' or 'ito15', not {method!r}.")
    if method == "ito15" and size < 3:
        raise ValueError(
            "`method='ito15'` needs two derivatives of the drift. Raise `nu` to 2.5 or more."
        )


def _units(increments: Increments, y: np.ndarray, learning: bool) -> tuple[float, float]:
    """The spread of the states, and the time that the noise alone would take to cross it."""
    length = spread_of(y, learning)
    diffusions = (increments.velocity / length) ** 2 * increments.duration
    if np.any(diffusions > 0):
        return length, 1 / float(np.nanmean(diffusions))
    if learning and not np.isnan(y).all():
        raise ValueError(
            "No path in `y` moves from one time to another, so no hyperparameter can be "
            "estimated. Check that time runs along the last axis of `y`, or give `length_scale`, "
            "`magnitude` and `dispersion`."
        )
    return length, float(increments.duration.mean())


def _solve(model: DriftModel, scales: dict[str, Scale]) -> _Solution:
    scales = learn_scales(DriftModel.log_likelihood, model, scales)
    filtered, smoothed = model.smooth({name: np.asarray(s.value) for name, s in scales.items()})
    if not all(np.isfinite(array).all() for array in smoothed):
        raise ValueError(
            "The smoother broke down. Check that `length_scale`, `magnitude` and `dispersion` are "
            "in the data's units, lower `nu`, or call `numpyro.enable_x64()`."
        )
    return filtered, smoothed, scales


def _iterate(model: DriftModel, scales: dict[str, Scale]) -> _Solution:
    """Learn, smooth and linearise in turn. The steps are damped once they stop shrinking."""
    previous, last_change, share = None, np.inf, 1.0
    for _ in range(_MAX_LINEARIZATIONS):
        filtered, smoothed, scales = _solve(model, scales)
        mean, variance = np.asarray(smoothed.mean)[:, 0], np.asarray(smoothed.covariance)[:, 0, 0]
        if previous is not None:
            change = np.max(np.abs(mean - previous) / np.sqrt(variance)) / share
            if change < _TOLERANCE:
                break
            share = share if change < last_change else max(share / 2, _LEAST_SHARE)
            last_change = change
        terms = model.linearize(_RULE, smoothed, np.asarray(scales["length_scale"].value))
        terms = jax.tree.map(
            lambda old, new, share=share: old + share * (np.asarray(new) - old), model.ito, terms
        )
        previous, model = mean, dataclasses.replace(model, ito=terms)
    else:
        warnings.warn(
            f"The Itô-1.5 linearisation had not converged after {_MAX_LINEARIZATIONS} iterations. "
            "This happens when the drift changes much within a step. Leave the long steps out "
            "with `max_gap`, or use `method='euler'`.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return filtered, smoothed, scales
