"""`NUTS`: a kernel for NumPyro's `MCMC` that finds its own start and coordinates."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.infer
from numpyro.infer.util import ParamInfo, constrain_fn, initialize_model, potential_energy

from numpyro_ssdgp._numerics.compiled.outside import outside_traces
from numpyro_ssdgp.inference.guide import untilted
from numpyro_ssdgp.inference.layout import Layout, Position, unsupported
from numpyro_ssdgp.inference.nuts.pilot import pilot
from numpyro_ssdgp.inference.nuts.sampler import (
    Masses,
    NUTSState,
    Settings,
    advance,
    can_start,
    first_state,
    is_own_masses,
    refreshed,
)
from numpyro_ssdgp.inference.potential import Potential
from numpyro_ssdgp.inference.start import NoStartError
from numpyro_ssdgp.inference.svi.autoguide import bind
from numpyro_ssdgp.inputs.arrays import as_float, is_traced
from numpyro_ssdgp.models.replay import FixedKey, Model, Trace, inspect_trace, statements_of
from numpyro_ssdgp.statements.model_lock import model_lock
from numpyro_ssdgp.statements.non_centred import VOLUME, NonCentred


class _Run(NamedTuple):
    """What the chains of one run share. Without a potential, they run as NumPyro's."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any] | None
    potential: Potential | None

    def got(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> bool:
        # Each run makes a dictionary of its own, so arrays that changed in place are seen anew.
        return args is self.args and kwargs is self.kwargs


class NUTS(numpyro.infer.NUTS):
    """NumPyro's No-U-Turn sampler, reparameterised to suit `SSDGP`, `observe` and `latent`.

    Before the warm-up, this kernel finds the model's best stationary fit and improves on it by a
    short run of SVI with the guide `AutoGaussMarkov`. The chains start at draws from that guide,
    and move in coordinates in which the guide is a standard normal. The posterior, the sites and
    the extra fields are the same as with NumPyro's kernel, but each draw takes fewer steps.

    It falls back to NumPyro's kernel if the model has no process, has enumerated sites or is
    subsampled, or if it cannot find a starting point. It also falls back inside a Gibbs kernel,
    under `forward_mode_differentiation`, and if you give `inverse_mass_matrix` by site.

    Args:
        model: A NumPyro model.
        **options: The options of `numpyro.infer.NUTS`. An `init_strategy` sets where both the SVI
            run and the chains start. Any `dense_mass` gives one dense block for all the
            hyperparameters. You may pass the `inverse_mass_matrix` that an earlier run of this
            kernel adapted.

    Examples:
        >>> import jax, numpyro
        >>> import numpy as np
        >>> import numpyro_ssdgp as ssdgp
        >>> def model(t, y=None):
        ...     parent = ssdgp.Matern(0.5, length_scale=5.0, magnitude=0.5)
        ...     process = ssdgp.Matern(0.5, length_scale=ssdgp.Exp(parent), magnitude=1.0)
        ...     ssdgp.observe("y", process, t, noise_scale=0.1, obs=y)
        >>> t = np.linspace(0, 10, 20)
        >>> mcmc = numpyro.infer.MCMC(ssdgp.NUTS(model), num_warmup=100, num_samples=100)
        >>> mcmc.run(jax.random.key(0), t, np.sin(t))
        >>> mcmc.get_samples()["y.length_scale"].shape  # (draws, times)
        (100, 20)
    """

    def __init__(self, model: Callable[..., Any], **options: Any) -> None:
        if not callable(model):
            raise TypeError(f"`model` must be a NumPyro model, not {type(model).__name__}.")
        super().__init__(model, **options)
        is_own = is_own_masses(options.get("inverse_mass_matrix"))
        self._masses = options.pop("inverse_mass_matrix") if is_own else None
        self._plain = numpyro.infer.NUTS(model, **options)
        self._options = options
        self._run: _Run | None = None
        # Once `MCMC` has traced the arguments, this takes them as leaves and is compiled once.
        self._generic: Callable[..., Any] | None = None

    def init(
        self,
        rng_key: Any,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple[Any, ...] = (),
        model_kwargs: dict[str, Any] | None = None,
    ) -> Any:
        """The first state of a chain, or of one for each key. `MCMC` calls this."""
        is_batch = jnp.ndim(jax.random.key_data(rng_key)) > 1
        points = init_params.z if isinstance(init_params, ParamInfo) else init_params
        if self._run is None or not self._run.got(model_args, model_kwargs):
            given = None if is_traced(points) else points
            given = jax.tree.map(lambda x: x[0], given) if is_batch else given
            potential = self._find_coordinates(given, model_args, model_kwargs or {})
            self._run = _Run(model_args, model_kwargs, potential)
        # `MCMC` takes a kernel without this for one that has yet to be initialised.
        self._sample_fn = advance
        if (potential := self._run.potential) is None:
            return self._plain.init(
                rng_key, num_warmup, init_params, model_args, model_kwargs or {}
            )
        if points is None and "init_strategy" in self._options:
            points = self._by_strategy(rng_key, potential.model)
        settings, masses = self._settings(potential, num_warmup), self._masses_for(potential)
        pulling = {
            n: x for n, x in potential.coordinates.tilts.items() if np.isfinite(x.scale).any()
        }

        def start(key: Any, points: Any) -> NUTSState:
            state = first_state(potential, settings, key, points, masses)
            # A tilt that pulls nowhere is the identity, so the chain need not compute it.
            frame = state.frame._replace(coordinates=potential.coordinates._replace(tilts=pulling))
            return state._replace(frame=frame, model=potential.model)

        if not is_batch:
            return start(rng_key, points)
        members = (
            jax.tree.map(lambda x, k=k: x[k], (rng_key, points)) for k in range(len(rng_key))
        )
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(start(*one) for one in members))

    def sample(self, state: Any, model_args: tuple[Any, ...], model_kwargs: Any) -> Any:
        """The state after one more draw. `MCMC` calls this."""
        if not isinstance(state, NUTSState):
            return self._plain.sample(state, model_args, model_kwargs)
        if self._run and self._run.potential and self._run.got(model_args, model_kwargs):
            model = self._run.potential.model
        else:
            if self._generic is None and is_traced((model_args, model_kwargs)):
                self._generic = functools.partial(self.model)
            model = self._bound(model_args, model_kwargs or {})
        return _for_each_chain(advance, model, state)._replace(model=state.model)

    def refresh(self, state: Any, model_args: tuple[Any, ...], model_kwargs: Any) -> Any:
        """The state at the same point, made fit for these arguments."""
        if not isinstance(state, NUTSState):
            return self._plain.refresh(state, model_args, model_kwargs)
        model = self._bound(model_args, model_kwargs or {})
        state = _for_each_chain(refreshed, model, state)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, state.i.shape + jnp.shape(x)), model)
        return state._replace(model=each)

    def postprocess_fn(self, model_args: tuple[Any, ...], model_kwargs: Any) -> Callable[..., Any]:
        """From a state's `z` to the latent and deterministic sites. `MCMC` calls this."""
        return self.get_constrain_fn(model_args, model_kwargs or {}, return_deterministic=True)

    def get_constrain_fn(self, model_args: Any = (), model_kwargs: Any = None, **how: bool) -> Any:
        if self._run and self._run.potential is None:
            return self._plain.get_constrain_fn(model_args, model_kwargs, **how)
        model = functools.partial(self.model, *model_args, **model_kwargs or {})
        return lambda z: constrain_fn(FixedKey(model), (), {}, z, **how)

    def get_potential_fn(self, model_args: Any = (), model_kwargs: Any = None) -> Any:
        if self._run and self._run.potential is None:
            return self._plain.get_potential_fn(model_args, model_kwargs)
        model = functools.partial(self.model, *model_args, **model_kwargs or {})
        return lambda z: potential_energy(FixedKey(model), (), {}, z)

    def wrap_model(self, wrapper: Callable[..., Any]) -> Any:
        return self._plain.wrap_model(wrapper)

    def __getstate__(self) -> dict[str, Any]:
        # A state carries its own coordinates.
        return super().__getstate__() | {"_run": None, "_generic": None}

    def _bound(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Model:
        if self._generic is not None and all(map(_is_numeric, jax.tree.leaves((args, kwargs)))):
            return jax.tree_util.Partial(self._generic, *args, **kwargs)
        return bind(self.model, *args, **kwargs)

    def _find_coordinates(self, given: Any, args: Any, kwargs: Any) -> Potential | None:
        options = self._options
        if options.get("inverse_mass_matrix") is not None or options.get(
            "forward_mode_differentiation"
        ):
            return None
        if not is_traced((args, kwargs)):
            # The model may also have closed over traced values.
            with contextlib.suppress(jax.errors.UnexpectedTracerError), outside_traces():
                return self._pilot(self._bound(args, kwargs), given)
        warnings.warn(
            "The model's data are traced by JAX, so `ssdgp.NUTS` falls back to NumPyro's slower "
            "kernel. Call `mcmc.run` outside `jit` and `vmap`. To compile only once for many "
            "series, use `MCMC(jit_model_args=True)`.",
            stacklevel=5,
        )
        return None

    def _pilot(self, model: Model, given: Any) -> Potential | None:
        layout = inspect_trace(NonCentred(model), _layout_if_suited, own_paths=False)
        if layout is None:
            return None
        if given is None and "init_strategy" in self._options:
            given = self._by_strategy(jax.random.key(0), model)
        try:
            potential = pilot(untilted(Potential.of(model, layout)), given)
        except NoStartError:
            return None
        return potential if given is not None or can_start(potential) else None

    @model_lock()
    def _by_strategy(self, key: Any, model: Model) -> Any:
        """The strategy sets the innovations of a path, unless it has a value for the path."""
        strategy, model = self._options["init_strategy"], NonCentred(FixedKey(model))
        points = initialize_model(key, model, init_strategy=strategy, validate_grad=False)[0].z
        values = getattr(strategy, "keywords", {}).get("values", {})
        chains = jax.random.key_data(key).shape[:-1]
        return points | {
            name: jnp.broadcast_to(as_float(values[name]), chains + site.value.shape)
            for name, site in model.rewritten.items()
            if name in values
        }

    def _masses_for(self, potential: Potential) -> Masses | None:
        sizes = map(len, potential.layout.origin())
        for field, size in zip(Position._fields, sizes, strict=True):
            if self._masses and (shape := np.shape(self._masses[field,])) not in [
                (size,),
                (size, size),
            ]:
                raise ValueError(
                    f"`inverse_mass_matrix` has shape {shape} for the {field}, but the model has "
                    f"{size} of them. Give the matrix of a single chain, from a run of the same "
                    "model."
                )
        return self._masses

    def _settings(self, potential: Potential, num_warmup: int) -> Settings:
        known = {field.name for field in dataclasses.fields(Settings)}
        options = {name: value for name, value in self._options.items() if name in known}
        options["dense_mass"] = bool(options.get("dense_mass"))
        for name in options.keys() & {"step_size", "target_accept_prob"}:
            options[name] = float(options[name])
        return Settings(potential.layout, num_warmup, **options)


def _for_each_chain(
    function: Callable[..., NUTSState], model: Model, state: NUTSState
) -> NUTSState:
    step, state = functools.partial(function, model), state._replace(model=None)
    return jax.vmap(step)(state) if jnp.ndim(state.i) else step(state)


def _layout_if_suited(trace: Trace) -> Layout | None:
    has_path = statements_of(trace) or any(VOLUME in s.get("infer", {}) for s in trace.values())
    if unsupported(trace) or not has_path:
        return None
    layout = Layout.of(trace)
    return layout if layout.priors or layout.paths else None


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
