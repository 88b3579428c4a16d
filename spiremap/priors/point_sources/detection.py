"""Finding point sources: a matched filter whose noise includes the diffuse sky."""

import numpy as np
from scipy import ndimage, spatial

from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision

DETECTION_SIGMA = 5.0  # Gaussian noise passes it once in three million
_KEEP_SIGMA = 4.3  # lower, so that a source near the threshold does not come and go
_SIDELOBE = 0.25  # a peak this much fainter than a neighbour waits for the next round
_SIDELOBE_BOX_FWHM = 6  # the side of that neighbourhood; empirical
_LONGEST_SHIFT_FWHM = 0.25  # in one round, as a shift is known only to first order
_BLENDED_FWHM = 0.4  # two sources closer than this cannot be told from one
_SETTLED_FWHM = 0.03  # a shift for which the first order is exact to a part in a thousand
_LEVELS, _LEAST_LEVEL = 16, 1e-8  # of the table of information against weight over its largest


def information(precision: ApproximatePrecision, at: np.ndarray | None = None) -> np.ndarray:
    """Inverse variance of a source's amplitudes, with the diffuse sky unknown.

        I = mean over modes of  w B^2 R^2 / (w B^2 + R^2),  times (2 pi f)^2 for a shift

    Shape (n, 3) for sources `at` (n, 2) pixels; without them, of the flux alone, (ny, nx).
    """
    scale = precision.scale
    weight = precision.smooth_weight * scale**2
    levels = weight.max() * np.geomspace(_LEAST_LEVEL, 1, _LEVELS)
    fy, fx = Grid((weight.shape[0], weight.shape[1]), 1.0).frequencies
    table = np.empty((3, _LEVELS))
    for i, level in enumerate(levels):
        data, prior = level * precision.blur**2, precision.root**2
        by_mode = data * prior / (data + prior)
        table[:, i] = [
            np.mean(by_mode * factor)
            for factor in (1, (2 * np.pi * fy[:, None]) ** 2, (2 * np.pi * fx) ** 2)
        ]
    if at is not None:
        index = tuple((np.rint(at).astype(int) % weight.shape).T)
        weight, scale = weight[index], scale[index]
    log_weight = np.log(np.maximum(weight, levels[0]))
    found = [
        np.exp(np.interp(log_weight, np.log(levels), np.log(row))) / scale**2
        for row in table[: 1 if at is None else 3]
    ]
    return found[0] if at is None else np.stack(found, axis=1)


def revise_sources(
    anchor: np.ndarray,
    amplitudes: np.ndarray,
    backprojection: np.ndarray | None,
    precision: ApproximatePrecision,
) -> tuple[np.ndarray, bool]:
    """Recentre the (n, 2) anchors, drop weak ones and add new peaks; also, did much change?

    `amplitudes` (n, 3) and `backprojection` (ny, nx) are those of the sky's conditional mean;
    without the backprojection there is no search for new sources.
    """
    fwhm = precision.fwhm_pixels
    flux = amplitudes[:, 0]
    sigmas = amplitudes * np.sqrt(information(precision, anchor))
    strong = sigmas[:, 0] > _KEEP_SIGMA
    longest = _LONGEST_SHIFT_FWHM * fwhm
    shift = np.clip(amplitudes[strong, 1:] / flux[strong, None], -longest, longest)
    old = (anchor[strong] + shift)[np.argsort(-flux[strong])]

    new = np.zeros((0, 2)) if backprojection is None else _peaks(backprojection, precision)

    # Of two blended sources, the earlier in the list stays.
    both = np.concatenate([old, new])
    kept = np.ones(len(both), bool)
    for first, second in sorted(spatial.KDTree(both).query_pairs(_BLENDED_FWHM * fwhm)):
        kept[second] &= ~kept[first]
    changed = kept[len(old) :].any() or kept.sum() != len(anchor)
    moved = (abs(shift) > _SETTLED_FWHM * fwhm) & (abs(sigmas[strong, 1:]) > 1)
    return both[kept], bool(changed or moved.any())


def _peaks(backprojection: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """Fractional pixels, (n, 2), of the significant peaks, the tallest first."""
    score = hartley(backprojection) / np.sqrt(information(precision))
    tallest = ndimage.maximum_filter(
        abs(score), int(_SIDELOBE_BOX_FWHM * precision.fwhm_pixels), mode="wrap"
    )
    peak = (score == ndimage.maximum_filter(score, 3, mode="wrap")) & (score > DETECTION_SIGMA)
    peak &= score > _SIDELOBE * tallest
    peak &= precision.sampled
    found = np.argwhere(peak)[np.argsort(-score[peak])]
    return found + np.stack([_vertex(score, found, axis) for axis in (0, 1)], axis=1)


def _vertex(score: np.ndarray, peaks: np.ndarray, axis: int) -> np.ndarray:
    """Offset of the top of the parabola through each peak and its neighbours along an axis."""
    before, top, after = (np.roll(score, by, axis)[tuple(peaks.T)] for by in (1, 0, -1))
    return 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-12)


def flux_exponent(precision: ApproximatePrecision) -> np.float64:
    """How a source's fitted flux grows with the width of a roughly Gaussian beam."""
    snr = precision.signal_to_noise
    weight = precision.root**2 * snr / (1 + snr)
    return -2 * np.sum(weight * np.log(np.maximum(precision.blur, 1e-12))) / np.sum(weight)
