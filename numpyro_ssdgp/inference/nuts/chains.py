"""Running Markov chains side by side: sharded over JAX's devices, or in threads on one.

NumPyro's own parallel chains need one device each, which on a CPU is a global setting that must be
made before JAX starts. Threads use the cores without it.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from numpyro_ssdgp._numerics.compiled.effort import THRIFTY, jit_with
from numpyro_ssdgp._numerics.partial_scan import partial_scan
from numpyro_ssdgp._numerics.threads import usable_cores
from numpyro_ssdgp.inference.progress import Progress

# From what the chains share and one chain's state, to its next state and a draw.
Advance = Callable[[Any, Any], tuple[Any, Any]]
_Keep = Callable[[slice, range, Any], None]
# One call takes up to this many draws, or as many as make about this many numbers.
_MAX_BLOCK, _BLOCK_VALUES = 50, 2**15


class Chains:
    """Chains whose program compiles in the background while their first states are found."""

    def __init__(self, advance: Advance, shared: Any, like: Any, count: int) -> None:
        """`like` has the shapes of a state, and there will be `count` of them."""
        self._draw = jax.eval_shape(advance, shared, like)[1]
        values = sum(leaf.size for leaf in jax.tree.leaves(self._draw))
        self._block = int(np.clip(_BLOCK_VALUES // values, 1, _MAX_BLOCK))
        self._advance, self._shared, self._mesh = advance, shared, _mesh(count)
        if self._mesh is None:
            program = jit_with(THRIFTY, _advance_block, 0, 1)
            lowered = program.lower(advance, self._block, shared, like, np.int32(0))
            pool = ThreadPoolExecutor(1)
            self._compiled = pool.submit(lowered.compile)
            pool.shutdown(wait=False)

    def run(
        self,
        states: list[Any],
        num_warmup: int,
        num_samples: int,
        progress: Progress,
        read: Callable[[Any], Any],
    ) -> tuple[Any, Any]:
        """The draws (chain, draw, ...) after the warm-up, and what `read` takes from a last state.

        That state is the first chain's, of those that this process ran.
        """
        shape, processes = (
            (len(states), num_samples),
            1 if self._mesh is None else jax.process_count(),
        )
        kept = jax.tree.map(lambda leaf: np.empty(shape + leaf.shape, leaf.dtype), self._draw)

        def keep(chains: slice, block: range, draws: Any) -> None:
            jax.block_until_ready(draws)
            if block.start >= 0:
                for store, leaf in zip(*map(jax.tree.leaves, (kept, draws)), strict=True):
                    rows = np.asarray(leaf).reshape(-1, self._block, *store.shape[2:])
                    store[chains, block.start : block.stop] = rows[:, : len(block)]
            progress.update(len(states[chains]) * len(block) * processes)

        phases = range(-num_warmup, 0), range(num_samples)
        blocks = [p[k : k + self._block] for p in phases for k in range(0, len(p), self._block)]
        if self._mesh is None:
            last = jax.device_get(read(self._run_in_threads(states, blocks, keep)))
        else:
            stacked = read(self._run_sharded(states, blocks, keep, self._mesh))
            last = jax.tree.map(lambda x: np.asarray(x.addressable_data(0))[0, ...], stacked)
        return kept if processes == 1 else jax.tree.map(_from_every_process, kept), last

    def _run_in_threads(self, states: list[Any], blocks: list[range], keep: _Keep) -> Any:
        shared, advance = jax.device_put(self._shared), self._compiled.result()
        stop, x64 = threading.Event(), jax.dtypes.canonicalize_dtype(float) == np.float64

        def run_chain(chain: int, state: Any) -> Any:
            with jax.enable_x64(x64):
                for block in blocks:
                    if stop.is_set():
                        break
                    state, draws = advance(shared, state, np.int32(len(block)))
                    keep(slice(chain, chain + 1), block, draws)
            return state

        with ThreadPoolExecutor(min(len(states), usable_cores())) as pool:
            chains = [pool.submit(run_chain, *numbered) for numbered in enumerate(states)]
            try:
                wait(chains, return_when=FIRST_EXCEPTION)
            finally:
                stop.set()
            first, *_ = [finished.result() for finished in chains]
        return first

    def _run_sharded(self, states: list[Any], blocks: list[range], keep: _Keep, mesh: Mesh) -> Any:
        # Every process holds all the first states, and places its own devices' share of them.
        def place(values: Any, *axes: str) -> jax.Array:
            sharding = NamedSharding(mesh, PartitionSpec(*axes))
            return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

        def stack(*leaves: jax.Array) -> jax.Array:
            if not jax.dtypes.issubdtype(leaves[0].dtype, jax.dtypes.prng_key):
                return place(np.stack(leaves), "chain")
            data = place(np.stack([jax.random.key_data(leaf) for leaf in leaves]), "chain")
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaves[0]))

        shared = jax.tree.map(lambda leaf: place(np.asarray(leaf)), self._shared)
        stacked = jax.tree.map(stack, *states)
        for block in blocks:
            count = place(np.array(len(block), np.int32))
            stacked, draws = _advance_sharded(
                self._advance, self._block, shared, stacked, count, mesh
            )
            for device in mesh.local_devices:
                own = jax.tree.map(functools.partial(_shard_on, device), draws)
                chains = jax.tree.leaves(own)[0].index[0]
                keep(chains, block, jax.tree.map(lambda shard: shard.data, own))
        return stacked


def _advance_block(advance: Advance, size: int, shared: Any, state: Any, count: Any) -> Any:
    """The state after `count` draws, and those draws in the first of `size` rows."""
    return partial_scan(lambda state, _: advance(shared, state), state, size, count)


@jax.jit(static_argnums=(0, 1, 5))
def _advance_sharded(
    advance: Advance, size: int, shared: Any, states: Any, count: Any, mesh: Mesh
) -> Any:
    """A block of every chain, with no traffic between devices."""

    def on_device(shared: Any, states: Any, count: Any) -> Any:
        return jax.lax.map(
            lambda state: _advance_block(advance, size, shared, state, count), states
        )

    by_chain = PartitionSpec("chain")
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), by_chain, PartitionSpec()),
        out_specs=by_chain,
        check_vma=False,
    )(shared, states, count)


def _shard_on(device: Any, array: jax.Array) -> Any:
    return next(shard for shard in array.addressable_shards if shard.device == device)


def _from_every_process(draws: np.ndarray) -> np.ndarray:
    """The draws of all chains, given an array in which this process has filled in its own."""
    own = np.split(draws, jax.process_count())[jax.process_index()]
    # Copied, since what JAX gathers is read-only.
    return np.array(multihost_utils.process_allgather(own, tiled=True))


def _mesh(num_chains: int) -> Mesh | None:
    """As many devices, the same number from each process, as share the chains evenly."""
    chosen = jax.default_device.value  # a device, a platform or None
    processes = jax.process_count()
    if isinstance(chosen, jax.Device):
        return None
    if num_chains % processes:
        raise ValueError(
            f"`num_chains` is {num_chains}, which {processes} processes cannot share evenly. "
            f"Make it a multiple of {processes}."
        )
    counts = range(1, jax.local_device_count(chosen) + 1)
    each = max(count for count in counts if num_chains // processes % count == 0)
    devices = [d for k in range(processes) for d in jax.local_devices(k, chosen)[:each]]
    return Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None
