"""Small discs of pixels where the sky is much rougher than its surroundings, inverted exactly.

There the sky is free to vary from pixel to pixel in ways that the beam hides. Any smooth basis
spills such a pattern into the stiff surroundings, and so far underrates it. Pixels do not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from spiremap.core.grid import convolve, hartley
from spiremap.core.precision import Landscape
from spiremap.core.pytrees import Array
from spiremap.priors.adaptive.roughness import Roughness, differences, potential, slopes
from spiremap.solve.dense import in_threads, inverse

_RADIUS_PIXELS, _SPACING_PIXELS = 6.0, 4.2
_HALO_FWHM = 1.4
_SURROUNDINGS_PIXELS = 3.0
_LEAST_CONTRAST = 4.0  # in variance, over the surroundings
_COVERED_PIXELS_PER_SLOT = 70
_SHARE = 1 / 3  # as about three patches overlap at each pixel


class Patches(NamedTuple):
    """The slots go by the field's size, so that a new roughness seldom recompiles anything."""

    pixels: Array  # (slots, n): flat indices
    inverse: Array  # (slots, n, n); zero in an unused slot

    @classmethod
    def build(cls, landscape: Landscape, dtype: Array) -> "Patches":
        """In NumPy."""
        roughness, shape = landscape.roughness, landscape.root.shape
        assert roughness is not None
        slots = _rounded_up(landscape.covered().sum() / _COVERED_PIXELS_PER_SLOT)
        radius = min(_RADIUS_PIXELS, (min(shape) - 2) / 2)
        reach = min(radius + _HALO_FWHM * landscape.fwhm_pixels, (min(shape) - 1) / 2)
        inner, outer = _disc(radius), _disc(reach)

        # What each pixel of a patch does to each term of the criterion, at each pixel in reach.
        point = hartley(np.eye(1, landscape.root.size).reshape(shape))
        image = potential(landscape.root * point)
        kernels = [
            hartley(convolve(point, landscape.transfer)),
            *differences(image),
            *slopes(image),
        ]
        lags = _flat(outer[:, None] - inner, shape)
        seen, down, across, by_row, by_column = (kernel.ravel()[lags] for kernel in kernels)
        weights = [landscape.weight**0.5, *(1 / roughness.edge_size())]
        factors = np.reshape([*weights, *(roughness.ridge / roughness.size)], (5, -1, 1))

        centres = _centres(roughness, slots)
        pixels = np.zeros((slots, len(inner)), np.int32)
        inverses = np.zeros((slots, len(inner), len(inner)), dtype)

        def invert(i: int) -> None:
            f = factors[:, _flat(centres[i] + outer, shape)]
            terms = f[0] * seen, f[1] * down, f[2] * across, f[3] * by_row + f[4] * by_column
            rows = np.concatenate(terms)
            pixels[i] = _flat(centres[i] + inner, shape)
            inverses[i] = _SHARE * inverse(rows.T @ rows, dtype)

        in_threads(invert, len(centres))
        return cls(pixels, inverses)

    def apply(self, image: Array) -> Array:
        """The sum of the patches' inverses, on (ny, nx) pixels."""
        solved = jnp.einsum("pij,pj->pi", self.inverse, image.ravel()[self.pixels])
        return jnp.zeros_like(image).ravel().at[self.pixels].add(solved).reshape(image.shape)


def _centres(roughness: Roughness, most: int) -> np.ndarray:
    """Pixels, (n, 2), that stand out most from their surroundings, kept a little apart."""
    stiffness = np.mean(roughness.stiffness()[:2], axis=0)
    around = ndimage.gaussian_filter(stiffness, _SURROUNDINGS_PIXELS, mode="wrap")
    contrast, shape = (around * roughness.size**2).ravel(), stiffness.shape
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
    return int(np.ceil(2 ** (np.ceil(2 * np.log2(max(count, 1))) / 2)))
