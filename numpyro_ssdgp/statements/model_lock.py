"""Threads take turns at running models, since they all share NumPyro's one stack of handlers.

Only the tracing of a model takes a turn. Compiling and compiled code run side by side. Within a
turn, call no jitted function that runs a model: another thread may be tracing it, and waiting.
"""

import contextlib
import threading
from collections.abc import Iterator

from numpyro_ssdgp._numerics.compiled.forks import require_unforked

_lock = threading.RLock()


@contextlib.contextmanager
def model_lock() -> Iterator[None]:
    """A context, or with a call a decorator, in which no other thread runs a model for us."""
    require_unforked()
    with _lock:
        yield
