"""Progress on a terminal or in a notebook as a bar, and anywhere else as a few lines."""

import sys
import threading
import time
from typing import Any, Self

from tqdm.auto import tqdm

# Each line comes this many times as late as the one before.
_SPACING = 3
_FIRST_LINE_SECONDS = 10.0


class Progress:
    """A context that says "compiling" until its first step. Any thread may report steps."""

    def __init__(
        self, name: str, shown: bool, total: int | None = None, unit: str = "steps"
    ) -> None:
        self._unit = unit
        is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._name, self._total, self._in_lines = name, total, shown and not is_watched
        hidden = not (shown and is_watched)
        self._bar = tqdm(
            desc=name, total=total, unit=f" {unit}", postfix="compiling", disable=hidden
        )
        self._steps, self._start, self._lock = 0, time.monotonic(), threading.Lock()
        self._next_line = _FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        self._print("compiling")
        return self

    def skip(self, steps: int) -> None:
        """Take `steps` off the total, before any has been counted."""
        self._total = self._bar.total = self._total and self._total - steps

    def update(self, steps: int, note: str = "") -> None:
        """Count `steps` more."""
        with self._lock:
            if not self._steps:
                self._bar.reset()
            self._steps += steps
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(steps)
            elapsed = time.monotonic() - self._start
            if elapsed > self._next_line and self._steps != self._total:
                self._next_line = _SPACING * elapsed
                self._print(self._count())

    def __exit__(self, error: Any, *_: Any) -> None:
        self._bar.close()
        if error is None:
            self._print(self._count())

    def _count(self) -> str:
        total = "" if self._total is None else f" of {self._total}"
        return f"{self._steps}{total} {self._unit} in {time.monotonic() - self._start:.0f} s"

    def _print(self, text: str) -> None:
        if self._in_lines:
            print(f"{self._name}: {text}", file=sys.stderr, flush=True)
