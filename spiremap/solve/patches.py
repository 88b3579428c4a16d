"""Small discs of pixels where the sky is much rougher than its surroundings, inverted exactly.

There the sky is free to vary from pixel to pixel in ways that the beam hides. Any smooth basis
spills such a pattern into the stiff surroundings, and so far underrates it. Pixels do not.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy import ndimage

from spiremap.core.compilation import rounded_up
from spiremap.core.grid import convolve, hartley
from spiremap.core.precision import (
    SURROUNDINGS_PIXELS,
    ApproximatePrecision,
    LocalVariance,
    local_kernels,
)
from spiremap.core.pytrees import Array, cast
from spiremap.solve.dense import in_threads, inverse

_RADIUS_PIXELS, _SPACING_PIXELS = 6.0, 4.2  # a beam on a fine grid, and a generous overlap
_HALO_FWHM = 1.4  # the data beyond this hardly see the patch
_LEAST_CONTRAST = 4.0  # in variance, over the surroundings
_COVERED_PIXELS_PER_SLOT = 70  # enough for a field full of filaments
# Slots: up to the first, empty ones cost less than a new compilation. The second fill 0.4 GB, and
# any further peaks are left to the wavelets.
_SPARE_SLOTS, _MOST_SLOTS = 2048, 8192
_SHARE = 1 / 3  # as about three patches overlap at each pixel


class Patches(NamedTuple):
    """The slots go by the field's size, so that a new local variance seldom recompiles anything."""

    pixels: Array  # (slots, n): flat indices
    inverse: Array  # (slots, n, n); zero in an unused slot

    @classmethod
    def build(cls, precision: ApproximatePrecision, dtype: DTypeLike) -> "Patches":
        """In NumPy."""
        local, shape = precision.local, precision.root.shape
        assert local is not None
        slots = _rounded_up(precision.covered.sum() / _COVERED_PIXELS_PER_SLOT)
        radius = min(_RADIUS_PIXELS, (min(shape) - 2) / 2)
        halo = min(radius + _HALO_FWHM * precision.fwhm_pixels, (min(shape) - 1) / 2)
        inner, outer = _disc(radius), _disc(halo)

        # What each pixel of a patch does to each term of the criterion, at each pixel of the halo.
        point = hartley(np.eye(1, precision.root.size).reshape(shape))
        blurred = hartley(convolve(point, precision.transfer))
        lags = _flat(outer[:, None] - inner, shape)
        images = [*local_kernels(local, precision.root * point), blurred]
        kernels = [cast(each.ravel()[lags], dtype) for each in images]
        factors = np.array([*local.weights(), precision.weight**0.5], dtype)
        factors, terms = factors.reshape(len(kernels), -1, 1), (*local.terms, (-1,))

        centres = _centres(local, min(slots, _MOST_SLOTS))
        slots = min(slots, _rounded_up(max(len(centres), _SPARE_SLOTS)))
        pixels = np.zeros((slots, len(inner)), np.int32)
        inverses = np.zeros((slots, len(inner), len(inner)), dtype)

        def invert(i: int) -> None:
            f = factors[:, _flat(centres[i] + outer, shape)]
            parts = (reduce(np.add, (f[k] * kernels[k] for k in term)) for term in terms)
            matrix = reduce(np.add, (rows.T @ rows for rows in parts))
            pixels[i] = _flat(centres[i] + inner, shape)
            inverses[i] = _SHARE * inverse(matrix, dtype)

        in_threads(invert, len(centres))
        return cls(pixels, inverses)

    def apply(self, image: Array) -> Array:
        """The sum of the patches' inverses, on (ny, nx) pixels."""
        solved = jnp.einsum("pij,pj->pi", self.inverse, image.ravel()[self.pixels])
        return jnp.zeros_like(image).ravel().at[self.pixels].add(solved).reshape(image.shape)


def _centres(local: LocalVariance, most: int) -> np.ndarray:
    """Pixels, (n, 2), that stand out most from their surroundings, kept a little apart."""
    stiffness = np.mean(local.stiffness()[:2], axis=0)
    around = ndimage.gaussian_filter(stiffness, SURROUNDINGS_PIXELS, mode="wrap")
    contrast, shape = (around * local.scale**2).ravel(), stiffness.shape
    served, near = contrast < _LEAST_CONTRAST, _disc(_SPACING_PIXELS)
    centres: list[tuple[int, int]] = []
    for pixel in np.argsort(-contrast, kind="stable")[: np.sum(~served)]:
        if not served[pixel] and len(centres) < most:
            centres.append(divmod(pixel, shape[1]))
            served[_flat(centres[-1] + near, shape)] = True
    return np.array(centres, int).reshape(-1, 2)


def _disc(radius: float) -> np.ndarray:
    """Offsets (n, 2) of the pixels within `radius`."""
    half = int(radius)
    offsets = np.indices((2 * half + 1,) * 2).reshape(2, -1).T - half
    return offsets[np.hypot(*offsets.T) <= radius]


def _flat(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ravel_multi_index((positions[..., 0], positions[..., 1]), shape, mode="wrap")


def _rounded_up(count: float) -> int:
    """To a power of the square root of two."""
    return int(np.ceil(rounded_up(max(count, 1), 2**0.5) - 1e-6))
