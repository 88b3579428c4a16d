"""Which sources stay in the list."""

import numpy as np
import pytest

from spiremap.core.grid import FWHM_PER_SIGMA, Fourier, Grid
from spiremap.core.precision import ApproximatePrecision
from spiremap.priors.point_sources.detection import revise_sources

GRID, FWHM_PIXELS = Grid((64, 64), 1.0), 6.0
BEAM = np.exp(-2 * (np.pi * GRID.radial_frequency * FWHM_PIXELS / FWHM_PER_SIGMA) ** 2)
PRECISION = ApproximatePrecision(np.ones(GRID.shape), BEAM, Fourier.of(GRID).frequency, None)


@pytest.mark.parametrize("apart_fwhm", [0.5, 0.8, 1.2])
@pytest.mark.parametrize("beam_is_fitted", [False, True])
def test_a_faint_companion_stays_only_if_the_beam_is_fitted(apart_fwhm, beam_is_fitted):
    anchors = np.array([[30, 30], [30, 30 + apart_fwhm * FWHM_PIXELS]])
    amplitudes = np.array([[1e5, 0, 0], [2e4, 0, 0]])
    kept, _ = revise_sources(anchors, amplitudes, None, PRECISION, companions=beam_is_fitted)
    np.testing.assert_array_equal(kept, anchors[: 1 + beam_is_fitted])
