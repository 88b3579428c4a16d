"""Tell the zeros and the other marks of unobserved sky from values that were measured."""

import numpy as np
from scipy import ndimage

_SMALLEST_HOLE_PIXELS = 3  # the side of a square of zeros that noise of a few steps never makes
_FALSE_HOLES = 0.01  # expected in one image of counts
_RARE_ZEROS = 0.05  # below this share, a zero that touches a hole is part of its ragged edge
_SAMPLE_PIXELS = 100_000
# Values that vary freely hardly ever repeat; counts and scaled integers mostly do.
_DISTINCT_SHARE = 0.9
_NEAR_VALUES = 11  # in sorted order: they show how often a value of that size repeats
_REPEATS = 3  # times as often as those, for a mark
_FAR_STEPS = 30  # between pixels: a lowest value so far below the next need only repeat more
_LEAST_STEP = 0.3  # of the usual one, at a mark's border; a sky without noise fades into its level
_MOST_MARKS = 8


def blank_zeros(image: np.ndarray) -> np.ndarray:
    """(ny, nx): which pixels are zero because they were not observed.

    Where values vary freely, no measurement is exactly zero. Where they come in steps, only
    whole rows and columns of zeros are blank, and squares too large to arise by chance.
    """
    zero = image == 0
    values = image[np.isfinite(image) & ~zero]
    if not zero.any() or not values.size or not _is_quantised(values):
        return zero
    empty = zero | ~np.isfinite(image)
    lines = empty.all(axis=0) | empty.all(axis=1)[:, None]
    observed = ~(lines | _squares(empty, _SMALLEST_HOLE_PIXELS)) & np.isfinite(image)
    chance = max(int((zero & observed).sum()), 1) / (int(observed.sum()) + 1)
    side = np.ceil(np.sqrt(np.log(_FALSE_HOLES / image.size) / np.log(chance)))
    blank = lines | _squares(empty, max(_SMALLEST_HOLE_PIXELS, int(side)))
    if chance < _RARE_ZEROS:
        blank = ndimage.binary_propagation(blank | ~np.isfinite(image), mask=empty)
    return zero & blank


def blank_marks(image: np.ndarray) -> np.ndarray:
    """(ny, nx): which pixels hold a mark such as -999, or the level at which a core was clipped.

    A mark stands apart from the other values, repeats far more than those nearest to it, and
    begins abruptly.
    """
    values, counts = np.unique(image[np.isfinite(image)], return_counts=True)
    blank = np.zeros(image.shape, bool)
    if len(values) < _NEAR_VALUES or counts.max() < 2:
        return blank
    with np.errstate(over="ignore", invalid="ignore"):  # a mark may be the largest float
        steps, gaps = [abs(np.diff(image, axis=axis)) for axis in (0, 1)], np.diff(values)
    usual_step = np.median(np.concatenate([each[each > 0] for each in steps] + [gaps[:1]]))
    # The next count but one, as another mark may be near.
    usual = ndimage.rank_filter(counts, -3, _NEAR_VALUES, mode="constant", cval=1)
    apart = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) > 1.5 * gaps.min()
    odd = apart & (values != 0) & (counts > _REPEATS * usual)
    odd[0] |= gaps[0] > _FAR_STEPS * usual_step and counts[0] > usual[0]
    for value in values[odd][np.argsort(-counts[odd])][:_MOST_MARKS]:
        mark = image == value
        border = np.concatenate([s[np.diff(mark, axis=i) & (s > 0)] for i, s in enumerate(steps)])
        if not border.size or np.median(border) > _LEAST_STEP * usual_step:
            blank |= mark
    return blank


def _is_quantised(values: np.ndarray) -> bool:
    some = values[:: 1 + values.size // _SAMPLE_PIXELS]
    return bool((some == np.rint(some)).all() or np.unique(some).size < _DISTINCT_SHARE * some.size)


def _squares(mask: np.ndarray, side: int) -> np.ndarray:
    """The part of `mask` that squares of this side cover; they may overhang the border."""
    return ndimage.grey_opening(mask, size=side | 1, mode="nearest")
