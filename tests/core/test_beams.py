import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from astropy.io import fits
from scipy import integrate, special

from spiremap.core import beam_image
from spiremap.core.beams import fwhm_arcsec
from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.core.threads import numerics
from spiremap.files.images.beam import load_beam
from spiremap.spire.bands import BANDS, NOMINAL_ETA
from spiremap.spire.beams import SPIRE_PROFILES, gaussian_beam, spire_beam

PMW = BANDS["PMW"]
FY, FX = np.linspace(-0.07, 0.06, 41), np.linspace(-0.05, 0.08, 37)
# An elliptical core and a blob to the north-west: (area, y, x, sigma_y, sigma_x).
BLOBS = [(0.9, 0.0, 0.0, 9.0, 6.0), (0.1, 45.0, 25.0, 5.0, 5.0)]
each_band = pytest.mark.parametrize("band", BANDS.values(), ids=BANDS)


def lopsided_transfer(fy, fx):
    fy = fy[:, None]
    return sum(
        area
        * np.exp(-2 * np.pi**2 * ((sy * fy) ** 2 + (sx * fx) ** 2) - 2j * np.pi * (y * fy + x * fx))
        for area, y, x, sy, sx in BLOBS
    )


def lopsided_hdu(cd_arcsec=((-2, 0), (0, 2)), style="CD"):
    """The lopsided beam, off centre, with a CRPIX that is not on its peak."""
    cd = np.array(cd_arcsec, float)
    row, column = np.indices((101, 110)) - np.array([48.3, 57.6])[:, None, None]
    east, north = cd[0, 0] * column + cd[0, 1] * row, cd[1, 0] * column + cd[1, 1] * row
    image = sum(
        area / (sy * sx) * np.exp(-0.5 * (((north - y) / sy) ** 2 + ((-east - x) / sx) ** 2))
        for area, y, x, sy, sx in BLOBS
    )
    hdu = fits.PrimaryHDU(37 * image)
    if style in ("CD", "PC"):
        hdu.header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=0.0, CRVAL2=-70.0)
        hdu.header.update(CRPIX1=3, CRPIX2=90)
        for (i, j), value in np.ndenumerate(cd):
            hdu.header[f"{style}{i + 1}_{j + 1}"] = value / 3600 if style == "CD" else value
        if style == "PC":
            hdu.header.update(CDELT1=1 / 3600, CDELT2=1 / 3600)
    return hdu


def loaded(hdus, path):
    hdus.writeto(path)
    return load_beam(path, BANDS["PSW"])


def mismatch(beam):
    return abs(beam.transfer(FY, FX, 1.0, np) - lopsided_transfer(FY, FX)).max()


def turned(degrees, parity=-1):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return 2 * np.array([[c, -s], [s, c]]) @ np.diag([parity, 1])


@each_band
def test_gaussian_beam_is_the_band_integral(band):
    f = np.linspace(0, 1.2 * band.cutoff_per_arcsec, 30)
    short, long = 2**0.5 * np.pi * NOMINAL_ETA * 1e-6 * np.outer(band.edges_um, f[1:])
    exact = np.pi**0.5 / 2 * (special.erfc(short) - special.erfc(long)) / (long - short)
    found = gaussian_beam(band).transfer(0.6 * f, 0.8 * f, 1.0, np).diagonal()
    np.testing.assert_allclose(found, [1, *exact], rtol=1e-6)


@each_band
def test_spire_beam_has_the_measured_area_width_and_cutoff(band):
    beam = spire_beam(band)
    f = np.linspace(0, 2 * band.cutoff_per_arcsec, 20001)
    transfer = beam.transfer(f, np.zeros(1), 1.0, np)[:, 0]
    np.testing.assert_allclose(transfer, SPIRE_PROFILES[band.name].radial_transfer(f), atol=1e-5)
    assert transfer[0] == pytest.approx(1)
    peak = integrate.trapezoid(2 * np.pi * f * transfer, f)
    assert 1 / peak == pytest.approx(band.beam_area_arcsec2, rel=1e-3)
    width_of_fitted_image = {"PSW": 18.2, "PMW": 24.9, "PLW": 36.3}[band.name]
    assert fwhm_arcsec(beam) == pytest.approx(width_of_fitted_image, rel=0.01)
    assert abs(transfer[f > band.cutoff_per_arcsec]).max() < 2e-4
    assert transfer.min() >= 0


@pytest.mark.parametrize("kind", ["gaussian", "spire", "image"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_transfer_under_jit_scales_differentiates_and_keeps_precision(kind, dtype, tmp_path):
    beam = loaded(lopsided_hdu(), tmp_path / "b.fits") if kind == "image" else load_beam(kind, PMW)
    fy, fx = np.fft.fftfreq(24, 7.0), np.fft.rfftfreq(20, 7.0)

    def value_and_slope(beam, fy, fx, scale):
        return jax.jvp(lambda s: beam.transfer(fy, fx, s), (scale,), (jnp.ones_like(scale),))

    with numerics():
        value, slope = jax.jit(value_and_slope)(beam, fy.astype(dtype), fx.astype(dtype), 1.2)
    assert np.asarray(value).real.dtype == dtype
    low, middle, high = (beam.transfer(s * fy, s * fx, 1.0, np) for s in (1.199, 1.2, 1.201))
    np.testing.assert_allclose(value, middle, atol=2e-6 if dtype is np.float32 else 1e-12)
    np.testing.assert_allclose(slope, (high - low) / 0.002, atol=2e-3)


@pytest.mark.parametrize("style", ["CD", "PC"])
@pytest.mark.parametrize(
    "cd",
    [turned(0), turned(0, 1), turned(90), turned(180), turned(33), turned(-117, 1)]
    + [np.diag([-1.5, 3.0]), [[-2, 0.4], [0, 2]]],
)
def test_image_beam_follows_its_wcs(cd, style, tmp_path):
    assert mismatch(loaded(lopsided_hdu(cd, style), tmp_path / "b.fits")) < 1e-5


@pytest.mark.parametrize(
    "cards",
    [
        {"PIXSCALE": 2.0},
        {"SECPIX": "2", "CDELT1": 1.0, "CDELT2": 1.0},
        {"CDELT1": 2 / 3600, "CDELT2": 2 / 3600},
        {"CDELT1": -2.0, "CDELT2": 2.0, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
    ],
)
def test_pixel_size_without_sky_axes(cards, tmp_path):
    hdu = lopsided_hdu(style=None)
    hdu.header.update(cards)
    assert mismatch(loaded(hdu, tmp_path / "b.fits")) < 1e-5


def test_gzipped_extension_with_blanks_and_extra_axes(tmp_path):
    plain = lopsided_hdu()
    plain.data[:4] = plain.data[48, 58] = plain.data[53, 55] = np.nan
    hdus = [
        fits.PrimaryHDU(),
        fits.ImageHDU(np.ones((9, 9)), name="coverage"),
        fits.ImageHDU(plain.data[None, None], plain.header, name="image"),
    ]
    assert mismatch(loaded(fits.HDUList(hdus), tmp_path / "b.fits.gz")) < 2e-3


def test_noisy_image_matches_its_dft_and_stops_at_nyquist():
    image = lopsided_hdu().data
    image += 1e-3 * image.max() * np.random.default_rng(0).normal(size=image.shape)
    beam = beam_image.image_beam(image, 2 * np.eye(2), 0.1)
    f = np.linspace(-0.3, 0.3, 50)
    waves = [np.exp(-4j * np.pi * np.outer(f, np.arange(n))) for n in image.shape]
    exact = abs(waves[0] @ image @ waves[1].T) / image.sum()
    exact *= np.outer(abs(f) < 0.25, abs(f) < 0.25)
    np.testing.assert_allclose(abs(beam.transfer(f, f, 1.0, np)), exact, atol=1e-5)


def test_large_image_is_thinned_without_changing_what_is_needed(monkeypatch):
    monkeypatch.setattr(beam_image, "_LARGE_PIXELS", 32)
    beam = beam_image.image_beam(lopsided_hdu().data, 2 * np.eye(2), 0.15)
    assert beam.cell_arcsec[0, 0] > 3
    assert mismatch(beam) < 1e-5


def test_fwhm_of_an_ellipse_is_the_geometric_mean(tmp_path):
    beam = loaded(lopsided_hdu(), tmp_path / "b.fits")
    assert fwhm_arcsec(beam, 2.0) == pytest.approx(2 * np.sqrt(8 * np.log(2) * 54), rel=3e-3)


@pytest.mark.parametrize(
    ("data", "cards", "cause"),
    [
        (np.ones((30, 30)), {}, "no pixel size"),
        (np.ones((30, 30)), {"CDELT1": 1.0, "CDELT2": 1.0}, "cannot describe"),
        (np.ones((30, 30)), {"PIXSCALE": 1 / 3600}, "far smaller"),
        (np.ones((30, 30)), {"PIXSCALE": "wide"}, "not a number"),
        (np.full((30, 30), np.nan), {"PIXSCALE": 1}, "positive sum"),
        (-np.ones((30, 30)), {"PIXSCALE": 1}, "positive sum"),
        (np.ones((3, 30, 30)), {"PIXSCALE": 1}, "no two-dimensional image"),
    ],
)
def test_unusable_images_are_refused_by_name(data, cards, cause, tmp_path):
    with pytest.raises(InputError, match=f"b.fits: .*{cause}"):
        loaded(fits.PrimaryHDU(data, fits.Header(cards)), tmp_path / "b.fits")


def test_missing_and_damaged_files_are_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="airy: no such file"):
        load_beam("airy", PMW)
    path = tmp_path / "b.fits"
    lopsided_hdu().writeto(path)
    for content in (path.read_bytes()[:9000], b"text", b""):
        path.write_bytes(content)
        with pytest.raises(InputError, match="b.fits: not a readable"):
            load_beam(path, PMW)


@pytest.mark.parametrize("width", [162, 162.0, np.float32(162), "162", "2.7arcmin", 2.7 * u.arcmin])
def test_a_number_is_a_gaussians_fwhm(width):
    sigma = 162 / np.sqrt(8 * np.log(2))
    found = load_beam(width, None).transfer(FY / 10, np.zeros(1), 1.0, np)[:, 0]
    np.testing.assert_allclose(found, np.exp(-2 * (np.pi * sigma * FY / 10) ** 2))


@pytest.mark.parametrize("beam", [0, -3, "nan", np.inf, 3 * u.K, [1, 2] * u.arcsec, True, None])
def test_other_numbers_are_refused(beam):
    with pytest.raises(InputError, match="FWHM in arcsec"):
        load_beam(beam, None)


@pytest.mark.parametrize("name", ["spire", "gaussian"])
def test_named_beams_need_a_band(name):
    with pytest.raises(InputError, match="--beam ARCSEC .* or a beam image"):
        load_beam(name, None)


@pytest.mark.parametrize("scale", [0.01, 100])
def test_without_a_band_an_image_sets_its_own_scale(scale, tmp_path):
    hdu = lopsided_hdu(style=None)
    hdu.header["PIXSCALE"] = 2 * scale
    hdu.writeto(tmp_path / "b.fits")
    found = load_beam(tmp_path / "b.fits", None).transfer(FY / scale, FX / scale, 1.0, np)
    np.testing.assert_allclose(found, lopsided_transfer(FY, FX), atol=1e-3)


@pytest.mark.parametrize(
    ("data", "cause"), [(np.pad([[1.0]], 9), "cannot describe"), (np.ones((9, 9)), "far smaller")]
)
def test_without_a_band_an_image_must_show_a_source(data, cause, tmp_path):
    fits.writeto(tmp_path / "b.fits", data, fits.Header({"PIXSCALE": 1.0}))
    with pytest.raises(InputError, match=cause):
        load_beam(tmp_path / "b.fits", None)


def test_another_bands_beam_is_pointed_out(tmp_path):
    lopsided_hdu().writeto(tmp_path / "b.fits")
    with pytest.warns(SpiremapWarning, match="17.3 arcsec wide, and that of PMW"):
        load_beam(tmp_path / "b.fits", PMW)
