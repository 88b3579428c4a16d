"""How much memory a run needs, so that one that cannot fit is refused before it starts."""

import contextlib
import os
from collections.abc import Iterator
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
        "chains": chains * by_chain,
        "solver": 500 * word * modes,
        "output": 130.0 * pixels,
        "draws": keep_draws * (12.0 * pixels + 3 * word * modes),
    }


_ADVICE = {
    "data": "map in smaller tiles (--tile), or fewer legs at a time",
    "chains": "use two chains and precision float32, or map in smaller tiles (--tile)",
    "solver": "use precision float32, or map in smaller tiles (--tile)",
    "output": "ask for larger pixels (--pixel) or a smaller grid",
    "draws": "keep fewer draws (--keep-draws) or ask for larger pixels (--pixel)",
}


def total_bytes(parts: dict[str, float]) -> float:
    return _BASELINE + sum(parts.values())


def require_room(parts: dict[str, float], devices: Devices) -> None:
    if complaint := shortage(parts, devices):
        raise InputError(complaint)


def shortage(parts: dict[str, float], devices: Devices) -> str | None:
    """What to tell the user, if the host or the devices cannot hold the run."""
    needs = [("this machine has", total_bytes(parts), host_bytes())]
    for device in devices.local:
        if device.platform != "cpu":
            limit = (device.memory_stats() or {}).get("bytes_limit", np.inf)
            share = parts["chains"] / devices.mesh.size + parts.get("solver", 0)
            share += parts.get("data", 0) / devices.line_shards
            needs.append(("each device has", share, limit))
    for holder, needed, available in needs:
        if needed > available:
            return (
                f"this run needs about {needed / GIB:.1f} GiB of memory and {holder} "
                f"{available / GIB:.1f}; {_ADVICE[max(parts, key=parts.__getitem__)]}"
            )
    return None


def host_bytes(root: Path = Path("/")) -> float:
    """The machine's memory, or the lowest limit on this process's cgroup and those above it."""
    limits = [np.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _limit_files(root):
        with contextlib.suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(path.read_text()))
    return float(min(limits))


def _limit_files(root: Path) -> Iterator[Path]:
    """Of cgroups of version 2, which name no controller, and of version 1."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for each in (own, *own.parents):
            yield root / "sys/fs/cgroup" / controller / each / name
