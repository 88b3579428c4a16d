"""From each checkpoint format to the next."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from spiremap.core.grid import hartley

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]

_RENAMED_IN_2 = (  # patterns, applied in order
    (r"^run\.", "chains."),
    (r"^(fit|chains\.state)\.(gamma|offsets)$", r"\1.noise.\2"),
    (r"^(fit|chains\.state)\.drift_theta$", r"\1.noise.theta"),
    (r"\.drift_(theta|scale)$", r".noise_\1"),
    (r"^fit\.glitches$", "fit.nuisances.glitches"),
    (r"^fit\.adapted\.(roughness\.)?", "fit.prior."),
    (r"\.size$", ".scale"),
    (r"\.tighten$", ".tolerance_factor"),
    (r"\.reach$", ".step_size"),
)


def _from_1(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """Format 2 holds the same numbers, under names that suit any observation and prior."""
    for old, new in _RENAMED_IN_2:
        arrays = {re.sub(old, new, name): array for name, array in arrays.items()}
    record["plan"]["unit"] = record["plan"].pop("unit_jy_beam")
    return record, arrays | {"fit.noise.offsets": np.zeros(0)}


def _from_2(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """A map's shifts are now a part of its calibration, and its variance has other terms.

    Without stored ones, the variance is fitted to the map's own pixels.
    """
    arrays.pop("fit.nuisances.square_slope", None)
    if (shifts := arrays.pop("fit.nuisances.shifts_arcsec", None)) is not None:
        errors = arrays.pop("fit.nuisances.shift_errors_arcsec")[:, None] * np.ones(2)
        for name, each in (("calibration", shifts), ("calibration_errors", errors)):
            arrays[f"fit.nuisances.{name}"] = np.pad(each, [(0, 0), (1, 2)])
    return record, arrays


def _from_3(record: Record, arrays: Arrays) -> tuple[Record, Arrays]:
    """The adaptive prior's two allowances in the errors become one."""
    if "fields.modes" in arrays:
        return _dust_from_3(record, arrays)
    if (shrinkage := arrays.pop("fit.prior.shrinkage", None)) is not None:
        arrays["fit.prior.fine"] = np.hypot(arrays["fit.prior.fine"], shrinkage)
    return record, arrays


def _dust_from_3(record: Record, old: Arrays) -> tuple[Record, Arrays]:
    """The dust now has a fit and two chains, like a map. Draws past a whole chunk are made anew."""
    ny, nx, step, *origin = map(float, record["identity"]["grid"].strip("[]").split())
    record["plan"] = {"grid": [[int(ny), int(nx)], step, origin], "precision": "float32"}
    fit = {"prior.scales": old["scales"], "nuisances.excess": old["excess"]}
    fit |= {name: old[name] for name in ("rounds", "last_gain")}
    count = len(old["draws"]) // 16 * 16  # whole chunks, of 8 draws in each of 2 chains
    empty = ("theta", "noise.gamma", "noise.theta", "noise.offsets")
    chains: Arrays = {f"state.{name}": np.zeros((2, 0)) for name in empty}
    chains["sweeps"], chains["warm"] = np.array(count // 2), np.array(True)
    chains["state.step_size"], chains["traces.gamma"] = np.ones(2), np.zeros((2, count // 2, 0))
    chains["kept_index"] = np.stack(np.divmod(np.arange(count), 2)[::-1], axis=1)
    steps = hartley(old["draws"]), np.zeros((count, 1, 1, 1), "f4"), old["shift_draws"]
    for name, each in zip(("modes", "misfits", "shifts_arcsec"), steps, strict=True):
        fit[f"mean.{name}"] = mode = old[f"fields.{name}"]
        chains[f"state.mean.{name}"] = chains[f"state.sky.{name}"] = np.stack([mode, mode])
        chains[f"kept.{name}"] = mode + each[:count]
    arrays = {f"fit.{name}": array for name, array in fit.items()}
    return record, arrays | {f"chains.{name}": array for name, array in chains.items() if count}


MIGRATIONS: dict[int, Callable[[Record, Arrays], tuple[Record, Arrays]]] = {
    1: _from_1,
    2: _from_2,
    3: _from_3,
}
