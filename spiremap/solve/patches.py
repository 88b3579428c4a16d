"""Small squares of pixels where the sky is much rougher than its surroundings, inverted exactly.

There the sky is free to vary from pixel to pixel in ways that the beam hides. Any smooth basis
spills such a pattern into the stiff surroundings, and so far underrates it. Pixels do not.

The grid is cut into cells, and a patch is two by two of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spiremap.core.grid import convolve, hartley
from spiremap.core.matrices import for_each, inverse
from spiremap.core.precision import SURROUNDINGS_PIXELS
from spiremap.core.pytrees import Array
from spiremap.core.roughness import Roughness, differences
from spiremap.solve.outline import Outline, gaussian_filter

_CELL_PIXELS = 5  # nearly a beam on a fine grid
_HALO_PIXELS = 6  # the data beyond this hardly see the patch
_CELLS_PER_SLOT = 10  # enough for a field full of filaments
_SLOTS = (64, 8192)  # fewest and most; the second fill 0.3 GB, and leave the rest to the wavelets
_SHARE = 1 / 3  # as up to four patches overlap at a pixel
_AT_ONCE = 256  # on a GPU, where each takes a megabyte to make
_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


class Patches(NamedTuple):
    """The slots go by the grid's size, and to the patches that stand out most."""

    cells: Array  # (slots, 4): flat indices
    slots: Array  # (4, cells down, across): whose corner each cell is; past the end if no patch's
    inverse: Array  # (slots, n, n), on the four cells' pixels in turn

    @classmethod
    def build(cls, outline: Outline) -> "Patches":
        local, shape = outline.local, outline.root.shape
        assert local is not None
        side = _side(shape)
        down, across = (size // side for size in shape)

        # A patch stands out as much as does the cell's worth of pixels at its middle.
        stiffness = gaussian_filter(local.scale**-2, SURROUNDINGS_PIXELS, SURROUNDINGS_PIXELS)
        middles = (stiffness * local.scale**2)[side // 2 :, side // 2 :]
        contrast = _in_cells(middles, side, down - 1, across - 1).max(axis=-1)
        count = min(int(np.clip(down * across // _CELLS_PER_SLOT, *_SLOTS)), len(contrast))
        best = lax.top_k(contrast.astype("float32"), count)[1]
        first = jnp.stack(jnp.divmod(best, across - 1), 1)
        cells = (first[:, None] + _CORNERS) @ np.array([across, 1])
        slots = jnp.full((4, down * across), count).at[np.arange(4), cells]

        # What each pixel of a patch does to each term of the criterion, at each pixel near by.
        point = jnp.full(shape, np.prod(shape) ** -0.5)
        blurred = hartley(convolve(point, outline.transfer))
        kernels = jnp.vstack(
            [differences(hartley(point * outline.root * local.potential())), blurred[None]]
        )
        height = jnp.ones(shape) if local.height is None else local.height
        relative = Roughness(local.scale / height)
        factors = jnp.vstack([1 / relative.edge_scale(), outline.weight[None] ** 0.5])
        divisors = jnp.stack([height, height, jnp.ones(shape)]).astype(outline.dtype)
        inner = (side * _CORNERS[:, None] + _square(side, side)).reshape(-1, 2)
        lengths = [min(2 * (side + _HALO_PIXELS), size) for size in shape]
        outer = _square(*lengths) + side - np.array(lengths) // 2
        kernels = _at(kernels, jnp.asarray(outer)[:, None] - inner).astype(outline.dtype)

        def invert(cell: Array) -> jax.Array:
            rows = _at(factors, side * cell + outer).astype(outline.dtype)[..., None] * kernels
            rows /= _at(divisors, side * cell + inner)[:, None]
            rows = rows.reshape(-1, len(inner))
            return _SHARE * inverse(rows.T @ rows, outline.dtype)

        return cls(
            cells.astype(np.int32),
            slots.set(jnp.arange(count)[:, None]).reshape(4, down, across).astype(np.int32),
            for_each(invert, first, at_once=_AT_ONCE),
        )

    def apply(self, image: Array) -> jax.Array:
        """The sum of the patches' inverses, on (ny, nx) pixels."""
        side, (down, across) = _side(image.shape), self.slots.shape[1:]
        own = _in_cells(image, side, down, across)[self.cells].reshape(len(self.cells), -1)
        solved = jnp.einsum("pij,pj->pi", self.inverse, own).reshape(-1, 4, side, side)
        cells = sum(
            jnp.take(solved[:, corner], slots, 0, mode="fill", fill_value=0)
            for corner, slots in enumerate(self.slots)
        )
        summed = jnp.swapaxes(cells, 1, 2).reshape(down * side, across * side)
        return jnp.pad(summed, [(0, size % side) for size in image.shape])


def _side(shape: tuple[int, ...]) -> int:
    return min(_CELL_PIXELS, min(shape) // 2)


def _in_cells(image: Array, side: int, down: int, across: int) -> Array:
    """(down * across, side^2): so many cells from the image's corner."""
    blocks = image[: down * side, : across * side].reshape(down, side, across, side)
    return blocks.swapaxes(1, 2).reshape(down * across, -1)


def _square(height: int, width: int) -> np.ndarray:
    return np.indices((height, width)).reshape(2, -1).T


def _at(images: jax.Array, positions: Array) -> jax.Array:
    """Periodic (k, ny, nx) images at (..., 2) pixels."""
    return images[:, positions[..., 0] % images.shape[1], positions[..., 1] % images.shape[2]]
