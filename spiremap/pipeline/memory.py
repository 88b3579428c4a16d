"""How much memory a run needs, so that one that cannot fit is refused before it starts."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spiremap.core.errors import TooLargeError
from spiremap.core.wcs import Shape
from spiremap.observations.base import Plan
from spiremap.sample.devices import Devices
from spiremap.sample.sweep import CHUNK

GIB = 2**30
_BASELINE = 0.9 * GIB  # Python, JAX and the compiler


class Costs(NamedTuple):
    """The bytes that a job needs at its peak, for each thing that it holds."""

    pixel: float  # of the output
    drawn_pixel: float = 0.0  # of each draw that is kept
    sample: float = 0.0  # of the data
    mode: float = 0.0  # of the solver's grid
    draws_mode: float = 0.0  # of the same, for all the draws that are held on it

    def parts(
        self, shape: Shape, keep_draws: int = 0, samples: int = 0, modes: int = 0
    ) -> dict[str, float]:
        """Peak bytes by cause, for an output of this shape."""
        return {
            "data": self.sample * samples,
            "chains": 0.0,
            "solver": self.mode * modes,
            "output": self.pixel * math.prod(shape),
            "draws": self.drawn_pixel * keep_draws * math.prod(shape) + self.draws_mode * modes,
        }


NAIVE = Costs(pixel=40.0)  # empirical
MOSAIC = Costs(pixel=55.0, drawn_pixel=9.0)  # float32, in the tiles and again in the mosaic


def dust_costs(draws: int) -> Costs:
    """Upper bounds. The fit holds all its draws, and a chunk's errors of calibration."""
    return Costs(pixel=150.0, drawn_pixel=30.0, sample=470.0, mode=3000.0, draws_mode=30.0 * draws)


def estimate_bytes(
    samples: int, plan: Plan, chains: int, shape: Shape, keep_draws: int = 0
) -> dict[str, float]:
    """The `parts` of a map. The factors are bounds on what benchmarks/scaling.py measures."""
    word, modes = np.dtype(plan.precision).itemsize, math.prod(plan.grid.shape)
    per_sample = 150 + 16 * (8 + 2 * word) / plan.stride
    costs = Costs(pixel=130.0, drawn_pixel=12.0, sample=per_sample, mode=500 * word)
    parts = costs.parts(shape, keep_draws, samples, modes)
    parts["chains"] = chains * word * ((12 + 40 / plan.stride) * samples + (60 + 6 * CHUNK) * modes)
    parts["draws"] += keep_draws * 3 * word * modes
    return parts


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
        raise TooLargeError(complaint)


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
    """The files that may hold a limit, for cgroups v2 (no controller's name) and v1."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups[controller].lstrip("/"))
        for each in (own, *own.parents):
            yield root / "sys/fs/cgroup" / controller / each / name
