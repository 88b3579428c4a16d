"""An approximate inverse of a precision ``B^T W B + R^T R``, given in outline.

A circulant fails at the edge of the coverage, where the weight of the data falls by many orders of
magnitude within a beam. So the grid is cut into overlapping tiles, and each tile's own problem is
inverted exactly on the modes that the data inform. The other modes follow the prior: by a diagonal
if it is stationary; if not, by wavelets with a gain at each pixel, and by `Patches` on its peaks.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import convolve, from_half_spectrum, hartley, to_half_spectrum
from spiremap.core.pytrees import Array, Operator, adjoint, cast
from spiremap.core.roughness import differences
from spiremap.solve.blocks import invert_tiles, tile_diagonals
from spiremap.solve.outline import Outline
from spiremap.solve.patches import Patches
from spiremap.solve.projection import Projection
from spiremap.solve.tiles import Tiling, tilings

_BANDS = 3  # each costs two transforms a step
_BAND_CENTRES = (0.25, 0.45)  # cycles per pixel: the first at most, and the last
_FIRST_BAND_OVER_CUT = 1.2  # just clear of the tiles' modes
_BAND_WIDTH = 0.6  # of their spacing, at which they sum nearly flat
_BAND_GAIN = 1.5  # the bands' squared shapes sum to less than one
_SPILL, _SPILL_POWER = 1.1, 16  # over the cut, and how steep a step; empirical
_PROJECTED = 1.5  # over the cut: that step has fallen to a hundredth
_DISTINCT: dict[str, Any] = {"unique_indices": True, "mode": "promise_in_bounds"}


class Layout(NamedTuple):
    """The part of a preconditioner that the grid and the beam alone decide, in NumPy."""

    tiles: Tiling
    coarse: Tiling | None
    projection: Projection


@functools.lru_cache(4)
def layout_for(shape: tuple[int, ...], fwhm_pixels: float, cut: float) -> Layout:
    """See `plan_tiles`."""
    tiles, coarse = tilings(shape, fwhm_pixels, cut)
    return Layout(tiles, coarse, Projection.build(tiles, shape, _PROJECTED * tiles.cut_frequency))


class Stationary(NamedTuple):
    """How a stationary prior's tiles are reached, and their inverse on the short waves."""

    tiling: Tiling
    diagonals: Array  # (tiles, modes of a tile)

    def within_tiles(self, invert: Operator, modes: jax.Array) -> Array:
        def operate(tiles: jax.Array) -> jax.Array:
            low = self.tiling.low
            return (tiles * self.diagonals).at[:, low].set(invert(tiles[:, low]), **_DISTINCT)

        return self.tiling.within_tiles(operate, modes)


class Detail(NamedTuple):
    """The same for a prior with a local variance, whose short waves need no tiles."""

    projection: Projection
    filters: Array  # (bands + 1, ny, nx // 2 + 1), on a real FFT; the last is 1, for the patches
    gains: Array  # (bands, ny, nx), on pixels
    patches: Patches

    def within_tiles(self, invert: Operator, modes: Array) -> Array:
        project: Operator = self.projection.apply
        return adjoint(project, modes)(invert(project(modes)))

    def apply(self, modes: Array) -> Array:
        half = to_half_spectrum(modes)
        *bands, image = (jnp.fft.irfft2(each * half, modes.shape) for each in self.filters)
        solved = [*map(jnp.multiply, self.gains, bands), self.patches.apply(image)]
        half = jnp.asarray(sum(map(jnp.multiply, self.filters, map(jnp.fft.rfft2, solved))))
        return from_half_spectrum(half, modes.shape)


class Preconditioner(NamedTuple):
    dense: Array  # (tiles, n, n)
    rest: Stationary | Detail
    coarse: tuple[Array, Array] | None  # the grid's longest waves, and the inverse on them
    sharpen: Array  # (ny, nx): from the sky that the tiles work on to the true one
    root: Array  # (ny, nx): of the prior that this was built for
    data_precision: Array  # (ny, nx)

    def seen_share(self, root: Array, strength: Array) -> Array:
        """Of each mode's posterior precision, the part of data so many times as strong."""
        return strength * self.data_precision / (root**2 + strength * self.data_precision)

    def at(self, root: Array) -> Operator:
        """The approximate inverse, rescaled mode by mode for a prior that has moved to `root`."""
        follow = jnp.sqrt((self.root**2 + self.data_precision) / (root**2 + self.data_precision))
        return lambda modes: follow * self._invert(follow * modes)

    def _invert(self, modes: jax.Array) -> Array:
        rest, core = self.rest, convolve(modes, self.sharpen.conj())
        result = rest.within_tiles(lambda low: jnp.einsum("tij,tj->ti", self.dense, low), core)
        result = jnp.asarray(result)
        if self.coarse is not None:
            index, matrix = self.coarse
            solved = matrix @ core.ravel()[index]
            result = result.ravel().at[index].add(solved, **_DISTINCT).reshape(modes.shape)
        result = convolve(result, self.sharpen)
        return result + rest.apply(modes) if isinstance(rest, Detail) else result


@jit
def factorise(layout: Layout, outline: Outline) -> Preconditioner:
    """The preconditioner for this outline, made where its arrays are."""
    (tiles, whole, projection), (compact, factor) = layout, outline.with_compact_beam()
    sharpen = 1 / factor
    rest: Stationary | Detail
    if outline.local is None:
        rest = Stationary(tiles, tile_diagonals(tiles, compact))
    else:
        cut = tiles.cut_frequency
        rest = Detail(projection, *_bands(outline, cut), Patches.build(outline))
        # The windows spill the tiles' answer past the cut, where `Detail` answers already.
        sharpen /= 1 + (outline.frequency / (_SPILL * cut)) ** _SPILL_POWER
    built = Preconditioner(
        dense=invert_tiles(tiles, compact),
        rest=rest,
        coarse=None if whole is None else (whole.low, invert_tiles(whole, compact)[0]),
        sharpen=sharpen,
        root=outline.root,
        data_precision=outline.typical_weight * outline.blur**2,
    )
    return cast(built, outline.dtype)


def _bands(outline: Outline, cut_frequency: float) -> tuple[jax.Array, jax.Array]:
    """Wavelets above the tiles' low modes, and one over each one's own energy as its gain."""
    local, blur, root = outline.local, outline.blur, jnp.maximum(outline.root, 1e-30)
    assert local is not None
    lowest = min(_FIRST_BAND_OVER_CUT * cut_frequency, _BAND_CENTRES[0])
    centres = np.linspace(np.log(lowest), np.log(_BAND_CENTRES[1]), _BANDS)
    distance = jnp.minimum(jnp.log(outline.frequency), centres[-1]) - centres[:, None, None]
    shapes = jnp.exp(-0.5 * (distance / (_BAND_WIDTH * (centres[1] - centres[0]))) ** 2)
    shapes /= jnp.sqrt(jnp.maximum(jnp.sum(shapes**2, axis=0), 1))
    # In a bright field the faintest tail among the waves that the data see would set the energy.
    shapes /= jnp.sqrt(1 + outline.broad_variance * outline.typical_weight * (blur / root) ** 2)
    filters = shapes / local.taper() / root
    weights = jnp.fft.rfft2(jnp.vstack([local.edge_scale() ** -2, outline.weight[None]]))

    def gain(band: jax.Array) -> jax.Array:
        """From a wavelet at the origin, as each term of the prior and the data see it."""
        potential, seen = hartley(band * jnp.stack([root * local.potential(), blur]))
        squares = jnp.fft.rfft2(jnp.vstack([differences(potential), seen[None]]) ** 2)
        return 1 / jnp.fft.irfft2(jnp.sum(weights * squares.conj(), axis=0), band.shape)

    gains = _BAND_GAIN * jnp.sum(shapes**2, (1, 2), keepdims=True) * jax.lax.map(gain, filters)
    return jnp.vstack([filters, jnp.ones_like(filters[:1])])[..., : root.shape[1] // 2 + 1], gains
