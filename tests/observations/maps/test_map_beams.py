"""Which beam a map gets, and what its peaks say of its ellipticity and of PACS's scans."""

import numpy as np
import pytest
from scipy import ndimage, signal

from spiremap import InputError, read
from spiremap.core.beams import EllipticalBeam, area_arcsec2, fwhm_arcsec, host_transfer
from spiremap.observations.maps.image import Image, Scanning
from spiremap.observations.maps.pixels import Pixels
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.instrument import ellipse
from spiremap.pipeline.settings import Settings
from spiremap.spire import pacs
from tests.helpers.level1_files import put
from tests.helpers.map_files import plain

SIDE, FINE = 96, 5  # pixels, and the subpixels along each
PACS = {"INSTRUME": "PACS", "WAVELNTH": 70.0}
SPIRE = {"INSTRUME": "SPIRE", "DETECTOR": "PLW", "BUNIT": "Jy/beam"}


def observed(kernel, pixel, beam, stretch=0.0, **more):
    """Nine sources through this image of a beam, on subpixels; x points west."""
    random, sky = np.random.default_rng(0), np.zeros((SIDE * FINE,) * 2)
    at = FINE * (18 + 30 * np.indices((3, 3)).reshape(2, -1)) + random.integers(0, FINE, (2, 9))
    sky[tuple(at)] = 1
    sky = signal.fftconvolve(ndimage.gaussian_filter(sky, (stretch, 0)), kernel, "same")
    values = sky.reshape(SIDE, FINE, SIDE, FINE).mean(axis=(1, 3))
    values = 300 * values / values.max() + random.normal(size=values.shape)
    y, x = pixel * np.indices(values.shape)
    return Pixels.of(Image(values=values, y_arcsec=y, x_arcsec=x, beam=beam, **more), False)


def gaussian(pixel, along, across, east_of_north_deg):
    north, west = (np.indices((81, 81)) - 40) * pixel / FINE
    z = (north - 1j * west) * np.exp(-1j * np.radians(east_of_north_deg))
    return 0.5 ** ((2 * z.real / along) ** 2 + (2 * z.imag / across) ** 2)


@pytest.mark.parametrize("ratio, angle_deg", [(1.1, 30), (1.2, 115)])
def test_points_give_the_beams_ellipticity(ratio, angle_deg):
    kernel = gaussian(6, 18 * ratio**0.5, 18 / ratio**0.5, angle_deg)
    found = ellipse(*observed(kernel, 6, EllipticalBeam.of(18, 18, 0)).ellipticity[:2])
    assert found[0] == pytest.approx(ratio, abs=0.02)
    assert found[1] == pytest.approx(angle_deg, abs=3)


@pytest.mark.parametrize("stretch", [0, 8], ids=["points", "sources that lie alike"])
def test_a_round_beam_stays_round(stretch):
    found = observed(gaussian(6, 18, 18, 0), 6, EllipticalBeam.of(18, 18, 0), stretch)
    assert np.hypot(*found.ellipticity[:2]) < (0.1 if stretch else 0.005)


@pytest.mark.parametrize(
    "smear, angles_deg", [(2.4, (0, 90)), (10.8, (25, 115)), (7.2, (60, 150)), (10.8, (70,))]
)
@pytest.mark.slow
def test_the_smear_of_pacs_scans_is_inferred(smear, angles_deg):
    beam, f = pacs.pacs_beam("70um"), np.fft.fftfreq(129, 3.2 / FINE)
    still = np.fft.fftshift(np.fft.ifft2(host_transfer(beam, f, f)).real)
    scans = [gaussian(3.2, smear, 0.9, angle) for angle in angles_deg]
    kernel = signal.fftconvolve(still, sum(each / each.sum() for each in scans), "same")
    stills = pacs.possible_beams("70um", None)
    scanning = Scanning(stills, 4.9, pacs.smears_arcsec("70um", None, None), None)
    found = observed(kernel, 3.2, beam, scanning=scanning)
    assert found.smear_arcsec == pytest.approx(smear)
    model = np.fft.fftshift(np.fft.ifft2(host_transfer(found.image.beam, f, f)).real)
    assert abs(model / model.max() - kernel / kernel.max()).max() < 0.04


@pytest.mark.parametrize("band, width", [("70um", 4.9), ("100um", 6.6), ("160um", 10.8)])
def test_pacs_beams_have_their_widths_and_wings(band, width):
    beam = pacs.pacs_beam(band)
    assert fwhm_arcsec(beam) == pytest.approx(width, rel=0.01)
    assert 1.3 < area_arcsec2(beam) / (np.pi / np.log(16) * width**2) < 1.8


def telescope(folder, band=None, **cards):
    data = read(put(folder, {"map.fits": plain(**cards)}), band)
    return MapDataset(data, Settings()).telescope


@pytest.mark.parametrize(
    "cards, smears",
    [
        ({}, (2.4, 7.2, 10.8)),
        ({"VSCAN": 60.0, "OBSMODE": "PARALLEL"}, (10.8,)),
        ({"META_3": "high", "HIERARCH key.META_3": "mapScanSpeed", "CUSMODE": "PacsPhoto"}, (7.2,)),
        ({"META_9": "slow", "HIERARCH key.META_9": "mapScanRate"}, (2.4, 3.6)),
        ({"VSCAN": "n/a", "CUSMODE": "SpirePacsParallel"}, (3.6, 10.8)),
    ],
)
def test_a_pacs_header_narrows_the_smears(cards, smears, tmp_path):
    assert telescope(tmp_path, **PACS, **cards).scanning.smears_arcsec == pytest.approx(smears)


@pytest.mark.parametrize(
    "band, cards, label",
    [
        ("160UM", {}, "pacs"),
        (None, PACS | {"BMAJ": 5.8 / 3600}, "pacs"),
        (None, PACS | {"BMAJ": 9.6 / 3600, "BMIN": 8.8 / 3600}, "pacs"),  # fast, in parallel mode
        (None, PACS | {"WAVELNTH": 100.0, "BMAJ": 10.7 / 3600, "BMIN": 9.7 / 3600}, "pacs"),
        (None, PACS | {"WAVELNTH": 160.0, "BMAJ": 15.7 / 3600, "BMIN": 11.6 / 3600}, "pacs"),
        (None, PACS | {"BMAJ": 11.4 / 3600}, "11.4 x 11.4"),  # smoothed to the red band's
        (None, PACS | {"WAVELNTH": 100.0, "BMAJ": 11.4 / 3600}, "11.4 x 11.4"),
        (None, PACS | {"BMAJ": 18 / 3600}, "18 x 18"),
        ("160um", {"BMAJ": 12 / 3600}, "12 x 12"),
        (None, SPIRE | {"BMAJ": 36.9 / 3600, "BMIN": 33.4 / 3600}, "spire"),
        (None, SPIRE | {"BMAJ": 45 / 3600}, "45 x 45"),
    ],
)
def test_a_stated_width_replaces_the_bands_beam_only_if_it_is_another(band, cards, label, tmp_path):
    found = telescope(tmp_path, band, **cards)
    assert found.label.startswith(label)
    if "DETECTOR" in cards:
        area = 1804.31 if label == "spire" else np.pi / np.log(16) * 45**2
        assert found.beam_area_arcsec2 == pytest.approx(area)


@pytest.mark.parametrize("cards", [{"INSTRUME": "MIPS"}, {"TELESCOP": "IRAS"}])
def test_another_telescope_at_a_pacs_wavelength_gets_no_pacs_beam(cards, tmp_path):
    with pytest.raises(InputError, match="states no beam"):
        telescope(tmp_path, WAVELNTH=100.0, **cards)


def test_the_variance_covers_lobes_that_the_round_beam_lacks():
    round_ = gaussian(2, 6, 6, 0)
    offsets = np.rint(7.5 / 0.4 * np.exp(2j * np.pi * np.arange(3) / 3))
    lobes = sum(np.roll(round_, (int(z.real), int(z.imag)), (0, 1)) for z in offsets)
    kernel, beam = round_ + 0.7 * pacs.BANDS["70um"].lobes * lobes, EllipticalBeam.of(6, 6, 0)
    ideal = observed(round_, 2, beam).image.values
    without, covered = (
        np.nanmax(abs(found.image.values - ideal) / found.variance.total**0.5)
        for found in (
            observed(kernel, 2, beam, lobes=share) for share in (0, pacs.BANDS["70um"].lobes)
        )
    )
    assert covered < 5 < without / 2
