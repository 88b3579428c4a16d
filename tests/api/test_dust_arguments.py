"""What `fit_dust` makes of its arguments: opacities, beams, names of bands and counts of draws."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits

import spiremap
from spiremap import InputError, Maps, SpiremapWarning, fit_dust
from spiremap.api import dust
from spiremap.core.errors import TooLargeError
from spiremap.data.maps import Provenance
from spiremap.pipeline import memory
from tests.helpers import STORED
from tests.helpers.commands import refusal, run
from tests.helpers.dust import cloud

BANDS = STORED / "format-3/bands"
DUSTPEDIA = {"dust_opacity": 6.4, "opacity_wavelength": 250}


@pytest.fixture
def asked(monkeypatch):
    """Stands in for the fit. Returns what it would be given, and the result's settings."""
    stored, seen = spiremap.load(STORED / "format-3/dust.fits.gz"), {}

    class Field:
        def __init__(self, inputs, beams, beta, opacity, *_):
            fwhm = {each.name: round(each.fwhm_arcsec) for each in inputs}
            seen.update(fwhm=fwhm, beta=beta, opacity=opacity)

        def output(self, *_):
            return None

    def result(field, output, settings):
        said = stored.diagnostics | {"beta": seen["beta"]}
        return replace(stored, settings=stored.settings | settings, diagnostics=said)

    monkeypatch.setattr(dust, "DustField", Field)
    monkeypatch.setattr(dust, "dust_result", result)
    return seen


def ground(band):
    (made,) = cloud().maps[2].maps
    return Maps(band, (replace(made, provenance=Provenance("SABOCA")),))


def opacity_of_dust(result, wavelength_um):
    return np.nanmedian(result.optical_depth(wavelength_um) / result.surface_density()).to("cm2/g")


@pytest.mark.parametrize(
    "options",
    [
        DUSTPEDIA,
        DUSTPEDIA | {"gas_to_dust": 400},
        {"dust_opacity": 0.64 * u.m**2 / u.kg, "opacity_wavelength": 1.19917 * u.THz},
        {"opacity": 0.032, "opacity_wavelength": 0.25 * u.mm, "gas_to_dust": 200},
    ],
)
def test_the_opacity_is_the_one_stated(asked, options):
    result = fit_dust(BANDS, beta=1.79, **options)
    per_gram_of_all = 6.4 / options.get("gas_to_dust", 100)
    assert asked["opacity"] == pytest.approx(per_gram_of_all * (250 / 300) ** 1.79, rel=1e-5)
    assert opacity_of_dust(result, 250).value == pytest.approx(6.4, rel=1e-5)


def test_the_command_states_the_opacity_and_the_file_keeps_it(asked, tmp_path, capsys):
    words = ["dust", BANDS, "-o", tmp_path / "dust.fits", "--no-cache", "--dust-opacity", 6.4]
    assert "needs its wavelength" in refusal(capsys, *words)
    assert run(*words, "--opacity-wavelength", 250, "--beta", 1.79, "--gas-to-dust", 200) == 0
    assert "0.032 cm2/g of gas and dust, or 6.4 of dust, at 250 um" in capsys.readouterr().out
    assert opacity_of_dust(spiremap.load(words[3]), 250).value == pytest.approx(6.4)


def test_an_opacity_that_may_be_mistaken_is_refused_or_questioned(asked):
    for options, cause in [
        (DUSTPEDIA | {"opacity": 0.2}, "not both"),
        ({"dust_opacity": 6.4}, "needs its wavelength"),
        (DUSTPEDIA | {"opacity_wavelength": 250e-6}, "opacity_wavelength must be"),
        (DUSTPEDIA | {"dust_opacity": -1}, "dust_opacity must be"),
        ({"gas_to_dust": 0.01}, "gas_to_dust must be"),
    ]:
        with pytest.raises(InputError, match=cause):
            fit_dust(BANDS, **options)
    with pytest.warns(SpiremapWarning, match="if it is per gram of dust"):
        fit_dust(BANDS, opacity=6.4, opacity_wavelength=250)


@pytest.mark.slow
def test_a_fitted_beta_leaves_the_opacity_fixed_at_its_wavelength():
    options = {"beta": "fit", "quick": True, "progress": False}
    usual = fit_dust(BANDS, **options)
    far = fit_dust(BANDS, dust_opacity=0.1, opacity_wavelength=3000, **options)
    beta, beta_error = far.diagnostics["beta"], far.diagnostics["beta_error"]
    assert abs(beta - 2) > 0.01 and opacity_of_dust(far, 3000).value == pytest.approx(0.1)
    np.testing.assert_allclose(far.predict("PMW"), usual.predict("PMW"), 1e-4)
    circle = SkyCoord(150, 30, unit="deg"), 60, 500
    ratios = np.divide(far.mass(*circle), usual.mass(*circle))[:2]
    assert ratios == pytest.approx(10 ** (2 - beta), rel=1e-3)
    # A steeper opacity gives colder dust and more of it at 300 um, but less depth at 3 mm.
    at_300, at_3000 = (each.diagnostics["common_column_error"] for each in (usual, far))
    lever = np.log(10) * beta_error
    assert abs(lever - at_300) < at_3000 < np.hypot(lever, at_300)


@pytest.mark.parametrize(
    "others, beam, widths",
    [
        (["350um"], {"350um": 8}, {"350um": 8, "PMW": 24}),
        (["350um"], {"350 micron": 8, "PMW": 27}, {"350um": 8, "PMW": 27}),
        (["350um"], {"spire 350": 27, "350um": 8}, {"350um": 8, "PMW": 27}),
        (["A-350um", "B-350um"], {"a-350um": 8, "B-350um": 9}, {"A-350um": 8, "B-350um": 9}),
        ([], {"250um": 21}, {"PSW": 21, "PMW": 24}),
        (["0.85mm"], {"850um": 14}, {"0.85mm": 14}),
    ],
)
def test_a_beam_is_its_own_bands_alone(asked, others, beam, widths):
    fit_dust([*cloud().maps[1:], *map(ground, others)], beam=beam)
    assert {name: asked["fwhm"][name] for name in widths} == pytest.approx(widths, rel=0.05)


def test_a_beam_that_is_no_one_bands_is_refused(asked):
    with pytest.raises(InputError, match="may be PMW or A-350um"):
        fit_dust([*cloud().maps, ground("A-350um")], beam={"350um": 8})
    with pytest.raises(InputError, match="PMW, which is not among the bands"):
        fit_dust([cloud().maps[1], ground("350um")], beam={"PMW": 24})


def test_bands_that_state_none_get_the_advice_to_name_them_and_it_works(asked, tmp_path):
    names, bare = ["PMW", "PLW"], [each.maps[0] for each in cloud().maps[2:]]
    paths = [tmp_path / f"cut{letter}.fits" for letter in "ab"]
    for path, each in zip(paths, bare, strict=True):
        fits.writeto(path, each.image, each.wcs.to_header() + fits.Header({"BUNIT": "MJy/sr"}))
    arrays = [(each.image * u.MJy / u.sr, each.wcs) for each in bare]
    for given in (tmp_path, paths, [BANDS, paths[0]], arrays):
        with pytest.raises(InputError, match="states? no band; .*--band") as refused:
            fit_dust(given)
        assert "differ" not in str(refused.value)
    for given in (paths, arrays, [paths[0], arrays[1]], [arrays[0], paths[1]]):
        fit_dust(given, band=names)
        assert list(asked.pop("fwhm")) == names


@pytest.mark.parametrize("options", [{}, {"tile": 6}, {"pixel": 60}])
def test_too_many_draws_are_refused_before_any_fit(asked, monkeypatch, options):
    monkeypatch.setattr(memory, "host_bytes", lambda: 8 * memory.GIB)
    for draws in (10**5, 10**12):
        with pytest.raises(TooLargeError, match="keep fewer draws"):
            fit_dust(BANDS, keep_draws=draws, **options)
    assert not asked
    fit_dust(BANDS, keep_draws=1000, **options)
    parts = memory.dust_costs(1000).parts((10, 10), 1000, samples=10**4, modes=10**4)
    assert asked and max(parts, key=parts.get) == "draws"
