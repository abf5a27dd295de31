"""Running Markov chains side by side: sharded over JAX's devices, or in threads on one.

NumPyro's own parallel chains need one device each, which on a CPU is a global setting that must be
made before JAX starts. Threads use the cores without it.
"""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

# From what the chains share and one chain's state, to its next state and a draw.
Advance = Callable[[Any, Any], tuple[Any, Any]]


class Chains(NamedTuple):
    """Chains that are ready to run. `advance` is jitted."""

    advance: Any
    shared: Any
    states: list[Any]

    def run(self, num_warmup: int, num_samples: int, progress: tqdm) -> Any:
        """The draws after the warm-up, as arrays with leading axes (chain, draw)."""
        draw = self.advance.eval_shape(self.shared, self.states[0])[1]
        shape = (len(self.states), num_samples)
        kept = jax.tree.map(lambda leaf: np.empty(shape + leaf.shape, leaf.dtype), draw)

        def keep(chains: int | slice, iteration: int, draw: Any) -> None:
            jax.block_until_ready(draw)
            if iteration >= 0:
                for store, leaf in zip(*map(jax.tree.leaves, (kept, draw)), strict=True):
                    store[chains, iteration] = leaf
            progress.update(np.arange(len(self.states))[chains].size * jax.process_count())

        mesh, iterations = _mesh(len(self.states)), range(-num_warmup, num_samples)
        if mesh is None:
            self._run_in_threads(iterations, keep)
        else:
            self._run_sharded(iterations, keep, mesh)
        return kept if jax.process_count() == 1 else jax.tree.map(_from_every_process, kept)

    def _run_in_threads(self, iterations: range, keep: Callable[..., None]) -> None:
        shared = jax.device_put(self.shared)
        advance = self.advance.lower(shared, self.states[0]).compile()
        stop, x64 = threading.Event(), jax.dtypes.canonicalize_dtype(float) == np.float64

        def run_chain(chain: int, state: Any) -> None:
            with jax.enable_x64(x64):
                for iteration in iterations:
                    if stop.is_set():
                        return
                    state, draw = advance(shared, state)
                    keep(chain, iteration, draw)

        with ThreadPoolExecutor(min(len(self.states), _usable_cores())) as pool:
            chains = [pool.submit(run_chain, *numbered) for numbered in enumerate(self.states)]
            try:
                wait(chains, return_when=FIRST_EXCEPTION)
            finally:
                stop.set()
            for finished in chains:
                finished.result()

    def _run_sharded(self, iterations: range, keep: Callable[..., None], mesh: Mesh) -> None:
        # Every process holds all the first states, and places its own devices' share of them.
        def place(values: Any, *axes: str) -> jax.Array:
            sharding = NamedSharding(mesh, PartitionSpec(*axes))
            return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

        def stack(*leaves: jax.Array) -> jax.Array:
            if not jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
                return place(np.stack(leaves), "chain")
            data = place(np.stack([jax.random.key_data(leaf) for leaf in leaves]), "chain")
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaves[0]))

        shared = jax.tree.map(lambda leaf: place(np.asarray(leaf)), self.shared)
        states = jax.tree.map(stack, *self.states)
        for iteration in iterations:
            states, draws = _advance_sharded(self.advance, shared, states, mesh)
            for device in mesh.local_devices:
                own = jax.tree.map(functools.partial(_shard_on, device), draws)
                chains = jax.tree.leaves(own)[0].index[0]
                keep(chains, iteration, jax.tree.map(lambda shard: shard.data, own))


@jax.jit(static_argnums=(0, 3))
def _advance_sharded(advance: Advance, shared: Any, states: Any, mesh: Mesh) -> Any:
    """One step of every chain, with no traffic between devices."""

    def on_device(shared: Any, states: Any) -> Any:
        return jax.lax.map(lambda state: advance(shared, state), states)

    by_chain = PartitionSpec("chain")
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), by_chain),
        out_specs=by_chain,
        check_vma=False,
    )(shared, states)


def _shard_on(device: Any, array: jax.Array) -> Any:
    return next(shard for shard in array.addressable_shards if shard.device == device)


def _from_every_process(draws: np.ndarray) -> np.ndarray:
    """The draws of all chains, given an array in which this process has filled in its own."""
    own = np.split(draws, jax.process_count())[jax.process_index()]
    return multihost_utils.process_allgather(own, tiled=True)


def _mesh(num_chains: int) -> Mesh | None:
    """As many devices, the same number from each process, as share the chains evenly."""
    chosen = jax.default_device.value  # a device, a platform or None
    processes = jax.process_count()
    if num_chains % processes:
        raise ValueError(
            f"`num_chains` is {num_chains}, which {processes} processes cannot share evenly. "
            f"Make it a multiple of {processes}."
        )
    if processes == 1 and isinstance(chosen, jax.Device):
        return None
    platform = getattr(chosen, "platform", chosen)
    counts = range(1, jax.local_device_count(platform) + 1)
    each = max(count for count in counts if num_chains // processes % count == 0)
    devices = [d for k in range(processes) for d in jax.local_devices(k, platform)[:each]]
    return Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
