"""What happens when a release of JAX has moved or changed an internal that this folder uses."""

import warnings
from collections.abc import Callable
from typing import Any

import jax

_has_failed = False


def fast_or_plain(fast: Callable[..., Any], plain: Callable[..., Any], *arguments: Any) -> Any:
    """`fast(*arguments)`, until any such call has failed; from then on, `plain(*arguments)`.

    `fast` imports the internals that it needs by itself, so that the package imports without them.
    """
    global _has_failed
    if _has_failed:
        return plain(*arguments)
    try:
        return fast(*arguments)
    except Exception as error:
        cause = repr(error)
    # An error of the caller's own comes again here, and is no reason to give up the fast way.
    result = plain(*arguments)
    if not _has_failed:
        _has_failed = True
        warnings.warn(
            f"numpyro_ssdgp cannot speed up its loops under JAX {jax.__version__} ({cause}). The "
            "results are the same, but may take many times as long. Upgrade numpyro-ssdgp, or "
            "install an earlier JAX.",
            stacklevel=2,
        )
    return result
