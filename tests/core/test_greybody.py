"""The dust's emission, and the colour corrections that the passbands imply."""

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import BlackBody

from spiremap.core.beams import area_arcsec2
from spiremap.core.greybody import GRAMS_PER_H2, Passband
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import far_wings_of_dust, spire_beam
from spiremap.spire.passbands import PASSBANDS


def quoted_over_true(band, temperature_k, beta):
    log_t, curve = np.log([temperature_k]), PASSBANDS[band]
    nominal = Passband.of([curve.wavelength_um])
    return (curve.emission(log_t, beta)[0] / nominal.emission(log_t, beta)[0])[0]


def test_one_wavelength_gives_plancks_law_times_the_optical_depth():
    depth = 1e21 * 2.8 * 1.6735e-24 * 0.1 * (300 / 850) ** 1.7
    wanted = depth * BlackBody(14 * u.K)(850 * u.um).to_value("MJy/sr")
    assert Passband.of([850]).emission(np.log([14.0]), 1.7)[0] == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("band", PASSBANDS)
def test_the_slope_is_the_derivative(band):
    emission, slope, _ = PASSBANDS[band].emission(np.log(15) + np.array([-1e-5, 0, 1e-5]))
    assert np.log(emission[2] / emission[0]) / 2e-5 == pytest.approx(slope[1], rel=1e-6)


@pytest.mark.parametrize(
    "band, temperature_k, beta, published, tolerance",
    [
        # Poglitsch et al. (2010), Table 3.
        ("70um", 20, 0, 1.22, 0.01),
        ("100um", 20, 0, 1.04, 0.01),
        ("160um", 20, 0, 0.96, 0.01),
        # PPMAP's table.
        ("70um", 10, 2, 1 / 0.368, 0.01),
        ("70um", 20, 2, 1 / 0.923, 0.005),
        ("160um", 10, 2, 1 / 0.977, 0.005),
        ("160um", 20, 2, 1 / 1.038, 0.005),
        # A&A 543, A161, Table 2, for a beam's area that goes as nu^-2, where ours has nu^-1.7.
        ("PSW", 10, 2, 1 / 1.026, 0.01),
        ("PMW", 10, 2, 1 / 1.025, 0.01),
        ("PLW", 10, 2, 1 / 1.044, 0.02),
        ("PSW", 20, 2, 1 / 1.005, 0.01),
        ("PMW", 20, 2, 1 / 0.996, 0.01),
        ("PLW", 20, 2, 1 / 1.007, 0.02),
    ],
)
def test_colour_corrections_are_the_published(band, temperature_k, beta, published, tolerance):
    assert quoted_over_true(band, temperature_k, beta) == pytest.approx(published, rel=tolerance)


@pytest.mark.parametrize("tau", [1e-6, 0.3, 1.1, 40.0])
def test_thick_dust_tends_to_a_black_body(tau):
    curve, log_t, step = Passband.of([160]), np.log([20.0] * 3), np.array([-1e-5, 0, 1e-5])
    column = tau / (1e21 * GRAMS_PER_H2 * 0.1 * (300 / 160) ** 2) * np.exp(step)
    emission, _, by_log_column = curve.emission(log_t, column=column)
    black = BlackBody(20 * u.K)(160 * u.um).to_value("MJy/sr")
    assert (column * emission)[1] == pytest.approx(black * -np.expm1(-tau), rel=1e-6)
    slope = np.diff(np.log(column * emission)[::2])[0] / 2e-5
    assert by_log_column[1] == pytest.approx(slope, abs=1e-6)


@pytest.mark.parametrize("band, arcsec2", [("PSW", 456), ("PMW", 796), ("PLW", 1648)])
def test_the_beam_of_dust_has_the_published_area(band, arcsec2):
    beam = spire_beam(BANDS[band], far_wings_of_dust(band))
    assert area_arcsec2(beam) == pytest.approx(arcsec2, rel=0.015)
