"""Apertures of photutils, regions of regions, and masks."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS

from spiremap import InputError
from spiremap.results.photometry import Aperture
from tests.helpers.results import DEC, RA, synthetic

photutils, regions = pytest.importorskip("photutils.aperture"), pytest.importorskip("regions")

CENTRE, RESULT = SkyCoord(RA, DEC, unit="deg"), synthetic()[0]
A, B, ANGLE = 60 * u.arcsec, 20 * u.arcsec, 30 * u.deg
ELLIPSES = [
    photutils.SkyEllipticalAperture(CENTRE, A, B, theta=ANGLE),
    regions.EllipseSkyRegion(CENTRE, 2 * A, 2 * B, angle=ANGLE - 90 * u.deg),
]
RINGS = [
    photutils.SkyEllipticalAnnulus(CENTRE, A, 2 * A, 2 * B, theta=ANGLE),
    regions.EllipseAnnulusSkyRegion(CENTRE, 2 * A, 4 * A, 2 * B, 4 * B, angle=ANGLE - 90 * u.deg),
]


def offsets_arcsec(result):
    """Along the ellipses' major and minor axes."""
    sky = result.wcs.pixel_to_world(*np.indices(result.image.shape)[::-1]).icrs
    turned = CENTRE.position_angle(sky) - ANGLE
    return CENTRE.separation(sky).arcsec * np.array([np.cos(turned), np.sin(turned)])


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("ellipse", ELLIPSES, ids=["photutils", "regions"])
def test_an_ellipse_has_its_area_and_its_axes_on_the_sky_and_in_pixels(ellipse, frame):
    result = synthetic(frame=frame, kept=0)[0]
    for shape in [ellipse] + [ellipse.to_pixel(result.wcs)] * (frame == "icrs"):
        region = Aperture.of(result.wcs, result.image.shape, shape, None, None)
        assert region.area_arcsec2 == pytest.approx(np.pi * 60 * 20, rel=1e-4)
        # An even ellipse's second moments are its semi-axes squared over 4; 4" pixels add 16 / 12.
        moments = region.sum(offsets_arcsec(result) ** 2) / region.area_arcsec2
        assert moments == pytest.approx([900 + 4 / 3, 100 + 4 / 3], rel=0.003)


def test_an_ellipse_keeps_its_area_at_a_longitude_of_zero():
    wcs = WCS({"CTYPE1": "GLON-TAN", "CTYPE2": "GLAT-TAN", "CDELT1": -0.001, "CDELT2": 0.001})
    wcs.wcs.crpix = 30, 30
    centre = SkyCoord(0.0002, 0, unit="deg", frame="galactic")
    for shape in (
        photutils.SkyEllipticalAperture(centre, A, B),
        regions.EllipseSkyRegion(centre, 2 * A, 2 * B),
    ):
        area_arcsec2 = Aperture.of(wcs, (60, 60), shape, None, None).area_arcsec2
        assert area_arcsec2 == pytest.approx(np.pi * 60 * 20, rel=1e-4)


def test_a_polygon_and_a_mask_measure_the_same_pixels():
    mask = np.zeros(RESULT.image.shape, bool)
    mask[40:50, 30:60] = mask[50:56, 30:36] = True
    x, y = np.array([[30, 60, 60, 36, 36, 30], [40, 40, 50, 50, 56, 56]]) - 0.5
    polygon = regions.PolygonSkyRegion(RESULT.wcs.pixel_to_world(x, y).galactic)
    jy_per_pixel = (u.MJy / u.sr * (4 * u.arcsec) ** 2).to_value(u.Jy)
    for shape in (mask, polygon):
        found = RESULT.aperture(shape)
        assert found.flux == pytest.approx(jy_per_pixel * RESULT.image[mask].sum(), rel=1e-5)
        spread = RESULT.draws[:, mask].sum(axis=1).std(ddof=1)
        assert found.map_error == pytest.approx(jy_per_pixel * spread, rel=1e-4)


def test_a_librarys_circle_is_ours_with_all_its_errors():
    result = replace(RESULT, settings=RESULT.settings | {"beam": "spire"})
    where = result.wcs.pixel_to_world(50.2, 44.9)
    ours = result.aperture(where, 20, (30, 45))
    ring = photutils.SkyCircularAnnulus(where, 30 * u.arcsec, 45 * u.arcsec)
    theirs = result.aperture(regions.CircleSkyRegion(where, 20 * u.arcsec), annulus=ring)
    assert ours.wing_error > 0
    for found in (theirs, result.aperture(where, 20, ring)):
        assert vars(found) == pytest.approx(vars(ours), rel=1e-4)


@pytest.mark.parametrize("ellipse", ELLIPSES, ids=["photutils", "regions"])
def test_any_annulus_takes_off_the_background(ellipse):
    along, across = offsets_arcsec(RESULT)
    source = np.exp(-((along / 15) ** 2) - (across / 5) ** 2)
    alone = replace(RESULT, image=source).aperture(ellipse).flux
    for ring in (*RINGS, abs(np.hypot(along, across) - 90) < 10):
        found = replace(RESULT, image=source + 50).aperture(ellipse, annulus=ring)
        assert found.flux == pytest.approx(alone, rel=1e-5)


def test_a_mask_has_its_true_area_where_pixels_differ():
    wcs = WCS({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CDELT1": -0.1, "CDELT2": 0.1})
    wcs.wcs.crpix = 1, -599.5  # the rows run from 60 to 70 degrees
    region = Aperture.of(wcs, (100, 10), np.ones((100, 10), bool), None, None)
    area_sr = np.radians(1) * np.ptp(np.sin(np.radians([60, 70])))
    assert region.area_arcsec2 == pytest.approx(area_sr * u.sr.to("arcsec2"), rel=1e-5)


def test_bad_shapes_are_refused_with_the_cause():
    ellipse, nothing = ELLIPSES[0], np.zeros(RESULT.image.shape, bool)
    far, behind = (SkyCoord(RA + step, -DEC, unit="deg") for step in (1, 180))
    for arguments, cause in [
        ((ellipse, 30), "takes no radius"),
        ((ellipse, None, (70, 90)), "must be a shape too"),
        ((ellipse, None, photutils.SkyCircularAperture(CENTRE, 2 * A)), "overlaps"),
        ((CENTRE, 40, RINGS[1]), "overlaps"),
        ((CENTRE,), "radius must be"),
        ((nothing,), "holds no pixel"),
        ((~nothing,), "off the observed area"),
        ((~nothing[1:],), "of the map's shape"),
        ((1.0 * ~nothing,), "must be boolean"),
        ((photutils.CircularAperture((1, 48), 3),), "off the map"),
        ((photutils.CircularAperture((48, 48), 1e6),), "off the map"),
        ((photutils.SkyCircularAperture(far, B),), "off the map"),
        ((photutils.SkyCircularAperture(behind, B),), "cannot be placed"),
        ((regions.CircleSkyRegion(behind, B),), "cannot be placed"),
        ((photutils.CircularAperture([(40, 40), (50, 50)], 3),), "one shape at a time"),
        ((regions.PointSkyRegion(CENTRE),), "has no area"),
        ((regions.Regions(ELLIPSES[1:]),), "one shape of"),
    ]:
        with pytest.raises(InputError, match=cause):
            RESULT.aperture(*arguments)


@pytest.mark.slow
def test_neither_library_is_needed():
    program = "import sys, spiremap; sys.exit(len({'photutils', 'regions'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", program], check=True)
