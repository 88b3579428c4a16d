"""The PACS photometer: its bands, and its beams, which a fast scan smears."""

import functools
from typing import NamedTuple

from spiremap.core.beams import LobedBeam, RadialBeam
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.spire.bands import APERTURE_M
from spiremap.spire.optics import Optics
from spiremap.spire.passbands import PASSBANDS

FLUX_CALIBRATION = 0.054
"""Relative error: 5% from the stellar models and 2% of repeatability (Balog et al. 2014)."""

STAR_INDEX, DUST_INDEX = 2.0, -1.0
"""Spectra as powers of frequency. The second is the pipeline's, and near that of cold dust."""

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
    fwhm_arcsec: float  # nominal, at rest. It sets the grids, so checkpoints depend on it
    lobes: float  # about their height over the peak, for the error of a beam that misplaces them

    @property
    def cutoff_per_arcsec(self) -> float:
        """Highest spatial frequency that the telescope passes."""
        return APERTURE_M / (1e-6 * self.shortest_um) / ARCSEC_PER_RADIAN


BANDS = {
    "70um": Band(70.0, "BLUE", 60.0, 4.879, 0.1),
    "100um": Band(100.0, "GREEN", 85.0, 6.1875, 0.1),
    "160um": Band(160.0, "RED", 130.0, 10.9912, 0.0),  # allowing for them gained nothing here
}

# Printed by benchmarks/fit_beams.py, from maps of the star gamma Dra.
_WAVEFRONT_UM = {
    (1, 1): 0.253 - 0.14j,
    (2, 0): 2.898,
    (2, 2): 6.788 - 2.611j,
    (3, 1): -1.215 - 2.634j,
    (3, 3): 7.025 - 0.723j,
    (4, 0): -0.726,
    (4, 2): -0.396 + 0.688j,
    (4, 4): -0.603 - 0.722j,
    (5, 1): 0.722 - 1.89j,
    (5, 3): -2.607 + 0.678j,
    (5, 5): 0.522 - 0.489j,
    (6, 0): -4.913,
    (6, 2): 0.999 + 0.698j,
    (6, 4): -0.476 + 0.182j,
    (6, 6): 2.442 + 0.444j,
    (7, 1): 2.33 + 0.717j,
    (7, 3): 2.042 + 1.397j,
    (7, 5): 0.678 - 0.361j,
    (7, 7): 0.955 - 1.028j,
}
_STRUTS = (0.032, -0.051, 0.328)
PACS_PROFILES = {
    "70um": Optics(_WAVEFRONT_UM, _STRUTS, 3.2, (0.032, -0.238, -0.001), ((0.11, 95.0),)),
    "100um": Optics(_WAVEFRONT_UM, _STRUTS, 3.2, (0.183, -0.267, 0.003), ((0.11, 120.0),)),
    "160um": Optics(_WAVEFRONT_UM, _STRUTS, 6.4, (3.621, -1.959, -0.676), ((0.12, 65.0),)),
}


@functools.cache
def lobed_beam(band: str, index: float, drop: float = 0.0) -> LobedBeam:
    """Core, lobes and far wings, of a telescope at rest at a position angle of zero.

    It is that of a source whose spectrum goes as nu^index, in a map made with this `Optics.drop`.
    """
    optics = PACS_PROFILES[band]._replace(drop=drop)
    return optics.beam(PASSBANDS[band], index, BANDS[band].cutoff_per_arcsec)


@functools.cache
def pacs_beam(band: str) -> RadialBeam:
    """The mean of dust's `lobed_beam` over all position angles."""
    harmonics, step_per_arcsec, _ = lobed_beam(band, DUST_INDEX)
    return RadialBeam(harmonics[0].real, step_per_arcsec)


def possible_beams(band: str, drop: float | None) -> tuple[LobedBeam, ...]:
    """Those at rest that a map may have, the usual one first; None is not known.

    JScanam and Unimap put a sample in about one place. Others spread it over its whole detector.
    """
    drops = (0.0, 1.0) if drop is None else (drop,)
    return tuple(lobed_beam(band, i, each) for each in drops for i in (DUST_INDEX, STAR_INDEX))


def smears_arcsec(
    band: str, speed_arcsec_s: float | None, parallel: bool | None
) -> tuple[float, ...]:
    """The FWHMs of the smear that a scan may have had, shortest first; None is not known."""
    long_s = _SMEAR_S if band == "160um" else _EIGHT_FRAMES_SMEAR_S
    times = {None: (_SMEAR_S, long_s), False: (_SMEAR_S,), True: (long_s,)}[parallel]
    if speed_arcsec_s is not None:
        return tuple(sorted({speed_arcsec_s * time for time in times}))
    return (_SLOW_ARCSEC_S * times[0], *sorted({_FAST_ARCSEC_S * time for time in times}))
