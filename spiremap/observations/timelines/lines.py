"""Timelines packed into rectangular arrays: one line per detector and leg."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from spiremap.core.compilation import padded_length
from spiremap.core.plane import TangentPlane


class LegLabel(NamedTuple):
    name: str
    obs_id: int | None


@dataclasses.dataclass(frozen=True)
class Lines:
    """Evenly sampled lines, each beginning with a good sample and padded at its end.

    Arrays are (lines, samples) or (lines,). `signal` is 0 where `good` is not set, and the
    path goes on smoothly there.
    """

    signal: np.ndarray
    good: np.ndarray
    y_arcsec: np.ndarray
    x_arcsec: np.ndarray
    rate_hz: np.ndarray
    detector: np.ndarray
    names: tuple[str, ...]
    plane: TangentPlane
    leg: np.ndarray
    first_sample: np.ndarray  # counted from the start of its leg
    legs: tuple[LegLabel, ...]

    @functools.cached_property
    def observation_of_leg(self) -> np.ndarray:
        """(legs,): numbered in order of appearance."""
        known = list(dict.fromkeys(leg.obs_id for leg in self.legs))
        return np.array([known.index(leg.obs_id) for leg in self.legs])

    @property
    def positions_arcsec(self) -> tuple[np.ndarray, np.ndarray]:
        """(y, x) of the good samples."""
        return self.y_arcsec[self.good], self.x_arcsec[self.good]

    @functools.cached_property
    def steps_arcsec(self) -> np.ndarray:
        """Distance of each good sample from the sample before, flattened."""
        return np.hypot(np.diff(self.y_arcsec), np.diff(self.x_arcsec))[self.good[:, 1:]]

    @functools.cached_property
    def typical_step_arcsec(self) -> float:
        return float(np.median(self.steps_arcsec))

    @functools.cached_property
    def headings(self) -> np.ndarray:
        """(lines,): each one's mean direction as ``y + i x``, of unit length."""
        steps = (np.diff(self.y_arcsec) + 1j * np.diff(self.x_arcsec)) * self.good[:, 1:]
        return np.exp(1j * np.angle(steps.sum(axis=1)))

    @functools.cached_property
    def crossing(self) -> np.ndarray:
        """(lines,): mask of one of two crossed scan directions."""
        # Squares make back and forth alike; squares again find the axis of the two directions.
        squares = self.headings**2
        return np.real(squares / np.exp(0.5j * np.angle(self.good.sum(axis=1) @ squares**2))) < 0

    def sum_by_leg(self, by_line: np.ndarray) -> np.ndarray:
        """From (lines,) to (legs,)."""
        return np.bincount(self.leg, by_line, len(self.legs))

    def samples_per(self, length_arcsec: float) -> float:
        """At the typical speed; a whole line at most."""
        return length_arcsec / max(self.typical_step_arcsec, length_arcsec / self.good.shape[1])

    def path_at(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(y, x) at sample numbers that may lie before or after the lines."""
        before = max(0, -int(samples.min()))
        after = max(0, int(samples.max()) + 1 - self.good.shape[1])
        y, x = (
            continued(path, before, after)[:, samples + before]
            for path in (self.y_arcsec, self.x_arcsec)
        )
        return y, x

    def padded(self, multiple: int) -> "Lines":
        """With empty samples and lines up to a round shape, whose lines divide by `multiple`."""
        count, samples = self.good.shape
        rows = np.minimum(np.arange(-(-padded_length(count) // multiple) * multiple), count - 1)
        more = padded_length(samples) - samples
        ends = (0, len(rows) - count), (0, more)
        return dataclasses.replace(
            self,
            signal=np.pad(self.signal, ends),
            good=np.pad(self.good, ends),
            y_arcsec=continued(self.y_arcsec[rows], 0, more),
            x_arcsec=continued(self.x_arcsec[rows], 0, more),
            rate_hz=self.rate_hz[rows],
            detector=self.detector[rows],
            leg=self.leg[rows],
            first_sample=self.first_sample[rows],
        )


def levelled(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(lines, samples) less each line's weighted mean, and 0 where there is no weight."""
    total = weight.sum(axis=1)
    level = np.sum(weight * values, axis=1) / np.where(total > 0, total, 1)
    return np.where(weight > 0, values - level[:, None], 0)


def continued(path: np.ndarray, before: int, after: int) -> np.ndarray:
    """Extend rows by point reflection, which keeps the velocity continuous."""
    return np.pad(path, ((0, 0), (before, after)), mode="reflect", reflect_type="odd")
