"""A sampler's statistics under the names that ArviZ looks for."""

import re

import numpy as np

_NAMES = {
    "num_steps": "n_steps",
    "accept_prob": "acceptance_rate",
    "adapt_state.step_size": "step_size",
}
# What a Gibbs or subsampling kernel puts before the fields of a kernel inside it.
_INNER = re.compile(r"^(hmc_state\.|block_states\.\d+\.)+")
_ALARMS = ("diverging", "reached_max_treedepth")


def sample_stats(statistics: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`statistics` renamed. An inner kernel's are also given without their prefix.

    An alarm in any inner kernel counts. Another field does if only one of them has it.
    """
    inner: dict[str, list[np.ndarray]] = {}
    for name, values in statistics.items():
        if (field := _INNER.sub("", name)) not in statistics:
            inner.setdefault(field, []).append(values)
    lifted: dict[str, np.ndarray] = {
        field: np.any(values, axis=0) if field in _ALARMS else values[0]
        for field, values in inner.items()
        if field in _ALARMS or len(values) == 1
    }
    renamed = {_NAMES.get(name, name): values for name, values in (statistics | lifted).items()}
    if "potential_energy" in renamed:
        renamed["lp"] = -renamed.pop("potential_energy")
    if "n_steps" in renamed:
        renamed["tree_depth"] = np.log2(np.maximum(renamed["n_steps"], 1)).astype(int) + 1
    return renamed
