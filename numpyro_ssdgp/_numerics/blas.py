"""Keeps BLAS to one thread while the package computes.

Our matrices are narrow, so further threads save nothing. They wait by spinning, and when the cores
are busy, as with several chains, that makes a seasonal model's likelihood several times as slow.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  # It loads the library that JAX calls on a CPU.
from threadpoolctl import ThreadpoolController

_controller = functools.cache(ThreadpoolController)
_lock, _limit = threading.Lock(), contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or with a call a decorator. The limit holds until the last thread has left it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
