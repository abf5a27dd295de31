"""Detecting, repairing and reporting covariances that are not positive semi-definite."""

import itertools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpyro.primitives import get_mask

from numpyro_ssdgp.inputs.arrays import Array, is_traced

_RANGE = (
    " In float32, the size of the SDE's noise must also lie between 1e-19 and 1e19: change the "
    "units, or call `numpyro.enable_x64()`."
)
INDEFINITE = (
    "A transition covariance is indefinite or not finite. Give `discretization` more `substeps`, "
    "a higher order or `repair=True`, or use `LCD()` for a process tree. If noise reaches a "
    "component of the state only through another, the order must be at least 3. If this happened "
    "at the random starting point of NumPyro's own `NUTS`, give it `init_strategy=init_to_median`."
    + _RANGE
)
SINGULAR = (
    "A transition covariance is singular, indefinite or not finite, so the path has no density. "
    "If the steps are long, give `discretization` more `substeps`. If noise reaches a component "
    "of the state only through n others, use `TME(2 * n + 1)`. `TransformReparam` and the "
    "Gaussian smoother accept a singular covariance." + _RANGE
)

# Correlations may miss definiteness by this many rounding errors per row.
_ROUNDING = 16


def is_semidefinite(covariance: Array) -> Array:
    """Whether each matrix of shape (..., d, d) is finite and semi-definite, in any units."""
    covariance = jax.lax.stop_gradient(covariance)
    size, limits = covariance.shape[-1], jnp.finfo(covariance.dtype)
    scale = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance, axis1=-2, axis2=-1), limits.tiny))
    correlation = covariance / scale[..., :, None] / scale[..., None, :]
    factor = jnp.linalg.cholesky(correlation + _ROUNDING * size * limits.eps * jnp.eye(size))
    return jnp.isfinite(factor).all((-2, -1))


def repair_covariance(covariance: Array) -> Array:
    """A semi-definite stand-in for a (d, d) matrix; one that is so already is left as it is.

    Variances lose their sign, and correlations shrink until their least eigenvalue has changed
    its own. Unlike clipping eigenvalues, this does not depend on units and has finite gradients.
    """
    variance = jnp.abs(jnp.diagonal(covariance))
    identity = jnp.eye(len(variance))
    scale = jnp.sqrt(jnp.where(variance > 0, variance, 1.0))
    kept = jnp.outer(variance > 0, variance > 0) & (identity == 0)
    off_diagonal = jnp.where(kept, covariance, 0.0)
    least = jnp.linalg.eigvalsh(identity + off_diagonal / scale / scale[:, None])[0]
    return jnp.diag(variance) + off_diagonal / (1 + 2 * jnp.maximum(-least, 0.0))


def report_failure(valid: Array, result: Any, message: str) -> None:
    """Raise unless all of `valid` holds, as far as that is known without a host callback.

    Under `jit` or `vmap` it is not, so the caller must also mark `result` with NaN or −inf. Under
    differentiation alone this warns, which lets NumPyro go on to another starting point.
    """
    try:
        if jnp.all(valid):
            return
    except jax.errors.ConcretizationTypeError:
        return
    if not is_traced(result):
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def checked_draws(paths: Array) -> Array:
    """Random `paths`, with a warning from the host, even under `jit`, if any is not finite."""
    if not is_traced(paths):
        return paths
    failed = jax.pure_callback(
        _warn_if_any,
        jax.ShapeDtypeStruct((), bool),
        ~jnp.isfinite(paths).all(),
        vmap_method="expand_dims",
    )
    # The result must depend on the call, or JAX would drop it.
    return jnp.where(failed & ~jnp.isfinite(paths), jnp.nan, paths)


def checked_if_predictive(paths: Array) -> Array:
    """`checked_draws` under NumPyro's `Predictive`. A sampler meets and rejects such paths."""
    return checked_draws(paths) if get_mask() is False else paths


def _warn_if_any(failed: Any) -> Any:
    if np.asarray(failed).any():
        warnings.warn(f"Some of the drawn paths hold NaN. {INDEFINITE}", RuntimeWarning, 1)
    return failed


def first_indefinite_step(terms: np.ndarray) -> float:
    """The infimum of the h > 0 at which Σᵣ terms[r − 1] hʳ is indefinite, for shape (M, d, d)."""
    count, size, _ = terms.shape
    tolerance = _ROUNDING * size * np.finfo(terms.dtype).eps
    terms = terms.astype(np.float64)

    def holds(step: float) -> bool:
        matrix = np.polynomial.polynomial.polyval(step, terms)
        scale = np.sqrt(np.maximum(np.diag(matrix), 1e-200))
        return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] >= -tolerance)

    # Definiteness changes only at roots of the determinant, which are eigenvalues of the companion
    # pencil. The decades cover a determinant that vanishes everywhere.
    edges = 10.0 ** np.arange(-20, 21)
    if count > 1:
        companion, leading = np.eye((count - 1) * size, k=size), np.eye((count - 1) * size)
        companion[-size:], leading[-size:, -size:] = -np.hstack(list(terms[:-1])), terms[-1]
        roots = scipy.linalg.eigvals(companion, leading).real
        edges = np.union1d(edges, roots[(roots > edges[0]) & (roots < edges[-1])])
    probes = np.sqrt(edges[:-1] * edges[1:])
    if not holds(probes[0]):
        return 0.0
    for safe, unsafe in itertools.pairwise(probes):
        if not holds(unsafe):
            for _ in range(60):
                middle = (safe + unsafe) / 2
                safe, unsafe = (middle, unsafe) if holds(middle) else (safe, middle)
            return float(safe)
    return np.inf
