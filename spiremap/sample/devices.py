"""Where the work runs: chains side by side, and an observation's lines split between devices."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spiremap.core.errors import InputError
from spiremap.core.pytrees import numerics, to_host, usable_cores
from spiremap.sample.sweep import run_chunk

_BY_CHAIN = (0, None, None, None, 0, None, None)  # of the arguments of `run_chunk`
_one_chain = jax.jit(run_chunk)


class Devices:
    """A grid of devices: chains are spread over its rows, and lines over its columns.

    A flat list is folded so that as many devices as possible go to chains, which never communicate.
    """

    def __init__(self, chains: int, devices: Sequence[Any] | None = None) -> None:
        grid = np.array(jax.devices() if devices is None else devices, object)
        usable = all(isinstance(device, jax.Device) for device in grid.flat)
        if not (usable and grid.ndim in (1, 2) and 0 < grid.size == len(set(grid.flat))):
            raise InputError(
                "devices must be a list of distinct JAX devices, or a list of equal rows of them"
            )
        if grid.ndim == 1:
            grid = grid.reshape(math.gcd(chains, grid.size), -1)
        if chains % len(grid):
            raise InputError(
                f"{chains} chains cannot be spread evenly over {len(grid)} rows of devices"
            )
        self.mesh = Mesh(grid, ("chain", "line"))
        self.first = grid.flat[0]
        self.line_shards = grid.shape[1]
        # One CPU device is several cores, and a thread for each chain uses them best.
        self.threaded = grid.size == 1 and self.first.platform == "cpu"

    def __str__(self) -> str:
        return self.first.device_kind + (f" x {self.mesh.size}" if self.mesh.size > 1 else "")

    def put(self, tree: Any, lines: int | None = None) -> Any:
        """Move a pytree to the devices; leaves whose first axis is `lines` long are split."""
        if self.mesh.size == 1:
            return jax.device_put(tree, self.first)

        def sharding(leaf: Any) -> NamedSharding:
            split = np.shape(leaf)[:1] == (lines,)
            return NamedSharding(self.mesh, PartitionSpec("line") if split else PartitionSpec())

        return jax.device_put(tree, jax.tree.map(sharding, tree))

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """Apply a function that calls JAX to each item, on several cores where that is safe."""
        if not self.threaded:
            return [function(item) for item in items]

        def work(item: Any) -> Any:
            with numerics(worker=True):
                return function(item)

        pool = ThreadPoolExecutor(usable_cores())
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C is answered at once

    def run_chunk(self, keys: np.ndarray, *arguments: Any) -> Any:
        """`sweep.run_chunk` for every chain; results come to the host as (chain, sweep, ...)."""
        problem, solver, tuning, states, first, warm_up = arguments
        if not self.threaded:
            return to_host(all_chains(self.mesh)(keys, *arguments))

        def run(chain: int) -> Any:
            state = jax.tree.map(lambda leaf: leaf[chain], states)
            return to_host(_one_chain(keys[chain], problem, solver, tuning, state, first, warm_up))

        return jax.tree.map(lambda *leaves: np.stack(leaves), *self.map(run, range(len(keys))))


@functools.cache
def all_chains(mesh: Mesh) -> Any:
    """The jitted chunk of a batch of chains, each row of the mesh running its own."""
    batched = jax.vmap(run_chunk, _BY_CHAIN)
    if mesh.shape["chain"] == 1:
        return jax.jit(batched)
    by_chain = PartitionSpec("chain")
    specs = tuple(PartitionSpec() if axis is None else by_chain for axis in _BY_CHAIN)
    spread = jax.shard_map(
        batched,
        mesh=mesh,
        in_specs=specs,
        out_specs=by_chain,
        axis_names={"chain"},
        check_vma=False,
    )
    return jax.jit(spread)


def key_for(seed: int, *path: int) -> np.ndarray:
    """A raw random key for one use of a seed, made without touching a device."""
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)
