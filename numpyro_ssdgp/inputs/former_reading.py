"""Reading a user's input as it was read when fits were saved in formats 1 to 3.

Seasons then ran on elapsed time, rows were paired with the times by position, and tables were as
`processes/former_tables.py` makes them.
"""

import contextvars
from collections.abc import Callable
from typing import Any

reads_as_formerly = contextvars.ContextVar("reads_as_formerly", default=False)


class AsFormerly:
    """A function during which all input is read in the former way."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self.fn = fn

    def __call__(self, *args: Any) -> Any:
        token = reads_as_formerly.set(True)
        try:
            return self.fn(*args)
        finally:
            reads_as_formerly.reset(token)
