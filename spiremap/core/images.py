"""Images with blank pixels."""

import numpy as np
from scipy import ndimage


def fill_from_nearest(image: np.ndarray, blank: np.ndarray) -> np.ndarray:
    """A copy of `image` in which each `blank` pixel has the value of the nearest other one.

    Both arrays have one shape. If every pixel is blank, none changes.
    """
    if blank.all() or not blank.any():
        return image.copy()
    nearest = ndimage.distance_transform_edt(blank, return_distances=False, return_indices=True)
    return image[tuple(nearest)]
