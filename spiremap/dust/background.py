"""The empty sky round a galaxy or a star, and what it shows of the background under the dust.

    image_b = dust_b + level_b + background_b(y, x)

The background is foreground cirrus and distant galaxies. It is measured in the common beam and then
held, because a joint maximum would lower it to flatten the dust's logarithm. A cloud that fills its
field has no empty sky, and only a level lies under it; see `dust.levels`.
"""

from collections.abc import Sequence

import numpy as np
from astropy.stats import sigma_clipped_stats
from scipy import ndimage

from spiremap.core.grid import hartley, smoothed
from spiremap.dust.bands import Input
from spiremap.dust.common_beam import FEWEST_PIXELS, CommonBeamMaps

# A sky is empty up to this rms column in the common beam, and this mean, in `COLUMN_UNIT_CM2`. The
# rms is 0.007 to 0.013 round real galaxies, and 0.07 in the quietest part of star-forming fields.
_FOREGROUND_RMS, _FOREGROUND_MEAN = 0.035, 0.35
_CLIP_SIGMA, _DUST_SIGMA = 2.5, 4.0  # of the sky's scatter: to measure it, and to stand out of it
_WINDOWS_FWHM = (8, 4, 2, 1)  # sigmas, in the common beam, in which the background is followed
_WIDER_WINDOW_SHARE = 0.1  # of a window's area, for which the next wider one counts


class Background:
    """Of a whole field, in MJy/sr and on the common beam's grid.

    Attributes
    ----------
    filtered : (bands,) bool
        Which have lost their wide structure, where another band has kept it.
    measured : (bands,) bool
        Which have enough empty sky. For the others, the background is zero.
    empty, dusty : (ny, nx) bool
        Where there is no dust; and where there surely is, or else everywhere.
    levels : (bands,)
        The empty sky's mean.
    images, by_wings : (bands, ny, nx)
        The background about that; see `CommonBeamMaps`.
    scatter : (bands,)
        Of the empty sky about those; or else the noise.
    confusion : (bands,)
        Its power on the scale of each band's own beam, noise included, in (MJy/sr arcsec)^2.
    """

    def __init__(self, inputs: Sequence[Input], coarse: CommonBeamMaps, seed: int) -> None:
        self.coarse, self.seed, count = coarse, seed, len(inputs)
        self.filtered = np.array([each.filter_arcsec > 0 for each in inputs])
        self.filtered &= ~self.filtered.all()
        empty, dusty = _empty_and_dusty(inputs, coarse, ~self.filtered)
        self._sky = empty & coarse.whole
        self.measured = (self._sky.sum(axis=(1, 2)) > FEWEST_PIXELS) & ~self.filtered
        self.empty = empty & self.measured.any()
        self.dusty = dusty | (not (self.empty.any() and dusty.any()))

        self.levels, self.confusion = np.zeros((2, count))
        self.images, self.by_wings = np.zeros((2, *coarse.images.shape))
        self.scatter = coarse.noise.copy()
        for band in np.flatnonzero(self.measured).tolist():
            sky, image = self._sky[band], coarse.images[band]
            self.levels[band] = image[sky].mean()
            self.images[band] = self._followed(band, image - self.levels[band])
            self.by_wings[band] = self._followed(band, coarse.by_wings[band])
            self.scatter[band] = (image - self.images[band])[sky].std()
            self.confusion[band] = coarse.grain[band][sky].mean()

    def under(self, wings: float | np.ndarray) -> np.ndarray:
        """The `images`, if the beams have this many times their far wings."""
        return self.images + (wings - 1) * self.by_wings

    def error(self, band: int, draw: int) -> np.ndarray:
        """What `images` would miss of another sky with the same power and colours."""
        if not self.measured[band]:
            return self.images[band]
        sky = self._sky[band]
        seen = sky * (self.coarse.images[band] - self.levels[band]) / sky.mean() ** 0.5
        normal = np.random.default_rng([self.seed, draw]).standard_normal(sky.shape)
        other = hartley(hartley(seen) * normal)
        return other - self._followed(band, other)

    def _followed(self, band: int, image: np.ndarray) -> np.ndarray:
        """A smooth image that follows this one over the empty sky, and goes on under the dust."""
        sky = 1.0 * self._sky[band]
        found = np.full(sky.shape, np.average(image, weights=sky))
        for sigma in self.coarse.fwhm_pixels * np.array(_WINDOWS_FWHM):
            missed = smoothed(sky * (image - found), sigma)
            found += missed / (smoothed(sky, sigma) + _WIDER_WINDOW_SHARE)
        return found


def _empty_and_dusty(
    inputs: Sequence[Input], coarse: CommonBeamMaps, unfiltered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The usual sky is empty if it is as smooth as a foreground, or lies at the user's zero level.

    It is not if a known level shows it to be brighter than that.
    """
    images = np.ma.masked_array(coarse.images, ~coarse.whole).reshape(len(inputs), -1)
    usual, _, scatter = sigma_clipped_stats(images, sigma=_CLIP_SIGMA, maxiters=None, axis=1)
    per_column = np.array([each.usual_emission[0] for each in inputs])
    smooth = scatter**2 - coarse.noise**2 < (_FOREGROUND_RMS * per_column) ** 2
    over_stated = (usual - [each.stated_level_mjy_sr for each in inputs]) / scatter
    too_bright = coarse.on_planck_level & (usual > _FOREGROUND_MEAN * per_column)
    too_bright |= over_stated > 1
    if too_bright[unfiltered].any() or not (smooth | (abs(over_stated) < 1))[unfiltered].any():
        return np.zeros(coarse.grid.shape, bool), np.ones(coarse.grid.shape, bool)
    # Dust shows in all the bands, in its own colours; a drift in one of them does not.
    weights = coarse.whole * (per_column / scatter**2)[:, None, None]
    total = np.sum(weights * (coarse.images - usual[:, None, None]), axis=0)
    total /= np.sqrt(np.tensordot(per_column, weights, 1) + 1e-300)
    seen = total[coarse.whole.any(axis=0)]
    sigmas = total / sigma_clipped_stats(seen, sigma=_CLIP_SIGMA, maxiters=None)[2]
    # An object reaches as far as it stays above the sky's scatter, and half a beam more.
    objects = ndimage.binary_propagation(sigmas > _DUST_SIGMA, mask=sigmas > 1)
    near = ndimage.binary_dilation(objects, iterations=round(coarse.fwhm_pixels / 2))
    return ~near, sigmas > _DUST_SIGMA
