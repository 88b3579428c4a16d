"""Finding point sources: a matched filter whose noise includes the diffuse sky."""

import numpy as np
from scipy import ndimage, spatial

from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import Landscape

DETECTION_SIGMA = 5.0
_KEEP_SIGMA = 4.3  # lower, so that a source near the threshold does not come and go
_SIDELOBE = 0.25  # a peak this much fainter than a neighbour waits for the next round
_LEVELS = 16


def information(landscape: Landscape, at: np.ndarray | None = None) -> np.ndarray:
    """Inverse variance of a source's amplitudes, with the diffuse sky unknown.

    Shape (n, 3) for sources `at` (n, 2) pixels; without them, of the flux alone, (ny, nx).
    """
    roughness = (
        np.ones_like(landscape.weight) if landscape.roughness is None else landscape.roughness.size
    )
    weight = landscape.smooth_weight * roughness**2
    levels = weight.max() * np.geomspace(1e-8, 1, _LEVELS)
    fy, fx = Grid((weight.shape[0], weight.shape[1]), 1.0).frequencies
    table = np.empty((3, _LEVELS))
    for i, level in enumerate(levels):
        data, prior = level * landscape.blur**2, landscape.root**2
        by_mode = data * prior / (data + prior)
        table[:, i] = [
            np.mean(by_mode * factor)
            for factor in (1, (2 * np.pi * fy[:, None]) ** 2, (2 * np.pi * fx) ** 2)
        ]
    if at is not None:
        index = tuple((np.rint(at).astype(int) % weight.shape).T)
        weight, roughness = weight[index], roughness[index]
    log_weight = np.log(np.maximum(weight, levels[0]))
    found = [
        np.exp(np.interp(log_weight, np.log(levels), np.log(row))) / roughness**2
        for row in table[: 1 if at is None else 3]
    ]
    return found[0] if at is None else np.stack(found, axis=1)


def revise_sources(
    anchor: np.ndarray, amplitudes: np.ndarray, pull: np.ndarray | None, landscape: Landscape
) -> tuple[np.ndarray, bool]:
    """Recentre the (n, 2) anchors, drop weak ones and add new peaks; also, did much change?

    `amplitudes` (n, 3) and `pull` (ny, nx) are those of the sky's conditional mean; without
    the pull there is no search for new sources.
    """
    fwhm = landscape.fwhm_pixels
    flux = amplitudes[:, 0]
    sigmas = amplitudes * np.sqrt(information(landscape, anchor))
    strong = sigmas[:, 0] > _KEEP_SIGMA
    shift = np.clip(amplitudes[strong, 1:] / flux[strong, None], -fwhm / 4, fwhm / 4)
    old = (anchor[strong] + shift)[np.argsort(-flux[strong])]

    new = np.zeros((0, 2)) if pull is None else _peaks(pull, landscape)

    # Two sources closer than this cannot be told from one; the earlier in the list stays.
    both = np.concatenate([old, new])
    kept = np.ones(len(both), bool)
    for first, second in sorted(spatial.KDTree(both).query_pairs(0.4 * fwhm)):
        kept[second] &= ~kept[first]
    changed = kept[len(old) :].any() or kept.sum() != len(anchor)
    moved = (abs(shift) > 0.03 * fwhm) & (abs(sigmas[strong, 1:]) > 1)
    return both[kept], bool(changed or moved.any())


def _peaks(pull: np.ndarray, landscape: Landscape) -> np.ndarray:
    """Fractional pixels, (n, 2), of the significant peaks, the tallest first."""
    score = hartley(pull) / np.sqrt(information(landscape))
    tallest = ndimage.maximum_filter(abs(score), int(6 * landscape.fwhm_pixels), mode="wrap")
    peak = (score == ndimage.maximum_filter(score, 3, mode="wrap")) & (score > DETECTION_SIGMA)
    peak &= score > _SIDELOBE * tallest
    peak &= landscape.smooth_weight > 0.02 * landscape.typical_weight
    found = np.argwhere(peak)[np.argsort(-score[peak])]
    return found + np.stack([_vertex(score, found, axis) for axis in (0, 1)], axis=1)


def _vertex(score: np.ndarray, peaks: np.ndarray, axis: int) -> np.ndarray:
    """Offset of the top of the parabola through each peak and its neighbours along an axis."""
    before, top, after = (np.roll(score, by, axis)[tuple(peaks.T)] for by in (1, 0, -1))
    return 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-12)
