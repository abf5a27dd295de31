"""Noticing that NumPyro's `Predictive` gives a path's site the draws from other times.

`Predictive` puts the draws in place without consulting the distribution, so the model would go on
with the fitted values. It does mask every distribution first, which is the one chance to look.
"""

import inspect
import warnings
from typing import Any

import numpy as np
from numpyro import handlers, primitives
from numpyro.distributions import Distribution, ExpandedDistribution


class ChecksGivenPaths:
    """A mixin for a distribution whose event has one row for each time."""

    def mask(self: Any, mask: Any) -> Any:
        if mask is False and (site := _current_site()) is not None:
            for value in _substitutes(site):
                if np.ndim(value) > 1 and np.shape(value)[-2] != self.event_shape[0]:
                    subject = f"The draws of `{site['name']}`"
                    warnings.warn(other_times(subject, value, self.event_shape[0]), stacklevel=5)
        return Distribution.mask(self, mask)

    def expand(self: Any, batch_shape: Any) -> Any:
        same = tuple(batch_shape) == self.batch_shape
        return self if same else _Expanded(self, tuple(batch_shape))


class _Expanded(ChecksGivenPaths, ExpandedDistribution):
    """Such a distribution under a plate."""


def other_times(subject: str, value: Any, size: int) -> str:
    """The message for a `value` (..., T, d) whose T is not `size`."""
    return (
        f"{subject} are for {np.shape(value)[-2]} times, but `t` has {size}. NumPyro's "
        "`Predictive` cannot continue a path to new times. Use `Fit.predictive`."
    )


def _current_site() -> dict[str, Any] | None:
    """The message of the site at which the handler `mask` has called `ChecksGivenPaths.mask`."""
    frame: Any = inspect.currentframe()
    site = frame and frame.f_back.f_back.f_locals.get("msg")
    return site if isinstance(site, dict) and site.get("type") == "sample" else None


def _substitutes(site: dict[str, Any]) -> list[Any]:
    """What the handlers directly around a `mask`, as in `Predictive`, would give the site."""
    values = []
    for handler in primitives._PYRO_STACK:
        if type(handler) is handlers.substitute and isinstance(handler.fn, handlers.mask):
            handler.process_message(probe := dict(site))
            values.append(probe["value"])
    return values
