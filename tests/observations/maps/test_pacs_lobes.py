"""PACS's lobes: their place on the sky, and the angle that a header or a simulated star gives."""

import numpy as np
import pytest
from scipy import ndimage

import spiremap
from spiremap.core.beams import host_transfer
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.settings import Settings
from spiremap.spire import pacs
from spiremap.spire.passbands import PASSBANDS
from tests.helpers.level1_files import put
from tests.helpers.map_files import plain

SIDE = 48
PIXEL_ARCSEC = {"70um": 1.6, "100um": 1.6, "160um": 3.2}
RADIUS = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE // 2))  # in pixels


def imaged(band, transfer_at):
    """A point of unit flux in the middle of a map, north up and east to the left."""
    f = np.fft.fftfreq(SIDE, PIXEL_ARCSEC[band])
    window = np.outer(*[np.sinc(PIXEL_ARCSEC[band] * f)] * 2)
    return np.fft.fftshift(np.fft.ifft2(transfer_at(f) * window).real)


def star(band, *angles_deg, index=pacs.STAR_INDEX, drop=0.0):
    """Scanned slowly, at these position angles in equal parts; straight from the optics."""
    optics = pacs.PACS_PROFILES[band]._replace(drop=drop)

    def transfer_at(f):
        f = f[:, None] + 1j * f
        turned = f * np.exp(1j * np.radians(angles_deg))[:, None, None]
        still = optics.transfer(turned, PASSBANDS[band], index).mean(axis=0)
        return still * np.exp(-((np.pi * 2.4 / 2.355 * abs(f)) ** 2))

    return imaged(band, transfer_at)


def observed(folder, band, image, peak=800.0, step_deg=None, **cards):
    noisy = peak * image / image.max() + np.random.default_rng(0).normal(size=image.shape)
    step = step_deg or PIXEL_ARCSEC[band] / 3600
    usual = {"INSTRUME": "PACS", "WAVELNTH": float(band[:-2]), "CDELT1": -step, "CDELT2": step}
    return spiremap.read(put(folder, {"map.fits": plain(noisy, **usual | cards)}))


def pixels_of(maps):
    return MapDataset(maps, Settings()).observation.maps[0]


def missed(band, beam, image):
    """The share of the star's flux that this beam puts in the wrong place."""
    return abs(imaged(band, lambda f: host_transfer(beam, f, f)) - image).sum()


@pytest.mark.parametrize("band", pacs.BANDS)
@pytest.mark.parametrize("angle_deg", [10.0, 143.0, 262.0])
@pytest.mark.parametrize("stated", [True, False], ids=["stated", "lost"])
def test_a_star_gets_the_beam_that_it_was_seen_through(band, angle_deg, stated, tmp_path):
    image = star(band, angle_deg)
    found = pixels_of(observed(tmp_path, band, image, POSANGLE=angle_deg if stated else None))
    assert found.position_angle_deg == pytest.approx(angle_deg, abs=0 if stated else 3)
    assert np.hypot(*found.ellipticity[:2]) < 0.02 and found.image.lobes == 0
    assert missed(band, found.image.beam, image) < (0.005 if stated else 0.02)
    assert missed(band, found.image.beam.round(), image) > 0.1


@pytest.mark.parametrize("band, angle_deg", [("70um", None), ("160um", 200.0)])
@pytest.mark.slow
def test_a_bare_star_gets_no_rings(band, angle_deg, tmp_path):
    maps = observed(tmp_path, band, star(band, 200.0), POSANGLE=angle_deg)
    image = spiremap.make_map(maps, quick=True, progress=False).image
    peak = np.unravel_index(np.nanargmax(image), image.shape)
    beams = np.hypot(*(np.indices(image.shape).T - peak).T) / 8  # the default pixel
    image = image - np.nanmedian(image[beams > 5])
    assert abs(image[(beams > 0.8) & (beams < 4)]).sum() < 0.05 * image[beams < 0.8].sum()


@pytest.mark.parametrize("index", [pacs.STAR_INDEX, pacs.DUST_INDEX])
@pytest.mark.parametrize("drop, stated", [(0.0, None), (1.0, None), (0.5, 0.5)])
def test_a_point_tells_its_spectrum_and_the_map_makers_drop(index, drop, stated, tmp_path):
    image = star("160um", 75.0, index=index, drop=drop)
    beam = pixels_of(observed(tmp_path, "160um", image, POSANGLE=75.0, PIXFRAC=stated)).image.beam
    assert missed("160um", beam, image) < 0.005
    other = star("160um", 75.0, index=pacs.STAR_INDEX + pacs.DUST_INDEX - index, drop=drop)
    assert missed("160um", beam, other) > 0.03


def test_a_mirrored_and_turned_grid_gives_the_same_angle_on_the_sky(tmp_path):
    step = PIXEL_ARCSEC["70um"] / 3600
    grid = {"CDELT1": None, "CDELT2": None, "CD1_2": -step, "CD2_1": step, "CD1_1": 0, "CD2_2": 0}
    found = pixels_of(observed(tmp_path, "70um", star("70um", 40.0).T, **grid))
    assert found.position_angle_deg == pytest.approx(40, abs=3)


@pytest.mark.parametrize("band", pacs.BANDS)
@pytest.mark.parametrize("sky", ["many dates", "a faint star", "a cloud", "no peak"])
def test_no_lobes_are_invented(band, sky, tmp_path):
    image = star(band, 30.0) if sky == "a faint star" else star(band, *range(0, 360, 45))
    if sky == "a cloud":
        logs = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=image.shape), 2)
        image = ndimage.convolve(np.exp(logs / logs.std()), image, mode="wrap")
    peak = {"a faint star": 12.0, "no peak": 0.0}.get(sky, 800.0)
    found = pixels_of(observed(tmp_path, band, image, peak))
    assert np.isnan(found.position_angle_deg) and len(found.image.beam.harmonics) == 1
    assert found.image.lobes == pacs.BANDS[band].lobes


def test_a_mosaic_is_not_turned_by_the_angle_of_one_of_its_parts(tmp_path):
    image = star("70um", *range(0, 360, 45))
    found = pixels_of(observed(tmp_path, "70um", image, POSANGLE=45.0, LEVEL="30"))
    assert np.isnan(found.position_angle_deg)


def test_the_lobes_lie_as_on_gamma_dra():
    """At a position angle of 81 degrees the one to the south-east outshines the north-east's."""
    beam = pacs.lobed_beam("70um", pacs.STAR_INDEX).turned(81.0)
    image, angles = imaged("70um", lambda f: host_transfer(beam, f, f)), np.radians(range(360))
    at = SIDE // 2 + 6.5 / 1.6 * np.array([np.cos(angles), -np.sin(angles)])
    ring = ndimage.map_coordinates(image / image.max(), at)
    lobes = np.flatnonzero(ring == ndimage.maximum_filter(ring, 90, mode="wrap"))
    assert lobes == pytest.approx([25, 145, 260], abs=15)
    assert 0.03 < ring[lobes[0]] < 0.8 * ring[lobes[1]] < 0.12


def test_the_red_beam_is_long_just_east_of_the_position_angle():
    beam = pacs.lobed_beam("160um", pacs.STAR_INDEX).turned(60.0)
    image = imaged("160um", lambda f: host_transfer(beam, f, f))
    north, west = np.indices(image.shape) - SIDE // 2
    moment = np.sum(image**2 * (RADIUS < 4) * (north - 1j * west) ** 2)
    assert np.degrees(np.angle(moment)) / 2 == pytest.approx(66, abs=4)


@pytest.mark.parametrize(
    "band, pixel, binning, output_pixel",
    [("70um", 0.69, 2, 0.61), ("100um", 0.9, 1, 0.77), ("160um", 1.0, 3, 1.4)],
)
def test_the_grids_are_those_of_stored_checkpoints(band, pixel, binning, output_pixel, tmp_path):
    maps = observed(tmp_path, band, np.ones((SIDE, SIDE)), step_deg=pixel / 3600)
    dataset = MapDataset(maps, Settings())
    assert dataset.observation.maps[0].image.binning == binning
    assert (dataset.telescope.pixel_arcsec, dataset.identity()["beam"]) == (output_pixel, "pacs")
