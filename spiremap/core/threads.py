"""The threads of a run, and the numerical settings that each of them needs."""

import contextlib
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.experimental
from threadpoolctl import threadpool_limits

Returned = TypeVar("Returned")

# Before jax 0.8 it was experimental.
_enable_x64 = (vars(jax.experimental) | vars(jax))["enable_x64"]


@contextlib.contextmanager
def numerics(worker: bool = False) -> Iterator[None]:
    """The settings of a run, for this block only; a `worker` thread repeats the per-thread ones.

    It allows float64 and forbids reduced-precision products. It also keeps BLAS to one thread: on
    our small matrices its threads gain nothing, and beside the chains they cost a factor of 100.
    """
    blas = contextlib.nullcontext() if worker else threadpool_limits(1, "blas")
    with blas, _enable_x64(True), jax.default_matmul_precision("highest"):
        yield


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_thread(function: Callable[..., Returned], *arguments: Any) -> Future[Returned]:
    """Start work that runs nothing on a device and shares no WCS, beside the caller's."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future
