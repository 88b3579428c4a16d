"""What is measured on maps of dust that are made by hand."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.modeling.physical_models import BlackBody
from scipy import integrate

import spiremap
from spiremap import InputError, figures
from tests.helpers import STORED
from tests.helpers.pages import Page, images

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CENTRE, RADIUS_PC = SkyCoord(150, 30, unit="deg"), 1.0
CIRCLE = CENTRE, 60, 3437.75
GRAMS_CM2 = 4.686e-3  # of 1e21 H2 molecules per cm2
OLD = spiremap.load(STORED / "format-3/dust.fits.gz")
LEFT = np.indices(OLD.column.shape)[1] < OLD.column.shape[1] // 2


def made(column=1e21, temperature=20.0, beta=2.0, **settings):
    """Its two draws are 10% and 1 K either side of it."""
    column, temperature = (each + np.zeros(LEFT.shape) for each in (column, temperature))
    return replace(
        OLD,
        column=column,
        temperature=temperature,
        draws=np.multiply.outer([0.9, 1.1], column),
        temperature_draws=np.add.outer([1, -1], temperature),
        settings=OLD.settings | settings,
        diagnostics=OLD.diagnostics | {"beta": beta},
    )


def emptied(result, empty):
    unstated = np.where(empty, np.nan, 1)
    return replace(
        result,
        temperature=result.temperature * unstated,
        temperature_error=result.temperature_error * unstated,
    )


def test_a_mass_is_three_numbers_and_gives_the_dusts_by_name():
    mass, error, common = found = made(gas_to_dust=150).mass(*CIRCLE)
    assert (mass, error) == pytest.approx((22.44 * np.pi, 2.244 * np.pi), rel=1e-3)
    dust = found.dust_mass, found.dust_error, found.dust_common_error
    assert dust == pytest.approx((mass / 150, error / 150, common / 150))
    again = pickle.loads(pickle.dumps(found))
    assert again == found and vars(again) == vars(found) and "temperature=20," in repr(again)


def test_the_mean_temperature_is_weighted_by_column():
    result, mask = made(np.where(LEFT, 3e21, 1e21), np.where(LEFT, 12, 20)), np.zeros_like(LEFT)
    middle = LEFT.shape[1] // 2
    mask[5:9, middle - 3 : middle + 3] = True
    for annulus in (None, np.roll(mask, 6, axis=0)):
        found = result.mass(mask, distance=1 * u.Mpc, annulus=annulus)
        assert (found.temperature, found.temperature_error) == pytest.approx((14, 1))
    assert np.isnan(made(0.0).mass(*CIRCLE).temperature)


def test_surface_density_and_optical_depth():
    result = made(beta=1.5, opacity=0.2, gas_to_dust=50)
    assert u.allclose(result.surface_density(), GRAMS_CM2 / 50 * u.g / u.cm**2, rtol=1e-3)
    assert result.surface_density().unit == u.solMass / u.pc**2
    for given in (250, 0.25 * u.mm, 1199.17 * u.GHz, "PSW", "250um"):
        assert u.allclose(result.optical_depth(given), GRAMS_CM2 * 0.2 * 1.2**1.5, rtol=1e-3)
    with pytest.raises(InputError, match="wavelength must be"):
        result.optical_depth(3 * u.K)


@pytest.mark.parametrize("column", [1e19, 1e24, 1e30], ids=["thin", "between", "black"])
@pytest.mark.parametrize("beta, kelvin", [(2.0, 20.0), (1.0, 9.0), (2.7, 60.0)])
def test_the_luminosity_is_the_integral_of_the_greybody(column, beta, kelvin):
    def expected(column, kelvin):
        frequency = np.geomspace(1e8, 1e14, 2000) * u.Hz
        depth = column / 1e21 * GRAMS_CM2 * 0.1 * (frequency * 300 * u.um / constants.c) ** beta
        spectrum = BlackBody(kelvin * u.K)(frequency) * -np.expm1(-depth.to_value(u.one))
        brightness = integrate.trapezoid(spectrum.value, frequency.value) * spectrum.unit * u.Hz
        return (4 * np.pi * u.sr * brightness * np.pi * (RADIUS_PC * u.pc) ** 2).to(u.solLum)

    luminosity, error = made(column, kelvin, beta).luminosity(*CIRCLE)
    true = expected(column, kelvin)
    drawn = u.Quantity([expected(0.9 * column, kelvin + 1), expected(1.1 * column, kelvin - 1)])
    assert luminosity.unit == u.solLum and u.isclose(luminosity, true, rtol=2e-4)
    assert u.isclose(error, np.sqrt(np.mean((drawn - true) ** 2)), rtol=1e-3)


def test_an_annulus_takes_off_the_light_of_even_dust():
    whole, less = (made().luminosity(*CIRCLE, annulus).luminosity for annulus in (None, (70, 90)))
    assert abs(less) < 1e-9 * whole


def test_a_result_without_the_opacitys_newer_settings_answers():
    assert "gas_to_dust" not in OLD.settings
    found = OLD.mass(*CIRCLE)
    assert found.dust_mass == found.mass / 100 and 10 < found.temperature < 25
    assert 0 < found.temperature_error < 1 and 0 < OLD.luminosity(*CIRCLE).error.value
    assert u.allclose(
        OLD.optical_depth(300), 10 * u.cm**2 / u.g * OLD.surface_density(), equal_nan=True
    )
    assert "0.1 cm2/g of gas and dust, or 10 of dust, at 300 um" in OLD.summary()


@pytest.mark.parametrize("call", ["mass", "luminosity"])
def test_a_sum_needs_a_distance_and_draws(call):
    with pytest.raises(InputError, match="distance must be"):
        getattr(OLD, call)(CENTRE, 60)
    with pytest.raises(InputError, match="distance= .* by name"):
        getattr(OLD, call)(LEFT, 9.6 * u.Mpc)
    with pytest.raises(InputError, match="keep-draws"):
        getattr(replace(OLD, draws=None, temperature_draws=None), call)(*CIRCLE)


def test_empty_sky_has_its_draws_temperature_or_else_the_maps_median():
    stated = made(np.where(LEFT, 1e18, 1e21), np.where(LEFT, 15, 20))
    result = emptied(stated, LEFT)
    np.testing.assert_allclose(result.predict("PSW"), stated.predict("PSW"))
    assert vars(result.mass(*CIRCLE)) == pytest.approx(vars(stated.mass(*CIRCLE)))
    assert u.allclose(result.luminosity(*CIRCLE), stated.luminosity(*CIRCLE))
    bare = replace(result, draws=None, temperature_draws=None)
    np.testing.assert_allclose(bare.predict(500), made(stated.column, 20).predict(500))
    assert "median 1e+21 H2/cm2" in result.summary() and "nan" not in result.summary()


@pytest.mark.parametrize("empty", [LEFT, LEFT | True], ids=["half", "all"])
def test_the_report_draws_empty_sky(empty, tmp_path):
    result = emptied(made(np.where(empty, 0, 1e21) + 1e15 * np.eye(*LEFT.shape)), empty)
    spiremap.write_report(result, tmp_path / "dust.html")
    assert Page(tmp_path / "dust.html").tags.count("img") == 4
    assert ("no dust is bright enough" in result.summary()) == empty.all()
    column, temperature = images(figures.dust(result))
    assert column.norm.vmin > 1e15 and not np.ma.is_masked(column.norm(column.get_array().ravel()))
    np.testing.assert_array_equal(np.ma.getmaskarray(temperature.get_array()), empty)
    assert np.isfinite(figures.dust_spectrum(result).axes[0].lines[0].get_ydata()).all()
