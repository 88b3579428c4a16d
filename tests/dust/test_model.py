"""The mode and the linear draws, against exact MCMC."""

import numpy as np
import pytest

from benchmarks.dust_mcmc import misses


@pytest.mark.slow
def test_the_errors_cover_the_exact_posterior():
    # About 50 beams times 50 independent samples: a share is good to 0.01, and the errors to 1%.
    for found in misses(snr=5, roughness=1, draws=100, samples=100):
        assert np.mean(abs(found) < 1) == pytest.approx(0.68, abs=0.04)
        assert np.mean(abs(found) < 2) == pytest.approx(0.95, abs=0.025)
        assert abs(found.mean()) < 0.2
