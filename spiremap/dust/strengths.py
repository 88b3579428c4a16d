"""How rough ln N and ln T are from place to place; see `priors.strengths`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spiremap.core.grid import Grid, smoothed
from spiremap.core.pytrees import Array
from spiremap.dust.misfits import Misfits
from spiremap.dust.model import Prior
from spiremap.dust.observed import Observed
from spiremap.priors.strengths import local_variance

SLOPE = -3.0  # of the spectra of ln N and ln T, as for Galactic dust
_WINDOWS_FWHM = (8.0, 2.5, 0.8, 0.3)  # sigmas, in the narrowest beam
_SHRINKING_MODES = (2.0, 10.0)  # that a wider window counts for; T must not follow a beam's errors
_RINGS = np.geomspace(0.004, 0.5, 15)  # cycles per pixel
_RING_BINS = 200  # per cycle per pixel
_CORNER = 0.56  # cycles per pixel: a disc with as many modes as the grid
_FIRST_SCALES = np.array([0.02, 0.004])  # steps of ln N and ln T from pixel to pixel in cirrus
_EMPTY_LOG_T_ERROR = 0.1  # in the widest beam
_POINTING_ARCSEC = 2.0  # Herschel's, early in the mission


class Outline(NamedTuple):
    """What the bands' data tell of each place."""

    weights: np.ndarray  # (bands, ny, nx): of the brightness in MJy/sr, averaged over the beam
    transfers: np.ndarray  # (bands, rings): squared
    fwhm_pixels: np.ndarray  # (bands,)

    @classmethod
    def of(cls, bands: Sequence[Observed], grid: Grid) -> "Outline":
        def ring_means(band: Observed) -> np.ndarray:
            ring = band.grid.radial_frequency.ravel() * grid.step_arcsec * _RING_BINS
            ring = np.rint(ring).astype(int)
            counts, sums = np.bincount(ring), np.bincount(ring, abs(band.transfer.ravel()) ** 2)
            used = np.flatnonzero(counts)
            return np.interp(_RINGS * _RING_BINS, used, sums[used] / counts[used], right=0)

        rows = ((each.weight, ring_means(each), each.fwhm_pixels) for each in bands)
        return cls(*map(np.array, zip(*rows, strict=True)))


def first_prior(
    empty: np.ndarray, usual_log_t: float, widest_fwhm_pixels: float, misfits: Misfits
) -> Prior:
    """As smooth as cirrus. `empty` is (ny, nx): 1 on empty sky, and 0 on dust."""
    return Prior(
        root=Grid(empty.shape, 1.0).radial_frequency ** (-SLOPE / 2),
        scales=_FIRST_SCALES[:, None, None] + np.zeros(empty.shape),
        misfits=misfits,
        shift_arcsec=np.array(_POINTING_ARCSEC),
        empty_root=empty / (_EMPTY_LOG_T_ERROR * widest_fwhm_pixels),
        usual_log_t=np.array(usual_log_t),
    )


def refitted(
    prior: Prior, modes: Array, brightness: np.ndarray, outline: Outline, local: bool
) -> np.ndarray:
    """The scales that suit these modes; see `Fitter.brightness`."""
    sigmas = outline.fwhm_pixels.min() * np.array(_WINDOWS_FWHM[: None if local else 1])

    def shrunk(gradients: Array, counts: np.ndarray, lent: float) -> np.ndarray:
        return local_variance(np.sum(gradients**2, axis=0), counts, sigmas, lent)

    informed = _informed(np.asarray(prior.scales, np.float32), brightness, outline)
    return np.sqrt([*map(shrunk, prior.gradients(modes), informed, _SHRINKING_MODES)])


def _informed(scales: np.ndarray, brightness: np.ndarray, outline: Outline) -> np.ndarray:
    """Modes per pixel, (2, ny, nx), as if each pixel's surroundings were uniform."""
    terms = []
    for (sky, by_t, by_n), weight, fwhm in zip(
        brightness, outline.weights, outline.fwhm_pixels, strict=True
    ):
        seen = (weight * smoothed(sky, fwhm / 4) ** 2).astype(np.float32)
        a, b = scales[0] * by_n, scales[1] * by_t
        terms.append(seen * np.array([a * a, a * b, b * b]))
    edges = np.sqrt(_RINGS[1:] * _RINGS[:-1])
    areas, by_band = np.diff(np.pi * np.r_[0, edges, _CORNER] ** 2), np.array(terms, float)
    total = np.zeros_like(scales, float)
    for f, area, transfers in zip(_RINGS, areas, outline.transfers.T, strict=True):
        aa, ab, bb = np.tensordot(transfers * f**SLOPE, by_band, 1)
        total += area * (1 - np.array([1 + bb, 1 + aa]) / ((1 + aa) * (1 + bb) - ab**2))
    return total
