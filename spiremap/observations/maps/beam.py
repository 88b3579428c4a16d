"""A map's own beam, from its peaks: the smear of its scans, its lobes' angle, and its ellipticity.

None can be read off the fit's residuals, as a sky would take them up.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from spiremap.core.beams import LobedBeam
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.pytrees import Array
from spiremap.observations.ellipticity import Ellipticity
from spiremap.observations.maps.image import Image, Scanning
from spiremap.observations.maps.peaks import Peaks, compare_beams, measure_peaks

_OVAL_PRIOR = 0.08  # of each component: Herschel's beams have axis ratios of about 1.1
_SIGNIFICANT_SIGMA = 1.5  # of the two components together
# Over a source's size: the scatter of its own shape, and of the one that a field's sources share.
_OWN_OVAL, _SHARED_OVAL, _OWN_CROSS = 0.3, 0.3, 0.05
_SIZE_ERROR, _OVAL_ERROR, _CROSS_ERROR = 0.05, 0.02, 0.02  # of any peak, as no beam is exact
_POINT_SHARE, _TYPICAL_SIZE = 0.1, 2.0  # of the peaks; of the others, over the beam at rest
_ODD_DENSITY = 1e-3  # of the peaks that are glitches or blends, and fit no beam
_ODDS = 20.0  # by which the peaks must favour a longer smear over the shortest, or lobes over none
_LEAST_SMEAR_FWHM = 0.5  # a shorter one stretches the beam by a tenth, like any ellipticity
_ROUND = np.arange(4) * np.pi / 4  # directions whose mean smear is as good as round
_ANGLES_DEG = np.arange(0.0, 360.0, 4.0)  # half a step moves a lobe by a twentieth of the FWHM


def fit_ellipticity(image: Image, variance: np.ndarray) -> Ellipticity:
    """The peaks' ellipticity at zero size, shrunk to nothing if chance would give it."""
    peaks = measure_peaks(image, variance)
    size = np.maximum(peaks.size, 0) + peaks.errors[:, 0]
    weight = 1 / (peaks.errors[:, 1] ** 2 + (_OWN_OVAL * size) ** 2 + _OVAL_ERROR**2)
    design = np.stack([np.ones(len(size)), size])
    prior = np.diag([_OVAL_PRIOR**-2, _SHARED_OVAL**-2])
    covariance = np.linalg.inv(weight * design @ design.T + prior)
    found, error = (covariance @ (weight * design) @ peaks.oval)[0], covariance[0, 0] ** 0.5
    kept = 1 - _SIGNIFICANT_SIGMA**2 / max(found @ found / error**2, _SIGNIFICANT_SIGMA**2)
    return Ellipticity(kept * found[0], kept * found[1], error)


def fit_scanning(
    image: Image, scanning: Scanning, variance: np.ndarray
) -> tuple[LobedBeam, float, float]:
    """The map's beam, the FWHM of its smear in arcsec, and its position angle in degrees or NaN.

    The beam at rest, the smear and the lobes all change a peak's width, so they are fitted in turn.
    Unless the peaks make lobes likelier than not, the beam is the mean over all angles.
    """
    stills, fwhm, smears, angle_deg, _ = scanning
    reach = np.hypot(1, max(smears) / 2**0.5 / fwhm)

    def measured(beam: LobedBeam) -> Peaks:
        return measure_peaks(dataclasses.replace(image, beam=beam), variance, reach, fwhm)

    def likeliest(stills: Sequence[LobedBeam], smears_arcsec: Array) -> int:
        beams = (each._replace(smears_arcsec=smears_arcsec) for each in stills)
        return int(np.argmax([_log_likelihood(measured(each)) for each in beams]))

    first = turned = [
        each.round() if angle_deg is None else each.turned(angle_deg) for each in stills
    ]
    best = likeliest(turned, _sigmas_arcsec(smears[0], _ROUND))
    beam, smear = _fit_smear(turned[best], smears, fwhm, measured)
    if angle_deg is None:
        unturned = stills[best]._replace(smears_arcsec=beam.smears_arcsec)
        shares = _angle_shares(dataclasses.replace(image, beam=beam), unturned, variance)
        if shares.sum() > 0.5:
            turned = [each.turned(_ANGLES_DEG, shares) for each in stills]
            angle_deg = _ANGLES_DEG[shares.argmax()]
            beam, smear = _fit_smear(turned[best], smears, fwhm, measured)
    if smear > _LEAST_SMEAR_FWHM * fwhm or turned is not first:  # else it was chosen under these
        beam = beam._replace(harmonics=turned[likeliest(turned, beam.smears_arcsec)].harmonics)
    return beam, smear, np.nan if angle_deg is None else angle_deg


def _angle_shares(image: Image, unturned: LobedBeam, variance: np.ndarray) -> np.ndarray:
    """The probability of each of `_ANGLES_DEG`. The rest is that of the image's round beam.

    A mosaic of many dates has a round beam, and so has many a simulated map.
    """
    beams = [image.beam, *(unturned.turned(angle) for angle in _ANGLES_DEG)]
    log_likelihood = -compare_beams(image, variance, beams).sum(axis=0) / 2
    prior = np.append(_ODDS, np.full(len(_ANGLES_DEG), 1 / len(_ANGLES_DEG)))
    return special.softmax(log_likelihood + np.log(prior))[1:]


def _fit_smear(
    still: LobedBeam, smears: Sequence[float], fwhm: float, measured: Callable[[LobedBeam], Peaks]
) -> tuple[LobedBeam, float]:
    """The beam under the likeliest of these smears, and that smear, in arcsec.

    One scan stretches every peak alike, and two at right angles make each a cross. That gives
    their directions; where neither shows, the smear is spread over all.
    """
    first = measured(still)
    size = np.maximum(first.size, 0)
    along, across = (
        np.arctan2(*(shapes.T @ (1 / (error**2 + (own * size) ** 2 + least**2)))[::-1])
        for shapes, error, own, least in (
            (first.oval, first.errors[:, 1], _OWN_OVAL, _OVAL_ERROR),
            (first.cross, first.errors[:, 2], _OWN_CROSS, _CROSS_ERROR),
        )
    )

    def candidate(smear: float, angles: np.ndarray, odds: float) -> tuple[float, LobedBeam, float]:
        beam = still._replace(smears_arcsec=_sigmas_arcsec(smear, angles))
        return _log_likelihood(measured(beam)) - np.log(odds), beam, smear

    tried = [candidate(smears[0], _ROUND, 1.0)]
    for smear in smears:
        if smear > _LEAST_SMEAR_FWHM * fwhm:
            odds = _ODDS if smear > smears[0] else 1.0
            tried.append(candidate(smear, np.array([along / 2]), odds * _ODDS))
            tried.append(candidate(smear, across / 4 + _ROUND[::2], odds))
    return max(tried, key=lambda each: each[0])[1:]


def _sigmas_arcsec(smear_arcsec: float, angles: np.ndarray) -> np.ndarray:
    """(scans, 2), of scans whose directions are in radians from north towards west."""
    return smear_arcsec / FWHM_PER_SIGMA * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _log_likelihood(peaks: Peaks) -> float:
    """Of a beam that leaves these sizes and shapes to the sources."""

    def normal(values: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.exp(-(values**2) / 2 / variance) / np.sqrt(2 * np.pi * variance)

    variance, size = peaks.errors[:, 0] ** 2 + _SIZE_ERROR**2, np.maximum(peaks.size, 0)
    resolved = special.ndtr(peaks.size / variance**0.5) * np.exp(-size / _TYPICAL_SIZE)
    density = _POINT_SHARE * normal(peaks.size, variance) + resolved / _TYPICAL_SIZE
    for shapes, error, own, least in (
        (peaks.oval, peaks.errors[:, 1], _OWN_OVAL, 2 * _OVAL_PRIOR),
        (peaks.cross, peaks.errors[:, 2], _OWN_CROSS, _CROSS_ERROR),
    ):
        density *= normal(shapes.T, error**2 + (own * size) ** 2 + least**2).prod(axis=0)
    return float(np.sum(np.log(density + _ODD_DENSITY)))
