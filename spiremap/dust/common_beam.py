"""Each band's sky in a common, coarse beam, from which the calibration and the fit start."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from spiremap.core.beams import host_transfer
from spiremap.core.errors import InputError
from spiremap.core.grid import FWHM_PER_SIGMA, Grid, convolve, hartley
from spiremap.core.images import fill_from_nearest
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import pixel_arcsec, world_to_pixel
from spiremap.data.maps import SkyMap
from spiremap.dust.bands import Input, no_overlap, wing_factor
from spiremap.pipeline.dataset import Dataset
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.from_timelines import TimelineDataset
from spiremap.pipeline.naive import Bins
from spiremap.pipeline.output_grid import output_grid
from spiremap.pipeline.rendering import Footprint

_COMMON_FWHM = 1.6  # over the widest beam: every band can be brought to it without gain of noise
_STEP_FWHM, _MARGIN_FWHM = 0.25, 4.0  # of the grid, in that common beam
_FIRST_SMOOTHING = 0.6  # of it, on a map's own pixels, so that the grid samples it well
_LEAST_TRANSFER = 0.01  # of a beam; below it nothing is divided by it
_WHOLE = 0.97  # of the beam that must lie on data, for a place to tell of the calibration
FEWEST_PIXELS = 4 / _STEP_FWHM**2  # four beams: of overlap, or of empty sky
_MEDIAN_SQUARE_BEND = 2.73  # of white noise's second differences, over its variance
_DETAIL_POWER = 0.1125 / np.pi  # the integral of (G(sigma) - G(2 sigma))^2, times sigma^2
_OUTLINE_FINER = 3  # than the grid, whose pixels would show along the maps' edges


@dataclasses.dataclass(frozen=True)
class CommonBeamMaps:
    """Every band through one Gaussian, in MJy/sr and on its own zero level: (bands, ny, nx)."""

    names: list[str]
    plane: TangentPlane
    grid: Grid
    fwhm_arcsec: float
    images: np.ndarray  # beyond the data, as at their edge
    by_wings: np.ndarray  # what the far wings add to them, by being allowed for
    shares: np.ndarray  # of the Gaussian that lies on data
    grain: np.ndarray  # squares whose mean is the power on the scale of the band's own beam
    noise: np.ndarray  # (bands,)
    on_planck_level: np.ndarray  # (bands,): as a header states, unless the user does

    @classmethod
    def of(cls, inputs: Sequence[Input]) -> "CommonBeamMaps":
        names, plane = [each.name for each in inputs], inputs[0].dataset.footprint.plane
        fwhm = _COMMON_FWHM * max(each.fwhm_arcsec for each in inputs)
        y, x = np.hstack([each.dataset.footprint[1:3] for each in inputs])
        grid = Grid.covering(y, x, _STEP_FWHM * fwhm, _MARGIN_FWHM * fwhm)
        seen = zip(*(_seen(each, grid, fwhm) for each in inputs), strict=True)
        coarse = cls(names, plane, grid, fwhm, *map(np.array, seen))
        own = np.sum(coarse.shares > 0.5, axis=(1, 2))
        shared = np.sum((coarse.shares > 0.5) & coarse.overlap, axis=(1, 2))
        if own.min() < FEWEST_PIXELS:
            side, least = grid.step_arcsec * np.sqrt([own.min(), FEWEST_PIXELS])
            raise InputError(
                f"the field is too small: {names[own.argmin()]} covers about {side:.0f} arcsec a "
                f"side, and these beams need {least:.0f}; give larger cut-outs"
            )
        if shared.min() < FEWEST_PIXELS:
            raise no_overlap(names[shared.argmin()])
        return coarse

    @property
    def fwhm_pixels(self) -> float:
        return self.fwhm_arcsec / self.grid.step_arcsec

    @functools.cached_property
    def overlap(self) -> np.ndarray:
        """Where two bands or more have data."""
        return np.sum(self.shares > 0.5, axis=0) > 1

    @functools.cached_property
    def footprint(self) -> Footprint:
        """Of the overlap."""
        second, step = np.sort(self.shares, axis=0)[-2], self.grid.step_arcsec / _OUTLINE_FINER
        fine = Grid(tuple(_OUTLINE_FINER * np.array(second.shape)), step, self.grid.origin_arcsec)
        cells = fine.to_arcsec(*np.nonzero(self.on(fine, second, 1) > 0.5))
        return Footprint(self.plane, *cells, 2 * step)

    @functools.cached_property
    def whole(self) -> np.ndarray:
        """Where each band's image owes least to what lies beyond its data."""
        return is_whole(self.shares * self.overlap)

    def under(self, wings: float | np.ndarray) -> np.ndarray:
        """The `images`, if the beams have this many times their far wings."""
        return self.images + (wings - 1) * self.by_wings

    def on(self, grid: Grid, image: np.ndarray, order: int = 3) -> np.ndarray:
        """One of this grid's images, on another."""
        at = self.grid.to_pixels(*grid.to_arcsec(*np.indices(grid.shape)))
        return ndimage.map_coordinates(image, at, order=order, mode="nearest")


def is_whole(shares: np.ndarray) -> np.ndarray:
    """Where (..., ny, nx) shares of a beam that lie on data are about their greatest."""
    return shares > _WHOLE * shares.max(axis=(-2, -1), keepdims=True)


def _seen(band: Input, grid: Grid, fwhm: float) -> tuple[np.ndarray | float, ...]:
    """The last six fields of a `CommonBeamMaps`, for one band."""
    dataset, sigma = band.dataset, fwhm / FWHM_PER_SIGMA
    where = dataset.footprint.plane.deproject(*grid.to_arcsec(*np.indices(grid.shape)))
    maps, own_sigma = _maps_of(dataset), band.fwhm_arcsec / FWHM_PER_SIGMA
    (total, details, covered), variances = np.zeros((3, *grid.shape)), []
    for each in maps:
        good, pixel = np.isfinite(each.image), pixel_arcsec(each.wcs)
        values = fill_from_nearest(each.image, ~good)
        width = np.sqrt(max((_FIRST_SMOOTHING * sigma / pixel) ** 2 - 1 / 12, 0))
        at = np.nan_to_num(world_to_pixel(each.wcs, *where), nan=-9)
        smooth = ndimage.gaussian_filter(values, width, mode="nearest")
        smooth = ndimage.map_coordinates(smooth, at, mode="nearest")
        share = ndimage.map_coordinates(1.0 * good, at, order=1, mode="grid-constant")
        if (both := share * covered > 0.5).any():  # each map has a zero level of its own
            smooth += np.median((total / np.maximum(covered, 1e-9) - smooth)[both])
        blurred = (ndimage.gaussian_filter(values, n * own_sigma / pixel) for n in (1, 2))
        details += share * ndimage.map_coordinates(np.subtract(*blurred), at, order=1)
        total, covered = total + share * smooth, covered + share
        variance = np.nanmedian(np.diff(each.image, 2) ** 2) / _MEDIAN_SQUARE_BEND
        variances.append(variance * pixel**2 / (4 * np.pi * sigma**2))
    image = fill_from_nearest(total / np.maximum(covered, 1e-9), covered < 0.5)
    left = np.exp(-2 * (1 - _FIRST_SMOOTHING**2) * (np.pi * sigma * grid.radial_frequency) ** 2)
    beam, least = host_transfer(dataset.telescope.beam, *grid.frequencies), _LEAST_TRANSFER**2
    modes = convolve(hartley(image), left * (1 + least) * beam.conj() / (abs(beam) ** 2 + least))
    by_wings = hartley(modes - modes / wing_factor(band.far_wings(grid), 0))
    share = ndimage.gaussian_filter(np.minimum(covered, 1), sigma / grid.step_arcsec)
    grain = (own_sigma * details / np.maximum(covered, 1e-9)) ** 2 / _DETAIL_POWER
    on_planck_level = maps[0].provenance.on_planck_level and band.zero_level is None
    image = hartley(modes) + (band.usual_wings - 1) * by_wings
    by_wings *= band.usual_wings
    return image, by_wings, share, grain, np.sqrt(np.nanmedian(variances)), on_planck_level


def _maps_of(dataset: Dataset) -> list[SkyMap]:
    """In MJy/sr. Any that is on Planck's level comes first."""
    if isinstance(dataset, MapDataset):
        maps, factors = dataset.data.maps, dataset.factors
    else:
        assert isinstance(dataset, TimelineDataset)
        telescope, lines = dataset.telescope, dataset.lines
        wcs, shape = output_grid(*dataset.footprint.outline(), pixel_arcsec=telescope.bin_arcsec)
        bins = Bins.of(lines, lines.good, wcs, 1)
        image = dataset.binned(bins, shape, dataset.observation.statistics.noise)[0]
        maps, factors = (SkyMap(image=image, wcs=wcs),), [dataset.sky_per_data]
        if planck := dataset.timelines.planck_map:
            maps = (planck, *maps)
            factors = [telescope.to_mjy_sr(planck.unit, planck.wcs) or 1.0, *factors]

    scaled = [dataclasses.replace(m, image=f * m.image) for m, f in zip(maps, factors, strict=True)]
    return sorted(scaled, key=lambda each: not each.provenance.on_planck_level)
