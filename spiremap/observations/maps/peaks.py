"""What a map's compact peaks say of its beam.

Each is fitted by a plane, plus the beam through a Gaussian that may also sharpen it:

    B(f) exp(-2 pi^2 s^2 (w f^2 + e . f^2 q_2) + (2 pi^2 s^2 f^2)^2 c . q_4)

with s the beam's sigma, and q_n = (cos n theta, sin n theta). A source's own size adds to w, and
its own shape to e and c, but never more than its size allows. So the smallest peaks decide.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from spiremap.core.beams import Beam, host_transfer
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.observations.maps.image import Image

_MOST_PEAKS = 30
_LEAST_SIGMA = 8.0  # of a peak's height; a fainter one has no shape to speak of
_STAMP_FWHM, _STAMP_PIXELS = 1.2, 3.2  # radius: the larger of the two
_LOBES_FWHM = 2.0  # the radius of a stamp that holds the first ring of sidelobes
_NODES, _CYCLES_PER_FWHM = 33, 1.5  # of the beam's transform
_MISFIT = 0.005  # of the peak, in each pixel: no source is quite a Gaussian
_PRIORS = np.array([2.0, 2.0, 10.0, 2.0, 2.0, 0.3, 0.3])  # the position in s, then w, e and c


class Peaks(NamedTuple):
    """Each array is (peaks, 2), but for the sizes; errors are of one component."""

    size: np.ndarray  # w
    oval: np.ndarray  # e
    cross: np.ndarray  # c
    errors: np.ndarray  # (peaks, 3)


def measure_peaks(
    image: Image, variance: np.ndarray, reach_fwhm: float = 1.0, fwhm_arcsec: float = 0.0
) -> Peaks:
    """`variance` is that of the white noise. The true beam may be `reach_fwhm` times as wide.

    To compare beams on the same peaks and in the same units, give one `fwhm_arcsec` for all.
    """
    fwhm_arcsec = fwhm_arcsec or image.fwhm_pixels * image.pixel_arcsec
    width = reach_fwhm * fwhm_arcsec / image.pixel_arcsec
    offsets, stamps = _stamps(image, variance, width, _STAMP_FWHM)
    shape = _Shape(image, offsets, fwhm_arcsec)
    found = [shape.fit(*stamp) for stamp in stamps]
    values, errors = np.reshape(found, (-1, 2, len(_PRIORS))).transpose(1, 0, 2)
    return Peaks(values[:, 2], values[:, 3:5], values[:, 5:], errors[:, [2, 3, 5]])


def compare_beams(image: Image, variance: np.ndarray, beams: Sequence[Beam]) -> np.ndarray:
    """Chi-square of each peak under each beam, (peaks, beams), whatever the source's own shape.

    The beams must be near the image's. What the best of them leaves above the noise is other sky,
    which is alike over a beam's area, and so weighs as that many times more noise.
    """
    offsets, stamps = _stamps(image, variance, image.fwhm_pixels, _LOBES_FWHM)
    shape = _Shape(image, offsets, image.fwhm_pixels * image.pixel_arcsec)
    transfers = np.array([shape.through(beam) for beam in beams])
    found = np.reshape([shape.misfits(*stamp, transfers) for stamp in stamps], (-1, len(beams)))
    freedom = len(offsets) - len(_PRIORS) - 6  # the flux, a plane and a triangle
    excess = np.maximum(found.min(axis=1, keepdims=True) / freedom - 1, 0)
    return found / (1 + excess * image.fwhm_pixels**2)


def _stamps(
    image: Image, variance: np.ndarray, width: float, radius_widths: float
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The (n, 2) offsets of a disc, and in it the values and variances of each of the peaks.

    The highest come first. `width` is their FWHM in pixels.
    """
    filled = fill_from_nearest(image.values, ~image.good)
    sharp = ndimage.gaussian_filter(filled, width / 5) - ndimage.gaussian_filter(filled, width / 2)
    height = 2 * sharp / np.sqrt(variance)
    radius = max(radius_widths * width, _STAMP_PIXELS)
    side = 2 * int(radius) + 1
    tops = (sharp == ndimage.maximum_filter(sharp, side)) & (height > _LEAST_SIGMA)
    tops &= ndimage.minimum_filter(image.good, side, mode="constant")
    offsets = np.argwhere(np.hypot(*(np.indices((side, side)) - side // 2)) <= radius) - side // 2
    stamps = []
    for top in np.argwhere(tops)[np.argsort(-height[tops])][:_MOST_PEAKS]:
        stamp = tuple((top + offsets).T)
        values = image.values[stamp]
        stamps.append((values, variance[stamp] + (_MISFIT * np.ptp(values)) ** 2))
    return offsets, stamps


class _Shape:
    """The model of a stamp whose pixels lie at these (n, 2) offsets."""

    def __init__(self, image: Image, offsets: np.ndarray, fwhm: float) -> None:
        f = np.linspace(-1, 1, _NODES) * _CYCLES_PER_FWHM / fwhm
        y, x = image.cell_arcsec @ offsets.T
        self.waves = [np.exp(2j * np.pi * np.outer(each, f)) for each in (y, x)]
        self._f, self._window = f, image.window(f, f)
        self.transfer = self.through(image.beam)
        self.plane = np.stack([np.ones(len(y)), y, x], axis=1)
        k = 2**0.5 * np.pi * fwhm / FWHM_PER_SIGMA * (f[:, None] + 1j * f)
        shifts = -(2**0.5) * 1j * np.stack([k.real, k.imag])
        shapes = -abs(k**2), -(k**2).real, -(k**2).imag, (k**4).real, (k**4).imag
        self.terms = np.concatenate([shifts, shapes])
        self._triangles = 1j * np.stack([(k**3).real, (k**3).imag])

    def through(self, beam: Beam) -> np.ndarray:
        """The transfer function of this beam and a pixel."""
        return host_transfer(beam, self._f, self._f) * self._window

    def misfits(self, values: np.ndarray, variance: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Chi-square under each of these other transfer functions, refitted to first order."""
        p, root = self.fit(values, variance)[0], variance[:, None] ** -0.5
        source = np.exp(np.tensordot(p[:5], self.terms[:5], 1))
        # A resolved source may be triangular itself; only a small one shows lobes apart from it.
        triangles = self._in_pixels(source * self.transfer * self._triangles)
        free = np.linalg.qr(root * np.hstack([self.plane, self.images(p)[:, 1:], triangles]))[0]
        columns = root * np.column_stack([values, self._in_pixels(source * others)])
        left = (columns - free @ (free.T @ columns)).T
        data, peaks = left[0], left[1:]
        return data @ data - np.maximum(peaks @ data, 0) ** 2 / np.sum(peaks**2, axis=1)

    def _in_pixels(self, transforms: np.ndarray) -> np.ndarray:
        return np.sum(self.waves[0] @ transforms * self.waves[1], axis=-1).real.T

    def images(self, p: np.ndarray) -> np.ndarray:
        """The peak and its derivatives by the parameters: (n, 8)."""
        blurred = self.transfer * np.exp(np.tensordot(p[:5], self.terms[:5], 1))
        whole = blurred * (1 + np.tensordot(p[5:], self.terms[5:], 1))
        transforms = np.concatenate([[whole], whole * self.terms[:5], blurred * self.terms[5:]])
        return self._in_pixels(transforms)

    def fit(self, values: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters, and their errors, enlarged by any misfit."""
        root = variance**-0.5
        flat = np.linalg.qr(self.plane * root[:, None])[0]

        def whitened(columns: np.ndarray) -> np.ndarray:
            columns = columns * root[:, None]
            return columns - flat @ (flat.T @ columns)

        data = whitened(values[:, None])[:, 0]

        @functools.lru_cache(1)
        def linearised(*parameters: float) -> tuple[np.ndarray, np.ndarray]:
            p = np.array(parameters)
            images = whitened(self.images(p)).T
            images /= np.linalg.norm(images[0])
            peak, slopes = images[0], images[1:]
            flux, slopes = peak @ data, slopes - np.outer(slopes @ peak, peak)
            miss = np.append(flux * peak - data, p / _PRIORS)
            return miss, np.vstack([flux * slopes.T, np.diag(1 / _PRIORS)])

        best = optimize.least_squares(
            lambda p: linearised(*p)[0],
            0.3 * np.eye(7)[2],
            lambda p: linearised(*p)[1],
            bounds=([-5, -5, -0.5, -9, -9, -9, -9], 30),
            ftol=1e-3,
            max_nfev=20,
        )
        misfit = max(2 * best.cost / (len(values) - len(_PRIORS) - 4), 1)
        return best.x, np.sqrt(misfit * np.diag(np.linalg.inv(best.jac.T @ best.jac)))
