"""Where the work runs: chains side by side, and an observation's lines split between devices."""

import enum
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spiremap.core.errors import InputError
from spiremap.core.pytrees import (
    Flag,
    Other,
    Scalar,
    Tree,
    numerics,
    stack,
    take,
    to_host,
    usable_cores,
)
from spiremap.sample.sweep import Info, Model, State, run_chunk

_BY_CHAIN = (0, 0, None, None, None)  # of the arguments of `run_chunk`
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

    def put(self, tree: Tree, lines: int | None = None) -> Tree:
        """Move a pytree to the devices; leaves whose first axis is `lines` long are split."""
        if self.mesh.size == 1:
            return jax.device_put(tree, self.first)

        def sharding(leaf: Any) -> NamedSharding:
            split = np.shape(leaf)[:1] == (lines,)
            return NamedSharding(self.mesh, PartitionSpec("line") if split else PartitionSpec())

        return jax.device_put(tree, jax.tree.map(sharding, tree))

    def map(self, function: Callable[[Tree], Other], items: Iterable[Tree]) -> list[Other]:
        """Apply a function that calls JAX to each item, on several cores where that is safe."""
        if not self.threaded:
            return [function(item) for item in items]

        def work(item: Tree) -> Other:
            with numerics(worker=True):
                return function(item)

        pool = ThreadPoolExecutor(usable_cores())
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)  # so that Ctrl-C is answered at once

    def run_chunk(
        self, keys: np.ndarray, states: State, model: Model, first: Scalar, warm_up: Flag
    ) -> tuple[State, Info]:
        """`sweep.run_chunk` for every chain; results come to the host as (chain, sweep, ...)."""
        if not self.threaded:
            return to_host(all_chains(self.mesh)(keys, states, model, first, warm_up))

        def run(chain: int) -> tuple[State, Info]:
            return to_host(_one_chain(keys[chain], take(states, chain), model, first, warm_up))

        return stack(self.map(run, range(len(keys))))


@functools.cache
def all_chains(mesh: Mesh) -> jax.stages.Wrapped:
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


class Stream(enum.IntEnum):
    """The uses of a run's seed."""

    WARM_START, CHAIN, STARTING_POINTS, QUICK_DRAW, UNRESOLVED_DRAW, CHECK = range(6)


def key_for(seed: int, *path: int) -> np.ndarray:
    """A raw random key for one use of a seed, made without touching a device."""
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)
