"""Timelines packed into rectangular arrays: one line per detector and leg."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
from scipy import interpolate

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.data.timelines import Leg, Timelines

_LONGEST_GAP_S = 30.0  # a longer pause starts a new line
_FEWEST_SAMPLES = 8  # fewer say nothing once an offset and a noise level are taken out


@dataclasses.dataclass(frozen=True)
class Lines:
    """Evenly sampled lines, each beginning with a good sample and padded at its end.

    Arrays are (lines, samples) or (lines,). `signal_jy_beam` is 0 where `good` is not set, and the
    path goes on smoothly there.
    """

    signal_jy_beam: np.ndarray
    good: np.ndarray
    y_arcsec: np.ndarray
    x_arcsec: np.ndarray
    rate_hz: np.ndarray
    detector: np.ndarray
    names: tuple[str, ...]
    plane: TangentPlane

    @functools.cached_property
    def steps_arcsec(self) -> np.ndarray:
        """Distance of each good sample from the sample before, flattened."""
        return np.hypot(np.diff(self.y_arcsec), np.diff(self.x_arcsec))[self.good[:, 1:]]

    def path_at(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(y, x) at sample numbers that may lie before or after the lines."""
        before = max(0, -int(samples.min()))
        after = max(0, int(samples.max()) + 1 - self.good.shape[1])
        y, x = (
            _continued(path, before, after)[:, samples + before]
            for path in (self.y_arcsec, self.x_arcsec)
        )
        return y, x

    def padded(self, multiple: int) -> "Lines":
        """With empty lines added until their number divides by `multiple`."""
        count = len(self.good)
        rows = np.minimum(np.arange(-(-count // multiple) * multiple), count - 1)
        if len(rows) == count:
            return self
        good = self.good[rows] & (np.arange(len(rows)) < count)[:, None]
        return dataclasses.replace(
            self,
            signal_jy_beam=self.signal_jy_beam[rows] * good,
            good=good,
            y_arcsec=self.y_arcsec[rows],
            x_arcsec=self.x_arcsec[rows],
            rate_hz=self.rate_hz[rows],
            detector=self.detector[rows],
        )


def pack(timelines: Timelines) -> Lines:
    """Project the pointing and lay the timelines out as lines."""
    plane = TangentPlane.around(
        np.concatenate([leg.ra_deg[leg.good][::16] for leg in timelines.legs]),
        np.concatenate([leg.dec_deg[leg.good][::16] for leg in timelines.legs]),
    )
    found = [line for leg in timelines.legs for line in _lines_of(leg, plane)]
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
        paths[:, row] = _continued(path, 0, length - path.shape[1])
    number = {name: i for i, name in enumerate(names)}
    detector = np.array([number[name] for name, *_ in found], np.int32)
    rate_hz = np.array([rate for _, rate, *_ in found])
    return Lines(signal, good, paths[0], paths[1], rate_hz, detector, names, plane)


def _lines_of(
    leg: Leg, plane: TangentPlane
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
        pauses = np.diff(ticks[kept]) > max(1.0, _LONGEST_GAP_S / interval_s)
        for part in np.split(kept, np.flatnonzero(pauses) + 1):
            if len(part) >= _FEWEST_SAMPLES:
                index = (ticks[part] - ticks[part[0]]).astype(int)
                yield name, 1 / interval_s, index, leg.signal_jy_beam[row, part], path[:, row, part]


def _continued(path: np.ndarray, before: int, after: int) -> np.ndarray:
    """Extend rows by point reflection, which keeps the velocity continuous."""
    return np.pad(path, ((0, 0), (before, after)), mode="reflect", reflect_type="odd")
