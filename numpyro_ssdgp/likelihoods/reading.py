"""The argument `likelihood` of `fit` and `observe`, as it meets the process and the data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from numpyro_ssdgp.inputs.arrays import Array, is_traced
from numpyro_ssdgp.inputs.units import Units
from numpyro_ssdgp.likelihoods.amounts import Gamma, LogNormal
from numpyro_ssdgp.likelihoods.counts import Bernoulli, NegativeBinomial, Poisson
from numpyro_ssdgp.likelihoods.likelihood import Likelihood
from numpyro_ssdgp.likelihoods.parameters import reject_clashes, spread_over
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.conversion import all_in_units
from numpyro_ssdgp.processes.weights import aligned, check_tables

_NAMED: dict[str, Any] = {
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "bernoulli": Bernoulli,
    "gamma": Gamma,
    "lognormal": LogNormal,
}


def read_likelihood(given: Any, **noise: Any) -> Likelihood:
    """A `Likelihood` or the name of one. The arguments that describe `noise` must be None."""
    if stated := [name for name, value in noise.items() if value is not None]:
        raise ValueError(
            f"`{stated[0]}` applies to noise that is added to the signal, but a `likelihood` is "
            "given. Drop it, and set the likelihood's own parameters."
        )
    if isinstance(given, str):
        if given not in _NAMED:
            raise ValueError(
                f"`likelihood` must be one of {list(_NAMED)}, not {given!r}. Leave it out for "
                "Gaussian noise. `ssdgp.likelihoods` has others, such as `Binomial(trials)`."
            )
        return _NAMED[given]()
    if not isinstance(given, Likelihood):
        is_class = isinstance(given, type) and issubclass(given, Likelihood)
        remedy = f"Call it: `{given.__name__}()`." if is_class else "Use `Likelihood(function)`."
        raise TypeError(f"`likelihood` must be a name or a `Likelihood`, not {given!r}. {remedy}")
    _require_pointwise(given)
    return given


def with_data(
    process: Any, likelihood: Likelihood, units: Units, t: Any, y: Any, size: int
) -> tuple[Any, Likelihood]:
    """Both in the data's `units`, with their tables' rows at the user's `size` times `t`."""
    process, parameters = aligned(all_in_units(units, process, likelihood.parameters), t, y)
    reject_clashes(parameters, _own_sites(process) if isinstance(process, Process) else set())
    parameters = {key: spread_over(value, size) for key, value in parameters.items()}
    return process, likelihood.with_parameters(parameters)


def check_data(likelihood: Likelihood, y: Array | None, size: int, name: str) -> None:
    """Raise unless the likelihood's tables suit the observations `y`, and those can occur."""
    check_tables(likelihood, size, np.nan if y is None else y)
    if y is not None and not is_traced(y):
        likelihood.check(y, name)


def _own_sites(process: Process) -> set[str]:
    """The first part of each site's name under the statement's."""
    named = dict(process.named_elements(""))
    own = named[""].parameters if "" in named else {}
    return {site.split(".")[1] for site in named if site} | set(own)


def _require_pointwise(likelihood: Likelihood) -> None:
    """A function must serve at other times, and outside the run that made it."""
    if not likelihood._is_users:
        return
    found = []

    def run(f: Array) -> Any:
        found.append(likelihood.function(f, **dict.fromkeys(likelihood.parameters, f)))
        return found[0]

    program = jax.make_jaxpr(run)(np.ones((), jnp.result_type(float)))
    if not isinstance(found[0], Distribution):
        raise TypeError(
            f"The likelihood's `function` returned {type(found[0]).__name__}. It must return a "
            "NumPyro distribution."
        )
    if found[0].shape() or is_traced(program.consts):
        raise ValueError(
            "The likelihood's `function` must give one scalar observation for each value of the "
            "signal, from its arguments alone. Pass any array over the points, and any sampled "
            "value, by keyword: `Likelihood(function, exposure=values)`."
        )
