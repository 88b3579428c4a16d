"""An approximate inverse of the sky's posterior precision.

A circulant fails at the edge of the coverage, where the weight of the data falls by many orders of
magnitude within a beam. So the grid is cut into overlapping tiles, and each tile's own problem is
inverted exactly on the modes that the data inform. The other modes follow the prior: by a diagonal
if it is stationary; if not, by wavelets with a gain at each pixel, and by `Patches` on its peaks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import convolve, hartley
from spiremap.core.precision import Landscape
from spiremap.core.pytrees import Array, Values
from spiremap.observations.timelines.scanner import adjoint
from spiremap.priors.adaptive.roughness import differences, mode_gains, potential, slopes
from spiremap.sample.problem import Problem, Sky
from spiremap.solve.patches import Patches
from spiremap.solve.tiles import Tiling, coarse_tiling, invert_tiles, tile_diagonals

_BANDS = 3
_BAND_GAIN = 1.5  # the bands' squared shapes sum to less than one


class Detail(NamedTuple):
    """The inverse on the short waves of a sky with a roughness."""

    filters: Array  # (bands, ny, nx), on modes
    gains: Array  # (bands, ny, nx), on pixels
    patches: Patches

    def apply(self, modes: Array) -> Array:
        banded = self.filters * hartley(self.gains * hartley(self.filters * modes))
        return jnp.sum(banded, axis=0) + hartley(self.patches.apply(hartley(modes)))


class Preconditioner(NamedTuple):
    tiling: Tiling
    dense: Array  # (tiles, n, n)
    rest: Array | Detail  # (tiles, modes of a tile) if the prior is stationary
    coarse: tuple[Array, Array] | None  # the grid's longest waves, and the inverse on them
    sharpen: Array  # (ny, nx): from the sky that the tiles work on to the true one
    root: Array  # (ny, nx): of the prior that this was built for
    data_precision: Array  # (ny, nx)
    source_variance: Array  # (slots, 3)

    @classmethod
    def build(
        cls, tiling: Tiling, landscape: Landscape, source_variance: np.ndarray, dtype: Array
    ) -> "Preconditioner":
        """In NumPy."""
        compact, factor = landscape.with_compact_beam()
        if landscape.roughness is None:
            rest: Array | Detail = tile_diagonals(tiling, compact)
        else:
            rest = Detail(*_bands(landscape, tiling.cut_frequency), Patches.build(landscape, dtype))
        coarse = None
        if not tiling.whole:
            whole = coarse_tiling(landscape.blur.shape, min(tiling.window.shape))
            coarse = whole.low, invert_tiles(whole, compact, dtype)[0]
        return cls(
            tiling=tiling,
            dense=invert_tiles(tiling, compact, dtype),
            rest=rest,
            coarse=coarse,
            sharpen=1 / factor,
            root=landscape.root,
            data_precision=landscape.typical_weight * landscape.blur**2,
            source_variance=source_variance,
        )

    def at(self, problem: Problem, values: Values, hold: Array) -> Callable[[Sky], Sky]:
        """The preconditioner, following the prior as it moves; `hold` leaves the sources alone."""
        now = problem.prior.root(values) ** 2 + self.data_precision
        follow = jnp.sqrt((self.root**2 + self.data_precision) / now)
        sources, variance = problem.sources, jnp.where(hold, 0, self.source_variance)

        def apply(residual: Sky) -> Sky:
            modes = follow * self._invert(follow * residual.modes)
            if sources is None:
                return residual._replace(modes=modes)

            # A source can trade places with the part of the diffuse sky that the data see.
            def trade(amplitudes: Array) -> Sky:
                seen = self.data_precision / now * sources.gain(values)
                return Sky(-seen * sources.modes(amplitudes), amplitudes)

            traded = trade(variance * adjoint(trade, residual.amplitudes)(residual))
            return traded._replace(modes=traded.modes + modes)

        return apply

    def _invert(self, modes: Array) -> Array:
        rest, low = self.rest, self.tiling.low

        def invert(tiles: Array) -> Array:
            others = jnp.zeros_like(tiles) if isinstance(rest, Detail) else rest * tiles
            return others.at[:, low].add(jnp.einsum("tij,tj->ti", self.dense, tiles[:, low]))

        core = convolve(modes, self.sharpen.conj())
        result = self.tiling.within_tiles(invert, core)
        if self.coarse is not None:
            index, matrix = self.coarse
            result = result.ravel().at[index].add(matrix @ core.ravel()[index]).reshape(modes.shape)
        result = convolve(result, self.sharpen)
        return result + rest.apply(modes) if isinstance(rest, Detail) else result


def _bands(landscape: Landscape, cut_frequency: float) -> tuple[np.ndarray, np.ndarray]:
    """Wavelets above the tiles' low modes, and one over each one's own energy as its gain."""
    roughness, frequency = landscape.roughness, np.maximum(landscape.frequency, 1e-9)
    assert roughness is not None
    centres = np.linspace(np.log(min(1.2 * cut_frequency, 0.25)), np.log(0.45), _BANDS)
    distance = np.minimum(np.log(frequency), centres[-1]) - centres[:, None, None]
    shapes = np.exp(-0.5 * (distance / (0.6 * (centres[1] - centres[0]))) ** 2)
    shapes /= np.sqrt(np.maximum(np.sum(shapes**2, axis=0), 1))
    # In a bright field the faintest tail among the waves that the data see would set the energy.
    shapes /= np.sqrt(1 + landscape.broad_variance * landscape.signal_to_noise())
    whitened = shapes / mode_gains(frequency)[1]
    whitened[:, 0, 0] = 0
    filters = whitened / np.maximum(landscape.root, 1e-30)
    down, across = roughness.ridge / roughness.size
    fields = [landscape.weight, *roughness.edge_size() ** -2, down**2, across**2, down * across]
    spectra, gains = np.fft.rfft2(fields), []
    for shape, band, wavelet in zip(shapes, filters, whitened, strict=True):
        # A wavelet at the origin, as the data and each term of the prior see it.
        seen, image = hartley(band * landscape.blur), potential(wavelet)
        gy, gx = slopes(image)
        squares = np.fft.rfft2([seen**2, *differences(image) ** 2, gy**2, gx**2, 2 * gy * gx])
        energy = np.fft.irfft2(np.sum(spectra * squares.conj(), axis=0), band.shape)
        gains.append(_BAND_GAIN * np.sum(shape**2) / energy)
    return filters, np.stack(gains)
