"""A user's whole model with new arguments, each process continued from the data to the new times.

For each posterior draw the model runs twice. The run on the data tells where each process stands.
In the run with the new arguments, each statement then gets a draw of its process given that.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_ssdgp.distributions.masking import innermost
from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.inputs.covariates import Source, Table
from numpyro_ssdgp.inputs.locations import is_geographic
from numpyro_ssdgp.likelihoods.base import ObservationModel
from numpyro_ssdgp.likelihoods.pointwise import Pointwise
from numpyro_ssdgp.models.replay import (
    Model,
    Trace,
    WholePlates,
    concatenate,
    inspect_trace,
    is_latent,
)
from numpyro_ssdgp.models.request import Request
from numpyro_ssdgp.processes.growth import Grown
from numpyro_ssdgp.processes.kinds.field import network_of
from numpyro_ssdgp.processes.parameters import parent_of
from numpyro_ssdgp.processes.weights import tables_in
from numpyro_ssdgp.results.export.labels import SIGNAL
from numpyro_ssdgp.results.posterior import Posterior
from numpyro_ssdgp.results.prediction.conditional import conditional, known_parameters
from numpyro_ssdgp.results.prediction.new_times import NewTimes, place_among
from numpyro_ssdgp.statements.discovery import BASE, statements_of
from numpyro_ssdgp.statements.paths import likelihood_at_data
from numpyro_ssdgp.statements.roles import Role, Roles, sampled_origin
from numpyro_ssdgp.statements.statement import STATEMENT, Statement, observations_of


def predictive(
    posterior: Posterior, model: Model, num_samples: int, seed: int
) -> dict[str, np.ndarray]:
    """See `Fit.predictive`. `model` has the new arguments."""
    offsets, kept = inspect_trace(model, functools.partial(_survey, posterior))
    plans = {name: place_among(posterior.series[name], new) for name, new in offsets.items()}
    points = sum(posterior.series[name].num_points + new.size for name, new in offsets.items())
    index = np.sort(posterior.some_draws(num_samples))
    index = np.zeros(num_samples, int) if posterior.is_point else index
    of_draw = functools.partial(_of_draw, model, kept)
    return concatenate(posterior.map(of_draw, plans, seed=seed, points=points or 1, index=index))


def _survey(posterior: Posterior, trace: Trace) -> tuple[dict[str, np.ndarray], frozenset[str]]:
    """Each statement's new times, and the latent sites that keep their posterior draws."""
    offsets, sizes = {}, set()
    for name, statement in statements_of(trace).items():
        if (series := posterior.series.get(name)) is None:
            continue
        if is_traced(statement.t):
            raise ValueError(
                f"The new times of `{name}` depend on a sampled value. Pass fixed times to the "
                "model."
            )
        offsets[name] = series.clock.offsets(statement.t, "t")
        if not np.array_equal(offsets[name], series.offsets):
            sizes.add((series.offsets.shape[-1], offsets[name].shape[-1]))
    shapes = {name: draws.shape[2:] for name, draws in posterior.draws.items()}
    paths = Roles.of(trace).sites(Role.INTERNAL)
    kept = (
        name
        for name, site in trace.items()
        if name in shapes
        and site["type"] in ("sample", "param")
        and not site.get("is_observed")
        and not (name in paths and name.startswith(tuple(f"{own}." for own in offsets)))
        and not sampled_origin(site)
        and _keeps_its_draws(site, shapes[name], sizes)
    )
    return offsets, frozenset(kept)


def _keeps_its_draws(
    site: dict[str, Any], old: tuple[int, ...], sizes: set[tuple[int, int]]
) -> bool:
    """A site that is no process can have new values only if they are independent over time."""
    name, new = site["name"], np.shape(site["value"])
    axes = set(zip(old, new, strict=False))
    if old == new:
        if axes & sizes - {(1, 1)}:
            warnings.warn(
                f"`{name}` keeps its posterior draws, but has as many values as there are times. "
                "If it has one value for each time, those draws do not apply to the new times: "
                "predict at a different number of times than the data have.",
                stacklevel=2,
            )
        return True
    changed = [
        k - len(new) for k, pair in enumerate(zip(old, new, strict=False)) if len(set(pair)) > 1
    ]
    if (
        len(old) != len(new)
        or site["type"] != "sample"
        or any((old[k], new[k]) not in sizes for k in changed)
        or changed[-1] >= -innermost(site["fn"]).event_dim
    ):
        raise ValueError(
            f"`{name}` was fitted with shape {old}, but has shape {new} with these arguments. "
            "Only `SSDGP`, `latent` and `observe` can be continued to new times, and only for the "
            "same series. Fit the model with the new times included and their observations "
            "missing."
        )
    warnings.warn(
        f"`{name}` has a value for each time, so it is drawn from its prior at the new times. "
        "That is right for independent effects, but not for the steps of a random walk.",
        stacklevel=2,
    )
    return False


def _of_draw(
    model: Model, kept: frozenset[str], old: Trace, key: Any, plans: dict[str, NewTimes]
) -> dict[str, Array]:
    model_key, key = jax.random.split(key)
    continued = _Continued(model, old, plans, key)
    values = {name: old[name]["value"] for name in kept}
    run = handlers.substitute(handlers.seed(continued, model_key), values)
    trace = handlers.trace(WholePlates(run)).get_trace()
    hidden = Roles.of(trace).sites(Role.INTERNAL)
    found = {
        name: site["value"]
        for name, site in trace.items()
        if site["type"] in ("sample", "deterministic")
        and name not in hidden
        and not site.get("infer", {}).get("is_auxiliary")
    }
    # The sites of the parents have recorded paths from the prior.
    return continued.extras | found | continued.parents


class _Continued(Messenger):
    """Gives each statement a draw at its new times, given the posterior draw in the trace `old`."""

    def __init__(self, model: Model, old: Trace, plans: dict[str, NewTimes], key: Any) -> None:
        super().__init__(model)
        self.old, self.plans = old, plans
        self.keys = dict(zip(plans, jax.random.split(key, (len(plans), 2)), strict=True))
        self.extras: dict[str, Array] = {}
        self.parents: dict[str, Array] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        name, statement = msg.get("name"), msg.get("infer", {}).get(STATEMENT)
        if statement is not None and name in self.plans:
            drawn = self._draw(name, statement.process, statement.likelihood, "likelihood")
            self.parents |= {name + site: path for site, path in drawn["parents"].items()}
            if statement.likelihood is None:
                msg["value"] = _shaped(name, drawn["sample"], jnp.shape(msg["value"]))
                return
            signal = self.extras[name + SIGNAL] = drawn["sample"]
            given = None if is_latent(msg) else observations_of(msg)
            if given is None or is_traced(given) or np.isnan(given).any():
                noisy = _observed(statement, signal, drawn["likelihood"], self.keys[name][1])
                noisy = _shaped(name, noisy, msg["fn"].shape())
                msg["value"] = noisy if given is None else jnp.where(jnp.isnan(given), noisy, given)
        elif name and (found := sampled_origin(msg)) and msg["value"] is None:
            origin, is_states = found
            own = name if name in self.plans else name.removesuffix(BASE)
            if own not in self.plans:
                return
            drawn = self._draw(own, origin.process, None, "states")
            paths = drawn["parents"] | {SIGNAL: drawn["sample"]}
            self.extras |= {own + site: path for site, path in paths.items()}
            msg["value"] = states = _shaped(own, jnp.stack(drawn["states"], -1), msg["fn"].shape())
            if not is_states:
                msg["value"] = jnp.zeros_like(states)
                origin.transform.known = msg["value"], states

    def _draw(self, name: str, process: Any, likelihood: Any, field: str) -> dict[str, Any]:
        fitted = statements_of(self.old)[name]
        tables = tables_in((process, likelihood))
        sources = tables_in((fitted.process, fitted.likelihood))
        request = Request(tables=tuple(_as_fitted(source, tables) for source in sources))
        request = request.among(network_of(fitted.process))
        fields, known = (
            ("sample", "parents", field),
            known_parameters(process, likelihood, self.plans[name].choice.shape[-1]),
        )
        return conditional(
            self.old, self.keys[name][0], name, self.plans[name], request, fields, known
        )


def _shaped(name: str, values: Array, shape: tuple[int, ...]) -> Array:
    if values.shape != tuple(shape):
        raise ValueError(
            f"`{name}` has shape {tuple(shape)} with these arguments, but its fitted series have "
            f"{values.shape} at the new times. Give the same series as the run had."
        )
    return values


def _as_fitted(source: Source, tables: dict[Source, Array]) -> Table:
    """The new run's table for a fitted `source`, whose bands or categories it may not all have."""
    same = (new for new in tables if (new.name, new.number) == (source.name, source.number))
    new = next((x for x in same if (x.form == "bands") == (source.form == "bands")), None)
    is_label = np.repeat(
        [source.form == "bands" or bool(column.categories) for column in source.columns],
        list(map(len, source.spans)),
    )
    needed = {
        label for label, optional in zip(source.labels, is_label, strict=True) if not optional
    }
    if new is None or not needed <= set(new.labels) <= set(source.labels):
        raise ValueError(
            f"With these arguments {source} are {list(new.labels if new else ())}, but they were "
            f"fitted as {list(source.labels)}. Give the same columns, and only labels that the "
            "fit has seen."
        )
    values = tables[new] + np.array(new.origins or 0.0)
    xp: Any = jnp if is_traced(values) else np
    # A geographic table has three columns for its two labels, and they are in order already.
    if not is_geographic(source):
        columns = (
            values[..., new.labels.index(label)] if label in new.labels else 0 * values[..., 0]
            for label in source.labels
        )
        values = xp.stack(list(columns), -1)
    return Table(values - np.array(source.origins or 0.0), source)


def _observed(statement: Statement, signal: Array, continued: ObservationModel, key: Any) -> Array:
    """New observations. The parameters are the new run's, unless the fit has `continued` them."""
    likelihood = likelihood_at_data(statement.tree)
    own = statement.likelihood.parameters if statement.likelihood else {}
    goes_on = (k for k, x in own.items() if parent_of(x) is not None or isinstance(x, Grown))
    driven = {key: continued.parameters[key] for key in goes_on}
    likelihood = likelihood.with_parameters(likelihood.parameters | driven)
    signal = jnp.broadcast_arrays(signal, *jax.tree.leaves(likelihood))[0]
    return Pointwise(signal, None, likelihood).sample(key)
