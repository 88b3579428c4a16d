"""The PACS photometer: its bands, and its beams, which a fast scan smears."""

import functools
from typing import NamedTuple

from spiremap.core.beams import RadialBeam
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.spire.bands import APERTURE_M
from spiremap.spire.beams import BeamProfile

FAR_WINGS = 0.1
"""The share of the beam that the public images leave out, beyond an arcminute. It is assumed."""

FLUX_CALIBRATION = 0.054
"""Relative error: 5% from the stellar models and 2% of repeatability (Balog et al. 2014)."""

_SLOW_ARCSEC_S, _FAST_ARCSEC_S = 20.0, 60.0
SPEEDS_ARCSEC_S = {
    "low": 10.0,
    **dict.fromkeys(("medium", "slow"), _SLOW_ARCSEC_S),
    **dict.fromkeys(("high", "fast"), _FAST_ARCSEC_S),
}
"""By the words of the archive's headers."""

# A scan smears the beam by a Gaussian whose FWHM is its speed times this: the detectors' lag, and
# the averaging of four frames on board. The short bands average eight in parallel with SPIRE.
_SMEAR_S, _EIGHT_FRAMES_SMEAR_S = 0.12, 0.18
LONGEST_SMEAR_ARCSEC = _FAST_ARCSEC_S * _EIGHT_FRAMES_SMEAR_S


class Band(NamedTuple):
    wavelength_um: float
    colour: str  # by which surveys name it
    shortest_um: float
    fwhm_arcsec: float  # at half maximum, at rest; a Gaussian fitted to a scanned star is wider
    lobes: float  # about the height of the real beam's three over its peak; the round one has none

    @property
    def cutoff_per_arcsec(self) -> float:
        """Highest spatial frequency that the telescope passes."""
        return APERTURE_M / (1e-6 * self.shortest_um) / ARCSEC_PER_RADIAN


BANDS = {
    "70um": Band(70.0, "BLUE", 60.0, 4.9, 0.1),
    "100um": Band(100.0, "GREEN", 85.0, 6.2, 0.1),
    "160um": Band(160.0, "RED", 130.0, 11.0, 0.0),  # allowing for them gained nothing here
}

# Printed by benchmarks/fit_beams.py.
PACS_PROFILES: dict[str, BeamProfile] = {
    "70um": BeamProfile(
        core=(0.090264, 0.1867, 6.8676),
        rings=((0.17072, 3.528, 0.073187), (0.0079543, 15.343, 0.097583)),
        wings=((0.4484, 4.2949), (0.076154, 14.771), (0.11227, 94.622)),
    ),
    "100um": BeamProfile(
        core=(1.7624, 0.16107, 8.1908),
        rings=((0.013961, 13.621, 0.092604), (0.0092804, 18.958, 0.12347)),
        wings=((0.52757, 4.8147), (0.077911, 18.483), (0.11164, 119.83)),
    ),
    "160um": BeamProfile(
        core=(4.4402, 0.10303, 11.472),
        rings=((0.064636, 15.62, 3.0727), (0.0036535, 32.347, 0.21906)),
        wings=((0.1049, 12.37), (0.059468, 16.971), (0.12421, 65.087)),
    ),
}


@functools.cache
def pacs_beam(band: str) -> RadialBeam:
    """Core, sidelobes and far wings, of a telescope at rest."""
    return PACS_PROFILES[band].beam(BANDS[band].cutoff_per_arcsec)


def smears_arcsec(
    band: str, speed_arcsec_s: float | None, parallel: bool | None
) -> tuple[float, ...]:
    """The FWHMs of the smear that a scan may have had, shortest first; None is not known."""
    long_s = _SMEAR_S if band == "160um" else _EIGHT_FRAMES_SMEAR_S
    times = {None: (_SMEAR_S, long_s), False: (_SMEAR_S,), True: (long_s,)}[parallel]
    if speed_arcsec_s is not None:
        return tuple(sorted({speed_arcsec_s * time for time in times}))
    return (_SLOW_ARCSEC_S * times[0], *sorted({_FAST_ARCSEC_S * time for time in times}))
