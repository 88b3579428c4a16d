"""An approximate inverse of the precision Q of a few fields, measured from draws of N(0, Q).

    Q^-1 ~ sum_k F_k E_k^-1 F_k

The filters F_k are rings of frequency whose squares sum to one. E_k is, at each pixel, the small
matrix of the energies of ring k's wavelets there, one in each field. That is the local covariance
of the filtered draws, so nothing need be known of what makes Q.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import Grid, hartley, resized
from spiremap.core.pytrees import Array
from spiremap.solve.outline import gaussian_filter

# Cycles per pixel: octaves where the data decide, and closer where a beam falls.
_CENTRES = np.array([0, 0.012, 0.028, 0.058, 0.09, 0.125, 0.18, 0.25, 0.33, 0.45])
_WINDOW = 0.25  # sigma over which energies are averaged, in pixels times the ring's width
COARSER, _COARSEST = 4, 8
_RIDGE = 1e-5  # of an energy, which keeps its matrix invertible in float32


class Frame(NamedTuple):
    """For fields on one period: (k, ny, nx) modes, and any more on a grid `COARSER` by a factor.

    Rings are grouped by the least grid that holds them.
    """

    filters: tuple[Array, ...]  # (rings, 1, my, mx)
    gains: tuple[Array, ...]  # (rings, fields, fields, my, mx)

    @classmethod
    def measured(cls, fine: Array, coarse: Array) -> "Frame":
        """From draws of N(0, Q), along the first axis."""
        filters, gains = [], []
        for rings, widths in _rings(fine.shape[-2:]):
            filters.append(own := jnp.asarray(rings[:, None], fine.dtype))
            pixels = jax.lax.map(functools.partial(_filtered, own), (fine, coarse))
            energies = jnp.asarray(sum(each[:, None] * each[:, :, None] for each in pixels), float)
            sigmas = _WINDOW / widths * rings.shape[-1] / fine.shape[-1]
            energies = gaussian_filter(energies, *[sigmas.reshape(-1, 1, 1, 1, 1)] * 2)
            energies /= len(fine) * np.mean(rings**2, (1, 2))[:, None, None, None, None]
            gains.append(_inverse(energies).astype(fine.dtype))
        return cls(tuple(filters), tuple(gains))

    def apply(self, fine: Array, coarse: Array) -> tuple[jax.Array, jax.Array]:
        totals = [jnp.zeros_like(fine), jnp.zeros_like(coarse)]
        for filters, gains in zip(self.filters, self.gains, strict=True):
            pixels = _filtered(filters, (fine, coarse))
            solved = sum(gains[:, :, i] * pixels[:, i, None] for i in range(pixels.shape[1]))
            solved = jnp.asarray(sum(filters * hartley(jnp.asarray(solved))))
            for i, part in enumerate(jnp.split(solved, [len(fine)])):
                totals[i] += _cut(part, totals[i].shape[-2:]) if len(part) else 0
        return totals[0], totals[1]


def _filtered(filters: Array, modes: tuple[Array, Array]) -> Array:
    """(rings, fields, my, mx) pixels of the fields whose grids hold these rings."""
    held = [_cut(each, filters.shape[-2:]) for each in modes if each.shape[-1] >= filters.shape[-1]]
    return hartley(filters * jnp.concatenate(held))


def _inverse(matrices: jax.Array) -> jax.Array:
    """Over axes 1 and 2, by elimination: a library would be called for each pixel."""
    count = matrices.shape[1]
    eye = np.eye(count)[:, :, None, None]
    both = jnp.concatenate([matrices * (1 + _RIDGE * eye), eye + 0 * matrices], axis=2)
    for i in range(count):
        row = both[:, i, None] / both[:, i, None, i, None]
        both = jnp.where(eye[:, i, None], row, both - both[:, :, i, None] * row)
    return both[:, :, count:]


def _cut(modes: Array, shape: tuple[int, ...]) -> Array:
    """Modes dropped or padded, each keeping its value."""
    ratio = np.prod(modes.shape[-2:]) / np.prod(shape)
    return resized(modes, (shape[0], shape[1])) * float(ratio**0.5)


@functools.lru_cache(2)
def _rings(shape: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """By grid: the (rings, my, mx) filters, and their widths in cycles per pixel."""
    centres = _CENTRES[(_CENTRES == 0) | (_CENTRES > 1.5 / min(shape))]
    place = np.interp(
        Grid((shape[0], shape[1]), 1.0).radial_frequency, centres, range(len(centres))
    )
    distance = np.minimum(abs(place - np.arange(len(centres))[:, None, None]), 1)
    filters = np.sin(np.pi / 2 * np.cos(np.pi / 2 * distance) ** 2)
    coarseness = np.minimum(2 ** np.floor(np.log2(0.5 / np.append(centres[1:], 0.5))), _COARSEST)
    groups = []
    for each in np.unique(coarseness):
        own = tuple(int(size // each) for size in shape)
        chosen = coarseness == each
        groups.append((np.asarray(_cut(filters[chosen], own)), np.gradient(centres)[chosen]))
    return groups
