"""Finding the glitches that the pipeline left unflagged, from the residuals of a map."""

import numpy as np
from scipy import special

OUTLIER_SIGMA = 5.5  # white noise passes it once in thirty million samples
TAIL_SIGMA = 2.0  # next to an outlier, this is likelier its tail than noise
_TAIL_SAMPLES = 8  # the longest tail that is followed; empirical
_BLOCK = 16  # its median ignores a spike with a tail
# The share of a peak that an imperfect beam, gain or pointing may leave in the residual.
MODEL_ERROR = 0.15
# A jump is measured from the few samples before it, less a multiple of their spread, and needs only
# a part of the allowance for that error. All three are empirical.
_JUMP_SAMPLES, _JUMP_SPREADS, _JUMP_RELIEF = 3, 3, 10


def find_glitches(
    residual: np.ndarray,
    model: np.ndarray,
    good: np.ndarray,
    detector: np.ndarray,
    rise: np.ndarray | None = None,
) -> np.ndarray:
    """Mask, (lines, samples), of the good samples that are spikes or the tails of spikes.

    The sky cannot make a spike, since every source is a beam wide. Where the model has compact
    structure the threshold rises with it, so the peaks of bright sources are safe. `rise` is the
    model's change over a beam in any direction, which shows a source that a line only passes.
    """
    spike = residual - _baseline(residual, good)
    sigma = detector_medians(abs(spike), good, detector) / special.ndtri(0.75)

    line, sample = np.nonzero(good & (abs(spike) > OUTLIER_SIGMA * sigma[:, None]))
    around = np.clip(sample[:, None] + np.arange(-_BLOCK, _BLOCK + 1), 0, good.shape[1] - 1)
    allowance = MODEL_ERROR * np.ptp(model[line[:, None], around], axis=1)
    if rise is not None:
        allowance = np.maximum(allowance, MODEL_ERROR * rise[line[:, None], around].max(axis=1))
    # Misfit is as smooth as the beam, so a sudden jump is a glitch even on a slope.
    earlier = line[:, None], around[:, _BLOCK - _JUMP_SAMPLES : _BLOCK]
    before, clean = residual[earlier], good[earlier].all(axis=1) & (sample >= _JUMP_SAMPLES)
    jump = abs(residual[line, sample] - before[:, -1]) - _JUMP_SPREADS * np.ptp(before, axis=1)
    limit = OUTLIER_SIGMA * sigma[line]
    hit = abs(spike[line, sample]) > limit + allowance
    hit |= clean & (jump > limit + allowance / _JUMP_RELIEF)
    line, sample = line[hit], sample[hit]

    glitch = np.zeros_like(good)
    glitch[line, sample] = True
    sign = np.sign(spike[line, sample])
    for _ in range(_TAIL_SAMPLES):
        sample = np.minimum(sample + 1, good.shape[1] - 1)
        high = sign * spike[line, sample] > TAIL_SIGMA * sigma[line]
        line, sample, sign = line[high], sample[high], sign[high]
        glitch[line, sample] = True
    return glitch & good


def in_blocks(values: np.ndarray, samples: int) -> np.ndarray:
    """Each line cut into blocks, the last padded with zeros: (lines, blocks, samples)."""
    padded = np.pad(values, [(0, 0), (0, -values.shape[1] % samples)])
    return padded.reshape(len(values), -1, samples)


def medians(values: np.ndarray, used: np.ndarray, quantile: float = 0.5) -> np.ndarray:
    """Of the used entries along the last axis, or another quantile, rounded up; 0 if none."""
    ranked, count = np.sort(np.where(used, values, np.inf)), used.sum(axis=-1)
    rank = np.ceil(quantile * np.maximum(count - 1, 0)).astype(int)
    return np.where(count > 0, np.take_along_axis(ranked, rank[..., None], -1)[..., 0], 0)


def detector_medians(values: np.ndarray, used: np.ndarray, detector: np.ndarray) -> np.ndarray:
    """(lines,): the median of the used values in all the lines of each one's detector, or 0."""
    found = np.zeros(len(used))
    for each in np.unique(detector[used.any(axis=1)]):
        own = detector == each
        found[own] = np.median(values[own][used[own]])
    return found


def _baseline(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Medians of the good samples of each block, joined by straight lines."""
    used = in_blocks(good, _BLOCK)
    middle, counts = medians(in_blocks(values, _BLOCK), used), used.sum(axis=-1)
    centres, baseline = (np.arange(counts.shape[1]) + 0.5) * _BLOCK, np.zeros_like(values)
    for line in np.flatnonzero(counts.any(axis=1)):
        full = counts[line] >= min(_BLOCK // 2, counts[line].max())
        baseline[line] = np.interp(np.arange(good.shape[1]), centres[full], middle[line, full])
    return baseline
