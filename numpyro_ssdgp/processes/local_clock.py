"""Handing the local clock's offsets from UTC to the elements that follow that clock."""

from typing import Any

import numpy as np

from numpyro_ssdgp.processes.base import Element, from_elements
from numpyro_ssdgp.processes.parameters import Parameter, parent_of
from numpyro_ssdgp.processes.sharing import with_parent

# A season of this many days is taken to be people's doing, and so to keep to their clocks.
_LOCAL_PERIODS = (1.0, 7.0)


def is_local_period(days: Any) -> bool:
    """Whether concrete `days` are a day or a week, but for rounding."""
    return bool(np.isclose(np.asarray(days)[..., None], _LOCAL_PERIODS, 1e-9, 0).any(-1).all())


def on_local_clock(parameter: Parameter, utc_offsets: Parameter) -> Parameter:
    """`parameter` with the `utc_offsets` in each element, at any depth, that follows the clock."""
    if (process := parent_of(parameter)) is None:
        return parameter

    def changed(element: Element) -> Element:
        parents = {
            key: on_local_clock(element.parameters[key], utc_offsets) for key in element._parents
        }
        own = {"_utc_offsets": utc_offsets} if getattr(element, "_is_local", False) else {}
        return element._with_parameters(parents | own)

    return with_parent(parameter, from_elements(list(map(changed, process.elements))))
