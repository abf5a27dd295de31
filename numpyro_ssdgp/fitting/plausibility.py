"""Warnings about data that `fit` can fit, but not as the user means it to."""

import warnings

import jax.numpy as jnp
import numpy as np

from numpyro_ssdgp.inputs.spread import is_constant
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.readout import own_mean
from numpyro_ssdgp.processes.term_defaults import typical_value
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
            f"`y` changes too little from point to point, relative to its size, for JAX's {dtype} "
            "to represent the changes. Subtract its mean first, or call `numpyro.enable_x64()`.",
            stacklevel=4,
        )


def warn_if_far_from_mean(process: Process, y: np.ndarray) -> None:
    """Warn if `process` has a fixed mean farther from y than its magnitude explains."""
    observed = y[~np.isnan(y)]
    means = [own_mean(element) for element in process.elements]
    reaches = [typical_value(element._reach) for element in process.elements]
    is_fixed = all(isinstance(mean, float | np.ndarray) for mean in means)
    if observed.size < 2 or tables_in(process) or None in reaches or not is_fixed:
        return
    mean = float(sum(map(np.mean, means)))
    if abs(observed.mean() - mean) > _FAR * max(sum(filter(None, reaches)), observed.std()):
        warnings.warn(
            f"`y` lies around {observed.mean():g}, far from the mean of `process`, {mean:g}, so "
            "the fit is pulled towards that mean. Give the process a `mean` near the data, or a "
            "prior for it.",
            stacklevel=4,
        )
