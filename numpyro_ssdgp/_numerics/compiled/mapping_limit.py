"""Room for more compiled code.

On a CPU, the programs of one model hold about a thousand memory mappings for as long as JAX caches
them. Linux allows a process 65,530 by default, and XLA aborts it when they run out.
"""

from pathlib import Path

import jax

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_USABLE_SHARE = 0.75


def make_room_to_compile() -> None:
    """Drop JAX's compiled programs if the process has few mappings left."""
    try:
        used, limit = _MAPPINGS.read_bytes().count(b"\n"), int(_LIMIT.read_text())
    except OSError:  # Not Linux.
        return
    if used > _USABLE_SHARE * limit:
        jax.clear_caches()
