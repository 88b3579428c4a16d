"""The sky's posterior precision in outline, on the host: all that the preconditioner is told."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid
from spiremap.core.roughness import Roughness

_COVERED_SHARE, _SAMPLED_SHARE = 0.25, 0.02  # of the typical weight; empirical
SURROUNDINGS_PIXELS = 3.0  # a peak narrower than this is left to the preconditioner's patches
_ROUGHER_PERCENTILE = 90  # empirical

Stripes = Callable[[np.ndarray], np.ndarray]
"""The power of a map's correlated noise over that of its white, against cycles per pixel."""


@dataclasses.dataclass(frozen=True)
class ApproximatePrecision:
    """``Q ~ B^T W B + R^T R``: a transfer function, a weight per pixel, and the prior.

    The arrays are (ny, nx); `transfer` (B) and `root` (R, if `local` is None) act on modes. The
    weight comes on a grid a whole number of times finer.
    """

    fine_weight: np.ndarray
    transfer: np.ndarray
    root: np.ndarray
    local: Roughness | None
    exposure: np.ndarray | None = None  # `weight` less any noise that the sky itself causes
    stripes: Stripes | None = None  # noise that `weight` leaves out

    @functools.cached_property
    def blur(self) -> np.ndarray:
        return abs(self.transfer)

    @functools.cached_property
    def frequency(self) -> np.ndarray:
        """Of each mode, in cycles per pixel."""
        return Grid((self.root.shape[0], self.root.shape[1]), 1.0).radial_frequency

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """The prior's local standard deviation; ones if it is stationary."""
        return np.ones(self.root.shape) if self.local is None else self.local.mean_scale()

    @functools.cached_property
    def weight(self) -> np.ndarray:
        (ny, nx), fine = self.blur.shape, len(self.fine_weight) // len(self.blur)
        weight = self.fine_weight
        for size in (ny, nx):
            rows = np.roll(weight, fine // 2, 0) if fine > 1 else weight
            weight = rows.reshape(size, fine, -1).sum(axis=1).T
        return np.ascontiguousarray(weight)

    @functools.cached_property
    def typical_weight(self) -> float:
        """The weight of a pixel round the typical sample."""
        return float(np.average(self.smooth_weight, weights=self.weight))

    @property
    def beam_noise(self) -> float:
        """The noise of the data's mean over a beam, round the typical sample."""
        return self.typical_weight**-0.5 / self.fwhm_pixels

    @functools.cached_property
    def fwhm_pixels(self) -> float:
        """Width of the Gaussian that passes as many modes above a quarter as `blur` does."""
        quarter = np.sqrt(np.mean(self.blur >= 0.25 * self.blur.max()) / np.pi)
        return float(np.sqrt(8) * np.log(2) / np.pi / quarter)

    @functools.cached_property
    def smooth_weight(self) -> np.ndarray:
        """The weight averaged over the core of the beam."""
        return ndimage.gaussian_filter(self.weight, self.fwhm_pixels / 3, mode="wrap")

    @functools.cached_property
    def broad_variance(self) -> float:
        """The squared `scale` of the rougher areas, narrow peaks left out."""
        if self.local is None:
            return 1.0
        stiffness = ndimage.gaussian_filter(self.scale**-2, SURROUNDINGS_PIXELS, mode="wrap")
        return float(np.percentile(1 / stiffness[self.covered], _ROUGHER_PERCENTILE))

    @functools.cached_property
    def typical_scale(self) -> float:
        return float(np.median(self.scale[self.covered]))

    @functools.cached_property
    def covered(self) -> np.ndarray:
        """Mask of the pixels with a fair share of the data."""
        return self.relative_exposure > _COVERED_SHARE

    @functools.cached_property
    def sampled(self) -> np.ndarray:
        """Mask of the pixels with any data to speak of."""
        return self.relative_exposure >= _SAMPLED_SHARE

    @functools.cached_property
    def relative_exposure(self) -> np.ndarray:
        if self.exposure is None:
            return self.smooth_weight / self.typical_weight
        plain = dataclasses.replace(self, fine_weight=self.exposure, exposure=None)
        return plain.relative_exposure

    @functools.cached_property
    def near_data(self) -> np.ndarray:
        """1 where there are samples, however few, falling to 0 a couple of beams away."""
        return np.exp(-((ndimage.distance_transform_edt(~self.sampled) / self.fwhm_pixels) ** 2))

    @functools.cached_property
    def signal_to_noise(self) -> np.ndarray:
        """Signal over noise power in each mode, at typical weight and unit `scale`."""
        return self.typical_weight * (self.blur / np.maximum(self.root, self.root[0, 1] / 2)) ** 2

    def band_limit(self, scale: float = 1.0) -> float:
        """Cycles per pixel at which signal and noise are equal, for a sky of this `scale`."""
        return float(np.sqrt(np.mean(scale**2 * self.signal_to_noise > 1) / np.pi))
