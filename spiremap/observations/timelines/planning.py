"""A first look at timelines, and how sparsely the sky can be read along them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from spiremap.core.beams import Beam, fwhm_arcsec, line_amplitude
from spiremap.observations.planning import LEAST_SQUARE_STEP, MEDIAN_SQUARE, READING_ERROR
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.resampling import Resampler, design_resampler, resample
from spiremap.observations.timelines.scanner import node_positions

_LONGEST_STRIDE, _LONGEST_STRIDE_FWHM = 8, 0.4  # samples; two and a half nodes to the beam
_MEDIAN_FWHM, _MEDIAN_SAMPLES = 0.45, 7  # so short a median keeps peaks, and loses glitches
_LEAST_STEP_FWHM = 4e-5  # stands in for the speed of a detector that stares
_STEEPEST_SLOPE = 1.4  # of a Gaussian, in peaks per FWHM
_RARITY = 10  # a kink in a path seldom falls on the steepest flank of the brightest peak
_LARGE_SCALE_BOOST, _LARGE_SCALE_FWHM = 30, 8  # the sky has most of its power on such scales
_WORST_OVER_RMS = 10  # of the resampler's error on a point source
_DIFFERENCE_ORDER = 6  # high enough to cancel a sky thousands of times the noise


class Statistics(NamedTuple):
    """Rough figures that need no map."""

    noise: np.ndarray  # (detectors,) white noise per sample
    contrast: float  # brightest excursion along a line, over the noise
    lag_arcsec: float
    mean_square_step: float  # of the sky's signal across `lag_arcsec`, in the signal's unit squared
    quiet_square_step: float  # the same from the median, which point sources leave alone


def measure(lines: Lines, fwhm: float) -> Statistics:
    """Measure the noise and the size of the signal; `fwhm` is in arcsec."""
    signal = np.where(lines.good, lines.signal, np.nan)
    noise = np.array([_white_noise(signal[lines.detector == d]) for d in range(len(lines.names))])
    steps = lines.steps_arcsec[:: 1 + len(lines.steps_arcsec) // 100_000]
    sample_arcsec = max(float(np.median(steps)), _LEAST_STEP_FWHM * fwhm)

    longest = min(_MEDIAN_SAMPLES, signal.shape[1] // 2)
    block = int(np.clip(_MEDIAN_FWHM * fwhm / sample_arcsec, 1, longest) - 1) | 1  # odd
    usable = signal.shape[1] // block * block
    blocks = np.sort(signal[:, :usable].reshape(len(signal), -1, block))[..., block // 2]
    line_noise = noise[lines.detector, None]
    spread = np.fmax.reduce(blocks, axis=1) - np.fmin.reduce(blocks, axis=1)
    contrast = np.fmax.reduce(spread / line_noise[:, 0], initial=1.0)

    lag = int(np.clip(round(fwhm / (block * sample_arcsec)), 1, blocks.shape[1] - 1))
    squares = ((blocks[:, lag:] - blocks[:, :-lag]) / line_noise) ** 2
    squares = squares[np.isfinite(squares)] if np.isfinite(squares).any() else np.ones(1)
    # Less what noise gives to the difference of two medians, each of variance pi / (2 n + 1.14).
    mean, quiet = (
        max(float(typical) - np.pi / (block + 0.57), LEAST_SQUARE_STEP)
        * float(np.median(noise)) ** 2
        for typical in (squares.mean(), np.median(squares) / MEDIAN_SQUARE)
    )
    return Statistics(noise, float(contrast), lag * block * sample_arcsec, mean, quiet)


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


def plan_stride(lines: Lines, beam: Beam, narrowest: float, contrast: float) -> int:
    """The sparsest nodes that reproduce a point source, on the paths as they really are."""
    fwhm = narrowest * fwhm_arcsec(beam)
    longest = min(_LONGEST_STRIDE, int(_LONGEST_STRIDE_FWHM * fwhm / _fastest(lines, fwhm)))
    for stride in range(longest, 1, -1):
        resampler, error = resampler_for(lines, beam, narrowest, stride, 0.0)
        if error * contrast > READING_ERROR:
            continue
        rms, worst = _path_error_arcsec(lines, resampler)
        if max(rms, worst / _RARITY) * contrast * _STEEPEST_SLOPE / fwhm <= READING_ERROR:
            return stride
    return 1


def resampler_for(
    lines: Lines, beam: Beam, narrowest: float, stride: int, memory_s: float
) -> tuple[Resampler, float]:
    """The resampler of a stride, and a bound on its relative error on a point source."""
    fwhm = narrowest * fwhm_arcsec(beam)
    fastest, rate_hz = _fastest(lines, fwhm), lines.rate_hz
    if not memory_s or np.ptp(rate_hz) < 1e-4 * rate_hz[0]:
        rate_hz = rate_hz[:1]

    def amplitude(cycles_per_sample: np.ndarray) -> np.ndarray:
        f = cycles_per_sample / fastest
        boost = _LARGE_SCALE_BOOST * np.exp(-((_LARGE_SCALE_FWHM * f * fwhm) ** 2))
        return line_amplitude(beam, f, narrowest) * (1 + boost)

    resampler, error = design_resampler(stride, amplitude, rate_hz, memory_s)
    return resampler, _WORST_OVER_RMS * error


def _fastest(lines: Lines, fwhm: float) -> float:
    """Longest distance between two samples, in arcsec."""
    return max(float(lines.steps_arcsec.max()), _LEAST_STEP_FWHM * fwhm)


def _path_error_arcsec(lines: Lines, resampler: Resampler) -> tuple[float, float]:
    """Rms and largest distance between the paths and their versions filled in from the nodes."""
    matrix, samples = resampler.matrix(), lines.good.shape[1]
    y, x = (resample(nodes, matrix, samples) for nodes in node_positions(lines, resampler))
    miss = np.hypot(y - lines.y_arcsec, x - lines.x_arcsec)[lines.good]
    return float(np.sqrt(np.mean(miss**2))), float(miss.max())
