"""Concrete computation while JAX is tracing, as `pmap` does around a kernel's `init`."""

import contextlib
from collections.abc import Iterator

import jax

from numpyro_ssdgp.inputs.arrays import is_traced


@contextlib.contextmanager
def outside_traces() -> Iterator[None]:
    """A context in which no trace and no mesh of the caller's applies."""
    with _concrete(), contextlib.ExitStack() as stack:
        try:
            stack.enter_context(jax.set_mesh(None))
        except ValueError:  # inside `pmap`, whose mesh is abstract
            stack.enter_context(jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())))
        yield


def _concrete() -> contextlib.AbstractContextManager[None]:
    """JAX does not promise to keep `eval_context`.

    Its public relative also evaluates whatever is constant in the programs that are traced within
    it, which is slow, so it is used only where there is a trace to leave.
    """
    if hasattr(jax.core, "eval_context"):
        return jax.core.eval_context()
    is_tracing = is_traced(jax.lax.neg(0))
    return jax.ensure_compile_time_eval() if is_tracing else contextlib.nullcontext()
