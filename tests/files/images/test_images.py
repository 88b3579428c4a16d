"""One image under any frame, packing and spelling is read as the same image."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, BarycentricMeanEcliptic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.files.inputs import read
from spiremap.pipeline.output_grid import output_grid
from spiremap.simulator.sky_image import load_sky
from spiremap.spire.bands import BANDS
from tests.helpers.level1_files import put, to_bytes, with_card
from tests.helpers.map_files import CENTRE, PLATE, SHAPE, STEP, header, pixels, plain

FRAMES = [
    ("RA--", "DEC-", "icrs", {}),
    ("RA--", "DEC-", FK5(equinox="J1975"), {"RADESYS": "FK5", "EQUINOX": 1975.0}),
    ("RA--", "DEC-", FK4(), {"EPOCH": 1950.0}),
    ("RA--", "DEC-", FK4(), {"EQUINOX": "B1950"}),
    ("GLON", "GLAT", "galactic", {}),
    ("ELON", "ELAT", BarycentricMeanEcliptic(), {}),
    ("ELON", "ELAT", BarycentricMeanEcliptic(equinox="J2020"), {"EQUINOX": 2020.0}),
    ("SLON", "SLAT", "supergalactic", {}),
]


@pytest.fixture
def file(tmp_path):
    return lambda content: put(tmp_path, {"in.fits": content}) / "in.fits"


@pytest.fixture
def load(file):
    return lambda content: read(file(content)).maps[0]


def positions(wcs):
    return SkyCoord(*pixel_positions(wcs, SHAPE), unit="deg")


@pytest.mark.parametrize("seed", range(3 * len(FRAMES)))
def test_any_frame_projection_and_packing(seed, file):
    rng = np.random.default_rng(seed)
    lon, lat, frame, frame_cards = FRAMES[seed % len(FRAMES)]
    projection = rng.choice(["TAN", "SIN", "CAR", "ZEA", "AIT", "SFL"])
    centre = CENTRE.transform_to(frame).spherical
    cards = header(CTYPE1=f"{lon}-{projection}", CTYPE2=f"{lat}-{projection}")
    cards.update(CRVAL1=centre.lon.deg, CRVAL2=centre.lat.deg, CROTA2=rng.uniform(0, 360))
    cards["CDELT1"] *= rng.choice([-1, 1])
    bare = WCS(cards)
    world = bare.wcs_pix2world(*np.indices(SHAPE)[::-1], 0)
    expected = SkyCoord(*world, unit="deg", frame=frame).icrs

    primary = fits.PrimaryHDU()
    (primary.header if rng.random() < 0.5 else cards).update(frame_cards)
    packed = fits.CompImageHDU(pixels(), cards, compression_type="GZIP_1", quantize_level=0)
    hdu = packed if rng.random() < 0.5 else fits.ImageHDU(pixels()[None, None], cards)
    path = file(to_bytes(primary, hdu))
    (found,) = read(path).maps
    np.testing.assert_array_equal(found.image, pixels())
    template, _ = output_grid([150], [30], pixel_arcsec=1, like=path)
    written = WCS(template.to_header(relax=True))
    grids = [found.wcs, load_sky(path, BANDS["PSW"], False).wcs, written]
    for wcs in grids if frame_cards else [*grids, bare]:
        assert positions(wcs).separation(expected).arcsec.max() < 1e-4
        back = world_to_pixel(wcs, expected.ra.deg, expected.dec.deg)
        np.testing.assert_allclose(back, np.indices(SHAPE), atol=1e-4)
    assert pixel_arcsec(found.wcs) == pytest.approx(6, rel=1e-5)


def on_axes(first, second):
    names = {"1": str(first), "2": str(second)}
    cards = {key[:-1] + names.get(key[-1], key[-1]): value for key, value in header().items()}
    return fits.Header(cards | {f"CTYPE{6 - first - second}": "FREQ"})


@pytest.mark.filterwarnings("ignore::astropy.io.fits.verify.VerifyWarning")
@pytest.mark.parametrize(
    "hdus",
    [
        [fits.PrimaryHDU(pixels()[:, None], on_axes(1, 3))],
        [fits.PrimaryHDU(pixels()[..., None], on_axes(2, 3))],
        [fits.PrimaryHDU(pixels(), header(CUNIT1="DEGREE", CUNIT2="degrees"))],
        [fits.PrimaryHDU(pixels(), header(CDELT2=str(STEP), CTYPE1="ra---tan"))],
        [fits.PrimaryHDU(pixels(), header(CD1_1=0.0, CD1_2=0.0, CD2_1=0.0, CD2_2=0.0))],
        [fits.PrimaryHDU(pixels(), header(CTYPE3="VELO-XYZ", CUNIT3="furlong", CDELT3=0.0))],
        [fits.PrimaryHDU(pixels(), header(RESTFRQ=2e11, SPECSYS="LSRK", **{"MJD-OBS": 5e4}))],
        [fits.PrimaryHDU(pixels(), header(CD1_1=-STEP, CD2_2=STEP, CDELT1="n/a", CROTA2="none"))],
        [fits.PrimaryHDU(header=header()), fits.ImageHDU(pixels())],
        [fits.PrimaryHDU(header=header()), fits.ImageHDU(pixels(), fits.Header({"BUNIT": None}))],
        [
            fits.PrimaryHDU(),
            fits.ImageHDU(pixels(1), header(), "WHT"),
            fits.ImageHDU(pixels(), header()),
        ],
    ],
)
@pytest.mark.anyjax
def test_odd_headers_give_the_plain_grid(hdus, load):
    found = load(to_bytes(*hdus))
    np.testing.assert_array_equal(found.image, pixels())
    assert positions(found.wcs).separation(positions(WCS(header()))).arcsec.max() < 1e-6
    assert found.unit == "MJy/sr"
    assert not {"RESTFRQ", "SPECSYS", "MJD-OBS", "DATE-OBS"} & set(found.wcs.to_header())


@pytest.mark.parametrize("card", ["NOTE    = 'caf\xe9'", "NOTE    = 1 2", "NOTE    = NAN"])
def test_an_odd_card_that_is_not_used_stops_nothing(card, load):
    np.testing.assert_array_equal(load(with_card(plain(NOTE="x"), card)).image, pixels())


@pytest.mark.parametrize("key", ["CRVAL1", "CRPIX2", "CDELT1", "CROTA2", "PC1_2", "LONPOLE"])
@pytest.mark.parametrize("value", ["0,25", "NAN", "1.0 degrees", "1.0.0", "(1.0, 2.0)", ""])
def test_no_default_stands_in_for_a_number_that_cannot_be_read(key, value, load):
    content = with_card(plain(**{key: 1.0}), f"{key:8}= {value}")
    if not value and key in ("CROTA2", "PC1_2", "LONPOLE"):
        assert positions(load(content).wcs).separation(positions(WCS(header()))).arcsec.max() < 1e-6
    else:
        with pytest.raises(InputError, match=f"{key} = .* is not a number"):
            load(content)


@pytest.mark.parametrize("key", PLATE)
@pytest.mark.parametrize("value", [3, "x"])
def test_a_stray_card_of_a_plate_solution_is_not_one(key, value, load):
    found = load(plain(**{key: value}))
    assert positions(found.wcs).separation(positions(WCS(header()))).arcsec.max() < 1e-6


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("key", [key for key in PLATE if key != "PLTDECSN"])
def test_a_whole_plate_solution_is_read_unless_a_number_is_not_one(key, load):
    found = load(plain(**PLATE | {key: str(PLATE[key])}))
    expected = WCS(header(PLATEID="0025", **PLATE))
    assert positions(found.wcs).separation(positions(expected)).arcsec.max() < 1e-6
    for value in ("x", ""):
        with pytest.raises(InputError, match=f"{key} = .* is not a number"):
            load(plain(**PLATE | {key: value}))


@pytest.mark.parametrize("form", ["{}", '"{}"', "'{}", "{} / a comment"])
@pytest.mark.parametrize("key", ["BUNIT", "CTYPE1", "RADESYS"])
def test_text_is_read_however_it_is_quoted(key, form, load):
    cards = header(RADESYS="FK4")
    found = load(with_card(plain(RADESYS="FK4"), f"{key:8}= {form.format(cards[key])}"))
    assert found.unit == "MJy/sr"
    assert positions(found.wcs).separation(positions(WCS(cards))).arcsec.max() < 1e-6


@pytest.mark.parametrize("card", [("CRVAL1", 151.0), ("RADESYS", "FK4"), ("EQUINOX", 1975.0)])
def test_of_a_repeated_card_the_last_counts_as_in_astropy(card, load):
    cards = header(RADESYS="FK5", EQUINOX=2000.0)
    cards.append(card, end=True)
    with pytest.warns(SpiremapWarning, match=f"{card[0]} is both .* the last is used"):
        found = load(to_bytes(fits.PrimaryHDU(pixels(), cards)))
    assert positions(found.wcs).separation(positions(WCS(cards))).arcsec.max() < 1e-6


@pytest.mark.parametrize(
    ("cards", "unit", "source"),
    [
        ({"BUNIT": "JY/BEAM", "QTTY____": "MJy/sr"}, "Jy/beam", "BUNIT"),
        ({"QTTY____": "Jy/beam"}, "Jy/beam", "QTTY____"),
        ({"SIGUNIT": "Jy/pix       / Unit of the map"}, "Jy/pixel", "SIGUNIT"),
        ({"SIGUNIT": "Jy/pix / Unit"}, "Jy/pixel", "SIGUNIT"),
        ({"BUNIT": "mJy / beam"}, "mJy/beam", "BUNIT"),
        ({"BUNIT": "W/M^2/HZ/SR"}, "W Hz-1 sr-1 m-2", "BUNIT"),
        ({"BUNIT": "M_sun/pc2"}, "solMass pc-2", "BUNIT"),
        ({"BUNIT": "Kelvin"}, "K", "BUNIT"),
        ({"BUNIT": "COUNTS"}, "count", "BUNIT"),
        ({"BUNIT": "K_CMB"}, "K_CMB", "BUNIT"),
        ({}, "", ""),
    ],
)
def test_units_are_named_and_not_converted(cards, unit, source, load):
    found = load(plain(**{"BUNIT": None} | cards))
    assert (found.unit, found.unit_source) == (unit, source)
    np.testing.assert_array_equal(found.image, pixels())


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"])
def test_any_integer_type(dtype, load):
    counts = np.random.default_rng(0).integers(1, 100, SHAPE).astype(dtype)
    np.testing.assert_array_equal(load(plain(counts)).image, counts)


@pytest.mark.parametrize(
    ("sound", "odd"),
    [
        (b"TFORM1  = 'J", b"TFORM1  = 'Y"),
        (b"TTYPE1 ", b"XTYPE1 "),
        (b"END".ljust(80), b"END".ljust(80, b"\0")),
    ],
)
def test_an_odd_table_beside_the_image_or_odd_padding_stops_nothing(sound, odd, load):
    table = fits.BinTableHDU.from_columns([fits.Column("a", "J", array=[1])])
    content = to_bytes(fits.PrimaryHDU(pixels(), header()), table)
    assert sound in content
    np.testing.assert_array_equal(load(content.replace(sound, odd)).image, pixels())


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("blank", "zero"), [(-32768, 0), (0, 3.5), (-32768, 32768)])
def test_blank_in_scaled_integers(kind, blank, zero, load):
    stored = (100 * pixels()).astype(np.int16)
    stored[3, 4] = blank
    content = to_bytes(fits.PrimaryHDU(), kind(stored, header(BLANK=blank, XZERO=zero)))
    found = load(content.replace(b"XZERO", b"BZERO"))
    np.testing.assert_array_equal(
        found.image, np.where(stored == blank, np.nan, stored + 1.0 * zero)
    )


@pytest.mark.parametrize("mean", [None, 2, 30])
def test_regions_of_zeros_are_blank_and_counts_of_zero_are_not(mean, load):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(60, 60)) if mean is None else rng.poisson(mean, (60, 60))
    hole = np.zeros(data.shape, bool)
    hole[:, 0] = hole[20:30, 20:30] = True
    data[hole] = 0
    if mean:
        data[45, 45] = 0
    np.testing.assert_array_equal(np.isnan(load(plain(data)).image), hole)


AIPS = "AIPS   CLEAN BMAJ=  {:.4E} BMIN=  2.5000E-03 BPA=  30.00"


@pytest.mark.parametrize("own", [0, 1])
def test_the_history_of_both_headers_is_read(own, load):
    hdus = fits.PrimaryHDU(), fits.ImageHDU(pixels(), header())
    for hdu in hdus:
        hdu.header.add_history("")
    hdus[own].header.add_history("AIPS   CLEAN BMAJ=  5.0E-03 BMIN=  4.0E-03 BPA=  10.0")
    assert load(to_bytes(*hdus)).beam.major_arcsec == pytest.approx(18)


def test_the_last_aips_beam_counts_unless_there_are_cards(load):
    cards = header()
    for major in (1e-2, 5e-3):
        cards.add_history(AIPS.format(major))
    beam = load(to_bytes(fits.PrimaryHDU(pixels(), cards))).beam
    assert beam == (pytest.approx(18), pytest.approx(9), pytest.approx(30), "AIPS HISTORY")
    cards["BMAJ"] = 12, "[arcsec] major axis"
    beam = load(to_bytes(fits.PrimaryHDU(pixels(), cards))).beam
    assert beam == (pytest.approx(12), pytest.approx(12), 0, "BMAJ")


@pytest.mark.parametrize(("lon", "lat", "frame", "_"), FRAMES[4:6])
def test_the_beams_angle_is_turned_to_icrs(lon, lat, frame, _, load):
    centre = CENTRE.transform_to(frame)
    cards = {"CTYPE1": f"{lon}-TAN", "CTYPE2": f"{lat}-TAN", "BMAJ": 0.01, "BMIN": 0.005, "BPA": 20}
    where = centre.spherical
    beam = load(plain(CRVAL1=where.lon.deg, CRVAL2=where.lat.deg, **cards)).beam
    expected = CENTRE.position_angle(centre.directional_offset_by(20 * u.deg, 1 * u.arcsec).icrs)
    assert beam.angle_deg % 180 == pytest.approx(expected.deg % 180, abs=1e-3)


@pytest.mark.parametrize(
    ("cards", "area_arcsec2"),
    [
        ({"DETECTOR": "PSW"}, 469.35),
        ({"BEAMAREA": 500.0}, 500),
        ({"HISTORY": AIPS.format(5e-3)}, 1.13309 * 18 * 9),
    ],
)
def test_a_sky_per_beam_has_its_own_beam(cards, area_arcsec2, file):
    sky = load_sky(file(plain(BUNIT="Jy/beam", **cards)), BANDS["PLW"], False)
    np.testing.assert_allclose(sky.mjy_sr, pixels() * 42545.17 / area_arcsec2, rtol=1e-5)


def test_a_guessed_beam_is_pointed_out(file):
    with pytest.warns(SpiremapWarning, match="states no beam, so PLW's is taken"):
        load_sky(file(plain(BUNIT="Jy/beam")), BANDS["PLW"], False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (plain(np.ones((3, *SHAPE))), "a cube"),
        (plain(CTYPE1=None, CTYPE2=None), "no celestial WCS"),
        (plain(RADESYS="GAPPT"), "sky frame"),
        (plain(CD1_1=STEP), "singular"),
        (plain(CRVAL1="east"), "not a number"),
        (plain(CDELT1=-5.0, CDELT2=5.0), "too much of the sky"),
        (plain(np.zeros(SHAPE)), "no usable pixel"),
        (plain(np.full(SHAPE, np.nan)), "no usable pixel"),
        (plain(SPMAPFMT=1), "a spiremap result"),
        (plain()[:4000], "cut or corrupt"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_map_gets_one_line(content, cause, load):
    with pytest.raises(InputError, match=rf"^.*in\.fits: .*{cause}.*\Z"):
        load(content)


def test_fill_from_nearest():
    image = np.array([[1.0, np.nan, np.nan, 4.0]])
    assert fill_from_nearest(image, np.isnan(image)).tolist() == [[1, 1, 4, 4]]
