"""Gains, zero levels, beta and the far wings, from the bands in a common beam."""

import numpy as np
import pytest
from scipy import stats

from spiremap.dust import calibration
from spiremap.dust.background import Background
from spiremap.dust.bands import inputs_of
from spiremap.dust.common_beam import CommonBeamMaps
from spiremap.dust.model import NUDGE
from spiremap.spire.beams import far_wings_of_dust
from spiremap.spire.passbands import PASSBANDS
from tests.helpers.dust import cloud, lowered

pytestmark = pytest.mark.usefixtures("float64")


def calibrated(maps, beta=2.0):
    inputs = inputs_of(maps, {})
    found = calibration.calibrate(
        inputs,
        Background(inputs, CommonBeamMaps.of(inputs), 0),
        beta,
        0.1,
        np.random.default_rng(0),
        16,
    )
    steps = (a - b for a, b in zip(found.nudged, found.best, strict=True))
    return found, calibration.BandCalibration(*(np.mean(s**2, 0) ** 0.5 / NUDGE for s in steps))


def test_greybodies_are_recovered():
    curves, logs = [*PASSBANDS.values()][2:], np.log([[0.5, 30, 900], [9, 17, 45]])
    skies = np.exp(logs[0]) * [c.emission(logs[1], column=np.exp(logs[0]))[0] for c in curves]
    found, model = calibration.greybodies(curves, skies, 1e-4 * skies, 2, 0.1)
    np.testing.assert_allclose(found, logs, atol=1e-4)
    np.testing.assert_allclose(model, skies, rtol=1e-4)


def test_the_instrument_is_found_within_its_errors():
    sky = cloud(10)
    found, errors = calibrated(sky.maps, beta=None)
    gains, levels = np.transpose([[*each.values()][:2] for each in sky.parameters.values()])
    true = np.log(gains), levels, 2, 1
    for best, error, wanted in zip(found.best[:4], errors[:4], true, strict=True):
        assert np.all(abs(best - wanted) < 3 * error)
    assert errors.levels[0] < 0.2 * abs(levels[0]) and errors.beta < 0.3
    assert errors.wings * far_wings_of_dust("PSW") < 0.3  # in those of the built-in beam


def test_the_level_of_pacs_is_free():
    pacs, *spire = cloud().maps
    one, other = (calibrated([lowered(pacs, -s), *spire])[0] for s in (0, 5e3))
    assert other.best.levels[0] - one.best.levels[0] == pytest.approx(5e3, abs=0.5)
    np.testing.assert_allclose(other.common, one.common, atol=0.01)


@pytest.mark.parametrize("least", [-5.0, 0.3, 40.0])
def test_a_bound_gives_the_truncated_moments(least):
    mean, covariance = calibration._above(np.zeros(2), np.array([[4.0, 1], [1, 1]]), 0, least)
    cut = stats.truncnorm(least / 2, np.inf, scale=2)
    np.testing.assert_allclose(mean, [cut.mean(), cut.mean() / 4], rtol=1e-6)
    np.testing.assert_allclose(np.diag(covariance), [cut.var(), 0.75 + cut.var() / 16], rtol=1e-4)
