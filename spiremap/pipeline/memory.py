"""How much memory a run needs, so that one that cannot fit is refused before it starts."""

import os
from pathlib import Path

import numpy as np

from spiremap.core.errors import InputError
from spiremap.observations.base import Plan
from spiremap.sample.devices import Devices
from spiremap.sample.sweep import CHUNK

GIB = 2**30
NAIVE_BYTES_PER_PIXEL = 40.0  # empirical
_BASELINE = 0.9 * GIB  # Python, JAX and the compiler


def estimate_bytes(
    samples: int, plan: Plan, chains: int, pixels: int, keep_draws: int
) -> dict[str, float]:
    """Peak memory by cause. The factors are bounds on what benchmarks/scaling.py measures."""
    word = np.dtype(plan.precision).itemsize
    modes, nodes = float(np.prod(plan.grid.shape)), samples / plan.stride
    by_chain = word * (12 * samples + 40 * nodes + (60 + 6 * CHUNK) * modes)
    return {
        "data": 150 * samples + 16 * (8 + 2 * word) * nodes,
        "chains": chains * by_chain + 500 * word * modes,
        "output": 130.0 * pixels,
        "draws": keep_draws * (12.0 * pixels + 3 * word * modes),
    }


_ADVICE = {
    "data": "map a smaller area or fewer legs at a time",
    "chains": "use two chains and precision float32, or map a smaller area at a time",
    "output": "ask for larger pixels (--pixel) or a smaller grid",
    "draws": "keep fewer draws (--keep-draws) or ask for larger pixels (--pixel)",
}


def total_bytes(parts: dict[str, float]) -> float:
    return _BASELINE + sum(parts.values())


def require_room(parts: dict[str, float], devices: Devices) -> None:
    if complaint := shortage(parts, devices):
        raise InputError(complaint)


def shortage(parts: dict[str, float], devices: Devices) -> str | None:
    """What to tell the user, if the host or the devices together cannot hold the run."""
    device = devices.first
    needs = [("this machine has", total_bytes(parts), host_bytes())]
    if device.platform != "cpu" and device.process_index == 0:
        limit = (device.memory_stats() or {}).get("bytes_limit", np.inf)
        needs.append(("the devices have", parts["chains"], limit * devices.mesh.size))
    for holder, needed, available in needs:
        if needed > available:
            return (
                f"this run needs about {needed / GIB:.1f} GiB of memory and {holder} "
                f"{available / GIB:.1f}; {_ADVICE[max(parts, key=parts.__getitem__)]}"
            )
    return None


def host_bytes() -> float:
    """The machine's memory, or the container's limit if that is lower."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return float(min(limits))
