"""Fitting the sky's local roughness to its current estimate.

Real emission is rough where it is bright and smooth along its ridges. The roughness starts as a
power of the brightness above the local floor, and is then corrected, beam by beam, by the ratio of
the gradient energy found to the number of modes that the data inform there (MacKay's update).
Lengths are in units of the beam's FWHM. The constants are empirical, and all of them are here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import hartley, smoothed
from spiremap.core.images import fill_from_nearest
from spiremap.core.precision import ApproximatePrecision, local_whitener
from spiremap.priors.adaptive.roughness import Roughness, slopes
from spiremap.priors.base import Power

_WINDOW = 0.6
_RIDGE_WINDOW = 0.5
_RIDGE_STIFFNESS = 20.0
_MOST_CONTRAST = 30000.0  # in variance, below the reference level
_REFERENCE_PERCENTILE = 99.8  # not the maximum, or one bright source would set the floor for all
# Gaussian skies scatter about 1; structured ones give tens.
_GAUSSIAN_EXCESS, _FULL_EXCESS = 1.5, 6.0
# Slopes of the spectrum at the band limit: the beam resolves a sky that falls as fast as the first.
_RESOLVED_SLOPE, _UNRESOLVED_SLOPE = -4.0, -3.2
_FLATTEST_SLOPES = (-2.5, -2.3)
_FLOOR_BOX_FWHM = 6.0
_TROUGH_WINDOW_FWHM = 2.0
_TROUGH_SHARE = 0.03  # of the flux near by, from which the limit of `largest_rms` binds
_RMS_OVER_BRIGHTNESS = 0.3
_POSITIVE_STEPS = 10
ROUNDS = 5
PEAKED_STRENGTH, PEAKED_PIXELS_PER_FWHM = 0.5, 6.0  # such a sky gets a finer grid


class Brightness(NamedTuple):
    above: np.ndarray  # (ny, nx): the sky less its floor
    pedestal: float  # a small part of the typical `above`, and of the noise
    noise: float  # of the mean over a beam
    precision: ApproximatePrecision

    @classmethod
    def of(cls, modes: np.ndarray, precision: ApproximatePrecision) -> "Brightness":
        """The floor follows the darkest beam near by, as the data do not set a zero level."""
        covered, fwhm = precision.covered, precision.fwhm_pixels
        blurred, box = hartley(precision.blur * modes), int(_FLOOR_BOX_FWHM * fwhm) | 1
        floor = ndimage.minimum_filter(fill_from_nearest(blurred, ~covered), box, mode="nearest")
        floor = ndimage.uniform_filter(floor, box, mode="nearest")
        noise = precision.typical_weight**-0.5 / fwhm
        pedestal = float(np.percentile((blurred - floor)[covered], 20) + noise) / 2
        # Away from the data the estimate is an extrapolation, so a typical value takes its place.
        above, near = smoothed(hartley(modes), 0.08 * fwhm) - floor, precision.near_data
        above = near * above + (1 - near) * np.median(above[covered])
        return cls(above, pedestal, noise, precision)

    def troughs(self) -> np.ndarray:
        """How far the well-covered sky lies below what its floor and the noise can explain."""
        depth = np.maximum(-self.above - 3 * (self.pedestal + self.noise), 0)
        return depth * self.precision.covered

    def ringing(self) -> float:
        """The flux missing in troughs over the flux above the floor, where the data are good."""
        covered = self.precision.covered
        return float(
            self.troughs()[covered].mean() / (abs(self.above[covered].mean()) + self.noise)
        )

    def largest_rms(self) -> np.ndarray:
        """A limit on the sky's unresolved rms, which binds only near troughs.

        Those are rings, as round a source that is narrower than the beam assumed. A positive sky
        cannot vary by more than a part of its own brightness.
        """
        fwhm, least = self.precision.fwhm_pixels, self.pedestal + self.noise

        def seen(image: np.ndarray) -> np.ndarray:
            return np.maximum(smoothed(image, fwhm / 2.355), 0.1 * least)

        # Cutting off the troughs leaves the crests, which Richardson-Lucy steps then remove.
        target, positive = seen(self.above + least), np.maximum(self.above, 0) + least
        for _ in range(_POSITIVE_STEPS):
            positive *= smoothed(target / seen(positive), fwhm / 2.355)
        window = _TROUGH_WINDOW_FWHM * fwhm
        share = smoothed(self.troughs(), window) / smoothed(positive, window)
        slack = 1 + (_TROUGH_SHARE / np.maximum(share, 1e-6)) ** 2
        return _RMS_OVER_BRIGHTNESS * slack * np.maximum(positive, least)


class Structure(NamedTuple):
    """What a stationary fit says about the need for a roughness."""

    informed: float  # number of modes that the data set
    strength: float  # from 0, for a sky as even as a Gaussian field, to 1
    sharpness: float  # from 0, for a sky that the beam resolves, to 1
    slope: float

    @classmethod
    def of(
        cls, modes: np.ndarray, informed: float, precision: ApproximatePrecision, slope: float
    ) -> "Structure":
        """`modes` is the sky's mean under that fit."""
        strength = _strength(modes, informed, precision)
        return cls(informed, strength, _sharpness(modes, precision), slope)


def _sharpness(modes: np.ndarray, precision: ApproximatePrecision) -> float:
    snr, frequency = precision.signal_to_noise, precision.frequency
    limit = np.sqrt(np.mean(snr > 3) / np.pi)
    rings = [abs(frequency - middle * limit) < 0.1 * limit for middle in (0.5, 0.9)]
    if min(ring.sum() for ring in rings) < 30:
        return 1.0
    inner, outer = (np.sum(modes[ring] ** 2) / np.sum((snr / (1 + snr))[ring]) for ring in rings)
    slope = np.log(outer / inner) / np.log(0.9 / 0.5)
    return float(np.interp(slope, [_RESOLVED_SLOPE, _UNRESOLVED_SLOPE], [0, 1]))


def _strength(modes: np.ndarray, informed: float, precision: ApproximatePrecision) -> float:
    energy = hartley(precision.root * modes) ** 2
    covered = precision.covered
    found, expected = (
        _windowed(field, precision)[covered] for field in (energy, _informed(informed, precision))
    )
    excess = np.sum((found * expected.sum() / found.sum() - expected) ** 2) / np.sum(2 * expected)
    share = np.log(excess / _GAUSSIAN_EXCESS) / np.log(_FULL_EXCESS / _GAUSSIAN_EXCESS)
    return float(np.clip(share, 0, 1))


def slope_range(stationary_slope: float) -> tuple[float, float]:
    """Bounds on the slope under a roughness.

    With a strong contrast the evidence drifts to -2 or -4, the two slopes whose energy is local,
    whatever the sky. So the slope stays near the stationary fit's, and clear of both.
    """
    centre = float(np.clip(stationary_slope, -3.2, -2.2))
    return centre - 0.3, min(centre + 0.3, -2.2)


def slope_step(energy: np.ndarray, informed: np.ndarray, frequency: np.ndarray) -> float:
    """Towards the slope at which the mean's prior energy is spread like the informed modes."""
    return float(
        2.5 * np.sum(np.log(frequency) * (energy / energy.sum() - informed / informed.sum()))
    )


def refit_roughness(
    modes: np.ndarray,
    root: np.ndarray,
    structure: Structure,
    precision: ApproximatePrecision,
    round_number: int,
) -> tuple[Roughness, float]:
    """The next roughness, and the factor on the precision of a prior whose root is now `root`."""
    covered, fwhm = precision.covered, precision.fwhm_pixels
    ridge, ridged = _ridges(modes, covered, fwhm)
    ridge *= precision.near_data * np.sqrt(structure.strength * _RIDGE_STIFFNESS)
    # The contrast opens in stages, because the first estimates still ring.
    lowest = 1 / min(_MOST_CONTRAST, 30.0 ** (round_number + 1))

    def reference(variance: np.ndarray) -> float:
        return float(np.percentile(variance[covered], _REFERENCE_PERCENTILE))

    def energy(variance: np.ndarray) -> np.ndarray:
        down, across, along = local_whitener(Roughness(np.sqrt(variance), ridge), root)(modes) ** 2
        return (down + np.roll(down, 1, 0) + across + np.roll(across, 1, 1)) / 2 + along

    brightness = Brightness.of(modes, precision)
    # A high power sharpens clumps, but breaks filaments and resolved emission into beads.
    power = np.clip(2.2 - 2.5 * ridged, 1, 1 + structure.sharpness)
    variance = (np.maximum(brightness.above, 0) + brightness.pedestal) ** power
    variance = np.maximum(variance / reference(variance), lowest)
    shares = _informed(structure.informed, precision)
    found, expected = _windowed(energy(variance), precision), _windowed(shares, precision)
    variance *= (found + np.median(found[covered] / expected[covered])) / (expected + 1)

    # Rings would otherwise pass for roughness, and grow from round to round.
    unresolved = np.mean((precision.blur < 0.25) / np.maximum(root, root[0, 1]) ** 2)
    limit = brightness.largest_rms() ** 2 / unresolved
    free = np.maximum(1 - 10 * smoothed(1.0 * (variance > limit), fwhm), 0)
    variance = np.minimum(variance, limit)
    level = reference(variance)
    variance = np.clip(variance / level, lowest, 100) ** structure.strength
    # The floor has changed the energy, so the level is set again, from the areas without rings.
    level = (np.sum(free * energy(variance)) + level) / (np.sum(free * shares) + 1)
    variance = np.minimum(level * variance, limit)
    level = reference(variance)
    return Roughness(np.sqrt(np.maximum(variance / level, 1 / _MOST_CONTRAST)), ridge), 1 / level


def _ridges(modes: np.ndarray, covered: np.ndarray, fwhm: float) -> tuple[np.ndarray, float]:
    """Direction of ridges times how clear they are (0 to 1), and the share of energy in ridges."""
    gy, gx = slopes(hartley(modes))
    yy, xx, xy = (smoothed(z, _RIDGE_WINDOW * fwhm) for z in (gy * gy, gx * gx, gx * gy))
    trace = abs(yy + xx)
    clear = (
        np.hypot(yy - xx, 2 * xy) / (trace + np.median(trace[covered]) + 1e-5 * trace.max())
    ) ** 4
    angle = np.arctan2(2 * xy, yy - xx) / 2
    ridged = np.average(clear[covered], weights=trace[covered])
    return clear * np.stack([-np.sin(angle), np.cos(angle)]), float(ridged)


def _informed(total: float, precision: ApproximatePrecision) -> np.ndarray:
    """Share out the informed modes among the pixels, as if each one's surroundings were uniform."""
    snr = precision.signal_to_noise
    local = precision.smooth_weight / precision.typical_weight
    local = local * smoothed(precision.scale**2, precision.fwhm_pixels / 3)
    counts, edges = np.histogram(np.log(np.maximum(snr, 1e-30)), 400)
    levels = np.arange(-25.0, 8.0, 0.5)
    table = 1 / (1 + np.exp(-levels[:, None] - (edges[1:] + edges[:-1]) / 2)) @ counts
    shares = np.interp(np.log(np.maximum(local, 1e-30)), levels, table, left=0)
    return shares * total / shares.sum()


def _windowed(field: np.ndarray, precision: ApproximatePrecision) -> np.ndarray:
    """Sum of a positive field in a Gaussian window round each pixel."""
    sigma = _WINDOW * precision.fwhm_pixels
    return 4 * np.pi * sigma**2 * np.maximum(smoothed(field, sigma), 1e-30)


def unseen_power(
    precision: ApproximatePrecision,
    density: Callable[[float], float],
    slope: float,
    step_arcsec: float,
) -> Power:
    """Fine structure that the data cannot rule out, at the frequencies that the beam removes.

    This prior takes a quiet area to be smooth at every scale, so its errors need an allowance.
    `density` is its stationary spectrum, against frequency per arcsec.
    """
    fwhm_arcsec = precision.fwhm_pixels * step_arcsec
    # Faint sources whose power, where the beam passes half, equals the noise's.
    white = 4 * step_arcsec**2 / precision.typical_weight
    # A slope at its bound means a sky flatter than the prior can follow.
    scale = precision.typical_scale
    limit = max(precision.band_limit(scale) / step_arcsec, 0.1 / fwhm_arcsec)
    at_limit = scale**2 * density(limit) * np.interp(slope, _FLATTEST_SLOPES, [0, 1])

    def power(fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
        f = np.hypot(fy, fx)
        return (f * fwhm_arcsec > 1) * np.maximum(white, at_limit * limit / np.maximum(f, limit))

    return power
