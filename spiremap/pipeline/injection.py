"""Adding points to real data, and measuring what two maps then make of them."""

import dataclasses

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import fft, ndimage

from spiremap.core.beams import Beam, host_transfer
from spiremap.core.errors import InputError
from spiremap.core.grid import Grid
from spiremap.core.wcs import pixel_arcsec, sky_positions
from spiremap.data.maps import Maps, SkyMap
from spiremap.data.timelines import Leg, Timelines
from spiremap.files.cards import resolution_arcsec
from spiremap.pipeline.dataset import Dataset
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.telescope import gaussian_area_arcsec2
from spiremap.results.record import diagnostic, flux_per_arcsec2
from spiremap.results.result import Result

# In FWHMs of the input's beam, or of the map's if that is wider.
_APERTURE, _ANNULUS = 1.25, (1.75, 2.5)  # a faint point's dark ring lies between them
_SPACING, _RIM, _MATCH = 5.0, 3.0, 0.5
_STEP, _MARGIN = 0.2, 20.0  # of the grid on which points are put through a beam
_THIN_COVERAGE = 0.25  # of the median
_FOUND_SIGMA = 3.0
_FINER = 4  # than the map's pixels, for a width


def places(plain: Result, random: np.random.Generator) -> SkyCoord:
    """A lattice over the well-covered area, at a random phase, and in a random order."""
    fwhm_pixels = _fwhm_arcsec(plain) / pixel_arcsec(plain.wcs)
    coverage = ndimage.gaussian_filter(np.asarray(plain.coverage, float), fwhm_pixels / 2)
    good = np.isfinite(plain.image) & (
        coverage > _THIN_COVERAGE * np.median(coverage[coverage > 0])
    )
    inside = ndimage.distance_transform_edt(np.pad(good, 1))[1:-1, 1:-1] > _RIM * fwhm_pixels
    if not inside.any():
        raise InputError(f"no place is {_RIM:g} beams from the field's edge; give a larger field")
    first, step = random.choice(np.argwhere(inside)), round(_SPACING * fwhm_pixels)
    lattice = tuple(slice(start % step, None, step) for start in first)
    rows, columns = (first % step + step * random.permutation(np.argwhere(inside[lattice]))).T
    return plain.wcs.pixel_to_world(*random.uniform(-0.5, 0.5, (2, len(rows))) + [columns, rows])


def with_points(
    data: Timelines | Maps, dataset: Dataset, where: SkyCoord, fluxes: np.ndarray
) -> Timelines | Maps:
    """The data as if the sky also held these points. Fluxes are in its unit times arcsec^2."""
    footprint, fwhm = dataset.footprint, dataset.telescope.fwhm_arcsec
    grid = Grid.covering(footprint.y_arcsec, footprint.x_arcsec, _STEP * fwhm, _MARGIN * fwhm)
    rows, columns = grid.to_pixels(*footprint.plane.project(where.icrs.ra.deg, where.icrs.dec.deg))
    down, across = (
        np.exp(-2j * np.pi * grid.step_arcsec * np.outer(f, at))
        for f, at in zip(grid.frequencies, (rows, columns), strict=True)
    )
    modes = (down * fluxes / grid.step_arcsec**2) @ across.T

    def through(beam: Beam) -> np.ndarray:
        blurred = fft.ifft2(modes * host_transfer(beam, *grid.frequencies)).real
        return ndimage.spline_filter(blurred, 5, mode="grid-wrap")

    def read(spline: np.ndarray, ra_deg: np.ndarray, dec_deg: np.ndarray) -> np.ndarray:
        at = np.array(grid.to_pixels(*footprint.plane.project(ra_deg, dec_deg)))
        at[~np.isfinite(at)] = 0
        return ndimage.map_coordinates(spline, at, order=5, mode="grid-wrap", prefilter=False)

    def on_map(each: SkyMap, beam: Beam, factor: float) -> SkyMap:
        spline, (row, column) = through(beam), np.indices(each.image.shape)
        nodes = list(zip(*np.divide(np.polynomial.legendre.leggauss(3), 2), strict=True))
        mean = sum(
            a * b * read(spline, *sky_positions(each.wcs, row + dy, column + dx))
            for dy, a in nodes
            for dx, b in nodes
        )
        return dataclasses.replace(each, image=each.image + mean / factor)

    def on_leg(leg: Leg, spline: np.ndarray) -> Leg:
        signal = leg.signal_jy_beam.copy()
        signal[leg.good] += read(spline, leg.ra_deg[leg.good], leg.dec_deg[leg.good])
        return dataclasses.replace(leg, signal_jy_beam=signal)

    if isinstance(data, Timelines):
        spline = through(dataset.telescope.beam) / dataset.sky_per_data
        return dataclasses.replace(data, legs=tuple(on_leg(leg, spline) for leg in data.legs))
    assert isinstance(dataset, MapDataset)
    beams = (each.image.beam for each in dataset.observation.maps)
    return dataclasses.replace(data, maps=tuple(map(on_map, data.maps, beams, dataset.factors)))


def recovered(plain: Result, added: Result, where: SkyCoord, fluxes: np.ndarray) -> Table:
    """A row for each point: what it added to the map. Fluxes are in the unit of `aperture`."""
    fwhm, pixel, rows = _fwhm_arcsec(plain), pixel_arcsec(plain.wcs), []
    change = dataclasses.replace(added, image=added.image - plain.image)
    half = round(_ANNULUS[0] * fwhm / pixel * _FINER)
    offsets = np.mgrid[-half : half + 1, -half : half + 1] / _FINER
    radius, stated = np.hypot(*offsets) * pixel / fwhm, resolution_arcsec(added.settings)
    splines = [ndimage.spline_filter(np.nan_to_num(each.image)) for each in (change, added)]
    for centre, flux in zip(where, fluxes, strict=True):
        at = np.array(plain.wcs.world_to_pixel(centre)[::-1])[:, None, None] + offsets
        own, whole = (ndimage.map_coordinates(each, at, prefilter=False) for each in splines)
        own = np.sign(flux) * (own - np.median(own[radius > _ANNULUS[0]]))
        found = change.aperture(centre, _APERTURE * fwhm, (_ANNULUS[0] * fwhm, _ANNULUS[1] * fwhm))
        islands = ndimage.label(own > own[radius < _MATCH].max() / 2)[0]
        core = islands == islands.flat[np.where(radius < _MATCH, own, -np.inf).argmax()]
        row = {"flux": flux, "recovered": found.flux, "error": found.map_error}
        row["width"] = 2 * pixel / _FINER * np.sqrt(core.sum() / np.pi)
        if stated:  # a flux again, by the stated beam's area
            per_flux = 1 / flux_per_arcsec2(added) / gaussian_area_arcsec2(stated, stated)
            error = ndimage.map_coordinates(added.error, at[:, half, half, None], order=1)[0]
            row |= {"peak": np.sign(flux) * own[half, half] / per_flux}
            row |= {"peak_error": error / per_flux}
        if added.sources is None:
            top = np.where(radius < 2 * _MATCH, np.sign(flux) * whole, -np.inf).argmax()
            row["found"] = radius.flat[top] < _MATCH
            row["found"] &= np.sign(flux) * found.flux > _FOUND_SIGMA * found.map_error
        else:
            listed = SkyCoord(added.sources["ra"], added.sources["dec"])
            row["found"] = bool(np.any(centre.separation(listed) < _MATCH * fwhm * u.arcsec))
        rows.append(row)
    return Table(rows)


def _fwhm_arcsec(result: Result) -> float:
    return max(diagnostic(result, "beam_fwhm_arcsec"), resolution_arcsec(result.settings) or 0)
