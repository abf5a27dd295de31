"""A user's process and noise scale as they meet the data: in its units, and joined up."""

from collections.abc import Mapping

from numpyro_ssdgp.inputs.former_reading import reads_as_formerly
from numpyro_ssdgp.inputs.units import LEVEL, NUMBER, SPREAD, Dimension, Measured, Units
from numpyro_ssdgp.processes.base import Process, from_elements
from numpyro_ssdgp.processes.former_tables import with_former_tables
from numpyro_ssdgp.processes.kinds.bands import noise_by_band
from numpyro_ssdgp.processes.parameters import Known, Link, Parameter, measured_in
from numpyro_ssdgp.processes.sharing import with_aliases, with_parent
from numpyro_ssdgp.processes.weights import Weights


def in_units(
    units: Units, process: Parameter, noise_scale: Parameter = None
) -> tuple[Process, Parameter]:
    """A user's `process` and `noise_scale`, with each quantity or duration as plain numbers."""
    process, parameters = all_in_units(units, process, {"noise_scale": noise_scale})
    return process, parameters["noise_scale"]


def all_in_units(
    units: Units, process: Parameter, parameters: dict[str, Parameter]
) -> tuple[Process, dict[str, Parameter]]:
    """`in_units` for all the `parameters` of the observations. Only a noise scale has a unit."""
    if isinstance(process, Process):
        if reads_as_formerly.get():
            process = with_former_tables(process)
            parameters = {key: with_former_tables(x) for key, x in parameters.items()}
        # Converting makes copies, in which sharing no longer shows.
        process, parameters = with_aliases(process, parameters)
        process = _convert(process, "process", units, LEVEL)
        if isinstance(by_band := parameters.get("noise_scale"), Mapping):
            parameters = parameters | {"noise_scale": noise_by_band(process, by_band)}
    return process, {
        key: _convert(value, key, units, SPREAD if key == "noise_scale" else NUMBER)
        for key, value in parameters.items()
    }


def _convert(value: Parameter, name: str, units: Units, dimension: Dimension) -> Parameter:
    if isinstance(value, Known) and isinstance(value.values, Measured):
        return Known(units.convert(value.values, dimension, name))
    if isinstance(value, Weights) and value.is_noise:
        return value.map_factors(lambda site, x: _convert(x, site, units, dimension), name)
    if not (isinstance(value, Link | Process) and measured_in(value)):
        return units.convert(value, dimension, name)
    if isinstance(value, Link):
        return with_parent(value, _convert(value.process, name, units, NUMBER))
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
