"""Warnings about data that `fit` can fit, but not as the user means it to."""

import warnings

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from numpyro_ssdgp.inputs.spread import is_constant
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.trend import Trend
from numpyro_ssdgp.processes.parameters import Parameter
from numpyro_ssdgp.processes.readout import own_mean
from numpyro_ssdgp.processes.weights import tables_in

# Data lie far from a process's mean past this many of their own spreads, and of its magnitudes.
_FAR = 10.0


def warn_if_rounded(y: np.ndarray) -> None:
    """Warn if JAX's precision would swallow the changes in `y`."""
    observed = y[~np.isnan(y)]
    if not observed.size or is_constant(observed):
        return
    changes, dtype = np.abs(np.diff(observed)), jnp.result_type(float)
    if np.abs(observed).max() * jnp.finfo(dtype).eps > 0.1 * np.median(changes[changes > 0]):
        warnings.warn(
            f"`y` changes too little from point to point, for its size, to survive JAX's {dtype}. "
            "Subtract its mean first, or call `numpyro.enable_x64()`.",
            stacklevel=4,
        )


def warn_if_far_from_mean(process: Process, y: np.ndarray) -> None:
    """Warn if `process` has a fixed mean farther from y than its magnitude explains."""
    observed = y[~np.isnan(y)]
    means = [own_mean(element) for element in process.elements]
    if (
        observed.size < 2
        or tables_in(process)
        or any(isinstance(e, Trend) for e in process.elements)
    ):
        return
    if not all(isinstance(mean, float | np.ndarray) for mean in means):
        return
    reach = sum(_typical(getattr(element, "magnitude", None)) for element in process.elements)
    mean = float(sum(map(np.mean, means)))
    if abs(observed.mean() - mean) > _FAR * max(reach, observed.std()):
        warnings.warn(
            f"`y` lies around {observed.mean():g}, far from the mean of `process`, {mean:g}, which "
            "pulls on the fit. Give the process a `mean` near the data, or a prior for it.",
            stacklevel=4,
        )


def _typical(magnitude: Parameter) -> float:
    """A magnitude's value or its prior's mean; infinite if it has neither."""
    if isinstance(magnitude, Distribution):
        try:
            magnitude = np.asarray(magnitude.mean)
        except NotImplementedError:
            return np.inf
    known = isinstance(magnitude, np.ndarray) and np.isfinite(magnitude).all()
    return float(magnitude.max()) if known else np.inf
