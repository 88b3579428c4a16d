"""From legs on the sphere to the evenly sampled lines that the forward model reads."""

from collections.abc import Iterator

import numpy as np
from scipy import interpolate

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.data.timelines import Leg, Timelines
from spiremap.observations.timelines.lines import Lines, continued
from spiremap.spire.bands import BEAMS_PER_S

_LONGEST_GAP_BEAMS = 37.5  # a longer pause starts a new line, with an offset of its own
_FEWEST_SAMPLES = 8  # fewer say nothing once an offset and a noise level are taken out
_CENTRE_STRIDE = 16  # the plane's centre needs only some of the samples


def pack(timelines: Timelines, beams_per_s: float = BEAMS_PER_S) -> Lines:
    """Project the pointing and lay the timelines out as lines, given the scan's speed."""
    plane = TangentPlane.around(
        np.concatenate([leg.ra_deg[leg.good][::_CENTRE_STRIDE] for leg in timelines.legs]),
        np.concatenate([leg.dec_deg[leg.good][::_CENTRE_STRIDE] for leg in timelines.legs]),
    )
    longest_gap_s = _LONGEST_GAP_BEAMS / beams_per_s
    found = [line for leg in timelines.legs for line in _lines_of(leg, plane, longest_gap_s)]
    if not found:
        raise InputError(f"no timeline has {_FEWEST_SAMPLES} good samples, too few to make a map")
    names = tuple(dict.fromkeys(name for name, *_ in found))
    length = max(index[-1] for _, _, index, _, _ in found) + 1
    signal, good = np.zeros((len(found), length)), np.zeros((len(found), length), bool)
    paths = np.empty((2, len(found), length))
    for row, (_, _, index, values, path) in enumerate(found):
        signal[row, index], good[row, index] = values, True
        if len(index) <= index[-1]:
            path = interpolate.CubicSpline(index, path, axis=1)(np.arange(index[-1] + 1))
        paths[:, row] = continued(path, 0, length - path.shape[1])
    number = {name: i for i, name in enumerate(names)}
    detector = np.array([number[name] for name, *_ in found], np.int32)
    rate_hz = np.array([rate for _, rate, *_ in found])
    return Lines(signal, good, paths[0], paths[1], rate_hz, detector, names, plane)


def _lines_of(
    leg: Leg, plane: TangentPlane, longest_gap_s: float
) -> Iterator[tuple[str, float, np.ndarray, np.ndarray, np.ndarray]]:
    """Name, rate, sample numbers, signal and (2, n) path of the good samples of each line."""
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
                index = (ticks[part] - ticks[part[0]]).astype(int)
                yield name, 1 / interval_s, index, leg.signal_jy_beam[row, part], path[:, row, part]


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
