"""Where the work runs: chains side by side, and an observation's lines split between devices."""

import contextlib
import enum
import functools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from spiremap.core.compilation import jit
from spiremap.core.errors import InputError, SpiremapError
from spiremap.core.processes import broadcast
from spiremap.core.pytrees import Array, Other, Tree, stack, take
from spiremap.core.threads import numerics, usable_cores
from spiremap.sample.state import Model, State
from spiremap.sample.sweep import Chunk, Schedule, run_chunk

_BY_CHAIN = (0, 0, None, None)  # of the arguments of `run_chunk`
_LARGEST_BATCH = 16  # a quick run's draws
_BATCH_NUMBERS = 2**22  # modes and data: these fill a GPU, in about a GiB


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
        self.chains, self.first = chains, grid.flat[0]
        self.local = [each for each in grid.flat if each.process_index == jax.process_index()]
        self.span_processes = len(self.local) < grid.size
        self.line_shards = grid.shape[1]
        # One CPU device is several cores, and a thread for each chain uses them best.
        self.threaded = grid.size == 1 and self.first.platform == "cpu"

    def __str__(self) -> str:
        return self.first.device_kind + (f" x {self.mesh.size}" if self.mesh.size > 1 else "")

    def put(self, tree: Tree, lines: int | None = None) -> Tree:
        """Move a pytree to the devices; leaves whose first axis is `lines` long are split."""
        if self.mesh.size == 1:
            return jax.device_put(tree, self.first)

        leaves, structure = jax.tree.flatten(tree)
        split = [np.shape(leaf)[:1] == (lines,) for leaf in leaves]
        common = iter(self.agreed([a for a, own in zip(leaves, split, strict=True) if not own]))

        def place(leaf: Any, own: bool) -> jax.Array:
            array = np.asarray(leaf if own else next(common))
            sharding = NamedSharding(self.mesh, PartitionSpec("line") if own else PartitionSpec())
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.unflatten(structure, map(place, leaves, split))

    def agreed(self, value: Other) -> Other:
        """A value of the host as the first process has it."""
        return broadcast(value) if self.span_processes else value

    def deciding(self) -> jax.Array | None:
        """See `Solver.agreed`."""
        shards = self.line_shards
        return self.put(np.arange(shards) == 0, shards) if shards > 1 else None

    def batch(self, numbers: int) -> int:
        """How many solves to make as one CG, if each has so many modes and data in all.

        A CPU gains more from a thread for each.
        """
        fitting = 2 ** int(np.log2(max(_BATCH_NUMBERS / numbers, 1)))
        return 1 if self.first.platform == "cpu" else min(fitting, _LARGEST_BATCH)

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

    def compile_chunk(self, state: State, model: Model) -> None:
        """Start compiling `run_chunk`, for states like this one chain's."""
        schedule, key = Schedule(np.int64(0), np.False_, np.int64(1)), key_for(0)
        if self.threaded:
            _one_chain.compile_ahead(key, state, model, schedule)
        elif self.mesh.size == 1:
            keys, states = stack([(key, state)] * self.chains)
            all_chains(self.mesh).compile_ahead(keys, states, model, schedule)

    def run_chunk(
        self, keys: np.ndarray, states: State, model: Model, schedule: Schedule
    ) -> list[Chunk]:
        """`sweep.run_chunk` for the chains, in groups; each group's first axis is its chains."""
        if not self.threaded:
            return [all_chains(self.mesh)(keys, states, model, schedule)]
        return self.map(
            lambda chain: _one_chain(keys[chain], take(states, chain), model, schedule),
            range(len(keys)),
        )


@jit
def _one_chain(key: Array, state: State, model: Model, schedule: Schedule) -> Chunk:
    return take(run_chunk(key, state, model, schedule), None)


@functools.cache
def all_chains(mesh: Mesh) -> jit[..., Chunk]:
    """The jitted chunk of a batch of chains, each row of the mesh running its own."""
    batched = jax.vmap(run_chunk, _BY_CHAIN)
    if mesh.shape["chain"] == 1:
        return jit(batched)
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
    return jit(spread)


@contextlib.contextmanager
def explaining_exhaustion(advice: str) -> Iterator[None]:
    """Turn a device's running out of memory into one line that ends with this `advice`."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not re.search("RESOURCE_EXHAUSTED|out of memory", str(error), re.IGNORECASE):
            raise
        raise SpiremapError(f"the device ran out of memory; {advice}") from error


class Stream(enum.IntEnum):
    """The uses of a run's seed."""

    WARM_START, CHAIN, STARTING_POINTS, QUICK_DRAW, UNRESOLVED_DRAW, CHECK, TILE = range(7)


def key_for(seed: int, *path: int) -> np.ndarray:
    """A raw random key for one use of a seed, made without touching a device."""
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)
