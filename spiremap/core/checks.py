"""Checks of single arguments. Each gives the value back plain, or names it in an `InputError`."""

import math
import numbers
from collections.abc import Collection
from typing import Any

from astropy import units

from spiremap.core.errors import InputError


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise _refusal(name, f"one of {', '.join(sorted(allowed))}", value)
    return value


def count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise _refusal(name, f"a whole number, {least} or more", value)
    return int(value)


def number(name: str, value: Any, unit: str, low: float, high: float) -> float:
    """A number in `unit`, or a quantity, between the bounds."""
    plain = _in_unit(value, unit)
    if not low <= plain <= high:
        raise _refusal(name, f"from {low:g} to {high:g} {unit}".rstrip(), value)
    return plain


def positive(name: str, value: Any, unit: str = "") -> float:
    """A finite number in `unit`, or a quantity, above zero."""
    plain = _in_unit(value, unit)
    if not 0 < plain < math.inf:
        raise _refusal(name, "a positive number" + (f" of {unit}" if unit else ""), value)
    return plain


def _in_unit(value: Any, unit: str) -> float:
    """NaN if the value is not one number, or is in an unrelated unit."""
    if unit == "Jy/beam" and getattr(value, "unit", units.one).is_equivalent("Jy"):
        unit = "Jy"
    try:
        quantity = units.Quantity(value, unit)
    except (TypeError, ValueError):
        return math.nan
    return float(quantity.value) if quantity.isscalar and not isinstance(value, str) else math.nan


def _refusal(name: str, wanted: str, value: Any) -> InputError:
    given = repr(value) if isinstance(value, str) else " ".join(str(value).split())
    return InputError(f"{name} must be {wanted}, not {given[:60]}")
