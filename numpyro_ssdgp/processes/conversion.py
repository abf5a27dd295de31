"""Parameters that were given with a unit, converted once they meet the data."""

import copy

from numpyro_ssdgp.inputs.units import LEVEL, NUMBER, SPREAD, Dimension, Measured, Units
from numpyro_ssdgp.processes.base import Process, from_elements, reject_shared_elements
from numpyro_ssdgp.processes.parameters import Known, Link, Parameter, measured_in, parent_of


def in_units(
    units: Units, process: Parameter, noise_scale: Parameter = None
) -> tuple[Process, Parameter]:
    """A user's `process` and `noise_scale`, with each quantity or duration as plain numbers."""
    if isinstance(process, Process):
        # Converting makes copies, in which sharing no longer shows.
        reject_shared_elements(process, parent_of(noise_scale))
        process = _convert(process, "process", units, LEVEL)
    return process, _convert(noise_scale, "noise_scale", units, SPREAD)


def _convert(value: Parameter, name: str, units: Units, dimension: Dimension) -> Parameter:
    if isinstance(value, Known) and isinstance(value.values, Measured):
        return Known(units.convert(value.values, dimension, name))
    if not (isinstance(value, Link | Process) and measured_in(value)):
        return units.convert(value, dimension, name)
    if isinstance(value, Link):
        link = copy.copy(value)
        object.__setattr__(link, "process", _convert(value.process, name, units, NUMBER))
        return link
    elements = []
    for site, element in value.named_elements(name):
        parameters = {}
        for key, parameter in element.parameters.items():
            own = element._dimensions.get(key, NUMBER)
            # Only the signal, and a process that is its mean, have values in the unit of y.
            own = NUMBER if own.y and dimension != LEVEL else own
            parameters[key] = _convert(parameter, f"{site}.{key}", units, own)
        elements.append(element._with_parameters(parameters))
    return from_elements(elements)
