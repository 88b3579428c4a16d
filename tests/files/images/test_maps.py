"""Signal, noise and weight are told apart wherever a survey keeps them."""

import numpy as np
import pytest
from astropy.io import fits

from spiremap import InputError, SpiremapWarning, read
from tests.helpers.level1_files import put, to_bytes, with_card
from tests.helpers.map_files import header, pixels, plain

pytestmark = pytest.mark.filterwarnings("error::spiremap.SpiremapWarning")
SIGMA, WEIGHT = pixels(1) / 10, pixels(2)
NAMES = [
    ("signal map", "error map", "weight map", "total drifts"),
    ("STOKES I", "ERROR I", "HITS I", "ERROR Q"),
    ("Flux", "FluxErr", "ExpTime", "S/N"),
    ("SCI", "RMS_MAP", "WHT", "SIGNAL_TO_NOISE"),
    ("M51", "std dev", "coverage", "PSF"),
]


def assert_whole(path):
    (found,) = read(path).maps
    for got, given in zip(("image", "error", "coverage"), (pixels(), SIGMA, WEIGHT), strict=True):
        np.testing.assert_allclose(getattr(found, got), given, err_msg=got)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0]])
@pytest.mark.parametrize("layout", ["extensions", "PLANE0", "PLANE1"])
@pytest.mark.parametrize("names", NAMES, ids=lambda names: names[0])
def test_named_extensions_and_planes(names, layout, order, tmp_path):
    images = np.array([pixels(), SIGMA, WEIGHT, pixels(3)])[order]
    names = np.array(names)[order].tolist()
    if layout == "extensions":
        parts = [fits.ImageHDU(a, header(EXTNAME=n)) for a, n in zip(images, names, strict=True)]
        content = to_bytes(fits.PrimaryHDU(), *parts)
    else:
        content = plain(images, **{f"PLANE{n}": x for n, x in enumerate(names, int(layout[-1]))})
    assert_whole(put(tmp_path, {"a.fits": content}))


@pytest.mark.parametrize(
    "names",
    [
        ("m51.fits", "m51_error.fits", "m51.weight.fits", "m51-snr.fits"),
        ("a_flux_v2.fits", "a_rms_v2.fits", "a_hits_v2.fits", "a_s2n_v2.fits"),
        ("sigma_ori.fits", "noise_sigma_ori.fits", "sigma_ori_wht.fits", "sigma_ori_mask.fits"),
        ("image/a.fits", "error/a.fits", "coverage/a.fits", "snr/a.fits"),
    ],
)
def test_files_side_by_side(names, tmp_path):
    images = pixels(), SIGMA, WEIGHT, pixels() / SIGMA
    put(tmp_path, dict(zip(names, map(plain, images), strict=True)))
    with pytest.warns(SpiremapWarning) as said:
        assert_whole(tmp_path)
    assert len(said) == 3


def test_a_draw_of_the_noise_is_no_error_map(tmp_path):
    put(tmp_path, {"a.fits": plain(), "a_noise.fits": plain(pixels(1) - 5)})
    with pytest.warns(SpiremapWarning) as said:
        (found,) = read(tmp_path).maps
    assert found.error is None and "often negative" in str(said[-1].message)


@pytest.mark.parametrize("cards", [{"EXTNAME": "error"}, {"BUNIT": "S/N"}, {"BTYPE": "weight"}])
def test_what_a_header_calls_noise_is_never_sky(cards, tmp_path):
    with pytest.raises(InputError, match="it is no sky"):
        read(put(tmp_path, {"b.fits": plain(SIGMA, **cards)}))
    with pytest.warns(SpiremapWarning, match=r"b\.fits: left out"):
        (found,) = read(put(tmp_path, {"a.fits": plain()})).maps
    np.testing.assert_array_equal(found.image, pixels())


def test_a_lone_file_named_as_noise_is_pointed_out(tmp_path):
    with pytest.warns(SpiremapWarning, match="is taken for sky"):
        read(put(tmp_path, {"m51_snr.fits": plain()}))


def table(name, **columns):
    made = [fits.Column(key, *form, array=values) for key, (*form, values) in columns.items()]
    return fits.BinTableHDU.from_columns(made, name=name)


@pytest.mark.parametrize("unit, per_arcsec", [("arcsec", 1), ("deg", 1 / 3600), (None, 1)])
@pytest.mark.parametrize("widths", [[1], [1, 0.99, 1.01], [1, 2]])
def test_a_beam_in_a_table(unit, per_arcsec, widths, tmp_path):
    size = per_arcsec * np.array(widths)
    columns = {"BMAJ": ("D", unit, 20 * size), "BMIN": ("D", unit, 18 * size)}
    beams = table("BEAMS", **columns, BPA=("D", "deg", 30 + 0 * size))
    beam = read(put(tmp_path, {"a.fits": plain(None, beams)})).maps[0].beam
    assert beam is None if 2 in widths else beam[:3] == pytest.approx((20, 18, 30))


@pytest.mark.parametrize(
    "content",
    [
        plain(None, fits.ImageHDU(SIGMA, name="cfv")),
        plain(None, table("HistoryTasks", Name=("16A", ["destriper", "hiresMapper"]))),
        plain(HISTORY="ran hiresMapper"),
        plain(DESC="HiRes map"),
    ],
    ids=["extension", "table", "history", "description"],
)
def test_a_deconvolved_map_is_refused(content, tmp_path):
    with pytest.raises(InputError, match="already deconvolved"):
        read(put(tmp_path, {"a.fits": content}), "PLW")


def test_a_name_without_quotes_and_an_axis_short_of_a_dash(tmp_path):
    parts = [fits.ImageHDU(SIGMA, name="ERR"), fits.ImageHDU(WEIGHT, name="WHT")]
    content = plain(
        None, table("SETUP", STEP=("E", [1])), *parts, CTYPE1="RA--TAN", CTYPE2="DEC-TAN"
    )
    for name in ("SETUP", "ERR"):
        content = content.replace(f"EXTNAME = '{name:8}'".encode(), f"EXTNAME = {name:10}".encode())
    assert_whole(put(tmp_path, {"a.fits": with_card(content, "BUNIT   = MJy/sr")}))
    found = read(tmp_path).maps[0]
    assert (found.unit, list(found.wcs.wcs.ctype)) == ("MJy/sr", ["RA---TAN", "DEC--TAN"])
