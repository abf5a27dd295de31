"""A task for each of many series, in batches that are spread over devices and processes.

Each device works through its batches in a thread of its own, one series after another. The series
share compiled programs, and only a series' result outlives its task.
"""

import contextlib
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.experimental import multihost_utils

from numpyro_ssdgp.inference.progress import Progress

_BATCH_SIZE = 16
_LISTED = 5


class Outcome(NamedTuple):
    """What a task returned, or else its error; and the warnings that it gave."""

    value: Any = None
    error: Exception | None = None
    warned: tuple[Warning, ...] = ()

    @property
    def message(self) -> str:
        """The error, or all the warnings."""
        return " ".join(dict.fromkeys(map(str, [self.error] if self.error else self.warned)))


Outcomes = dict[int, Outcome]


def run_each(
    task: Callable[[int], Any], positions: Sequence[int], name: str = "", shown: bool = False
) -> Outcomes:
    """The `task` at each of the `positions` here, as for results that cannot be sent elsewhere."""
    with _routed_warnings() as heard, Progress(name, shown, len(positions), "series") as progress:
        return _run(task, positions, heard, progress, threading.Event())


def spread(
    task: Callable[[int], Any], positions: Sequence[int], name: str = "", shown: bool = False
) -> Outcomes:
    """`run_each` on all devices. Every process must call this, and each gets every outcome."""
    chosen = jax.default_device.value  # a device, a platform or None
    devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    processes = jax.process_count()
    if len(devices) == processes == 1:
        return run_each(task, positions, name, shown)
    size = int(np.clip(len(positions) // (processes * len(devices)), 1, _BATCH_SIZE))
    own = _dealt(positions, size, jax.process_index(), processes)
    x64, stop = jax.dtypes.canonicalize_dtype(float) == np.float64, threading.Event()
    with _routed_warnings() as heard, Progress(name, shown, len(own), "series") as progress:

        def work(number: int) -> Outcomes:
            with jax.enable_x64(x64), jax.default_device(devices[number]):
                return _run(task, _dealt(own, size, number, len(devices)), heard, progress, stop)

        with ThreadPoolExecutor(len(devices)) as pool:
            try:
                parts = list(pool.map(work, range(len(devices))))
            finally:
                stop.set()
    found = {k: x for part in _from_every_process(parts) for k, x in part.items()}
    return {position: found[position] for position in positions}


def report(
    outcomes: Outcomes, labels: pd.Index, done: str, remedy: str = "", depth: int = 0
) -> None:
    """Warn once of the series that could not be `done`, and once of those that gave warnings.

    If the task failed for every series, the fault is the call's, and the first error is raised.
    `depth` counts the calls between the user's and this one's caller.
    """
    errors: dict[int, Any] = {k: x for k, x in sorted(outcomes.items()) if x.error is not None}
    if errors and len(errors) == len(outcomes):
        error = errors[position := next(iter(outcomes))].error
        error.add_note(f"No series could be {done}. This is the error of {labels[position]!r}.")
        raise error
    warned = {k: x for k, x in sorted(outcomes.items()) if x.warned and k not in errors}
    for found, verb in ((errors, f"could not be {done}"), (warned, "gave warnings")):
        if found:
            first, listed = next(iter(found.values())), labels[list(found)[:_LISTED]].tolist()
            warnings.warn(
                f"{len(found)} of {len(outcomes)} series {verb}, "
                f"{'beginning with ' * (len(found) > _LISTED)}{listed}. {remedy}"
                f"The first says: {first.message}",
                UserWarning if first.error else type(first.warned[0]),
                stacklevel=3 + depth,
            )


def values_of(outcomes: Outcomes, count: int) -> list[Any]:
    """The value at each of `count` positions, or None where there is none."""
    return [outcomes.get(position, Outcome()).value for position in range(count)]


def seed_of(seed: int, position: int) -> int:
    """One series' own seed, so that the draws of different series are independent."""
    return int(np.random.SeedSequence([seed, position]).generate_state(1)[0] >> 1)


def _dealt(positions: Sequence[int], size: int, hand: int, hands: int) -> list[int]:
    """One worker's share, when batches of this `size` are dealt out in turn."""
    return [x for k, x in enumerate(positions) if k // size % hands == hand]


def _run(
    task: Callable[[int], Any],
    positions: Sequence[int],
    heard: threading.local,
    progress: Progress,
    stop: threading.Event,
) -> Outcomes:
    outcomes = {}
    for position in positions:
        if stop.is_set():
            break
        heard.messages = []
        try:
            outcomes[position] = Outcome(task(position), None, tuple(heard.messages))
        except Exception as error:  # Whatever is wrong with one series must not stop the others.
            # A traceback would keep the series' arrays alive, and the first one is enough.
            outcomes[position] = Outcome(error=error.with_traceback(None) if outcomes else error)
        progress.update(1)
    return outcomes


@contextlib.contextmanager
def _routed_warnings() -> Iterator[threading.local]:
    """Each warning goes to the list `messages` of its thread, if that has one."""
    heard, show = threading.local(), warnings.showwarning

    def route(message: Any, *place: Any, **more: Any) -> None:
        if hasattr(heard, "messages") and isinstance(message, UserWarning):
            heard.messages.append(message)
        else:
            show(message, *place, **more)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = route
        yield heard


def _from_every_process(parts: list[Outcomes]) -> list[Outcomes]:
    if jax.process_count() == 1:
        return parts
    own = np.frombuffer(pickle.dumps(parts), np.uint8)
    # As two halves, since integers have only 32 bits unless x64 is enabled.
    halves = multihost_utils.process_allgather(np.array(divmod(len(own), 2**30), np.int32))
    sizes = [int(high) * 2**30 + int(low) for high, low in halves]
    rows = multihost_utils.process_allgather(np.pad(own, (0, max(sizes) - len(own))))
    return [x for row, n in zip(rows, sizes, strict=True) for x in pickle.loads(row[:n].tobytes())]
