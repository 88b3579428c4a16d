"""Tell the zeros that mark unobserved sky from those that were measured."""

import numpy as np
from scipy import ndimage

_SMALLEST_HOLE_PIXELS = 3  # the side of a square of zeros that noise of a few steps never makes
_FALSE_HOLES = 0.01  # expected in one image of counts
_RARE_ZEROS = 0.05  # below this share, a zero that touches a hole is part of its ragged edge
_SAMPLE_PIXELS = 100_000
# Values that vary freely hardly ever repeat; counts and scaled integers mostly do.
_DISTINCT_SHARE = 0.9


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


def _is_quantised(values: np.ndarray) -> bool:
    some = values[:: 1 + values.size // _SAMPLE_PIXELS]
    return bool((some == np.rint(some)).all() or np.unique(some).size < _DISTINCT_SHARE * some.size)


def _squares(mask: np.ndarray, side: int) -> np.ndarray:
    """The part of `mask` that squares of this side cover; they may overhang the border."""
    return ndimage.grey_opening(mask, size=side | 1, mode="nearest")
