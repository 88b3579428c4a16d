"""Other packages take a map with a stated beam as it is."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS

from spiremap.results.loading import load
from tests.helpers.results import from_maps, with_sources

FWHM, PIXEL, FLUX = 9.0, 2.0, 2.5
pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyUserWarning")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """A point source of FLUX Jy, in Jy/beam."""
    result = with_sources(from_maps(resolution=FWHM)[0])
    y, x = np.indices(result.image.shape)
    image = FLUX * 0.5 ** (np.hypot(y - 32, x - 30) * PIXEL / (FWHM / 2)) ** 2
    path = tmp_path_factory.mktemp("tools") / "map.fits"
    replace(result, unit="Jy/beam", image=image + 0 * result.image).save(path)
    return path


def test_only_the_smoothed_maps_state_a_beam(path):
    with fits.open(path) as hdus:
        stated = {hdu.name.lower(): hdu.header for hdu in hdus if "BMAJ" in hdu.header}
    assert set(stated) == {"primary", "image", "error", "diffuse", "draws"}
    for header in stated.values():
        assert (header["BMAJ"], header["BMIN"], header["BPA"]) == (FWHM / 3600, FWHM / 3600, 0)


def test_radio_beam(path):
    beams = pytest.importorskip("radio_beam")
    for source in (str(path), fits.getheader(path, "image")):
        beam = beams.Beam.from_fits_header(source)
        assert beam == beams.Beam(FWHM * u.arcsec)
        assert beam.sr.to_value("arcsec2") == pytest.approx(fits.getval(path, "BEAMAREA"))


def test_spectral_cube(path):
    cubes, beams = pytest.importorskip("spectral_cube"), pytest.importorskip("radio_beam")
    with fits.open(path) as hdus:
        image = cubes.Projection.from_hdu(hdus["image"])
    assert image.unit == u.Jy / u.beam and image.beam == beams.Beam(FWHM * u.arcsec)
    peak = FLUX * u.Jy / image.beam.sr
    frequency = (fits.getval(path, "WAVELNTH") * u.um).to(u.Hz, u.spectral())
    converted = image.to(u.MJy / u.sr, freq=frequency)
    assert converted[32, 30].value == pytest.approx(peak.to_value("MJy/sr"))


def test_reproject(path):
    reproject = pytest.importorskip("reproject")
    header = fits.getheader(path, "image")
    header["CRPIX1"] += 3
    moved, _ = reproject.reproject_interp(path, header, hdu_in="image")
    assert moved[32, 33] == pytest.approx(FLUX)


def test_photutils(path):
    aperture = pytest.importorskip("photutils.aperture")
    image = CCDData.read(path, hdu="image", hdu_uncertainty="error")
    where = WCS(fits.getheader(path, "image")).pixel_to_world(30, 32)
    found = aperture.aperture_photometry(image, aperture.SkyCircularAperture(where, 20 * u.arcsec))
    flux = found["aperture_sum"][0].to_value("Jy/beam") * PIXEL**2 / fits.getval(path, "BEAMAREA")
    assert flux == pytest.approx(FLUX, rel=1e-4)
    assert load(path).aperture(where, 20)[0] == pytest.approx(flux, rel=1e-6)
