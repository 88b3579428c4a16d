"""How sharp a posterior is, place by place. Lengths are in pixels of the solver's grid."""

import numpy as np
from scipy import special

from spiremap.core.grid import FWHM_PER_SIGMA, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.priors.point_sources.information import information

_RINGS, _RADII, _LEVELS = 400, 300, 24  # per cycle per pixel; of a profile; of the prior's strength
_KEPT_PEAK = 0.93  # by a faint point, in a beam that is truly its own; its width is then 5% more
_STIFFER_PERCENTILE = 10  # of the field, where even that beam may be too fine
_LEAST_SHOWN = 0.3  # of a point's bump: one that shows less is lost in the noise
_LOST_ERRORS = 2.0  # a peak that is wholly lost is so many errors off
_MISSING_MARGIN = 1.5  # the map's own peak understates a faint point's loss
_HIDDEN_SIGMA = 1.0  # a point this faint could lie anywhere, and make no bump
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
        counts, sums = np.bincount(rings), np.bincount(rings, np.log(snr.ravel()[1:] + 1e-30))
        log_snr = sums[counts > 0] / counts[counts > 0]
        self._frequency = (np.arange(_RINGS // 2) + 0.5) / _RINGS
        self._log_snr = np.interp(self._frequency, np.flatnonzero(counts) / _RINGS, log_snr)
        weight = np.maximum(precision.smooth_weight / precision.typical_weight, 1e-12)
        self._log_strength = np.log(precision.scale**2 * weight)
        least, most = self._log_strength.min(), self._log_strength.max()
        self._levels = np.linspace(least, most + 1e-9, _LEVELS)

    def fwhm(self, sigma: float = 0.0) -> np.ndarray:
        """(ny, nx), in a map that is smoothed by a Gaussian of this `sigma`."""
        levels, radii = self._levels, np.geomspace(0.1, max(self._log_strength.shape), _RADII)
        rings = special.j0(2 * np.pi * np.outer(self._frequency, radii))
        profiles = np.minimum.accumulate((self._passed(levels) * self._beam(sigma)) @ rings, axis=1)
        widths = [2 * np.interp(-0.5, -each / each[0], radii) for each in profiles]
        return np.exp(np.interp(self._log_strength, levels, np.log(widths)))

    def peak_error(self, modes: np.ndarray, sigma: float) -> np.ndarray:
        """(ny, nx): of the smoothed sky, for the peaks that it has lost if its bumps are points.

        A point's flux is read off the blurred sky's fourth derivative; a broad source has little.
        The share that is lost counts twice, as the prior's own errors cover a small loss.
        """
        precision, levels = self._precision, self._levels
        probe = precision.frequency**4 * precision.blur
        in_rings = self._frequency**4 * self._beam(precision.fwhm_pixels / FWHM_PER_SIGMA)
        shown = np.maximum(self._passed(levels) @ in_rings / in_rings.sum(), _LEAST_SHOWN)
        lost = 1 - self._passed(levels) @ self._beam(sigma) / self._beam(sigma).sum()
        lost, shown = (np.interp(self._log_strength, levels, each) for each in (lost, shown))
        flux = np.maximum(hartley(probe * modes), 1e-30) / probe.mean()
        # A bright point is sharper than a faint one, and the map itself shows by how much.
        core = np.exp(-2 * (np.pi * sigma * precision.frequency) ** 2) * precision.frequency**2
        missing = 1 - hartley(core * modes) / core.mean() / flux
        bumps = np.clip(_MISSING_MARGIN * missing, 0, lost) * flux / shown
        hidden = lost * _HIDDEN_SIGMA * precision.near_data * information(precision) ** -0.5
        return lost / _LOST_ERRORS * np.hypot(bumps, hidden) / (2 * np.pi * sigma**2)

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
