"""A band is a wavelength and an instrument, and only maps known to share one are joined."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from spiremap import InputError, read
from spiremap.files.inputs import read_bands
from tests.helpers.level1_files import encode, make_tables, put, to_bytes
from tests.helpers.map_files import STEP, header, pixels, plain

pytestmark = pytest.mark.filterwarnings("error::spiremap.SpiremapWarning")
SPIRE, PACS = {"INSTRUME": "SPIRE"}, {"INSTRUME": "PACS"}


@pytest.mark.parametrize(
    "band, spellings",
    [
        (
            "PMW",
            [SPIRE | {"WAVELN": 350}, SPIRE | {"DESC": "350 microns"}, SPIRE | {"BAND": "350 um"}]
            + [{"FILTER": "spire350"}, {"TELESCOP": "Herschel", "WAVELEN": 3.5e-4}],
        ),
        (
            "160um",
            [PACS | {"FILTER": 160}, PACS | {"BAND": "red"}, {"FILTER": "PACS_160"}]
            + [
                {"INSTRUME": "Herschel/PACS", "WAVELNTH": 160.0},
                {"TELESCOP": "Herschel", "WAVE": 160},
            ],
        ),
        ("2000um", [{"FILTER": "2 mm"}, {"FREQ": 150e9}, {"FREQ": 150}, {"WAVELNTH": 2000}]),
    ],
)
def test_every_spelling_is_one_band(band, spellings, tmp_path):
    put(tmp_path, {f"{n}.fits": plain(pixels(n), **cards) for n, cards in enumerate(spellings)})
    maps = read(tmp_path)
    assert (maps.band, len(maps.maps)) == (band, len(spellings))
    assert len(read(tmp_path, "350" if band == "PMW" else band).maps) == len(spellings)


@pytest.mark.parametrize(
    "one, other, bands",
    [
        (PACS | {"WAVELNTH": 160}, {"INSTRUME": "MIPS", "WAVELNTH": 160}, {"160um", "MIPS-160um"}),
        (SPIRE | {"WAVELNTH": 350}, {"INSTRUME": "SHARC", "WAVELNTH": 350}, {"PMW", "350um"}),
        ({"RESTFRQ": 1e11}, {"RESTFRQ": 2.3e11}, {"100GHz", "230GHz"}),
        ({"WAVELN": 157.7}, {"WAVELN": 158.2}, {"157.7um", "158.2um"}),
    ],
)
def test_other_instruments_and_wavelengths_stay_apart(one, other, bands, tmp_path):
    put(tmp_path, {"a.fits": plain(pixels(0), **one), "b.fits": plain(pixels(1), **other)})
    assert set(read_bands(tmp_path)) == bands
    assert [len(read(tmp_path, band).maps) for band in bands] == [1, 1]


@pytest.mark.parametrize(
    "names",
    [
        ["Brightness_1mm", "Stddev_1mm", "Brightness_2mm", "Stddev_2mm"],
        ["1mm", "1mm_err", "2mm", "2mm_err"],
        ["SIGNAL 1000", "RMS 1000", "SIGNAL 2000", "RMS 2000"],
        ["SCI", "ERR", "SCI", "ERR"],
    ],
)
def test_bands_in_one_file(names, tmp_path):
    parts = [fits.ImageHDU(pixels(n), header(), name) for n, name in enumerate(names)]
    if names[0] == "SCI":
        parts[0].header["FILTER"], parts[2].header["FILTER"] = "1mm", "2mm"
        parts[2].header["EXTVER"] = parts[3].header["EXTVER"] = 2
    put(tmp_path, {"a.fits": to_bytes(fits.PrimaryHDU(), *parts)})
    for number, band in enumerate(["1mm", "2mm"]):
        (found,) = read(tmp_path, band).maps
        np.testing.assert_array_equal(found.image, pixels(2 * number))
        np.testing.assert_array_equal(found.error, pixels(2 * number + 1))
    with pytest.raises(InputError, match="choose one band"):
        read(tmp_path)


def seen(fwhm_pixels, seed, noise=0.002):
    """One sky of cirrus and points through a Gaussian."""
    random, f = np.random.default_rng(0), np.hypot(*np.ix_(*[np.fft.fftfreq(96)] * 2)) + 0.01
    sky = np.fft.ifft2(np.fft.fft2(random.normal(size=f.shape)) * f**-1.3).real
    sky = sky / sky.std() + 20 * (random.random(f.shape) < 0.002)
    blurred = ndimage.gaussian_filter(sky, fwhm_pixels / 2.355)
    return 9 + blurred + np.random.default_rng(seed).normal(0, noise, f.shape)


@pytest.mark.parametrize("band", [None, "PSW"])
@pytest.mark.parametrize(
    "other, cause",
    [
        (plain(seen(3, 2), CDELT1=-STEP * 1.4, CDELT2=STEP * 1.4), "pixels are 6 and 8.4"),
        (plain(seen(3, 2), BMAJ=0.007), "beams are 18 and 25.2"),
        (plain(0.4 * seen(4.1, 2)), "one is sharper"),
        (plain(seen(6, 2, 0.02)[9:], CRPIX2=1.5), "one is sharper"),
    ],
    ids=["pixel", "beam", "sharpness", "sharpness, in a cut-out"],
)
def test_unlike_maps_of_no_stated_band_must_each_be_named(other, cause, band, tmp_path):
    put(tmp_path, {"a.fits": plain(seen(3, 1), BMAJ=0.005), "b.fits": other})
    with pytest.raises(InputError, match=f"{cause}.*repeat --band"):
        read(tmp_path, band)
    paths = sorted(tmp_path.iterdir())
    assert len(read(paths, ["PSW", "psw"]).maps) == 2
    bands = read_bands(paths, ["PMW", "PSW"])
    assert [each.maps[0].origin[-6:] for each in bands.values()] == ["b.fits", "a.fits"]


@pytest.mark.parametrize("noise", [0.002, 0.05, 5])
@pytest.mark.parametrize("offset", [0, 0.4, 200])
def test_like_maps_are_joined_whatever_their_noise_gain_and_place(noise, offset, tmp_path):
    other = 1.1 * ndimage.shift(seen(3, 2, noise), (0, offset % 1), mode="nearest")
    files = {"a.fits": plain(seen(3, 1)), "b.fits": plain(other, CRPIX1=12.5 + offset)}
    assert len(read(put(tmp_path, files), "PSW").maps) == 2


def test_bands_come_once_or_once_for_each_input(tmp_path):
    put(tmp_path, {"leg.fits": encode(make_tables(names=("PSWA1", "PLWA1")))})
    assert read(tmp_path, "500um").band == "PLW"
    assert list(read_bands([tmp_path] * 2, ["PLW", "PSW"])) == ["PSW", "PLW"]
    with pytest.raises(InputError, match="2 bands for 1 inputs"):
        read(tmp_path, ["PSW", "PLW"])
