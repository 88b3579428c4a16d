"""From the solver's coarse periodic grid to the pixels of the output."""

from collections.abc import Callable

import numpy as np
from astropy.wcs import WCS
from scipy import fft, ndimage, special

from spiremap.core.errors import InputError
from spiremap.core.grid import Grid, hartley
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.observations.timelines.lines import Lines
from spiremap.spire.bands import Band

Power = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A spectral density (variance times arcsec^2) against (fy, fx) per arcsec."""

_ROLL_OFF = 0.2  # cycles per pixel


def outline(lines: Lines, band: Band) -> tuple[np.ndarray, np.ndarray]:
    """(ra, dec) in degrees of points that enclose the samples with a beam to spare."""
    y, x = lines.y_arcsec[lines.good], lines.x_arcsec[lines.good]
    cell = band.fwhm_arcsec / 2
    row, column = (
        np.rint((y - y.min()) / cell).astype(int),
        np.rint((x - x.min()) / cell).astype(int),
    )
    seen = np.zeros((row.max() + 5, column.max() + 5), bool)
    seen[row + 2, column + 2] = True
    row, column = np.nonzero(ndimage.binary_dilation(seen, iterations=2))
    return lines.plane.deproject(y.min() + (row - 2) * cell, x.min() + (column - 2) * cell)


def check_pixel(pixel: float, lines: Lines, band: Band) -> None:
    """Refuse pixels so large that their centres could all miss the data."""
    width = min(np.ptp(path[lines.good]) for path in (lines.y_arcsec, lines.x_arcsec))
    if pixel > width + 2 * band.fwhm_arcsec:
        raise InputError(
            f"pixels of {pixel:g} arcsec are larger than the field, which is {width:.0f} across"
        )


def pixel_window(fy: np.ndarray, fx: np.ndarray, pixel: float, band: Band) -> np.ndarray:
    """Transfer function of averaging over an output pixel of `pixel` arcsec.

    The sky has no detail below the spacing of its basis functions, so only the excess counts.
    """
    excess = np.sqrt(max(pixel**2 - band.basis_step_arcsec**2, 0))
    return np.sinc(excess * fy)[:, None] * np.sinc(excess * fx)


class Canvas:
    """The output's pixels. Those more than a beam's FWHM from every sample are left NaN."""

    def __init__(
        self, wcs: WCS, shape: tuple[int, int], lines: Lines, grid: Grid, band: Band
    ) -> None:
        self.wcs, self.grid, self.band, self.plane = wcs, grid, band, lines.plane
        self.pixel = pixel_arcsec(wcs)
        empty = np.ones(grid.shape, bool)
        samples = grid.to_pixels(lines.y_arcsec[lines.good], lines.x_arcsec[lines.good])
        empty[tuple(np.rint(samples).astype(int))] = False
        distance = ndimage.distance_transform_edt(empty) * grid.step_arcsec
        where = np.nan_to_num(
            grid.to_pixels(*lines.plane.project(*pixel_positions(wcs, shape))), nan=-9
        )
        reach = max(band.fwhm_arcsec, 0.7 * self.pixel)
        self.near = ndimage.map_coordinates(distance, where, order=1, cval=1e9) <= reach
        self._where = where[:, self.near]

    def sky(self, modes: np.ndarray, peaked: bool = False) -> np.ndarray:
        """The sky of these modes, averaged over each pixel.

        A `peaked` sky may hold a source in one pixel of the grid. Filled in as a band-limited
        function that would ring along its whole row and column, so the kernel is kept short.
        """
        ny, nx = modes.shape
        fy, fx = Grid((2 * ny, 2 * nx), self.grid.step_arcsec / 2).frequencies
        by_row, by_column = (_interpolation(size, peaked) for size in modes.shape)
        kernel = np.outer(by_row, by_column) * pixel_window(fy, fx, self.pixel, self.band)
        fine = 2 * hartley(kernel * np.tile(modes, (2, 2)))
        return self._filled(
            ndimage.map_coordinates(fine, 2 * self._where, order=3, mode="grid-wrap")
        )

    def smooth(self, field: np.ndarray) -> np.ndarray:
        """A positive field on the solver's grid, interpolated."""
        return self._filled(ndimage.map_coordinates(field, self._where, order=1, mode="grid-wrap"))

    def points(self, ra_deg: np.ndarray, dec_deg: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each value shared between the four nearest pixels, which keeps its sum and centroid."""
        image = np.zeros(self.near.shape)
        row, column = world_to_pixel(self.wcs, ra_deg, dec_deg)
        for down, across in np.ndindex(2, 2):
            r, c = np.floor(row).astype(int) + down, np.floor(column).astype(int) + across
            share = (1 - abs(row - r)) * (1 - abs(column - c))
            inside = (r >= 0) & (r < image.shape[0]) & (c >= 0) & (c < image.shape[1])
            np.add.at(image, (r[inside], c[inside]), (values * share)[inside])
        return image

    def unresolved_variance(self, power: Power) -> float:
        """Variance per pixel of a field with this spectrum, down to the basis functions' step."""
        return float(self._unresolved_power(power, (256, 256)).mean())

    def unresolved_draw(self, power: Power, random: np.random.Generator) -> np.ndarray:
        """A draw of that field."""
        step = self.band.basis_step_arcsec / self.grid.step_arcsec
        ny, nx = (fft.next_fast_len(int(size / step) + 2, True) for size in self.grid.shape)
        fine = hartley(
            np.sqrt(self._unresolved_power(power, (ny, nx))) * random.standard_normal((ny, nx))
        )
        return self._filled(fine[tuple(np.rint(self._where / step).astype(int))])

    def beyond_grid(self, density: Callable[[np.ndarray], np.ndarray]) -> Power:
        """The part of an isotropic spectrum that the solver's grid does not hold."""

        def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
            beyond = np.maximum(abs(fy), abs(fx)) > 0.5 / self.grid.step_arcsec
            return beyond * density(np.where(beyond, np.hypot(fy, fx), 1))

        return power

    def _unresolved_power(self, power: Power, shape: tuple[int, int]) -> np.ndarray:
        basis = Grid(shape, self.band.basis_step_arcsec)
        fy, fx = basis.frequencies
        window = pixel_window(fy, fx, self.pixel, self.band)
        return window**2 * power(fy[:, None], fx) / basis.step_arcsec**2

    def _filled(self, values: np.ndarray) -> np.ndarray:
        image = np.full(self.near.shape, np.nan)
        image[self.near] = values
        return image


def _interpolation(size: int, short: bool) -> np.ndarray:
    """Transfer function, on twice as many pixels, of a sinc; if `short`, a Gaussian tapers it."""
    beyond = abs(np.fft.fftfreq(2 * size, 0.5)) - 0.5  # Nyquist, in cycles per pixel of the grid
    if not short:
        return (1 - np.sign(beyond.round(9))) / 2
    return (1 - special.erf(beyond / _ROLL_OFF) / special.erf(0.5 / _ROLL_OFF)) / 2
