"""The Large Map pattern: two sets of parallel legs that cross."""

from dataclasses import dataclass, replace

import numpy as np

from spiremap.spire.bands import Band

# The array is about this long, so a leg sees half of it beyond each of its ends.
_ARRAY_LENGTH_ARCSEC = 480.0
_SHORT_LEG_ARCSEC = 360.0
_TURNAROUND_S = 20.0


@dataclass(frozen=True)
class Scan:
    """Back-and-forth legs in two directions, centred on the origin of the tangent plane.

    The array does not turn: its short axis lies at `position_angle_deg`, east of north, and
    halves the angle between the two directions. Legs are numbered one direction after the other.
    """

    legs_per_direction: int = 3
    leg_length_arcsec: float = 720.0
    leg_spacing_arcsec: float = 240.0
    speed_arcsec_s: float = 30.0
    rate_hz: float = 18.6
    crossing_deg: float = 84.8
    position_angle_deg: float = 35.0

    def covering(self, size_arcsec: float) -> "Scan":
        """The same pattern, with legs as long and as many as a square field needs."""
        length = max(size_arcsec - _ARRAY_LENGTH_ARCSEC, min(size_arcsec, _SHORT_LEG_ARCSEC))
        return replace(
            self,
            legs_per_direction=max(2, round(length / self.leg_spacing_arcsec)),
            leg_length_arcsec=length,
            leg_spacing_arcsec=min(self.leg_spacing_arcsec, length / 2),
        )

    @property
    def legs(self) -> int:
        return 2 * self.legs_per_direction

    @property
    def samples_per_leg(self) -> int:
        return round(self.leg_length_arcsec / self.speed_arcsec_s * self.rate_hz)

    def time_s(self, leg: int) -> np.ndarray:
        """Sample times of a leg, shape (T,); nothing is recorded while the telescope turns."""
        period = self.samples_per_leg + round(_TURNAROUND_S * self.rate_hz)
        return (leg * period + np.arange(self.samples_per_leg)) / self.rate_hz

    def path(self, band: Band, leg: int, extra: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Where each detector points: ``(y, x)`` in arcsec, each (detectors, T + 2 * extra).

        `extra` samples prolong the leg at both ends.
        """
        direction, number = divmod(leg, self.legs_per_direction)
        axes = _axes(self.position_angle_deg + (direction - 0.5) * self.crossing_deg)
        samples = np.arange(-extra, self.samples_per_leg + extra) - (self.samples_per_leg - 1) / 2
        along = (-1) ** number * samples * self.speed_arcsec_s / self.rate_hz
        across = (number - (self.legs_per_direction - 1) / 2) * self.leg_spacing_arcsec
        boresight = along[:, None] * axes[0] + across * axes[1]
        detectors = band.detector_offsets_arcsec @ _axes(self.position_angle_deg)
        return detectors[:, :1] + boresight[:, 0], detectors[:, 1:] + boresight[:, 1]


def _axes(position_angle_deg: float) -> np.ndarray:
    """Rows are the (y, x) unit vectors at a position angle and a right angle past it."""
    angle = np.radians(position_angle_deg)
    return np.array([[np.cos(angle), -np.sin(angle)], [-np.sin(angle), -np.cos(angle)]])
