"""A model's stationary baseline, in which each parent is an unknown constant."""

import contextlib
import contextvars
from collections.abc import Iterator

is_stationary = contextvars.ContextVar("is_stationary", default=False)


@contextlib.contextmanager
def stationary(on: bool) -> Iterator[None]:
    """A context in which no time passes for the parents of a statement."""
    token = is_stationary.set(on)
    try:
        yield
    finally:
        is_stationary.reset(token)
