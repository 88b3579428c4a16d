"""An approximate inverse of a precision ``B^T W B + R^T R``, given in outline.

A circulant fails at the edge of the coverage, where the weight of the data falls by many orders of
magnitude within a beam. So the grid is cut into overlapping tiles, and each tile's own problem is
inverted exactly on the modes that the data inform. The other modes follow the prior: by a diagonal
if it is stationary; if not, by wavelets with a gain at each pixel, and by `Patches` on its peaks.
"""

from itertools import chain, combinations_with_replacement
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from spiremap.core.grid import convolve, from_half_spectrum, hartley, to_half_spectrum
from spiremap.core.precision import ApproximatePrecision, local_kernels
from spiremap.core.pytrees import Array, Operator, adjoint
from spiremap.solve.blocks import invert_tiles, tile_diagonals
from spiremap.solve.patches import Patches
from spiremap.solve.projection import Projection
from spiremap.solve.tiles import Overlaps, Tiling, coarse_tiling

_BANDS = 3  # each costs two transforms a step
_BAND_CENTRES = (0.25, 0.45)  # cycles per pixel: the first at most, and the last
_FIRST_BAND_OVER_CUT = 1.2  # just clear of the tiles' modes
_BAND_WIDTH = 0.6  # of their spacing, at which they sum nearly flat
_BAND_GAIN = 1.5  # the bands' squared shapes sum to less than one
_SPILL, _SPILL_POWER = 1.1, 16  # over the cut, and how steep a step; empirical
_PROJECTED = 1.5  # over the cut: that step has fallen to a hundredth


class Stationary(NamedTuple):
    """How a stationary prior's tiles are reached, and their inverse on the short waves."""

    tiling: Tiling
    overlaps: Overlaps
    diagonals: Array  # (tiles, modes of a tile)

    def within_tiles(self, invert: Operator, modes: jax.Array) -> Array:
        def operate(tiles: jax.Array) -> jax.Array:
            low = self.tiling.low
            return (tiles * self.diagonals).at[:, low].add(invert(tiles[:, low]))

        return self.tiling.within_tiles(operate, modes, self.overlaps)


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

    @classmethod
    def build(
        cls, tiling: Tiling, precision: ApproximatePrecision, dtype: DTypeLike
    ) -> "Preconditioner":
        """In NumPy."""
        compact, factor = precision.with_compact_beam()
        sharpen = 1 / factor
        rest: Stationary | Detail
        if precision.local is None:
            rest = Stationary(tiling, tiling.overlaps(), tile_diagonals(tiling, compact))
        else:
            cut = tiling.cut_frequency
            projection = Projection.build(tiling, sharpen.shape, _PROJECTED * cut)
            rest = Detail(projection, *_bands(precision, cut), Patches.build(precision, dtype))
            # The windows spill the tiles' answer past the cut, where `Detail` answers already.
            sharpen /= 1 + (precision.frequency / (_SPILL * cut)) ** _SPILL_POWER
        coarse = None
        if not tiling.whole:
            whole = coarse_tiling(precision.blur.shape, min(tiling.window.shape))
            coarse = whole.low, invert_tiles(whole, compact, dtype)[0]
        return cls(
            dense=invert_tiles(tiling, compact, dtype),
            rest=rest,
            coarse=coarse,
            sharpen=sharpen,
            root=precision.root,
            data_precision=precision.typical_weight * precision.blur**2,
        )

    def seen_share(self, root: Array) -> Array:
        """Of each mode's posterior precision, the part that is the data's, under this prior."""
        return self.data_precision / (root**2 + self.data_precision)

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
            result = result.ravel().at[index].add(matrix @ core.ravel()[index]).reshape(modes.shape)
        result = convolve(result, self.sharpen)
        return result + rest.apply(modes) if isinstance(rest, Detail) else result


def _bands(precision: ApproximatePrecision, cut_frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Wavelets above the tiles' low modes, and one over each one's own energy as its gain."""
    local, frequency = precision.local, np.maximum(precision.frequency, 1e-9)
    assert local is not None
    lowest = min(_FIRST_BAND_OVER_CUT * cut_frequency, _BAND_CENTRES[0])
    centres = np.linspace(np.log(lowest), np.log(_BAND_CENTRES[1]), _BANDS)
    distance = np.minimum(np.log(frequency), centres[-1]) - centres[:, None, None]
    shapes = np.exp(-0.5 * (distance / (_BAND_WIDTH * (centres[1] - centres[0]))) ** 2)
    shapes /= np.sqrt(np.maximum(np.sum(shapes**2, axis=0), 1))
    # In a bright field the faintest tail among the waves that the data see would set the energy.
    shapes /= np.sqrt(1 + precision.broad_variance * precision.signal_to_noise)
    whitened = shapes / local.mode_gains()[1]
    whitened[:, 0, 0] = 0
    filters = whitened / np.maximum(precision.root, 1e-30)
    pairs = [pair for term in local.terms for pair in combinations_with_replacement(term, 2)]
    weights = local.weights()
    fields = chain([precision.weight], ((1 + (i != j)) * weights[i] * weights[j] for i, j in pairs))
    spectra, gains = [fft.rfft2(field) for field in fields], []
    for shape, band, wavelet in zip(shapes, filters, whitened, strict=True):
        # A wavelet at the origin, as the data and each term of the prior see it.
        seen, kernels = hartley(band * precision.blur), local_kernels(local, wavelet)
        squares = map(fft.rfft2, chain([seen**2], (kernels[i] * kernels[j] for i, j in pairs)))
        total = sum(a * b.conj() for a, b in zip(spectra, squares, strict=True))
        energy = fft.irfft2(total, band.shape)
        gains.append(_BAND_GAIN * np.sum(shape**2) / energy)
    filters = np.concatenate([filters, np.ones_like(filters[:1])])
    return filters[..., : frequency.shape[1] // 2 + 1], np.stack(gains)
