"""How a bolometer and its read-out smear a signal in time."""

import math
from typing import Any

PAPER_TIME_CONSTANT_S = 0.01945
"""The bolometer time constant of Orieux et al. (2013)."""

LONGEST_TIME_CONSTANT_S = 2.0
_FILTER_MEMORY_S = 0.3  # in which the read-out filter rings down


def memory_s(time_constant_s: float) -> float:
    """How long the response lasts: after ten time constants nothing is left."""
    return _FILTER_MEMORY_S + 10 * time_constant_s


def time_transfer(frequency_hz: Any, time_constant_s: Any) -> Any:
    """Complex gain of a first-order bolometer followed by the 5 Hz read-out filter.

    It is 1 at zero frequency and causal under NumPy's FFT sign convention. NumPy and JAX
    inputs both work, and broadcast. A time constant of zero leaves the filter alone.
    """
    p = 2j * math.pi * frequency_hz
    # Not checked against a SPIRE document; see docs/instrument.md.
    electronics = (1 + 0.0426 * p + 5e-4 * p * p) * (1 + 0.025 * p + 4e-4 * p * p) * (1 + 0.001 * p)
    return 1 / ((1 + time_constant_s * p) * electronics)
