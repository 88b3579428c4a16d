"""Finding point sources: a matched filter whose noise includes the diffuse sky."""

import numpy as np
from scipy import ndimage, spatial

from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision
from spiremap.priors.point_sources.information import information

DETECTION_SIGMA = 5.0  # Gaussian noise passes it once in three million
_KEEP_SIGMA = 4.3  # lower, so that a source near the threshold does not come and go
LISTED_SIGMA = 3.0  # in the error that is stated, which allows for a rough sky under the source
_SIDELOBE = 0.25  # a peak this much fainter than a neighbour waits for the next round
_SIDELOBE_BOX_FWHM = 6  # the side of that neighbourhood; empirical
_LONGEST_SHIFT_FWHM = 0.25  # in one round, as a shift is known only to first order
_BLENDED_FWHM = 0.4  # two sources closer than this cannot be told from one
_MAIN_LOBE_FWHM = 1.3  # within it such a faint one stands for the other's size, or a beam's error
_SETTLED_FWHM = 0.03  # a shift for which the first order is exact to a part in a thousand
_SURROUNDINGS_FWHM = 7  # the side of a box in which a source's own sidelobes are a small part
_CHANCE_SCATTER = 1.3  # by this factor a Gaussian sky's scatter varies from one box to the next
_RMS_PER_MEDIAN = 1.4826  # of the size of a Gaussian variable
# Neighbours within this reach, and under so many times as bright, may be parts of one ridge.
_RIDGE_FWHM, _ALIKE = 2.0, 2.0
_LEAST_BEND = 0.5  # of a lone point's; one of two equal ones always has more
_LEAST_SCALE = 1e-4  # for an image without noise


def revise_sources(
    anchor: np.ndarray,
    amplitudes: np.ndarray,
    backprojection: np.ndarray | None,
    precision: ApproximatePrecision,
    companions: bool,
) -> tuple[np.ndarray, bool]:
    """Recentre the (n, 2) anchors, drop weak ones and add new peaks; also, did much change?

    `amplitudes` (n, 3) and `backprojection` (ny, nx) are those of the sky's conditional mean;
    without the backprojection there is no search for new sources. Faint `companions` in a
    source's main lobe are needed where the beam is fitted, which would else widen to cover them.
    """
    fwhm = precision.fwhm_pixels
    flux = amplitudes[:, 0]
    sigmas = amplitudes * np.sqrt(information(precision, anchor))
    new, new_flux = np.zeros((0, 2)), np.zeros(0)
    if backprojection is not None:
        flux_error = information(precision) ** -0.5
        score = hartley(backprojection) * flux_error
        scatter = _local_scatter(score, precision)
        sigmas /= ndimage.map_coordinates(scatter, anchor.T, order=1, mode="grid-wrap")[:, None]
        new = _peaks(score, scatter, precision)
        new_flux = ndimage.map_coordinates(score * flux_error, new.T, order=1, mode="grid-wrap")
    strong = sigmas[:, 0] > _KEEP_SIGMA
    longest = _LONGEST_SHIFT_FWHM * fwhm
    shift = np.clip(amplitudes[strong, 1:] / flux[strong, None], -longest, longest)
    old = (anchor[strong] + shift)[np.argsort(-flux[strong])]

    # Of two blended sources, the earlier in the list stays.
    both, fluxes = np.concatenate([old, new]), np.append(-np.sort(-flux[strong]), new_flux)
    pairs = spatial.KDTree(both).query_pairs(_MAIN_LOBE_FWHM * fwhm, output_type="ndarray")
    first, second = pairs.T
    blended = np.linalg.norm(both[first] - both[second], axis=1) < _BLENDED_FWHM * fwhm
    kept = np.ones(len(both), bool)
    faint = (fluxes[second] < _SIDELOBE * fluxes[first]) & (not companions)
    kept[second[blended | faint]] = False
    changed = kept[len(old) :].any() or kept.sum() != len(anchor)
    moved = (abs(shift) > _SETTLED_FWHM * fwhm) & (abs(sigmas[strong, 1:]) > 1)
    return both[kept], bool(changed or moved.any())


def standing_out(
    at: np.ndarray, flux: np.ndarray, modes: np.ndarray, precision: ApproximatePrecision
) -> np.ndarray:
    """Mask of the (n, 2) sources that are significant, and from which the sky falls all round.

    It does not along a ridge that has been paved with them, and on the edge no data can tell.
    `modes` are the diffuse sky's.
    """
    fy, fx = Grid((modes.shape[0], modes.shape[1]), 1.0).frequencies
    probes = [
        down * across * precision.blur for down in (fy[:, None], fx) for across in (fy[:, None], fx)
    ]
    bends = [
        ndimage.map_coordinates(hartley(each * modes), at.T, mode="grid-wrap") for each in probes
    ]
    bend = np.transpose(bends).reshape(-1, 2, 2) / probes[0].mean()  # as the flux of a point
    pairs = spatial.KDTree(at).query_pairs(
        _RIDGE_FWHM * precision.fwhm_pixels, output_type="ndarray"
    )
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    apart = (at[own] - at[other]) * FWHM_PER_SIGMA / precision.fwhm_pixels
    height = flux[other] * (flux[other] < _ALIKE * flux[own]) * np.exp(-np.sum(apart**2, 1) / 2)
    np.add.at(bend, own, height[:, None, None] * (np.eye(2) - apart[:, None] * apart[..., None]))
    inland = ndimage.distance_transform_edt(ndimage.binary_fill_holes(precision.covered))
    seen = ndimage.map_coordinates(inland, at.T, order=1) > precision.fwhm_pixels
    seen &= flux * np.sqrt(information(precision, at)[:, 0]) > _KEEP_SIGMA
    return seen & (flux + np.linalg.eigvalsh(bend)[:, 0] > _LEAST_BEND * flux)


def median_scale(modes: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """(ny, nx): how rough the mean under a stationary prior is, over that prior, peaks left out.

    It is measured on waves about three beams long, which the mean follows.
    """
    band = (precision.frequency * precision.blur) ** 2
    expected = np.sqrt(np.mean((band / np.where(band > 0, precision.root, 1)) ** 2))
    scale = np.maximum(_local_rms(hartley(band * modes), precision) / expected, _LEAST_SCALE)
    return np.exp(ndimage.gaussian_filter(np.log(scale), precision.fwhm_pixels, mode="wrap"))


def _local_scatter(score: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """The rms that `score` has round each pixel, or 1 where that may be the expected one.

    A stationary prior would have a galaxy paved with points, and none found on the dark sky.
    """
    rms = _local_rms(score, precision)
    return np.clip(1, rms / _CHANCE_SCATTER, rms * _CHANCE_SCATTER) + 1e-12


def _local_rms(score: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    step = max(int(precision.fwhm_pixels / 2), 1)
    sizes = abs(fill_from_nearest(score, ~precision.covered))[::step, ::step]
    box = round(_SURROUNDINGS_FWHM * precision.fwhm_pixels / step) | 1
    rms = _RMS_PER_MEDIAN * ndimage.median_filter(sizes, box, mode="wrap")
    return ndimage.map_coordinates(rms, np.indices(score.shape) / step, order=1, mode="grid-wrap")


def _peaks(score: np.ndarray, scatter: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """Fractional pixels, (n, 2), of the significant peaks, the tallest first."""
    tallest = ndimage.maximum_filter(
        abs(score), int(_SIDELOBE_BOX_FWHM * precision.fwhm_pixels), mode="wrap"
    )
    peak = (score == ndimage.maximum_filter(score, 3, mode="wrap")) & precision.sampled
    peak &= (score > DETECTION_SIGMA * scatter) & (score > _SIDELOBE * tallest)
    found = np.argwhere(peak)[np.argsort(-score[peak])]
    return found + np.stack([_vertex(score, found, axis) for axis in (0, 1)], axis=1)


def _vertex(score: np.ndarray, peaks: np.ndarray, axis: int) -> np.ndarray:
    """Offset of the top of the parabola through each peak and its neighbours along an axis."""
    before, top, after = (np.roll(score, by, axis)[tuple(peaks.T)] for by in (1, 0, -1))
    return 0.5 * (after - before) / np.maximum(2 * top - before - after, 1e-12)
