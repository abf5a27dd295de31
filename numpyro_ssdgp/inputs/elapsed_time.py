"""Reading zoned dates without their local clock, as fits saved in formats 1 to 3 did."""

import contextvars
from collections.abc import Callable
from typing import Any

reads_local_clock = contextvars.ContextVar("reads_local_clock", default=True)


class OnElapsedTime:
    """A function in which every season runs on elapsed time. It keeps its signature."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        token = reads_local_clock.set(False)
        try:
            return self.__wrapped__(*args, **kwargs)
        finally:
            reads_local_clock.reset(token)
