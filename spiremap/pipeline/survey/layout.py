"""Where the tiles lie on the output's grid, and how their images are compared and blended."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from spiremap.core.wcs import Shape
from spiremap.data.cutouts import Box

USUAL_SIDE_FWHM = 120  # such a tile needs about 3 GiB, a quarter of it for the overlaps
LEAST_SIDE_FWHM = 8  # so that only neighbours overlap
_BLEND_FWHM = 3  # to each side of a border
_HALO_FWHM = 10  # of data round a core: a tile's edge has faded well before the blend begins


class Tile(NamedTuple):
    """Nested boxes: the `core` that it owns, the pixels `drawn`, and where it `reads` data."""

    name: str
    core: Box
    drawn: Box
    reads: Box
    blend_pixels: int

    @property
    def shape(self) -> Shape:
        """Of the `drawn` pixels."""
        rows, columns = (span.stop - span.start for span in self.drawn)
        return rows, columns

    def weight(self) -> np.ndarray:
        """For blending the `drawn` pixels. Across a border it falls as its neighbour's rises."""

        def ramp(core: slice, drawn: slice) -> np.ndarray:
            centres = np.arange(drawn.start, drawn.stop) + 0.5
            inside = np.minimum(centres - core.start, core.stop - centres)
            return np.clip(0.5 + inside / (2 * self.blend_pixels), 0, 1).astype(np.float32)

        return np.outer(*map(ramp, self.core, self.drawn))


def lay_out(shape: Shape, side_pixels: float, fwhm_pixels: float) -> list[Tile]:
    """Equal cores of at most this side, which cover a grid of this shape."""
    blend, halo = (math.ceil(each * fwhm_pixels) for each in (_BLEND_FWHM, _HALO_FWHM))

    def spans(size: int) -> list[tuple[slice, slice, slice]]:
        borders = np.linspace(0, size, min(math.ceil(size / side_pixels), size) + 1).round()
        return [
            (slice(a, b), slice(max(a - blend, 0), min(b + blend, size)), slice(a - halo, b + halo))
            for a, b in itertools.pairwise(map(int, borders))
        ]

    return [
        Tile(f"{i}-{j}", (down[0], across[0]), (down[1], across[1]), (down[2], across[2]), blend)
        for i, down in enumerate(spans(shape[0]))
        for j, across in enumerate(spans(shape[1]))
    ]


def _overlap(one: Tile, other: Tile) -> tuple[Box, Box] | None:
    """The pixels that both draw, as an index into each one's own."""
    if any(
        a.start >= b.stop or b.start >= a.stop for a, b in zip(one.drawn, other.drawn, strict=True)
    ):
        return None

    def within(tile: Tile, neighbour: Tile) -> Box:
        rows, columns = (
            slice(max(its.start - own.start, 0), its.stop - own.start)
            for own, its in zip(tile.drawn, neighbour.drawn, strict=True)
        )
        return rows, columns

    return within(one, other), within(other, one)


def levels_and_seams(
    tiles: Sequence[Tile],
    images: Sequence[np.ndarray],
    errors: Sequence[np.ndarray],
    free_level: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """What to add to each tile so that they agree best, and each one's worst seam after that.

    A seam is the rms, over an overlap, of the two tiles' difference over their error.
    """
    pairs = []
    for i, j in itertools.combinations(range(len(tiles)), 2):
        if shared := _overlap(tiles[i], tiles[j]):
            step = (images[i][shared[0]] - images[j][shared[1]]).astype(float)
            known = np.isfinite(step)
            weight = 4 / (errors[i][shared[0]] + errors[j][shared[1]])[known].astype(float) ** 2
            if known.any():
                mean = np.average(step[known], weights=weight)
                scatter = np.mean(weight * (step[known] - mean) ** 2)
                pairs.append((i, j, mean, weight.sum(), scatter, weight.mean()))
    normal, right = np.zeros((len(tiles),) * 2), np.zeros(len(tiles))
    for i, j, mean, total, *_ in pairs:
        normal[np.ix_([i, j], [i, j])] += total * np.array([[1, -1], [-1, 1]])
        right[[i, j]] += total * mean * np.array([-1, 1])
    levels, seams = free_level * np.linalg.lstsq(normal, right)[0], np.zeros(len(tiles))
    for i, j, mean, _, scatter, typical in pairs:
        seam = np.sqrt(scatter + typical * (mean + levels[i] - levels[j]) ** 2)
        seams[[i, j]] = np.maximum(seams[[i, j]], seam)
    return levels, seams


def blended(
    tiles: Iterable[Tile], layers: Iterable[np.ndarray], shape: Shape, independent: bool = False
) -> np.ndarray:
    """The weighted mean; `independent` noise is scaled so that it keeps its variance."""
    total, norm = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for tile, layer in zip(tiles, layers, strict=True):
        weight = tile.weight() * np.isfinite(layer)
        total[tile.drawn] += weight * np.nan_to_num(layer)
        norm[tile.drawn] += weight**2 if independent else weight
    with np.errstate(invalid="ignore"):
        total /= np.sqrt(norm) if independent else norm
    return total
