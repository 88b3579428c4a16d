"""One map laid on the tangent plane."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.beams import Beam, LobedBeam, fwhm_arcsec, line_amplitude
from spiremap.core.images import fill_from_nearest

_LEAST_PIXELS_PER_FWHM = 3.5  # after binning; a beam passes under 1e-4 at their Nyquist frequency


class Scanning(NamedTuple):
    """What is known of a beam that turns with the telescope, and that its scans smear."""

    stills: tuple[LobedBeam, ...]  # that it may be at rest, unturned; the usual one first
    fwhm_arcsec: float  # nominal, so that a checkpoint's binning outlasts a better beam
    smears_arcsec: tuple[float, ...]  # the FWHMs that the scans may have added, shortest first
    position_angle_deg: float | None  # east of north
    lobes: float = 0.0  # their height over the peak, as an error where they cannot be placed


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Image:
    """Arrays are (ny, nx); `values` are NaN where blank."""

    values: np.ndarray
    y_arcsec: np.ndarray
    x_arcsec: np.ndarray
    beam: Beam
    error: np.ndarray | None = None  # one sigma, in the unit of `values`
    coverage: np.ndarray | None = None
    scanning: Scanning | None = None  # if `beam` only stands in until `fit_scanning` has run
    lobes: float = 0.0  # of the true beam that `beam` may lack, over its peak
    binning: int = 1  # of the map's own pixels, along each side of one of these

    @functools.cached_property
    def good(self) -> np.ndarray:
        return np.isfinite(self.values)

    @functools.cached_property
    def cell_arcsec(self) -> np.ndarray:
        """(2, 2): its columns are the typical (y, x) offsets of the next row and column."""
        return np.array(
            [
                [np.nanmedian(np.diff(along, axis=axis)) for axis in (0, 1)]
                for along in (self.y_arcsec, self.x_arcsec)
            ]
        )

    @property
    def pixel_arcsec(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.cell_arcsec))))

    @functools.cached_property
    def fwhm_pixels(self) -> float:
        return fwhm_arcsec(self.beam) / self.pixel_arcsec

    @functools.cached_property
    def noise_source(self) -> str:
        """What gives `relative_variance`: "coverage", "error", or "image" if neither does.

        Counts come first, as an error made from a pixel's few samples is itself noisy, or zero.
        """
        layers = {"error": self.error, "coverage": self.coverage}
        stated = [k for k, v in layers.items() if v is not None and np.any(v[self.good] > 0)]
        return "coverage" if self.counts_samples else [*stated, "image"][0]

    @functools.cached_property
    def relative_variance(self) -> np.ndarray:
        """As the map states it, over that of its median pixel."""
        if self.noise_source == "image":
            return np.ones(self.values.shape)
        stated = getattr(self, self.noise_source)
        stated = fill_from_nearest(stated, ~(self.good & (stated > 0)))
        if self.noise_source == "error":
            stated = np.maximum(stated, ndimage.median_filter(stated, 3)) ** -2
        relative = np.median(stated[self.good]) / stated
        if self.noise_source == "error" and self.coverage is not None:
            # On a rim the scatter of one or two samples is near zero, so the exposure sets a floor.
            exposure = np.where(self.good & (self.coverage > 0), self.coverage, np.nan)
            floor = np.nanmedian(exposure) / exposure
            relative = np.where(floor > 1, np.maximum(relative, floor), relative)
        return relative

    def sky_power(self, side: int) -> np.ndarray:
        """The spectrum of a point source on (side, side) modes of the pixels, aliases included."""
        f = np.fft.fftfreq(side) + np.arange(-1, 2)[:, None]
        fy, fx, radii = f[:, None, :, None], f[:, None, :], np.linspace(0, 2.2, 600)
        beam = np.interp(
            np.hypot(fy, fx), radii, line_amplitude(self.beam, radii / self.pixel_arcsec)
        )
        return np.sum((beam * np.sinc(fy) * np.sinc(fx)) ** 2, axis=(0, 1))

    @functools.cached_property
    def counts_samples(self) -> bool:
        """Whether the coverage is a number of samples, and no mask or weight."""
        if self.coverage is None:
            return False
        values = self.coverage[self.good & (self.coverage > 0)]
        whole = np.allclose(values, np.rint(values), rtol=0, atol=1e-3)
        return bool(len(values) and np.ptp(values) > 1 and whole)

    def cycles_per_pixel(self, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        """Frequencies along the rows and columns, (2, ny, nx), of the plane's 1-D ones."""
        return np.stack([dy * fy[:, None] + dx * fx for dy, dx in self.cell_arcsec.T])

    def window(self, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        """Transfer function of averaging over a pixel."""
        return np.prod(np.sinc(self.cycles_per_pixel(fy, fx)), axis=0)

    def without(self, flagged: np.ndarray) -> "Image":
        return dataclasses.replace(self, values=np.where(flagged, np.nan, self.values))

    def binned(self) -> "Image":
        """Averaged in blocks if the pixels are needlessly fine, which loses nothing of the sky.

        It saves time, and shortens any correlation of the noise to a few pixels.
        """
        longest = np.hypot(*self.cell_arcsec).max() / self.pixel_arcsec
        width = self.scanning.fwhm_arcsec / self.pixel_arcsec if self.scanning else self.fwhm_pixels
        side = int(width / longest / _LEAST_PIXELS_PER_FWHM)
        while (
            side > 1 and np.isfinite(_mean(self.values, side)).sum() < self.good.sum() / side**2 / 2
        ):
            side -= 1  # too many blocks would have a blank
        if side < 2:
            return self
        return dataclasses.replace(
            self,
            values=_mean(self.values, side),
            y_arcsec=_mean(self.y_arcsec, side),
            x_arcsec=_mean(self.x_arcsec, side),
            error=None if self.error is None else np.sqrt(_mean(self.error**2, side)) / side,
            coverage=None if self.coverage is None else _mean(self.coverage, side) * side**2,
            binning=side,
        )


def _mean(image: np.ndarray, side: int) -> np.ndarray:
    ny, nx = (size // side for size in image.shape)
    return image[: ny * side, : nx * side].reshape(ny, side, nx, side).mean(axis=(1, 3))
