"""The Gauss–Markov guide for a user's own `SVI`, and draws from any fitted guide."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.infer.autoguide import AutoGuide

from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import stationary_start
from numpyro_ssdgp.inference.svi.guide_sites import gauss_markov_guide
from numpyro_ssdgp.inference.svi.resampling import NUM_PARTICLES, Resampling
from numpyro_ssdgp.inputs.arrays import Array, is_traced, read_count, read_finite
from numpyro_ssdgp.models.replay import Model, Trace, inspect_trace, is_latent, trace_of


class AutoGaussMarkov(AutoGuide):
    """An SVI guide that keeps each path's correlation over time, at a cost linear in T.

    The guide approximates each path of `SSDGP`, `observe` or `latent` by its prior, conditioned on
    one learnt pseudo-observation at each time. The other sites share a multivariate normal in
    unconstrained space. If they hold more than 40 values, its covariance follows the plates: the
    sites and paths of one series are correlated only with each other and with the shared sites. The
    guide starts at the model's best stationary fit.

    Args:
        model: A NumPyro model whose latent sites are continuous and not subsampled.
        num_particles: This matters only if several series in one `observe` share a latent value.
            The guide then picks each series' parents from this many importance-weighted draws. With
            1, a step is several times faster, but with many series the shared hyperparameters are
            biased towards paths that are too smooth.

    Examples:
        >>> import jax, numpyro
        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> def model(t, y=None):
        ...     parent = ssdgp.Matern(0.5, length_scale=5.0, magnitude=0.5)
        ...     process = ssdgp.Matern(0.5, length_scale=ssdgp.Exp(parent), magnitude=1.0)
        ...     ssdgp.observe("y", process, t, noise_scale=0.1, obs=y)
        >>> t = np.linspace(0, 10, 20)
        >>> guide, optimizer = ssdgp.AutoGaussMarkov(model), numpyro.optim.Adam(0.02)
        >>> svi = numpyro.infer.SVI(model, guide, optimizer, numpyro.infer.Trace_ELBO())
        >>> result = svi.run(jax.random.key(0), 500, t, np.sin(t))
        >>> guide.median(result.params)["y.length_scale"].shape
        (20,)
    """

    def __init__(self, model: Callable[..., Any], *, num_particles: int = NUM_PARTICLES) -> None:
        super().__init__(model)
        self._num_particles = read_count(num_particles, "num_particles")
        self._resampling = Resampling()
        self._start: Potential | None = None
        self._arguments: tuple[tuple[Any, ...], dict[str, Any]] | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Array]:
        """Draw the model's latent sites, and return them by name."""
        if not is_traced((args, kwargs, jnp.zeros(()))):
            self._arguments = args, kwargs
        model = bind(self.model, *args, **kwargs)
        if self._start is None:
            if is_traced((args, kwargs, jnp.zeros(()))):
                raise TypeError(
                    "AutoGaussMarkov finds its starting point on its first call, so that call "
                    "cannot be traced. Call `svi.init` or `svi.run` once outside `jit` and `vmap`."
                )
            with handlers.block():
                start = stationary_start(Potential.of(model))
                resampling_of = functools.partial(Resampling.of, num_particles=self._num_particles)
                self._resampling = inspect_trace(model, resampling_of)
            self._start = dataclasses.replace(start, model=self.model)
        with handlers.trace() as trace:
            start = dataclasses.replace(self._start, model=model)
            gauss_markov_guide(start, self._resampling)
        return _given_sites(trace)

    def sample_posterior(
        self,
        rng_key: Any,
        params: dict[str, Any],
        *args: Any,
        sample_shape: tuple[int, ...] = (),
        **kwargs: Any,
    ) -> dict[str, Array]:
        """Draw the latent and deterministic sites from the fitted guide.

        Args:
            rng_key: A JAX random key.
            params: The fitted parameters, from `svi.run` or `svi.get_params`.
            *args: The model's arguments.
            sample_shape: The shape of the leading axes of the draws.
            **kwargs: The model's keyword arguments.
        """
        model, guide = (functools.partial(f, *args, **kwargs) for f in (self.model, self))

        def draw(key: Any) -> dict[str, Array]:
            trace = trace_of(model, params | draw_from_guide(guide, params, key), key)
            return {
                name: site["value"]
                for name, site in trace.items()
                if is_latent(site) or site["type"] == "deterministic"
            }

        draws = jax.lax.map(draw, jax.random.split(rng_key, math.prod(sample_shape)))
        return {name: x.reshape(*sample_shape, *x.shape[1:]) for name, x in draws.items()}

    def median(
        self, params: dict[str, Any], *, num_samples: int = 2000, seed: int = 0
    ) -> dict[str, Array]:
        """The median of each entry of the latent and deterministic sites. See `quantiles`."""
        return self.quantiles(params, 0.5, num_samples=num_samples, seed=seed)

    def quantiles(
        self, params: dict[str, Any], quantiles: Any, *, num_samples: int = 2000, seed: int = 0
    ) -> dict[str, Array]:
        """Quantiles of each entry of the latent and deterministic sites, estimated from draws.

        The model gets the arguments of the last `svi.init` or `svi.run`.

        Args:
            params: The fitted parameters, from `svi.run` or `svi.get_params`.
            quantiles: Probabilities of shape (Q,). Each result has a leading axis of length Q.
            num_samples: The number of draws. The Monte Carlo error of a median is about
                1.25 / √num_samples posterior standard deviations.
            seed: The random seed for the draws.
        """
        levels = read_finite(quantiles, "quantiles")
        if not is_traced(levels) and ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"`quantiles` must lie between 0 and 1, as 0.05 does, not {levels}.")
        if self._arguments is None:
            raise ValueError("The guide has not seen the model's arguments. Call `svi.init` first.")
        count, seed = read_count(num_samples, "num_samples"), read_count(seed, "seed", 0)
        key, (args, kwargs) = jax.random.key(seed), self._arguments
        draws = self.sample_posterior(key, params, *args, sample_shape=(count,), **kwargs)
        return {name: jnp.quantile(x, levels, axis=0) for name, x in draws.items()}


def bind(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """`model` with its arguments, as a pytree without leaves: they stay concrete under `jit`."""
    return jax.tree_util.Partial(functools.partial(model, *args, **kwargs))


def draw_from_guide(guide: Model, parameters: dict[str, Any], key: Any) -> dict[str, Array]:
    """One draw of the sites that a fitted `guide` gives its model."""
    return _given_sites(trace_of(guide, parameters, key))


def _given_sites(trace: Trace) -> dict[str, Array]:
    return {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] == "sample" and not site["infer"].get("is_auxiliary")
    }
