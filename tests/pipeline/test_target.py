from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.core.units import unit_factor
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.pipeline.output_grid import output_grid
from spiremap.results.loading import load
from spiremap.spire.bands import BANDS
from tests.helpers.map_files import PLATE
from tests.helpers.results import DEC, RA, grid, synthetic

CENTRE = SkyCoord(RA, DEC, unit="deg")
MEGA_SR = 1e6 * np.radians(1 / 3600) ** 2  # Jy per square arcsec in 1 MJy/sr


def ring(centre=CENTRE, radius_arcsec=600):
    angles = np.arange(0, 360, 5) * u.deg
    points = centre.directional_offset_by(angles, radius_arcsec * u.arcsec).icrs
    return points.ra.deg, points.dec.deg


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("place", [(83, -5), (0, 20), (359.99, 0), (0, 90), (200, -89.95)])
def test_the_grid_just_holds_the_points(frame, place):
    centre = SkyCoord(*place, unit="deg", frame=frame)
    wcs, shape = output_grid(*ring(centre), pixel_arcsec=6, frame=frame)
    for along, size in zip(world_to_pixel(wcs, *ring(centre)), shape, strict=True):
        assert -1e-6 < along.min() < 1 and size - 2 < along.max() < size - 1 + 1e-6
        assert 200 <= size <= 202
    header = wcs.to_header()
    assert 0 <= wcs.wcs.crval[0] < 360 and header["LONPOLE"] == 180 and header["CDELT1"] < 0
    assert header["CTYPE1"] == {"icrs": "RA---TAN", "galactic": "GLON-TAN"}[frame]
    assert pixel_arcsec(wcs) == pytest.approx(6)
    back = world_to_pixel(wcs, *pixel_positions(wcs, shape))
    np.testing.assert_allclose(back, np.indices(shape), atol=1e-6)


def cards(longitude, latitude, first="RA---TAN", second="DEC--TAN", **more):
    scale = {} if "CD1_1" in more else {"CDELT1": -1e-3, "CDELT2": 1e-3}
    place = {"CRVAL1": longitude, "CRVAL2": latitude, "CRPIX1": 20.0, "CRPIX2": 14.0}
    return fits.Header({"CTYPE1": first, "CTYPE2": second} | place | scale | more)


L, B = CENTRE.galactic.l.deg, CENTRE.galactic.b.deg
HEADERS = {
    "galactic": cards(L, B, "GLON-TAN", "GLAT-TAN"),
    "survey tile": cards(L, 0.0, "GLON-CAR", "GLAT-CAR", CRPIX2=14 - B / 1e-3),
    "fk5": cards(RA, DEC, EQUINOX=2000.0, CROTA2=31.0),
    "fk4": cards(CENTRE.fk4.ra.deg, CENTRE.fk4.dec.deg, EQUINOX=1950.0),
    "cd": cards(RA, DEC, CD1_1=-8e-4, CD1_2=6e-4, CD2_1=6e-4, CD2_2=8e-4),
    "swapped": cards(DEC, RA, "DEC--TAN", "RA---TAN"),
    "radio": cards(RA, DEC, "RA---SIN", "DEC--SIN", CTYPE3="FREQ", CRVAL3=1e9, CTYPE4="STOKES"),
    "tpv": cards(
        RA,
        DEC,
        "RA---TPV",
        "DEC--TPV",
        CD1_1=-1e-3,
        CD2_2=1e-3,
        PV1_0=4e-3,
        PV1_1=1.0,
        PV2_1=1.0,
        PV2_4=3e-4,
    ),
    "sip": cards(RA, DEC, "RA---TAN-SIP", "DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=1e-5),
}


@pytest.mark.parametrize("kind", HEADERS)
def test_like_takes_the_images_own_grid_and_saving_keeps_it(tmp_path, kind):
    data = np.zeros((1, 1, 30, 40) if kind == "radio" else (30, 40))
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(np.zeros((3, 3))), fits.ImageHDU(data, HEADERS[kind])]
    fits.HDUList(hdus).writeto(tmp_path / "like.fits.gz")
    # The image lies wholly inside the outline, so no point falls on it.
    wcs, shape = output_grid(*ring(), pixel_arcsec=2, like=tmp_path / "like.fits.gz")
    assert shape == (30, 40)
    assert abs(wcs.to_header(relax=True)["CDELT2"]) == pytest.approx(1 if kind == "tpv" else 1e-3)
    shrink = np.sqrt(np.cos(np.radians(B))) if kind == "survey tile" else 1
    assert pixel_arcsec(wcs) == pytest.approx(3.6 * shrink, rel=1e-4)

    replace(synthetic(size=8, kept=0)[0], wcs=wcs).save(tmp_path / "map.fits")
    original = WCS(HEADERS[kind]).celestial
    expected = original.pixel_to_world(*np.indices(shape)[::-1])
    paired, _ = output_grid(*ring(), pixel_arcsec=2, like=(WCS(HEADERS[kind]), data.shape))
    for made in (wcs, paired, load(tmp_path / "map.fits").wcs):
        found = SkyCoord(*pixel_positions(made, shape), unit="deg")
        assert found.separation(expected.icrs).arcsec.max() < 1e-5


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("name", [{}, {"PLATEID": "0025"}])
def test_saving_keeps_a_plate_solution_whether_or_not_it_is_named(tmp_path, name):
    fits.writeto(tmp_path / "like.fits", np.zeros((30, 40)), fits.Header(PLATE | name))
    wcs, shape = output_grid(
        *ring(SkyCoord(150, 30, unit="deg")), pixel_arcsec=2, like=tmp_path / "like.fits"
    )
    replace(synthetic(size=8, kept=0)[0], wcs=wcs).save(tmp_path / "map.fits")
    expected = pixel_positions(WCS(fits.Header({"PLATEID": "0025"} | PLATE)), shape)
    found = pixel_positions(load(tmp_path / "map.fits").wcs, shape)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


def test_like_takes_nothing_but_the_grid(tmp_path):
    numbers = "CRDER1 CSYER2 CZPHS1 CPERI1 RSUN_REF DSUN_OBS HGLT_OBS A_RADIUS BDIS_OBS RESTFRQ"
    numbers += " VELOSYS ZSOURCE MJD-OBS XPOSURE"
    foreign = dict.fromkeys(numbers.split(), 1.0) | dict.fromkeys(
        ["CNAME1", "OBSORBIT", "WCSNAME"], "x"
    )
    made = []
    for more in ({}, foreign):
        fits.writeto(
            tmp_path / "a.fits", np.zeros((30, 40)), cards(RA, DEC, **more), overwrite=True
        )
        wcs, _ = output_grid([RA], [DEC], pixel_arcsec=2, like=tmp_path / "a.fits")
        made.append(dict(wcs.to_header(relax=True)))
    assert made[0] == made[1]


def test_like_reads_the_frame_from_the_primary_header(tmp_path):
    primary = fits.PrimaryHDU(header=fits.Header({"RADESYS": "ICRS"}))
    image = fits.ImageHDU(np.zeros((30, 40)), cards(RA, DEC, EQUINOX=2000.0), name="image")
    fits.HDUList([primary, image]).writeto(tmp_path / "level2.fits")
    wcs, _ = output_grid([RA], [DEC], pixel_arcsec=2, like=tmp_path / "level2.fits")
    assert wcs.wcs.radesys == "ICRS"


@pytest.mark.parametrize(
    "header, cause",
    [
        (fits.Header(), "no image with a celestial WCS"),
        (cards(RA + 0.3, DEC), "does not overlap"),
        (cards(RA + 180, -DEC), "does not overlap"),
        (cards(RA, DEC, "HPLN-TAN", "HPLT-TAN"), "sky frame .* is unknown"),
        (cards(RA, DEC, "RA---XYZ", "DEC--XYZ"), "WCS cannot be used"),
        (None, "not a FITS file"),
    ],
)
def test_unusable_like(tmp_path, header, cause):
    path = tmp_path / "like.fits"
    if header is None:
        path.write_text("notes")
    else:
        fits.writeto(path, np.zeros((30, 40)), header)
    with pytest.raises(InputError, match=f"^.*like.fits: .*{cause}.*$"):
        output_grid(*ring(), pixel_arcsec=2, like=path)


@pytest.mark.parametrize(
    "options", [{"pixel_arcsec": 0}, {"pixel_arcsec": np.nan}, {"frame": "fk9"}, {"like": 3}]
)
def test_bad_grid_settings(options):
    with pytest.raises(InputError):
        output_grid(*ring(), **{"pixel_arcsec": 2} | options)


@pytest.mark.parametrize(
    "spellings, factor",
    [
        (["MJy/sr", "mjy/sr", "MJY / SR", "MJy sr-1", "MJY/STER", u.MJy / u.sr], 1),
        (["mJy/sr"], 1e9),
        (
            ["Jy/beam", "JY/BEAM", "[Jy/bm]", "Jansky per beam", "Jy beam^{-1}", u.Jy / u.beam],
            831.27 * MEGA_SR,
        ),
        (["mJy/beam", "mjy/beam", "MJY/BEAM"], 831.27e3 * MEGA_SR),
        (["Jy/pixel", "jy/PIX", u.Jy / u.pix], 16 * MEGA_SR),
        (
            ["Jy/arcsec2", "jy/arcsec^2", "Jy/ARCSEC**2", "Jy/sq. arcsec", u.Jy / u.arcsec**2],
            MEGA_SR,
        ),
    ],
)
def test_units(spellings, factor):
    wcs, _ = grid()
    for spelling in spellings:
        found, name = unit_factor(spelling, wcs, BANDS["PMW"].beam_area_arcsec2, 350.0)
        assert (found, name) == (pytest.approx(factor, rel=1e-6, abs=0), spellings[0])


def test_units_per_hertz_and_per_wavelength():
    per_micron = 1e-20 * 299792458e6 / 350**2
    for unit, factor in [(u.W / u.m**2 / u.Hz / u.sr, 1e-20), ("W m-2 um-1 sr-1", per_micron)]:
        found, name = unit_factor(unit, grid()[0], BANDS["PMW"].beam_area_arcsec2, 350.0)
        assert found / factor == pytest.approx(1) and u.Unit(name, format="fits") == unit


@pytest.mark.parametrize("unit", ["Jy", "K", "", "furlongs", "m/beam", None])
def test_other_units_are_refused(unit):
    with pytest.raises(InputError, match="not a surface brightness"):
        unit_factor(unit, grid()[0], BANDS["PMW"].beam_area_arcsec2, 350.0)
