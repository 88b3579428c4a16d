"""From the solver's coarse periodic grid to the pixels of the output."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike
from scipy import fft, ndimage, special

from spiremap.core.errors import InputError
from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley, smoothed
from spiremap.core.plane import TangentPlane
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.wcs import Shape, pixel_arcsec, pixel_positions, row_blocks, world_to_pixel
from spiremap.imaging.moments import View
from spiremap.imaging.resolution import FaintPoint
from spiremap.priors.base import Power

LEAST_SAMPLING = 1.5  # pixels per FWHM of a stated resolution: their sum gives a flux to 0.2%
_ROLL_OFF = 0.2  # cycles per pixel: the tails of a peak are then gone within a beam
# The sky is read by a quintic spline from a finer grid. From one twice as fine, the spline's
# aliases would take 0.5% of a sharp point's flux.
_FINER, _ORDER = 3, 5
# The flux of `positive` is matched in Gaussians of this sigma, in steps of the solver's grid.
_FLUX_STEPS, _FLUX_ROUNDS = 0.75, 6
_ROUNDING = 1.0  # `positive` blurs an output pixel's edges by this sigma, on the finer grid
POSITIVE_SIGMA_STEPS = 0.5  # about the least width that `positive` then gives to a peak
_HALF_DIAGONAL = 0.7  # of a pixel
_POSITION_NODES = 101  # equally likely positions of a source, along each axis
_DETAIL_STEPS = 2.0  # of the solver's grid: a Gaussian this wide removes all finer detail
_STAMP_SIGMA = 6  # a Gaussian has 2e-8 of its flux beyond


class Footprint(NamedTuple):
    """Where there are data: positions on a plane, and how far round each the sky is known."""

    plane: TangentPlane
    y_arcsec: np.ndarray
    x_arcsec: np.ndarray
    radius_arcsec: float

    def outline(self, margin_cells: int = 2) -> tuple[np.ndarray, np.ndarray]:
        """(ra, dec) in degrees of points that enclose it, on cells of half the radius."""
        y, x, cell = self.y_arcsec, self.x_arcsec, self.radius_arcsec / 2
        row, column = (np.rint((along - along.min()) / cell).astype(int) for along in (y, x))
        seen = np.zeros((row.max() + 1, column.max() + 1), bool)
        seen[row, column] = True
        if margin_cells:
            seen = ndimage.binary_dilation(np.pad(seen, margin_cells), iterations=margin_cells)
        row, column = np.array(np.nonzero(seen)) - margin_cells
        return self.plane.deproject(y.min() + row * cell, x.min() + column * cell)

    def distance_arcsec(self, grid: Grid) -> np.ndarray:
        """From each pixel to the nearest that holds data."""
        empty = np.ones(grid.shape, bool)
        empty[tuple(np.rint(grid.to_pixels(self.y_arcsec, self.x_arcsec)).astype(int))] = False
        return ndimage.distance_transform_edt(empty) * grid.step_arcsec

    def place(self, y_arcsec: ArrayLike, x_arcsec: ArrayLike) -> str:
        """A position on the plane as text: its RA and Dec in degrees."""
        ra, dec = self.plane.deproject(np.asarray(y_arcsec), np.asarray(x_arcsec))
        digits = max(int(np.ceil(np.log10(3600 / self.radius_arcsec))) + 1, 0)
        return f"RA {ra:.{digits}f} Dec {dec:+.{digits}f}"

    def check_pixel(self, pixel_arcsec: float) -> None:
        """Refuse pixels so large that their centres could all miss the data."""
        width = min(np.ptp(self.y_arcsec), np.ptp(self.x_arcsec))
        if pixel_arcsec > width + 2 * self.radius_arcsec:
            raise InputError(
                f"pixels of {pixel_arcsec:g} arcsec are larger than the field, which is "
                f"{width:.0f} across"
            )


class Window(NamedTuple):
    """What an output pixel holds: the sky's mean over it, or the sky through a round Gaussian.

    The sky has no detail below the spacing of its basis functions, so only a pixel's excess over
    that counts. Lengths are in arcsec.
    """

    pixel: float
    basis_step: float
    resolution: float | None = None  # FWHM; each pixel is then a sample of the smoothed sky

    @property
    def excess(self) -> float:
        return float(np.sqrt(max(self.pixel**2 - self.basis_step**2, 0)))

    @property
    def sigma(self) -> float:
        return (self.resolution or 0.0) / FWHM_PER_SIGMA

    def transfer(self, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        """On the grid of these frequencies per arcsec."""
        if self.resolution:
            return np.outer(*(np.exp(-2 * (np.pi * self.sigma * f) ** 2) for f in (fy, fx)))
        if self.pixel < 1.001 * self.basis_step:  # the default pixel, whatever its rounding
            return np.ones((len(fy), len(fx)))
        # A sinc of the excess would not vanish where the pixels alias, and so lose a peak's flux.
        cycles = (np.minimum(abs(f) * self.basis_step, 0.5) for f in (fy, fx))
        down, across = (np.exp((np.pi * each) ** 2 / 6) for each in cycles)
        return np.outer(down * np.sinc(self.pixel * fy), across * np.sinc(self.pixel * fx))

    def finest(self, grid: Grid, precision: ApproximatePrecision, beam_arcsec: float) -> float:
        """The finest `resolution` that faint points reach and these pixels sample, to 3 digits.

        The input's own beam can always be reached, by adding the residuals to the map.
        """
        fwhm = min(grid.step_arcsec * FaintPoint(precision).finest_gaussian(), beam_arcsec)
        return float(f"{max(fwhm, 1.01 * LEAST_SAMPLING * self.pixel):.3g}")

    def restores(self, grid: Grid, precision: ApproximatePrecision, beam_arcsec: float) -> bool:
        """Whether the `resolution` is the input's own beam, and faint points fall short of it."""
        if self.resolution != float(f"{beam_arcsec:.3g}"):
            return False
        return self.resolution < self.finest(grid, precision, np.inf)

    def view(self, grid: Grid) -> View:
        return View(self.transfer(*grid.frequencies), self.sigma / grid.step_arcsec)


class OutputGrid:
    """The output's pixels. Those outside the footprint are left NaN."""

    def __init__(
        self, wcs: WCS, shape: Shape, footprint: Footprint, grid: Grid, window: Window
    ) -> None:
        self.wcs, self.grid, self.window, self.plane = wcs, grid, window, footprint.plane
        self.pixel = pixel_arcsec(wcs)
        distance = footprint.distance_arcsec(grid)
        radius = max(footprint.radius_arcsec, _HALF_DIAGONAL * self.pixel)
        ra, dec = pixel_positions(wcs, shape)
        self.near, self.blocks, blocks = np.zeros(shape, bool), row_blocks(shape), []
        for rows in self.blocks:
            where = np.nan_to_num(grid.to_pixels(*self.plane.project(ra[rows], dec[rows])), nan=-9)
            self.near[rows] = (
                ndimage.map_coordinates(distance, where, order=1, cval=2 * radius) <= radius
            )
            blocks.append(where[:, self.near[rows]])
        self._where = np.concatenate(blocks, axis=1)

    def sky(self, modes: np.ndarray, peaked: bool = False) -> np.ndarray:
        """The sky of these modes, through the window.

        A `peaked` sky may hold a source in one pixel of the grid. Filled in as a band-limited
        function that would ring along its whole row and column, so the kernel is kept short.
        """
        return self._read(modes, functools.partial(_interpolation, short=peaked))

    def positive(self, height: np.ndarray, least: np.ndarray) -> np.ndarray:
        """An (ny, nx) image through the window, with no dark lobes beside its peaks.

        The logarithm is interpolated, of the `height` or of a positive `least`. That alone would
        change a sharp peak's flux, so the result is scaled until, once smoothed, it is the height.
        """
        kernel = np.outer(*(_interpolation(f, short=True) for f in self._fine_cycles))
        fine = np.exp(hartley(kernel * _repeated(hartley(np.log(np.maximum(height, least))))))
        wanted = smoothed(hartley(_repeated(hartley(height))), _FINER * _FLUX_STEPS)
        # What follows widens the result by more than the window, so the comparison allows for it.
        per_arcsec = _FINER / self.grid.step_arcsec
        widening = _ROUNDING**2 + (_ORDER + 1 + (per_arcsec * self.window.basis_step) ** 2) / 12
        sigma = np.sqrt((_FINER * _FLUX_STEPS) ** 2 + widening)
        unreached = np.minimum(wanted - least.min(), 0)
        for _ in range(_FLUX_ROUNDS):
            fine *= (wanted - unreached) / smoothed(fine, sigma)
        fine *= smoothed((wanted - unreached) / smoothed(fine, sigma), sigma)  # this keeps the sum
        half = per_arcsec * max(self.pixel, self.window.basis_step) / 2
        lags = np.arange(-(reach := int(half + _STAMP_SIGMA * _ROUNDING) + 1), reach + 1)
        near_edge, far_edge = (special.ndtr((at - abs(lags)) / _ROUNDING) for at in (half, -half))
        box = near_edge - far_edge
        fine += unreached
        for axis in (0, 1):
            fine = ndimage.convolve1d(fine, box / box.sum(), axis, mode="wrap")
        return self._spline(fine)

    def blobs(self, modes: np.ndarray) -> np.ndarray:
        """Like `sky`, but each grid pixel becomes the window's Gaussian, so nothing rings."""
        return self._read(modes, np.ones_like)

    def _read(self, modes: np.ndarray, kernel: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Through a `kernel`, given along one axis against cycles per pixel of the grid."""
        gain = np.outer(*(kernel(f) / _spline_gain(f / _FINER) for f in self._fine_cycles))
        gain *= self.window.transfer(*(f / self.grid.step_arcsec for f in self._fine_cycles))
        return self._spline(hartley(gain * _repeated(modes)))

    @property
    def _fine_cycles(self) -> list[np.ndarray]:
        """The frequencies of the finer grid along each axis, per step of the solver's."""
        return [np.fft.fftfreq(_FINER * size, 1 / _FINER) for size in self.grid.shape]

    def _spline(self, knots: np.ndarray) -> np.ndarray:
        """A spline on the output's pixels, from its coefficients on the finer grid."""
        where = _FINER * self._where
        return self._filled(
            ndimage.map_coordinates(knots, where, None, _ORDER, "grid-wrap", prefilter=False)
        )

    def smooth(self, field: np.ndarray, order: int = 1) -> np.ndarray:
        """A field on the solver's grid, interpolated. Linearly, it stays positive."""
        return self._filled(ndimage.map_coordinates(field, self._where, None, order, "grid-wrap"))

    def nearest(self, image: np.ndarray) -> np.ndarray:
        """The nearest pixels of an image that spans the solver's grid, at any sampling."""
        at = self._where * len(image) / self.grid.shape[0]
        return self._filled(ndimage.map_coordinates(image, at, order=0, mode="grid-wrap"))

    def points(self, ra_deg: np.ndarray, dec_deg: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
        """Point sources as flux per arcsec^2, keeping each one's sum and centroid.

        Each is the window's Gaussian, or else is shared between the four nearest pixels.
        """
        image, sigma = np.zeros(self.near.shape), self.window.sigma
        half = int(_STAMP_SIGMA * sigma / self.pixel) + 1
        for ra, dec, flux in zip(ra_deg, dec_deg, fluxes / self.pixel**2, strict=True):
            centre = np.array(world_to_pixel(self.wcs, ra, dec))
            stamp = np.indices((2 * half,) * 2).reshape(2, -1).T + np.floor(centre) + 1 - half
            share = np.prod(1 - abs(stamp - centre), axis=1)
            if sigma:
                sky = self.wcs.pixel_to_world(stamp[:, 1], stamp[:, 0]).icrs
                offsets = TangentPlane(ra, dec).project(sky.ra.deg, sky.dec.deg)
                share = np.exp(-0.5 * (np.hypot(*offsets) / sigma) ** 2)
            inside = np.all((stamp >= 0) & (stamp < image.shape), axis=1)
            image[tuple(stamp[inside].astype(int).T)] += flux * share[inside] / share.sum()
        return image

    def points_variance(
        self, ra_deg: np.ndarray, dec_deg: np.ndarray, fluxes: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """The mean squared error of `points` without a window's Gaussian.

        `errors` is (2, sources): of the fluxes, and of the positions along each axis in arcsec.
        """
        variance = np.zeros(self.near.shape)
        normal = special.ndtri((np.arange(_POSITION_NODES) + 0.5) / _POSITION_NODES)
        scales = np.array([[self.pixel**2], [self.pixel]])
        for ra, dec, flux, flux_error, spread in zip(
            ra_deg, dec_deg, fluxes / self.pixel**2, *(errors / scales), strict=True
        ):
            pixels, moments, half = [], [], int(spread * normal.max()) + 2
            for centre, size in zip(world_to_pixel(self.wcs, ra, dec), variance.shape, strict=True):
                along = np.arange(max(int(centre) - half, 0), min(int(centre) + half + 1, size))
                shares = np.maximum(1 - abs(along - centre - spread * normal[:, None]), 0)
                pixels.append(along)
                moments.append([shares[_POSITION_NODES // 2], shares.mean(0), (shares**2).mean(0)])
            shown, mean, square = (np.outer(*pair) for pair in zip(*moments, strict=True))
            moved = np.maximum(square - 2 * shown * mean + shown**2, 0)
            variance[np.ix_(*pixels)] += flux**2 * moved + flux_error**2 * square
        return variance

    def unresolved_variance(self, power: Power) -> float:
        """Variance per pixel of a field with this spectrum, down to the basis functions' step."""
        return float(self._unresolved_power(power, (256, 256)).mean())

    def unresolved_draw(self, power: Power, random: np.random.Generator) -> np.ndarray:
        """A draw of that field."""
        step = self.window.basis_step / self.grid.step_arcsec
        ny, nx = (fft.next_fast_len(int(size / step) + 2, True) for size in self.grid.shape)
        fine = hartley(
            np.sqrt(self._unresolved_power(power, (ny, nx))) * random.standard_normal((ny, nx))
        )
        return self._filled(fine[tuple(np.rint(self._where / step).astype(int))])

    def without_flux(self, detail: np.ndarray) -> np.ndarray:
        """Fine detail less its large scales, which would change fluxes that the data fix."""
        sigma_pixels = (
            _DETAIL_STEPS * np.hypot(self.grid.step_arcsec, self.window.sigma) / self.pixel
        )
        if sigma_pixels < 1:  # the pixels are too large to hold such detail apart
            return detail
        return detail - ndimage.gaussian_filter(np.nan_to_num(detail), sigma_pixels)

    def beyond_grid(self, density: Callable[[np.ndarray], np.ndarray]) -> Power:
        """The part of an isotropic spectrum that the solver's grid does not hold."""

        def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
            beyond = np.maximum(abs(fy), abs(fx)) > 0.5 / self.grid.step_arcsec
            return beyond * density(np.where(beyond, np.hypot(fy, fx), 1))

        return power

    def _unresolved_power(self, power: Power, shape: Shape) -> np.ndarray:
        fy, fx = Grid(shape, self.window.basis_step).frequencies
        return (
            self.window.transfer(fy, fx) ** 2 * power(fy[:, None], fx) / self.window.basis_step**2
        )

    def _filled(self, values: np.ndarray) -> np.ndarray:
        image = np.full(self.near.shape, np.nan)
        image[self.near] = values
        return image


def _repeated(modes: np.ndarray) -> np.ndarray:
    """The modes on the finer grid, of an image whose flux lies wholly on the solver's nodes."""
    return np.tile(_FINER * modes, (_FINER, _FINER))


def _interpolation(cycles_per_pixel: np.ndarray, short: bool) -> np.ndarray:
    """Transfer function of a sinc; if `short`, a Gaussian tapers it."""
    beyond = np.minimum(abs(cycles_per_pixel), 1) - 0.5
    if not short:
        return (1 - np.sign(beyond.round(9))) / 2
    return (1 - special.erf(beyond / _ROLL_OFF) / special.erf(0.5 / _ROLL_OFF)) / 2


def _spline_gain(cycles_per_knot: np.ndarray) -> np.ndarray:
    """From a quintic spline's coefficients to its values at the knots."""
    angle = 2 * np.pi * cycles_per_knot
    return (33 + 26 * np.cos(angle) + np.cos(2 * angle)) / 60
