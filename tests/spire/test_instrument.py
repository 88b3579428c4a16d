import jax
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy.spatial import KDTree

from spiremap.core.plane import TangentPlane
from spiremap.spire.bands import BANDS
from spiremap.spire.scan import Scan
from spiremap.spire.time_response import time_transfer

CENTRES = [(150.0, 30.0), (0.01, -45.0), (359.99, 0.0), (200.0, 89.95), (10.0, -90.0)]


@pytest.mark.parametrize(
    ("name", "count", "last", "factor"),
    [("PSW", 139, "PSWJ15", 90.65), ("PMW", 88, "PMWG13", 51.18), ("PLW", 43, "PLWE9", 23.58)],
)
def test_arrays_are_hexagonal_with_the_published_figures(name, count, last, factor):
    band = BANDS[name]
    offsets = band.detector_offsets_arcsec
    assert len(set(band.detector_names)) == len(offsets) == count
    assert band.detector_names[-1] == last
    assert band.mjy_sr_per_jy_beam == pytest.approx(factor, abs=0.005)
    np.testing.assert_allclose(offsets.mean(axis=0), 0, atol=1e-9)
    np.testing.assert_allclose(np.ptp(offsets, axis=0), [240, 480], rtol=0.12)
    distances, _ = KDTree(offsets).query(offsets, 7)
    np.testing.assert_allclose(distances[:, 1], band.pitch_arcsec)
    np.testing.assert_allclose(distances[:, 6].min(), band.pitch_arcsec)


@pytest.mark.parametrize("centre", CENTRES)
def test_plane_is_the_fits_gnomonic_projection(centre):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.lonpole = ["RA---TAN", "DEC--TAN"], centre, 180
    wcs.wcs.crpix, wcs.wcs.cdelt = [1, 1], [-1 / 3600, 1 / 3600]
    y, x = np.random.default_rng(0).uniform(-3000, 3000, (2, 50))
    plane, expected = TangentPlane(*centre), wcs.pixel_to_world(x, y)
    assert SkyCoord(*plane.deproject(y, x), unit="deg").separation(expected).arcsec.max() < 1e-6
    np.testing.assert_allclose(plane.project(expected.ra.deg, expected.dec.deg), [y, x], atol=1e-6)


@pytest.mark.parametrize("centre", CENTRES)
def test_plane_is_found_around_finite_positions(centre):
    ra, dec = TangentPlane(*centre).deproject([500, -500, 0, 0, np.nan], [0, 0, 900, -900, 0])
    np.testing.assert_allclose(TangentPlane.around(ra, dec).project(*centre), 0, atol=1e-6)


def test_far_hemisphere_is_not_folded_onto_the_field():
    assert np.isnan(TangentPlane(10, 20).project(190, -20)).all()


def test_time_response_is_a_causal_five_hertz_low_pass():
    assert time_transfer(0.0, 0.02) == 1
    assert abs(time_transfer(5.0, 0.0)) == pytest.approx(0.5**0.5, abs=0.01)
    f = np.fft.rfftfreq(4000, 1e-3)
    impulse = np.fft.irfft(time_transfer(f, 0.02))
    assert abs(impulse[2000:]).max() < 1e-6 * impulse.max()
    assert 1e-3 * np.arange(2000) @ impulse[:2000] == pytest.approx(0.0686 + 0.02, rel=1e-4)
    np.testing.assert_allclose(jax.jit(time_transfer)(f, 0.02), time_transfer(f, 0.02), atol=1e-6)


def test_scan_has_the_geometry_asked_for():
    scan = Scan(3, 600.0, 150.0, 60.0, 10.0, crossing_deg=70.0, position_angle_deg=20.0)
    paths = np.array([scan.path(BANDS["PLW"], leg) for leg in range(scan.legs)])
    assert paths.shape == (6, 2, 43, 100)
    north, west = np.diff(paths).mean(axis=(2, 3)).T
    np.testing.assert_allclose(np.hypot(north, west), 6.0)
    np.testing.assert_allclose(np.degrees(np.arctan2(-west, north)), [-15, 165, -15, 55, -125, 55])
    middles = paths.mean(axis=(2, 3))
    np.testing.assert_allclose(np.hypot(*middles.T), [150, 0, 150] * 2, atol=1e-9)
    np.testing.assert_allclose(middles[:, 0] * north + middles[:, 1] * west, 0, atol=1e-9)
    np.testing.assert_allclose(np.array(scan.path(BANDS["PLW"], 1, 7))[..., 7:-7], paths[1])
    assert (np.diff(np.concatenate([scan.time_s(leg) for leg in range(6)])) > 0.0999).all()


@pytest.mark.parametrize(("arcmin", "samples"), [(20, 2.35e5), (60, 4.4e6)])
def test_samples_in_a_large_map(arcmin, samples):
    scan = Scan().covering(60 * arcmin)
    assert 88 * scan.legs * scan.samples_per_leg == pytest.approx(samples, rel=0.02)
