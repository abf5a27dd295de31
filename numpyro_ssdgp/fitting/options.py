"""From the arguments of `fit`, or of a refit, to the method that they ask for."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np

from numpyro_ssdgp.inference.map.estimation import Mode
from numpyro_ssdgp.inference.method import Method
from numpyro_ssdgp.inference.nuts.method import Sampling
from numpyro_ssdgp.inference.svi.method import Variational

_METHODS: dict[str, type[Method]] = {"nuts": Sampling, "svi": Variational, "map": Mode}


def read_method(name: str, **given: Any) -> Method:
    """The method `name`, from the options of all methods with None where one is not given."""
    if not isinstance(name, str) or name not in _METHODS:
        raise ValueError(f"`method` must be 'nuts', 'svi' or 'map', not {name!r}.")
    given = {option: x for option, x in given.items() if x is not None or option == "seed"}
    if "objective" in given and name != "map":
        raise ValueError(
            "`objective` applies only to MAP estimation. Drop it, or set `method='map'`."
        )
    own = _options_of(_METHODS[name])
    if unused := [option for option in given if option not in own]:
        warnings.warn(f"`method={name!r}` ignores {unused}. Its options are {own}.", stacklevel=3)
    return _METHODS[name](**{option: given[option] for option in own if option in given})


def _options_of(method: type[Method] | Method) -> list[str]:
    return [field.name for field in dataclasses.fields(method)]


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(x).item() for name, x in options.items() if x is not None}


class Setup(NamedTuple):
    """What `fit` was told, so that a refit can do the same."""

    options: dict[str, Any]  # of the method, as far as they were given
    chosen: tuple[str, ...] = ()  # which of "process" and "noise_scale" came from the data
    population: dict[str, list[float]] = {}  # the priors that pooling learnt  # noqa: RUF012

    @classmethod
    def of(cls, method: Method, given: dict[str, Any], chosen: tuple[str, ...]) -> "Setup":
        """It keeps those of the `given` options that `method` reads."""
        return cls(_plain({name: given[name] for name in _options_of(method)}), chosen)

    def changed(self, method: str, changes: dict[str, Any]) -> "Setup":
        """With the user's `changes`. Another method than this one drops the options of this one."""
        same = changes.get("method", method) == method
        kept = {k: x for k, x in self.options.items() if same or k in _options_of(Method)}
        return self._replace(options=kept | _plain(changes | {"method": None}))

    def for_refit(self, method: str, changes: dict[str, Any], brief: bool) -> tuple[str, Method]:
        """The method by name and as such, with the user's `changes`. Other samplers become NUTS."""
        method = method if method in _METHODS else "nuts"
        known = {"method"}.union(*map(_options_of, _METHODS.values()))
        if unknown := sorted(changes.keys() - known):
            raise TypeError(f"A refit has no options {unknown}. Its options are {sorted(known)}.")
        name, given = changes.get("method", method), self.changed(method, changes).options
        if brief and name in _METHODS:
            limits = {k: x for k, x in _METHODS[name].BRIEF.items() if k not in changes}
            given |= {k: min(given.get(k, x), x) for k, x in limits.items()}
        return name, read_method(name, **given)
