"""From each checkpoint format to the next."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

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


MIGRATIONS: dict[int, Callable[[Record, Arrays], tuple[Record, Arrays]]] = {1: _from_1}
