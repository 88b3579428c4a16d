"""From legs on the sphere to the evenly sampled lines that the forward model reads."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.data.timelines import Leg, Timelines
from spiremap.observations.timelines.lines import LegLabel, Lines, continued
from spiremap.spire.bands import BEAMS_PER_S

_LONGEST_GAP_BEAMS = 37.5  # a longer pause starts a new line, with an offset of its own
_FEWEST_SAMPLES = 8  # fewer say nothing once an offset and a noise level are taken out
_CENTRE_STRIDE = 16  # the plane's centre needs only some of the samples


def pack(
    timelines: Timelines, beams_per_s: float = BEAMS_PER_S, plane: TangentPlane | None = None
) -> Lines:
    """Project the pointing and lay the timelines out as lines, given the scan's speed."""
    plane = plane or TangentPlane.around(
        np.concatenate([leg.ra_deg[leg.good][::_CENTRE_STRIDE] for leg in timelines.legs]),
        np.concatenate([leg.dec_deg[leg.good][::_CENTRE_STRIDE] for leg in timelines.legs]),
    )
    longest_gap_s = _LONGEST_GAP_BEAMS / beams_per_s
    by_leg = {leg: list(_lines_of(leg, plane, longest_gap_s)) for leg in timelines.legs}
    by_leg = {leg: lines for leg, lines in by_leg.items() if lines}
    found = [line for lines in by_leg.values() for line in lines]
    if not found:
        raise InputError(f"no timeline has {_FEWEST_SAMPLES} good samples, too few to make a map")
    names = tuple(dict.fromkeys(line.name for line in found))
    length = max(np.ptp(line.ticks) for line in found) + 1
    signal, good = np.zeros((len(found), length)), np.zeros((len(found), length), bool)
    paths = np.empty((2, len(found), length))
    for row, line in enumerate(found):
        index, path = line.ticks - line.ticks[0], line.path
        signal[row, index], good[row, index] = line.signal, True
        if len(index) <= index[-1]:
            path = interpolate.CubicSpline(index, path, axis=1)(np.arange(index[-1] + 1))
        paths[:, row] = continued(path, 0, length - path.shape[1])
    number = {name: i for i, name in enumerate(names)}
    return Lines(
        signal=signal,
        good=good,
        y_arcsec=paths[0],
        x_arcsec=paths[1],
        rate_hz=np.array([line.rate_hz for line in found]),
        detector=np.array([number[line.name] for line in found], np.int32),
        names=names,
        plane=plane,
        leg=np.repeat(np.arange(len(by_leg)), [len(lines) for lines in by_leg.values()]),
        first_sample=np.array([line.ticks[0] for line in found]),
        legs=tuple(LegLabel(leg.origin, leg.obs_id) for leg in by_leg),
    )


class _Line(NamedTuple):
    """The n good samples of one detector in one leg, between any long pauses."""

    name: str
    rate_hz: float
    ticks: np.ndarray  # (n,): sample numbers in the leg
    signal: np.ndarray
    path: np.ndarray  # (2, n)


def _lines_of(leg: Leg, plane: TangentPlane, longest_gap_s: float) -> Iterator[_Line]:
    steps_s = np.diff(leg.time_s)
    if len(steps_s) < _FEWEST_SAMPLES - 1:
        return
    interval_s = float(np.median(steps_s))
    ticks = np.concatenate([[0], np.cumsum(np.maximum(1, np.rint(steps_s / interval_s)))])
    path = np.stack(
        plane.project(*(np.where(leg.good, a, np.nan) for a in (leg.ra_deg, leg.dec_deg)))
    )
    for row, name in enumerate(leg.names):
        kept = np.flatnonzero(leg.good[row])
        pauses = np.diff(ticks[kept]) > max(1.0, longest_gap_s / interval_s)
        for part in np.split(kept, np.flatnonzero(pauses) + 1):
            if len(part) >= _FEWEST_SAMPLES:
                arrays = ticks[part].astype(int), leg.signal_jy_beam[row, part], path[:, row, part]
                yield _Line(name, 1 / interval_s, *arrays)


def scan_speed_arcsec_s(timelines: Timelines) -> float:
    """The median speed of the detectors over the sky; 0 if they stare."""
    speeds = [np.zeros(0)]
    for leg in timelines.legs:
        ra, dec = (np.where(leg.good[0], each[0], np.nan) for each in (leg.ra_deg, leg.dec_deg))
        steps = np.diff(TangentPlane.around(ra, dec).project(ra, dec))
        speeds.append(np.hypot(*steps) / np.diff(leg.time_s))
    moving = np.concatenate(speeds)
    moving = moving[moving > 0]
    return float(np.median(moving)) if len(moving) else 0.0
