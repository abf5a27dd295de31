"""The refusal to run in a process that was forked after JAX had started, where JAX would hang."""

import contextlib
import os

_lost_threads = False


def require_unforked() -> None:
    """Raise if JAX's threads stayed behind in the parent process."""
    if _lost_threads:
        raise RuntimeError(
            "This process was forked after JAX had started, so JAX would hang here. Start workers "
            "with `multiprocessing.get_context('spawn')`, or use joblib or a pool of threads."
        )


def _after_fork() -> None:
    global _lost_threads
    # If a later JAX has moved this, its own warning at the fork remains.
    with contextlib.suppress(ImportError):
        from jax._src.xla_bridge import _backends

        _lost_threads = bool(_backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
