"""Map-makers that estimate the beam-convolved sky in pixels: a destriper and pysanepic."""

import numpy as np

from benchmarks.cases import Case
from benchmarks.rivals.cleaning import Cleaned
from benchmarks.rivals.judge import Judge


def destriper(case: Case, cleaned: Cleaned, judge: Judge) -> None:
    """The weighted average of the samples, less their offsets and drifts."""
    for pixel in _pixels_arcsec(cleaned):
        grid = cleaned.grid_of(pixel)
        for recentre in (False, True):
            image = cleaned.binned(grid, recentre)[0] * cleaned.band.mjy_sr_per_jy_beam
            note = f'{pixel:g}" pixels' + ", samples recentred" * recentre
            judge.offer(image, cleaned.wcs(grid), note)


def sanepic(case: Case, cleaned: Cleaned, judge: Judge) -> None:
    """pysanepic's generalised least squares, given the noise spectrum that `clean` measures."""

    from pysanepic import GLS, one_over_f_weights

    lines, samples = cleaned.lines, cleaned.lines.good.shape[1]
    knee_hz, alpha = max(cleaned.drift["knee"], 1e-3), -cleaned.drift["noise_slope"]
    # With no floor on the frequency, each line's mean gets no weight: that is its offset.
    weights = [
        one_over_f_weights(samples, rate_hz, sigma, knee_hz, alpha)
        for rate_hz, sigma in zip(lines.rate_hz, cleaned.noise[lines.detector], strict=True)
    ]
    for pixel in _pixels_arcsec(cleaned)[1:5]:
        grid = cleaned.grid_of(pixel)
        index = np.where(lines.good, cleaned.pixels(grid), -1 - np.arange(samples))
        solver = GLS(list(index.astype(np.int32)), None, weights, nthreads=1)
        seen = np.unique(index[lines.good])
        solution = solver.solve(list(lines.signal * lines.good), tol=1e-12, maxiter=300)[0]
        image = np.full(grid.shape, np.nan)
        image.flat[seen] = solution[0, seen] * cleaned.band.mjy_sr_per_jy_beam
        judge.offer(image, cleaned.wcs(grid), f'{pixel:g}" pixels')


def _pixels_arcsec(cleaned: Cleaned) -> np.ndarray:
    return cleaned.band.basis_step_arcsec * np.arange(2, 8)
