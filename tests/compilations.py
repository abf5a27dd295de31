"""Counting the programs that XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list of the names of the programs that are compiled within the block."""
    names = []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
