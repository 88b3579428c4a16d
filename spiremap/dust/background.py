"""What lies under the faintest dust: each band's zero level, and any empty sky's own emission.

    image_b = dust_b + level_b + background_b(y, x)

Round a galaxy the sky is empty but for foreground cirrus and distant galaxies. These are measured
there, and carried on under the dust. A cloud fills its field, so only a level lies under it: one
that is stated, or else a guess with wide errors. All this is settled in the common beam and then
held, because a joint maximum would lower it to flatten the dust's logarithm.
"""

import functools
from collections.abc import Sequence

import numpy as np
from astropy.stats import sigma_clipped_stats
from scipy import ndimage

from spiremap.core.greybody import USUAL_TEMPERATURE_K
from spiremap.core.grid import hartley, smoothed
from spiremap.dust.bands import Input
from spiremap.dust.common_beam import FEWEST_PIXELS, CommonBeamMaps

# The rms column, in `COLUMN_UNIT_CM2`, up to which a sky is empty. In the common beam it is 0.007
# to 0.013 round six stars and galaxies, and 0.07 in the quietest part of nine star-forming fields.
_FOREGROUND_RMS = 0.035
_CLIP_SIGMA, _DUST_SIGMA = 2.5, 4.0  # of the sky's scatter: to measure it, and to stand out of it
_WINDOWS_FWHM = (8, 4, 2, 1)  # sigmas, in the common beam, in which the background is followed
_WIDER_WINDOW_SHARE = 0.1  # of a window's area, for which the next wider one counts

_FAINTEST_PERCENTILE = 2
# A cloud's faintest dust is as bright as so many times its contrast, the median less the faintest:
# 0.8 to 3.7 times, in eight fields on Planck's level.
_PEDESTAL_CONTRASTS, _PEDESTAL_ERROR = 1.5, 0.67
_PEDESTAL_LOG_T_ERROR = 0.1  # cirrus is 16 to 20 K
_PLANCK_ERROR = 0.1  # of the faintest sky, shared by the bands
_OWN_ERROR, _OWN_ERROR_MJY_SR = 0.015, 0.5  # of one band's level: of the faintest sky, and least
_FREE = 10.0  # pedestals: the width of a prior that says nothing


class Background:
    """Of a whole field, in MJy/sr and on the common beam's grid.

    Attributes
    ----------
    kinds : list of str
        Whence each band's level comes: "planck", "stated", "empty sky", "colours" (of the bands
        that have one), "filtered" or "unknown".
    refused : list of str
        The bands whose data lie below their stated level.
    levels, level_widths : (bands,)
        The Gaussian prior of the levels.
    unknown_levels : (2, bands)
        Two independent errors of the levels that no data tell: a layer of even dust, and a change
        of its temperature. They are zero unless every level is unknown.
    empty, dusty : (ny, nx) bool
        Where there is no dust, and where there surely is.
    images, by_wings : (bands, ny, nx)
        The background about its level; see `CommonBeamMaps`.
    scatter : (bands,)
        Of the sky about that.
    contrasts : (bands,)
        About the rms of each band's dust, had none been filtered.
    confusion : (bands,)
        The empty sky's power on the scale of each band's own beam, in (MJy/sr arcsec)^2.
    planck_error : float
        The share of a typical column by which Planck's level may be off.
    """

    def __init__(self, inputs: Sequence[Input], coarse: CommonBeamMaps, seed: int) -> None:
        self.coarse, self.seed = coarse, seed
        emission = [each.passband.emission(np.log([USUAL_TEMPERATURE_K])) for each in inputs]
        self._brightness, self._by_log_t = np.transpose(emission)[0, :2]
        filtered = np.array([each.filter_arcsec > 0 for each in inputs])
        self.filtered = filtered & ~filtered.all()  # if all are, none could supply what is lost
        asked = [each.zero_level for each in inputs]
        self._given = np.array([np.nan if isinstance(a, str | None) else a for a in asked])
        self._planck = np.array([a == "planck" for a in asked])
        self._given[self._planck] = 0
        self._find_empty_sky()
        self._planck |= coarse.on_planck_level & [each is None for each in asked]
        self._choose_levels(np.array([each.instrument == "PACS" for each in inputs]) | filtered)

        rms = [np.std(a[whole]) for a, whole in zip(coarse.images, coarse.whole, strict=True)]
        self.contrasts = np.max(rms / self._brightness) * self._brightness

        self.images, self.by_wings = map(self._followed, (coarse.images, coarse.by_wings))
        self.images -= np.where(self._measured, self.levels, 0)[:, None, None]
        left = coarse.images - self.levels[:, None, None] - self.images
        self.scatter, self.confusion = coarse.noise.copy(), np.zeros(len(inputs))
        for band in np.flatnonzero(self._measured):
            self.scatter[band] = left[band][self._sky[band]].std()
            self.confusion[band] = coarse.grain[band][self._sky[band]].mean()

    def under(self, wings: float | np.ndarray) -> np.ndarray:
        """The `images`, if the beams have this many times their far wings."""
        return self.images + (wings - 1) * self.by_wings

    @functools.lru_cache(1)  # noqa: B019
    def error(self, number: int) -> np.ndarray:
        """One draw of what `images` miss: of a sky with the empty sky's spectra, in all bands."""
        sky = self._sky * (self.coarse.images - self.levels[:, None, None])
        sky /= np.maximum(self._sky.mean(axis=(1, 2), keepdims=True), 1e-9) ** 0.5
        normal = np.random.default_rng([self.seed, number]).standard_normal(self.empty.shape)
        other = hartley(hartley(sky) * normal)
        return other - self._followed(other)

    def _find_empty_sky(self) -> None:
        """There is some if the usual sky is as smooth as foreground, or is at the user's level."""
        coarse = self.coarse
        pairs = zip(coarse.images, coarse.whole, strict=True)
        found = [
            sigma_clipped_stats(a[whole], sigma=_CLIP_SIGMA, maxiters=None) for a, whole in pairs
        ]
        usual, _, scatter = np.transpose(found)
        smooth = scatter**2 - coarse.noise**2 < (_FOREGROUND_RMS * self._brightness) ** 2
        over_given = (usual - self._given) / scatter
        told = (smooth & ~(over_given > 1)) | (abs(over_given) < 1)
        self.empty, self.dusty = np.zeros(coarse.grid.shape, bool), np.ones(coarse.grid.shape, bool)
        if np.any(told & ~self.filtered) and not np.any((over_given > 1) & ~self.filtered):
            sigmas = coarse.whole * (coarse.images - usual[:, None, None]) / scatter[:, None, None]
            # An object reaches as far as it stays above the sky's scatter, and half a beam more.
            objects = [ndimage.binary_propagation(a > _DUST_SIGMA, mask=a > 1) for a in sigmas]
            distance = ndimage.distance_transform_edt(~np.any(objects, axis=0))
            self.dusty = np.any(sigmas > _DUST_SIGMA, axis=0)
            self.empty = (distance > coarse.fwhm_pixels / 2) | ~self.dusty.any()
        self._sky = self.empty & coarse.whole
        self._measured = (self._sky.sum(axis=(1, 2)) > FEWEST_PIXELS) & ~self.filtered
        self._sky &= self._measured[:, None, None]

    def _choose_levels(self, has_none: np.ndarray) -> None:
        """`has_none` marks the bands whose own zero means nothing."""
        coarse, measured, names = self.coarse, self._measured, np.array(self.coarse.names)
        pairs = zip(coarse.images, coarse.whole, strict=True)
        faint, median = np.transpose(
            [np.percentile(a[whole], (_FAINTEST_PERCENTILE, 50)) for a, whole in pairs]
        )
        pedestal = _PEDESTAL_CONTRASTS * (median - faint) + _CLIP_SIGMA * coarse.noise
        levels = np.where(self._planck, 0, self._given)
        stated = np.isfinite(levels) & ~measured & ~self.filtered
        # Dust is never negative.
        darkest = np.min(coarse.under(0), axis=(1, 2), where=coarse.whole, initial=np.inf)
        below = darkest < levels - _CLIP_SIGMA * np.hypot(coarse.noise, _OWN_ERROR_MJY_SR)
        self.refused, known = list(names[stated & below]), stated & ~below
        held, unknown = known, not np.any(known | measured)
        if unknown:
            # Maps that are as positive as a cloud would be most likely lost only their header.
            held, levels = ~has_none, 0 * faint
            if not held.any() or np.any(held & (faint < pedestal / 2)):
                held = np.arange(len(names)) == np.flatnonzero(~self.filtered)[-1]
                levels = faint - pedestal
        self.levels = np.where(held, levels, (faint - pedestal) * ~self.filtered)
        own_error = np.hypot(_OWN_ERROR * (faint - self.levels), _OWN_ERROR_MJY_SR)
        self.level_widths = np.where(held, own_error, _FREE * pedestal * ~self.filtered)
        for band in np.flatnonzero(measured):
            self.levels[band] = coarse.images[band][self._sky[band]].mean()
            self.level_widths[band] = 0  # `error` has it

        self.unknown_levels, self.planck_error = np.zeros((2, len(names))), 0.0
        if unknown:
            last = np.flatnonzero(held)[-1]
            layer = self._brightness / self._brightness[last] * ~self.filtered
            layer *= max(faint[last] - self.levels[last], pedestal[last])
            warmer = _PEDESTAL_LOG_T_ERROR * (self._by_log_t - self._by_log_t[last])
            self.unknown_levels = layer * np.array([_PEDESTAL_ERROR + 0 * warmer, warmer])
        elif np.any(planck := known & self._planck):
            self.planck_error = _PLANCK_ERROR * float(np.mean((faint / median)[planck]))
        kinds = {"filtered": self.filtered, "empty sky": measured, "planck": known & self._planck}
        kinds |= {"stated": known, "colours": np.full(len(names), not unknown)}
        self.kinds = np.select([*kinds.values()], [*kinds], "unknown").tolist()

    def _followed(self, images: np.ndarray) -> np.ndarray:
        """Smooth images that follow these over the empty sky, and go on under the dust."""
        found = np.zeros(images.shape)
        for band in np.flatnonzero(self._measured):
            sky = 1.0 * self._sky[band]
            found[band] = np.average(images[band], weights=sky)
            for sigma in self.coarse.fwhm_pixels * np.array(_WINDOWS_FWHM):
                missed = smoothed(sky * (images[band] - found[band]), sigma)
                found[band] += missed / (smoothed(sky, sigma) + _WIDER_WINDOW_SHARE)
        return found
