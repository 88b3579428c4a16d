"""What every rival is given for free: glitches flagged, noise measured, offsets and drifts fitted.

The beam-convolved sky is fitted as a cubic spline, read at each sample's exact position. A
destriper that bins the samples would turn the gradients of a bright field into stripes.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS
from scipy import ndimage, optimize, sparse
from scipy.sparse import linalg

from spiremap.core.grid import Grid
from spiremap.data.timelines import Timelines
from spiremap.observations.timelines.drift import DriftBasis, one_over_f
from spiremap.observations.timelines.glitches import find_glitches
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.planning import measure
from spiremap.pipeline.packing import pack
from spiremap.spire.bands import BANDS, BEAMS_PER_S, Band

_OFFSET_SIZE = 1e5  # in units of the noise: as good as a flat prior
_NO_DRIFT = {"knee": 1e-4, "noise_slope": -1.5}


class Whitener(NamedTuple):
    """The symmetric root of each line's inverse noise covariance, for NumPy or JAX arrays."""

    good: np.ndarray  # (lines, samples)
    sigma: np.ndarray  # (lines, 1)
    basis: np.ndarray  # (samples, modes): a constant, then the drift's cosines
    mixing: np.ndarray  # (lines, modes, modes)

    @classmethod
    def build(cls, lines: Lines, noise_jy_beam: np.ndarray, drift: dict[str, float]) -> "Whitener":
        model, (count, samples) = _drift_basis(lines), lines.good.shape
        power = model.power(drift, model.frequency_hz)
        used = power.max(axis=0) > 0.02
        basis = np.column_stack([np.full(samples, samples**-0.5), model.cosines[:, used]])
        size = np.column_stack([np.full(count, _OFFSET_SIZE), np.sqrt(power[:, used])])
        gram = np.stack([basis[good].T @ basis[good] for good in lines.good])
        squares, axes = np.linalg.eigh(size[:, :, None] * gram * size[:, None, :])
        root, axes = np.sqrt(1 + np.maximum(squares, 0)), size[:, :, None] * axes
        mixing = (axes / (root * (1 + root))[:, None, :]) @ axes.mT
        return cls(lines.good, noise_jy_beam[lines.detector, None], basis, mixing)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        amplitudes = (self.mixing * ((self.good * samples) @ self.basis)[:, None, :]).sum(axis=-1)
        return self.good * (samples - amplitudes @ self.basis.T) / self.sigma


class Cleaned(NamedTuple):
    """Timelines ready for a rival. Signals are in Jy/beam."""

    band: Band
    lines: Lines  # with the glitches flagged
    noise: np.ndarray  # (detectors,)
    drift: dict[str, float]  # knee in Hz, and noise_slope, which is negative
    residual: np.ndarray  # (lines, samples): the signal less the spline, offsets and drifts
    model: np.ndarray  # (lines, samples): the spline at the samples
    grid: Grid
    spline: np.ndarray  # its coefficients on `grid`

    def smooth_map(self, grid: Grid) -> np.ndarray:
        """The spline at the pixels of another grid."""
        where = self.grid.to_pixels(*grid.to_arcsec(*np.indices(grid.shape)))
        return ndimage.map_coordinates(self.spline, where, prefilter=False, mode="nearest")

    def grid_of(self, pixel_arcsec: float, margin_fwhm: float = 3.0) -> Grid:
        return _covering(self.lines, pixel_arcsec, margin_fwhm * self.band.fwhm_arcsec)

    def pixels(self, grid: Grid) -> np.ndarray:
        """Flat index of the pixel nearest to each sample, (lines, samples)."""
        where = np.rint(grid.to_pixels(self.lines.y_arcsec, self.lines.x_arcsec)).astype(int)
        return np.ravel_multi_index(tuple(where), grid.shape, mode="clip")

    def binned(self, grid: Grid, recentre: bool) -> tuple[np.ndarray, np.ndarray]:
        """The destriped average in each pixel, NaN where empty, and its inverse variance.

        With `recentre` each sample is moved along the spline to the middle of its pixel.
        """
        pixel, size = self.pixels(grid).ravel(), grid.shape[0] * grid.shape[1]
        weight = (self.lines.good / self.noise[self.lines.detector, None] ** 2).ravel()
        signal = self.residual if recentre else self.residual + self.model
        total = np.bincount(pixel, weight, size).reshape(grid.shape)
        image = np.bincount(pixel, weight * signal.ravel(), size).reshape(grid.shape)
        image /= np.where(total > 0, total, np.nan)
        return image + (self.smooth_map(grid) if recentre else 0), total

    def wcs(self, grid: Grid) -> WCS:
        wcs, plane = WCS(naxis=2), self.lines.plane
        wcs.wcs.ctype, wcs.wcs.radesys = ["RA---TAN", "DEC--TAN"], "ICRS"
        wcs.wcs.crval, wcs.wcs.lonpole = [plane.ra_deg, plane.dec_deg], 180.0
        wcs.wcs.crpix = 1 + np.array(grid.to_pixels(0.0, 0.0))[::-1]
        wcs.wcs.cdelt = [-grid.step_arcsec / 3600, grid.step_arcsec / 3600]
        return wcs


def clean(timelines: Timelines) -> Cleaned:
    """Fit the spline, the glitches and the noise in turn."""
    band, lines = BANDS[timelines.band], pack(timelines)
    look, detector = measure(lines, band.fwhm_arcsec), lines.detector
    noise, drift = look.noise, _NO_DRIFT
    grid = _covering(lines, band.fwhm_arcsec / 4, band.fwhm_arcsec)
    reading, spline, unflagged = _spline_matrix(lines, grid), np.zeros(grid.shape), lines.good
    # The sky's second differences on this grid are about a fifth of its steps across a beam.
    stiffness = 1 / (0.04 * look.mean_square_step)
    for _ in range(3):
        spline = _fit(reading, lines, Whitener.build(lines, noise, drift), stiffness, spline)
        model = (reading @ spline.ravel()).reshape(unflagged.shape)
        misfit = lines.signal - model
        glitches = find_glitches(misfit, model, unflagged, detector)
        lines = dataclasses.replace(lines, good=unflagged & ~glitches)
        drift = _fit_drift(lines, misfit / noise[detector, None])
    whiten = Whitener.build(lines, noise, drift)
    residual = whiten(whiten(misfit)) * whiten.sigma**2
    return Cleaned(band, lines, noise, drift, residual, model, grid, spline)


def filled(image: np.ndarray) -> np.ndarray:
    """Replace NaN by the average of ever wider surroundings, periodically."""
    known, image = np.isfinite(image), np.nan_to_num(image)
    spectra = np.fft.rfft2([image, known])
    total, weight = np.zeros((2, *image.shape))
    for sigma in 0.7 * 2.0 ** np.arange(np.log2(max(image.shape))):
        smooth = ndimage.fourier_gaussian(spectra, (0, sigma, sigma), n=image.shape[1])
        values, share = np.fft.irfft2(smooth, image.shape)
        trust = np.maximum(share - 0.02, 0) / sigma**3
        total, weight = total + trust * values, weight + trust * share
    return np.where(known, image, total / weight)


def _covering(lines: Lines, step: float, margin: float) -> Grid:
    return Grid.covering(lines.y_arcsec[lines.good], lines.x_arcsec[lines.good], step, margin)


def _drift_basis(lines: Lines) -> DriftBasis:
    return DriftBasis.build(one_over_f(BEAMS_PER_S), 1.0 * lines.good, lines.rate_hz)


def _spline_matrix(lines: Lines, grid: Grid) -> sparse.csr_array:
    """From cubic B-spline coefficients to all the samples; flagged ones have empty rows."""
    where = np.array(grid.to_pixels(lines.y_arcsec[lines.good], lines.x_arcsec[lines.good]))
    node = np.floor(where).astype(int)[..., None] + np.arange(-1, 3)
    apart = abs(node - where[..., None])
    tap = (np.maximum(2 - apart, 0) ** 3 - 4 * np.maximum(1 - apart, 0) ** 3) / 6
    values = tap[0][:, :, None] * tap[1][:, None, :]
    columns = node[0][:, :, None] * grid.shape[1] + node[1][:, None, :]
    starts = np.append(0, 16 * np.cumsum(lines.good))
    shape = lines.good.size, grid.shape[0] * grid.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)


def _fit(
    reading: sparse.csr_array, lines: Lines, whiten: Whitener, stiffness: float, start: np.ndarray
) -> np.ndarray:
    """Generalised least squares, with a penalty on curvature that bridges the gaps."""

    def back(samples: np.ndarray) -> np.ndarray:
        return reading.T @ whiten(whiten(samples.reshape(lines.good.shape))).ravel()

    def normal(spline: np.ndarray) -> np.ndarray:
        curvature = ndimage.laplace(ndimage.laplace(spline.reshape(start.shape)))
        return back(reading @ spline) + stiffness * curvature.ravel()

    diagonal = reading.power(2).T @ (lines.good / whiten.sigma**2).ravel() + 20 * stiffness
    operator = linalg.LinearOperator((start.size, start.size), normal, dtype=float)
    jacobi = sparse.diags_array(1 / diagonal)
    right = back(lines.signal)
    spline = linalg.cg(operator, right, start.ravel(), rtol=1e-6, maxiter=150, M=jacobi)[0]
    return spline.reshape(start.shape)


def _fit_drift(lines: Lines, misfit: np.ndarray) -> dict[str, float]:
    """Whittle's fit of the knee and slope to residuals in units of the white noise."""
    model, counts = _drift_basis(lines), np.maximum(lines.good.sum(axis=1, keepdims=True), 1)
    misfit = lines.good * (misfit - np.sum(lines.good * misfit, axis=1, keepdims=True) / counts)
    whole = counts[:, 0] >= np.median(counts)
    power = ((misfit @ model.cosines) ** 2 * misfit.shape[1] / counts)[whole]

    def named(p: np.ndarray) -> dict[str, float]:
        return {"knee": float(np.exp(p[0])), "noise_slope": float(p[1])}

    def energy(p: np.ndarray) -> float:
        expected = 1 + model.power(named(p), model.frequency_hz[whole])
        return np.mean(power / expected + np.log(expected))

    return named(optimize.minimize(energy, [-3.0, -1.5], bounds=[(-9, 2), (-3, -0.5)]).x)
