"""The sky's posterior precision in outline, on the host: all that the preconditioner is told."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import ndimage

from spiremap.core.grid import Grid, hartley
from spiremap.core.pytrees import Array, Operator, module_of

_COVERED_SHARE, _SAMPLED_SHARE = 0.25, 0.02  # of the typical weight; empirical
SURROUNDINGS_PIXELS = 3.0  # a peak narrower than this is left to the preconditioner's patches
_ROUGHER_PERCENTILE = 90  # empirical
# The share of the beam's logarithm that stays in the tiles; empirical.
_STATIONARY_CORE, _LOCAL_CORE = 0.3, 0.5
_FOLLOWED_SNR = 0.7  # in amplitude: a transfer function below this leaves the data little say

Stripes = Callable[[np.ndarray], np.ndarray]
"""The power of a map's correlated noise over that of its white, against cycles per pixel."""


class LocalVariance(Protocol):
    """How a prior departs from a stationary one, as a pytree.

    With u the stationary prior's whitened modes, the energy is a sum of squares of local terms:

        E = 1/2 sum_terms || sum_{k in term} w_k * D_k p ||^2,   p = H (u taper / gain)

    where D_k are short stencils, w_k their weights at each pixel, and H the Hartley transform.
    """

    @property
    def scale(self) -> Array:
        """(ny, nx): the sky's local standard deviation over the stationary prior's."""

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """Which stencils are summed in each term."""

    def mode_gains(self) -> tuple[Array, Array]:
        """`gain` and `taper`, each (ny, nx)."""

    def stencils(self, potential: Array) -> list[Array]:
        """D_k p, each (ny, nx)."""

    def weights(self) -> list[Array]:
        """w_k, each (ny, nx)."""

    def stiffness(self) -> np.ndarray:
        """For long waves, the weight of the gradient's components yy, xx and xy: (3, ny, nx)."""

    def lift(self, modes: Array) -> Array:
        """Terms that the transposed ``local_whitener(self, 1)`` takes to these zero-mean modes."""


def local_whitener(local: LocalVariance, root: Array | float) -> Operator:
    """From modes to the (terms, ny, nx) whose squares sum to 2 E, for u = root * modes."""
    (gain, taper), weights = local.mode_gains(), local.weights()
    multiplier = root * taper / gain  # outside the solver's loop

    def whiten(modes: Array) -> Array:
        parts = local.stencils(hartley(multiplier * modes))
        terms = [sum(weights[k] * parts[k] for k in term) for term in local.terms]
        return module_of(modes).stack(terms)

    return whiten


def local_kernels(local: LocalVariance, whitened: np.ndarray) -> list[Array]:
    """D_k p for these whitened modes."""
    gain, taper = local.mode_gains()
    return local.stencils(hartley(whitened * taper / gain))


@dataclasses.dataclass(frozen=True)
class ApproximatePrecision:
    """``Q ~ B^T W B + R^T R``: a transfer function, a weight per pixel, and the prior.

    The arrays are (ny, nx); `transfer` (B) and `root` (R, if `local` is None) act on modes. The
    weight comes on a grid a whole number of times finer.
    """

    fine_weight: np.ndarray
    transfer: np.ndarray
    root: np.ndarray
    local: LocalVariance | None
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
        return np.ones(self.root.shape) if self.local is None else np.asarray(self.local.scale)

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
        """The squared `scale` of the rougher areas, narrow peaks and ridges left out."""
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

    def with_compact_beam(self) -> tuple["ApproximatePrecision", np.ndarray]:
        """The same problem with a compact beam, for the sky convolved with the factor returned.

        Faint wings let bright data constrain the sky far away, which no tile can follow; but they
        can be divided out exactly, over the whole grid. Dividing out most of the core as well lets
        a tile's window act on nearly what the detectors see, so it does not disturb a close fit to
        a lone track. That second step blurs a local variance, so with one it goes less far.
        """
        core_share = _STATIONARY_CORE if self.local is None else _LOCAL_CORE
        floor = _FOLLOWED_SNR * self.root / np.sqrt(self.typical_weight) + 1e-12
        size = np.hypot(self.blur, floor)
        sigma = np.array(self.blur.shape) / (2 * np.pi * self.fwhm_pixels)
        core = np.exp(
            core_share * ndimage.gaussian_filter(np.log(size), sigma, mode="wrap", truncate=6)
        )
        turned = self.transfer + floor
        factor = size / core * turned / np.maximum(abs(turned), 1e-300)
        return dataclasses.replace(self, transfer=core, root=self.root * core / size), factor
