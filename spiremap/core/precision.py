"""A rough picture of the sky's posterior precision, on the host."""

import dataclasses
import functools

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid
from spiremap.priors.adaptive.roughness import Roughness


@dataclasses.dataclass(frozen=True)
class Landscape:
    """The precision is about ``transfer^T weight transfer + root roughness root``.

    The arrays are (ny, nx); `transfer` and `root` act on modes, the others on pixels. The weight
    comes on a grid a whole number of times finer.
    """

    fine_weight: np.ndarray
    transfer: np.ndarray
    root: np.ndarray
    roughness: Roughness | None

    @functools.cached_property
    def blur(self) -> np.ndarray:
        return abs(self.transfer)

    @functools.cached_property
    def frequency(self) -> np.ndarray:
        """Of each mode, in cycles per pixel."""
        return Grid((self.root.shape[0], self.root.shape[1]), 1.0).radial_frequency

    @functools.cached_property
    def weight(self) -> np.ndarray:
        (ny, nx), fine = self.blur.shape, len(self.fine_weight) // len(self.blur)
        centred = np.roll(self.fine_weight, fine // 2, (0, 1))
        return centred.reshape(ny, fine, nx * fine).sum(axis=1).reshape(ny, nx, fine).sum(axis=2)

    @functools.cached_property
    def typical_weight(self) -> float:
        """The weight of a pixel round the typical sample."""
        return float(np.average(self.smooth_weight, weights=self.weight))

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
        """The squared roughness of the rougher areas, narrow peaks and ridges left out."""
        if self.roughness is None:
            return 1.0
        stiffness = ndimage.gaussian_filter(self.roughness.size**-2, 3.0, mode="wrap")
        return float(np.percentile(1 / stiffness[self.covered()], 90))

    def covered(self) -> np.ndarray:
        """Mask of the pixels with a fair share of the data."""
        return self.smooth_weight > 0.25 * self.typical_weight

    def near_data(self) -> np.ndarray:
        """1 where there are samples, however few, falling to 0 a couple of beams away."""
        distance = ndimage.distance_transform_edt(self.smooth_weight < 0.02 * self.typical_weight)
        return np.exp(-((distance / self.fwhm_pixels) ** 2))

    def signal_to_noise(self) -> np.ndarray:
        """Signal over noise power in each mode, at typical weight and unit roughness."""
        return self.typical_weight * (self.blur / np.maximum(self.root, self.root[0, 1] / 2)) ** 2

    def with_compact_beam(self) -> tuple["Landscape", np.ndarray]:
        """The same problem with a compact beam, for the sky convolved with the factor returned.

        Faint wings let bright data constrain the sky far away, which no tile can follow; but they
        can be divided out exactly, over the whole grid. Dividing out most of the core as well lets
        a tile's window act on nearly what the detectors see, so it does not disturb a close fit to
        a lone track. That second step blurs a roughness, so with one it goes less far.
        """
        core_share = 0.3 if self.roughness is None else 0.5
        # A transfer function this small leaves the data little say, so it is not followed lower.
        floor = 0.7 * self.root / np.sqrt(self.typical_weight) + 1e-12
        size = np.hypot(self.blur, floor)
        sigma = np.array(self.blur.shape) / (2 * np.pi * self.fwhm_pixels)
        core = np.exp(
            core_share * ndimage.gaussian_filter(np.log(size), sigma, mode="wrap", truncate=6)
        )
        turned = self.transfer + floor
        factor = size / core * turned / np.maximum(abs(turned), 1e-300)
        return dataclasses.replace(self, transfer=core, root=self.root * core / size), factor
