"""Concrete computation while JAX is tracing, as `pmap` does around a kernel's `init`."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def outside_traces() -> Iterator[None]:
    """A context in which no trace and no mesh of the caller's applies."""
    with jax.core.eval_context(), contextlib.ExitStack() as stack:
        try:
            stack.enter_context(jax.set_mesh(None))
        except ValueError:  # inside `pmap`, whose mesh is abstract
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        yield
