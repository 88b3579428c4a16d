"""How finely to sample the sky and the timelines, from a first look at the data.

The beam passes nothing at high frequency, so the sky is solved on a grid much coarser than the
output. The brighter the field, the finer that grid and the nodes along each line must be.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from spiremap.core.beams import Beam, fwhm_arcsec
from spiremap.core.grid import Grid
from spiremap.core.splines import spline_error
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.resampling import Resampler, design_resampler, resample
from spiremap.observations.timelines.scanner import node_positions

_READING_ERROR = 0.2  # allowed at the brightest peak, in units of one sample's noise
_MARGIN_FWHM = 3.5
_PIXELS_PER_FWHM = (4.0, 10.0)
_LONGEST_STRIDE = 8
_DIFFERENCE_ORDER = 6  # high enough to cancel a sky thousands of times the noise


class Survey(NamedTuple):
    """Rough figures that need no map."""

    noise_jy_beam: np.ndarray  # (detectors,) white noise per sample
    contrast: float  # brightest excursion along a line, over the noise
    lag_arcsec: float
    mean_square_step: float  # of the sky's signal across `lag_arcsec`, (Jy/beam)^2
    quiet_square_step: float  # the same from the median, which point sources leave alone


def survey(lines: Lines, fwhm: float) -> Survey:
    """Measure the noise and the size of the signal; `fwhm` is in arcsec."""
    signal = np.where(lines.good, lines.signal_jy_beam, np.nan)
    noise = np.array([_white_noise(signal[lines.detector == d]) for d in range(len(lines.names))])
    steps = lines.steps_arcsec
    sample_arcsec = max(float(np.median(steps[:: 1 + len(steps) // 100_000])), 1e-3)

    # Medians of a few samples keep the beam's peaks and lose the glitches.
    block = int(np.clip(0.45 * fwhm / sample_arcsec, 1, min(7, signal.shape[1] // 2)) - 1) | 1
    usable = signal.shape[1] // block * block
    blocks = np.sort(signal[:, :usable].reshape(len(signal), -1, block))[..., block // 2]
    line_noise = noise[lines.detector, None]
    spread = np.fmax.reduce(blocks, axis=1) - np.fmin.reduce(blocks, axis=1)
    contrast = np.fmax.reduce(spread / line_noise[:, 0], initial=1.0)

    lag = int(np.clip(round(fwhm / (block * sample_arcsec)), 1, blocks.shape[1] - 1))
    squares = ((blocks[:, lag:] - blocks[:, :-lag]) / line_noise) ** 2
    squares = squares[np.isfinite(squares)] if np.isfinite(squares).any() else np.ones(1)
    # Less what noise gives to the difference of two medians; a floor serves an empty sky.
    mean, quiet = (
        max(float(typical) - np.pi / (block + 0.57), 0.02) * float(np.median(noise)) ** 2
        for typical in (squares.mean(), np.median(squares) / special.ndtri(0.75) ** 2)
    )
    return Survey(noise, float(contrast), lag * block * sample_arcsec, mean, quiet)


def _white_noise(signal: np.ndarray) -> float:
    """Robust sigma of one detector's (lines, samples), NaN where flagged."""
    kept = signal[np.isfinite(signal)]
    differences = np.diff(signal, _DIFFERENCE_ORDER)
    differences = differences[np.isfinite(differences)]
    if len(differences) < 8:
        differences = np.diff(kept, _DIFFERENCE_ORDER)
    gain = np.sqrt(special.comb(2 * _DIFFERENCE_ORDER, _DIFFERENCE_ORDER))
    sigma = np.median(abs(differences)) / special.ndtri(0.75) or np.std(differences)
    return float(max(sigma / gain, 1e-6 * np.std(kept), 1e-30))


def plan_grid(
    lines: Lines, beam: Beam, narrowest: float, contrast: float, pixels_per_fwhm: float = 0.0
) -> Grid:
    """The coarsest grid that reads a point source of this contrast accurately.

    `narrowest` is the smallest scale of the beam that must be served.
    """
    fwhm = fwhm_arcsec(beam)
    f = np.linspace(0, 3 / (narrowest * fwhm), 300)
    power = _line_amplitude(beam, f, narrowest) ** 2
    coarsest, finest = _PIXELS_PER_FWHM
    for density in np.geomspace(max(coarsest, pixels_per_fwhm), finest, 20):
        step = narrowest * fwhm / density
        missed = np.where(f * step < 0.5, 2 * spline_error(np.minimum(f * step, 0.5)) ** 2, 1)
        if contrast * np.sqrt(power @ missed / power.sum()) <= _READING_ERROR:
            break
    y, x = lines.y_arcsec[lines.good], lines.x_arcsec[lines.good]
    return Grid.covering(y, x, float(step), _MARGIN_FWHM * fwhm)


def plan_stride(lines: Lines, beam: Beam, narrowest: float, contrast: float) -> int:
    """The sparsest nodes that reproduce a point source, on the paths as they really are."""
    fwhm = narrowest * fwhm_arcsec(beam)
    for stride in range(min(_LONGEST_STRIDE, int(0.4 * fwhm / _fastest(lines))), 1, -1):
        resampler, error = resampler_for(lines, beam, narrowest, stride, 0.0)
        if error * contrast > _READING_ERROR:
            continue
        # A kink in a path is rare, and seldom falls on the steepest flank of the brightest peak.
        rms, worst = _path_error_arcsec(lines, resampler)
        if max(rms, worst / 10) * contrast * 1.4 / fwhm <= _READING_ERROR:
            return stride
    return 1


def resampler_for(
    lines: Lines, beam: Beam, narrowest: float, stride: int, memory_s: float
) -> tuple[Resampler, float]:
    """The resampler of a stride, and a bound on its relative error on a point source."""
    fwhm, fastest = narrowest * fwhm_arcsec(beam), _fastest(lines)
    rate_hz = lines.rate_hz
    if not memory_s or np.ptp(rate_hz) < 1e-4 * rate_hz[0]:
        rate_hz = rate_hz[:1]

    def amplitude(cycles_per_sample: np.ndarray) -> np.ndarray:
        # The second term stands for the sky's large scales, where most of its power is.
        f = cycles_per_sample / fastest
        return _line_amplitude(beam, f, narrowest) * (1 + 30 * np.exp(-((8 * f * fwhm) ** 2)))

    resampler, error = design_resampler(stride, amplitude, rate_hz, memory_s)
    return resampler, 10 * error


def _fastest(lines: Lines) -> float:
    """Longest distance between two samples, in arcsec."""
    return max(float(lines.steps_arcsec.max()), 1e-3)


def _line_amplitude(beam: Beam, f_per_arcsec: np.ndarray, scale: float) -> np.ndarray:
    """The larger of the beam's transfer functions along the two axes."""
    zero = np.zeros(1)
    along_y = abs(beam.transfer(f_per_arcsec, zero, scale, np)[:, 0])
    return np.maximum(along_y, abs(beam.transfer(zero, f_per_arcsec, scale, np)[0]))


def _path_error_arcsec(lines: Lines, resampler: Resampler) -> tuple[float, float]:
    """Rms and largest distance between the paths and their versions filled in from the nodes."""
    matrix, samples = resampler.matrix(), lines.good.shape[1]
    y, x = (resample(nodes, matrix, samples) for nodes in node_positions(lines, resampler))
    miss = np.hypot(y - lines.y_arcsec, x - lines.x_arcsec)[lines.good]
    return float(np.sqrt(np.mean(miss**2))), float(miss.max())
