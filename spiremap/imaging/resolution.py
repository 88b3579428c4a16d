"""How sharp a posterior is, place by place. Lengths are in pixels of the solver's grid."""

import numpy as np
from scipy import special

from spiremap.core.grid import FWHM_PER_SIGMA, hartley, smoothed
from spiremap.core.precision import ApproximatePrecision

_RINGS, _RADII, _LEVELS = 400, 300, 24  # per cycle per pixel; of a profile; of the prior's strength
_KEPT_PEAK = 0.93  # by a faint point, in a beam that is truly its own; its width is then 5% more
_STIFFER_PERCENTILE = 10  # of the field, where even that beam may be too fine
_LEAST_BLUR = 0.03  # of the beam's peak: residuals that it passes less are not given back
_LEAST_WEIGHT = 0.25  # of the typical: past the edge of the data the residuals then fade
_FWHM_RANGE = (0.25, 8.0)  # in beams, of the Gaussians that are tried


class FaintPoint:
    """The mean's response to one: its transfer function is ``s / (1 + s)``.

    s is the signal-to-noise power, with the prior's scale and the data's weight as they are there.
    """

    def __init__(self, precision: ApproximatePrecision) -> None:
        self._precision, snr = precision, precision.signal_to_noise
        if precision.stripes is not None:
            snr = snr / (1 + precision.stripes(precision.frequency))
        # The mean is left out: a drift's power there is arbitrary.
        rings = np.rint(precision.frequency * _RINGS).astype(int).ravel()[1:]
        counts, self._frequency = np.bincount(rings), (np.arange(_RINGS // 2) + 0.5) / _RINGS

        def ring_means(values: np.ndarray) -> np.ndarray:
            means = np.bincount(rings, values.ravel()[1:])[counts > 0] / counts[counts > 0]
            return np.interp(self._frequency, np.flatnonzero(counts) / _RINGS, means)

        self._log_snr, self._blur = ring_means(np.log(snr + 1e-30)), ring_means(precision.blur)
        weight = np.maximum(precision.smooth_weight / precision.typical_weight, 1e-12)
        # A point's response is as wide as the beam, so a narrow peak of the scale frees it little.
        log_scale = smoothed(np.log(precision.scale), precision.fwhm_pixels / 3)
        self._log_strength = 2 * log_scale + np.log(weight)
        least, most = self._log_strength.min(), self._log_strength.max()
        self._levels = np.linspace(least, most + 1e-9, _LEVELS)

    def fwhm(self, sigma: float = 0.0) -> np.ndarray:
        """(ny, nx), in a map that is smoothed by a Gaussian of this `sigma`."""
        levels, radii = self._levels, np.geomspace(0.1, max(self._log_strength.shape), _RADII)
        rings = special.j0(2 * np.pi * np.outer(self._frequency, radii))
        profiles = np.minimum.accumulate((self._passed(levels) * self._beam(sigma)) @ rings, axis=1)
        widths = [2 * np.interp(-0.5, -each / each[0], radii) for each in profiles]
        return np.exp(np.interp(self._log_strength, levels, np.log(widths)))

    def kept_peak(self, sigma: float, derivative: int = 0) -> np.ndarray:
        """(ny, nx): the share that is left of its peak in such a Gaussian, or of a derivative."""
        beam = self._beam(sigma) * self._frequency**derivative
        kept = self._passed(self._levels) @ beam / beam.sum()
        return np.interp(self._log_strength, self._levels, kept)

    def residual_power(self, cycles_per_pixel: np.ndarray) -> np.ndarray:
        """The shape of the spectrum of `restoring`, in a typical area."""
        typical = np.median(self._log_strength[self._precision.covered])[None]
        power = (1 - self._passed(typical)[0]) * (self._blur / _damped(self._blur)) ** 2
        return np.interp(cycles_per_pixel, self._frequency, power, right=0)

    def finest_gaussian(self) -> float:
        """The least FWHM of a beam that faint points have too, over nearly all of the field."""
        stiff = np.percentile(self._log_strength[self._precision.covered], [_STIFFER_PERCENTILE])
        tried = self._precision.fwhm_pixels * np.geomspace(*_FWHM_RANGE, _RADII)
        beams = self._beam(tried[:, None] / FWHM_PER_SIGMA)
        kept = beams @ self._passed(stiff)[0] / beams.sum(axis=1)
        return float(np.interp(_KEPT_PEAK, np.maximum.accumulate(kept), tried))

    def _passed(self, log_strength: np.ndarray) -> np.ndarray:
        return special.expit(log_strength[:, None] + self._log_snr)

    def _beam(self, sigma: float | np.ndarray) -> np.ndarray:
        """Its transfer function, times each ring's number of modes."""
        return self._frequency * np.exp(-2 * (np.pi * sigma * self._frequency) ** 2)


def restoring(
    backprojection: np.ndarray, precision: ApproximatePrecision, transfer: np.ndarray
) -> np.ndarray:
    """The residuals as an (ny, nx) sky, seen through a Gaussian of this `transfer` function.

    `backprojection` holds the modes of ``A^T N^-1 (y - A x)``. Added to the mean in that Gaussian,
    the result gives a faint point its whole peak, as in a restored radio map. That serves only
    if the Gaussian is as wide as the beam.
    """
    weight = hartley(transfer * hartley(precision.weight))
    weight = np.maximum(weight, _LEAST_WEIGHT * precision.typical_weight)
    return hartley(transfer * backprojection / _damped(precision.blur)) / weight


def _damped(blur: np.ndarray) -> np.ndarray:
    """The beam's squared transfer function, kept from falling to nothing."""
    return np.hypot(blur**2, (_LEAST_BLUR * blur.max()) ** 2)
