"""Sort loose samples, one per row of a table, into legs."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from spiremap.core.errors import InputError
from spiremap.data.screening import Candidate

# All lengths are counted in samples, so that they suit any rate and any beam.
_GAP_STEPS = 5  # a shorter pause is a few lost samples, not a turn
_LONGEST_LEG = 2048  # crosses a wide field, and keeps the transforms along a line cheap
_SHORTEST_CUT = 256  # cutting finer would trade large scales for offsets
_LEG_SPREAD = 2  # lines are padded to the longest, so none may exceed this many typical ones
_REPEATED_SHARE = 0.1  # more repeated times than this are a missing column, not a slip


class Rows(NamedTuple):
    """Columns of one length, in any order of rows."""

    time_s: np.ndarray
    ra_deg: np.ndarray
    dec_deg: np.ndarray
    signal: np.ndarray
    flagged: np.ndarray  # bool
    detector: np.ndarray  # str
    leg: np.ndarray | None  # any labels


def legs_of(rows: Rows, origin: str) -> tuple[list[Candidate], Counter[str]]:
    """The legs in order of time, and the count of rows that have no place in one.

    Detectors that share their times share a leg; any other has a leg of its own.
    """
    names, detector = np.unique(rows.detector, return_inverse=True)
    leg = (
        np.zeros_like(detector) if rows.leg is None else np.unique(rows.leg, return_inverse=True)[1]
    )
    # The values break ties, so the order of the rows cannot matter.
    ties = rows.signal, rows.ra_deg, rows.dec_deg, rows.flagged
    order = np.lexsort((*ties, rows.time_s, detector, leg))
    order = order[np.isfinite(rows.time_s[order])]
    stream = (leg * len(names) + detector)[order]
    repeated = np.zeros(order.size, bool)
    repeated[1:] = (np.diff(stream) == 0) & (np.diff(rows.time_s[order]) == 0)
    if not order.size:
        raise InputError(f"{origin}: no row has a time")
    if repeated.mean() > _REPEATED_SHARE:
        raise InputError(
            f"{origin}: {repeated.sum():,} rows repeat the time of another; add a detector or leg "
            "column that tells them apart, or write the times with more digits"
        )
    order, stream = order[~repeated], stream[~repeated]
    lines = np.split(order, np.flatnonzero(np.diff(stream)) + 1)
    if rows.leg is None:
        lines = _cut(lines, rows.time_s)

    together: dict[tuple[int, bytes], list[np.ndarray]] = {}
    for line in sorted(lines, key=lambda line: _natural(rows.detector[line[0]])):
        together.setdefault((leg[line[0]], rows.time_s[line].tobytes()), []).append(line)
    legs: list[Candidate] = []
    for index in sorted(map(np.array, together.values()), key=lambda at: rows.time_s[at[0, 0]]):
        label = f"leg {len(legs) if rows.leg is None else rows.leg[index[0, 0]]}"
        made = Candidate(
            tuple(rows.detector[index[:, 0]].tolist()),
            rows.time_s[index[0]],
            rows.signal[index],
            rows.ra_deg[index],
            rows.dec_deg[index],
            f"{origin}, {label}",
        )
        made.drop_invalid(rows.flagged[index])
        legs.append(made)
    return legs, +Counter({"bad time": rows.time_s.size - order.size})


def _cut(streams: list[np.ndarray], time_s: np.ndarray) -> list[np.ndarray]:
    """Cut each detector's rows at the pauses, and then any long piece into equal ones."""
    pieces = []
    for stream in streams:
        steps_s = np.diff(time_s[stream])
        # Half a step more, so that rounding never decides on a regular clock.
        longest_s = (_GAP_STEPS + 0.5) * np.median(steps_s) if steps_s.size else 0.0
        pieces += np.split(stream, np.flatnonzero(steps_s > longest_s) + 1)
    typical = np.median([piece.size for piece in pieces])
    longest = np.clip(_LEG_SPREAD * typical, _SHORTEST_CUT, _LONGEST_LEG)
    return [
        part
        for piece in pieces
        for part in np.array_split(piece, int(np.ceil(piece.size / longest)))
    ]


def _natural(name: str) -> list[str | int]:
    """A sort key under which ch2 comes before ch10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split("([0-9]+)", name))]
