"""A process with fields as it meets the times: its checks, and its `Network`."""

import numpy as np

from numpyro_ssdgp.inputs.arrays import drop_column_axis, is_traced
from numpyro_ssdgp.inputs.time_grid import TimeGrid
from numpyro_ssdgp.processes.base import Process
from numpyro_ssdgp.processes.kinds.field import Field, fields_in, network_of, with_network
from numpyro_ssdgp.processes.parameters import Known, Parameter
from numpyro_ssdgp.processes.paths import map_leaves
from numpyro_ssdgp.processes.space.network import Network
from numpyro_ssdgp.processes.weights import check_tables


def laid_out(process: Process, grid: TimeGrid) -> Process:
    """`process` with a network in its fields. No process that a user holds has one yet."""
    if not (fields := fields_in(process)) or network_of(process) is not None:
        return process
    tables = [field.locations.table for field in fields]
    if is_traced((grid, tables)):
        raise TypeError(
            "A `Field` needs times and locations that JAX does not trace, because they decide the "
            "size of the state. Let the model read them from a closure, or drop `jit_model_args`."
        )
    if grid.batch_shape:
        raise ValueError(
            f"`t` has shape {grid.steps.shape}, but a `Field` needs one list of times. Put the "
            "data in long format, with one row for each observation."
        )
    check_tables(fields[0].locations, grid.size)
    for field, table in zip(fields, tables, strict=True):
        is_same = table.source == tables[0].source and np.array_equal(
            table.values, tables[0].values
        )
        if not is_same or field.inducing != fields[0].inducing:
            raise ValueError(
                "The fields of `process` differ in their `locations` or in `inducing`. Give them "
                "all the same ones."
            )
    steps = np.asarray(grid.steps)
    network = Network.of(steps, grid.sort(np.asarray(tables[0].values), -2), fields[0].inducing)
    moving = [element for element in process.elements if not element._is_fixed]
    copies = (len(network.anchors) if isinstance(x, Field) else 1 for x in moving)
    network.check_size(sum(count * x.state_dim for count, x in zip(copies, moving, strict=True)))
    _require_one_value_a_time(process, grid, steps)
    return with_network(process, network)


def _require_one_value_a_time(process: Process, grid: TimeGrid, steps: np.ndarray) -> None:
    """The rows of one time share a state, so they cannot differ in its dynamics."""
    named = dict(process.named_elements("process"))
    free = {f"{site}.mean" for site in named}
    free |= {f"{site}.{key}" for site, x in named.items() if x._is_fixed for key in x.parameters}

    def check(site: str, value: Parameter, _: object) -> Parameter:
        values = value.values if type(value) is Known and site not in free else None
        if values is None or is_traced(values):
            return value
        values = drop_column_axis(np.asarray(values), grid.size)
        if values.shape[-1] == grid.size and np.diff(grid.sort(values))[..., steps[1:] == 0].any():
            raise ValueError(
                f"`{site}` differs between rows of the same time, but beside a `Field` it can "
                "vary only over time. To scale a term by place, use `Regression(scales, term)`."
            )
        return value

    map_leaves(check, process, "process")
