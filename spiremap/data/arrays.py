"""Turn whatever users pass as an array (lists, quantities, masked arrays) into plain ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spiremap.core.errors import InputError
from spiremap.core.units import unit_name, unit_ratio


def unit_of(value: object) -> str:
    """The unit of a quantity, or of the first in nested lists; "" if there is none."""
    while isinstance(value, list | tuple) and value:
        value = value[0]
    return unit_name(getattr(value, "unit", None))


def plain_array(value: Any, what: str, unit: str) -> np.ndarray:
    """A float64 copy in `unit`, NaN where masked."""
    if isinstance(value, list | tuple) and any(
        hasattr(item, "unit") or np.ma.isMaskedArray(item) or isinstance(item, list | tuple)
        for item in value
    ):
        rows = [plain_array(item, what, unit) for item in value]
        if len({row.shape for row in rows}) > 1:
            raise InputError(f"{what}: the detectors of one leg must have equal lengths")
        return np.array(rows)
    if unit == "s" and hasattr(value, "unix_tai"):
        value = value.unix_tai
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(getattr(value, "unmasked", value), dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"{what}: expected an array of real numbers") from None
    if np.ma.isMaskedArray(value) or hasattr(value, "unmasked"):
        array[np.broadcast_to(getattr(value, "mask", False), array.shape)] = np.nan
    if (given := getattr(value, "unit", None)) is not None:
        factor = unit_ratio(given, unit)
        if factor is None and unit_ratio(unit, "Jy/beam"):  # a bare flux is one per beam
            factor = unit_ratio(f"{given}/beam", unit)
        if factor is None:
            raise InputError(f"{what}: cannot convert '{given}' to '{unit}'")
        array *= factor
    return array


def split_legs(
    value: Any, what: str, unit: str, shapes: Sequence[tuple[int, ...]] | None = None
) -> list[np.ndarray]:
    """One (D, T) array per leg, checked against the signal's `shapes` if given."""
    if isinstance(value, list | tuple) and value and np.iterable(value[0]):
        legs = [plain_array(item, what, unit) for item in value]
        if all(leg.ndim == 1 and leg.shape == legs[0].shape for leg in legs):
            legs = [np.array(legs)]
    else:
        array = plain_array(value, what, unit)
        legs = list(array) if array.ndim == 3 else [array]
    if not legs or any(leg.ndim not in (1, 2) or leg.size == 0 for leg in legs):
        raise InputError(f"{what}: expected a non-empty (T,), (D, T) or (legs, D, T) array")
    legs = [np.atleast_2d(leg) for leg in legs]
    if shapes is not None:
        _require_legs(what, len(legs), len(shapes))
        for i, (leg, shape) in enumerate(zip(legs, shapes, strict=True)):
            if leg.shape != shape:
                raise InputError(f"{what}: leg {i} has shape {leg.shape}, its signal {shape}")
    return legs


def _require_legs(what: str, given: int, needed: int) -> None:
    if given != needed:
        raise InputError(f"{what}: given for {given} legs, but signal has {needed}")


def times_s(
    time: object, sample_rate: object, shapes: Sequence[tuple[int, ...]]
) -> list[np.ndarray]:
    """The (T,) times of each leg, from `time` or else from `sample_rate`."""
    if time is None:
        rate_hz = plain_array(sample_rate, "sample_rate", "Hz")
        if rate_hz.ndim or not 0 < rate_hz < np.inf:
            raise InputError("sample_rate: expected one positive number")
        ends = np.cumsum([length for _, length in shapes])
        return np.split(np.arange(ends[-1]) / rate_hz, ends[:-1])
    if sample_rate is not None:
        raise InputError("give time or sample_rate, not both")
    times = [row for block in split_legs(time, "time", "s") for row in block]
    times = times * len(shapes) if len(times) == 1 else times
    _require_legs("time", len(times), len(shapes))
    for i, (time_s, (_, length)) in enumerate(zip(times, shapes, strict=True)):
        if time_s.size != length:
            raise InputError(f"time: leg {i} has {time_s.size} times for {length} samples")
        if not (np.isfinite(time_s).all() and (np.diff(time_s) > 0).all()):
            raise InputError(f"time: must be finite and strictly increasing, and is not in leg {i}")
    return times


def detector_names(
    names: Any, band: str, shapes: Sequence[tuple[int, ...]]
) -> list[tuple[str, ...]]:
    """The D distinct names of each leg."""
    if names is None:
        # Of the form that Level-1 files use, so that these timelines can be written as such.
        return [tuple(f"{band}A{row + 1}" for row in range(count)) for count, _ in shapes]
    given = list(names) if np.iterable(names) and not isinstance(names, str) else [names]
    nested = all(np.iterable(item) and not isinstance(item, str | bytes) for item in given)
    per_leg = given if given and nested else [given] * len(shapes)
    _require_legs("names", len(per_leg), len(shapes))
    result = [tuple(np.asarray(list(leg)).astype(str).tolist()) for leg in per_leg]
    for i, (leg, (count, _)) in enumerate(zip(result, shapes, strict=True)):
        if len(leg) != count or len(set(leg)) != count:
            raise InputError(f"names: leg {i} needs {count} distinct names, one per detector")
    return result
