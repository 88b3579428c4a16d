"""Smooth fields that take up what the dust does not explain in a band.

    sky_b = dust_b exp(sum_k colours_bk m_k) - sum_k losses_bk m_k

Real dust is no one greybody, and no beam is exact. What the bands then disagree on would be fitted
by wild N and T. So there are fields m_k of a few per cent, in the colours that neither can make.

A filtered band has two fields of its own. One is all that its filter took, on every scale wider
than it keeps. The other is its gain, which the common beam is too wide to tell.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

from spiremap.core.grid import Grid, hartley, resized
from spiremap.core.pytrees import Array
from spiremap.solve.frame import COARSER

_FACTOR = 3.0  # over the rms in the common beam, which is that of its one scale only
_STIFFEST = 6.0  # e-folds by which a prior falls beyond the widest beam
_FILTERED_GAIN = 0.08  # as a mean with that factor it is 10%, the error of a ground-based camera's


class Misfits(NamedTuple):
    """The prior of k fields, on a grid `COARSER` than the dust's, and their part in each band."""

    colours: Array  # (bands, k)
    losses: Array  # (bands, k)
    root: Array  # (k, my, mx): one over the deviation of each mode
    scale: Array  # (k, my, mx): from those modes to m_k's; 0 for one that is no unknown

    @classmethod
    def of(
        cls,
        shape: tuple[int, int],
        widest_fwhm_pixels: float,
        by_log_t: np.ndarray,
        share: float,
        filters: Sequence[tuple[int, float, float]] = (),
    ) -> "Misfits":
        """For bands with these derivatives of ln I by ln T, that miss a greybody by this `share`.

        Each of the `filters` is a band's index, its rms in MJy/sr, and the pixels that it keeps.
        """
        frequency = Grid((shape[0] // COARSER, shape[1] // COARSER), COARSER).radial_frequency
        # Each factor of e in frequency holds a unit variance, as far as the widest beam sees.
        even = np.sqrt(2 * np.pi) * COARSER * np.maximum(frequency, 1 / max(shape))
        smooth = even * np.exp(np.minimum((frequency * widest_fwhm_pixels) ** 2, _STIFFEST))
        bands, none = np.eye(len(by_log_t)), 0 * by_log_t
        dusts = [1 + none, by_log_t, *(bands[band] for band, *_ in filters)]
        fields = [(each, none, smooth, share + 0 * even) for each in linalg.null_space(dusts).T]
        for band, rms_mjy_sr, kept_pixels in filters:
            fields.append((bands[band], none, smooth, _FILTERED_GAIN * (frequency == 0)))
            fields.append((none, bands[band], even, rms_mjy_sr * (frequency * kept_pixels < 1)))
        colours, losses = (np.reshape([f[i] for f in fields], (-1, len(none))).T for i in (0, 1))
        root, scale = (np.reshape([f[i] for f in fields], (-1, *even.shape)) for i in (2, 3))
        return cls(colours, losses, root, _FACTOR * scale)

    def by_band(self, modes: Array, shape: tuple[int, int]) -> list[tuple[Any, Any]]:
        """The two sums of each band, as (ny, nx) images."""
        fields = hartley(resized(self.scale * modes, shape))
        return [
            (sum(map(jnp.multiply, colours, fields)), sum(map(jnp.multiply, losses, fields)))
            for colours, losses in zip(self.colours, self.losses, strict=True)
        ]
