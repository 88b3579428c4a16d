"""Fitting the sky's local roughness to its current estimate.

Real emission is rough where it is bright and smooth along its ridges. The roughness starts as a
power of the brightness above the local floor, and is then corrected, beam by beam, by the ratio of
the gradient energy found to the number of modes that the data inform there (MacKay's update).
Lengths are in units of the beam's FWHM.
"""

from typing import NamedTuple

import numpy as np

from spiremap.core.grid import hartley, smoothed
from spiremap.core.precision import Landscape
from spiremap.priors.adaptive.brightness import Brightness
from spiremap.priors.adaptive.roughness import Roughness, slopes

_WINDOW = 0.6
_RIDGE_WINDOW = 0.5
_RIDGE_STIFFNESS = 20.0
_MOST_CONTRAST = 30000.0  # in variance, below the reference level
_REFERENCE_PERCENTILE = 99.8  # not the maximum, or one bright source would set the floor for all
# Gaussian skies scatter about 1; structured ones give tens.
_GAUSSIAN_EXCESS, _FULL_EXCESS = 1.5, 6.0
# Slopes of the spectrum at the band limit: the beam resolves a sky that falls as fast as the first.
_RESOLVED_SLOPE, _UNRESOLVED_SLOPE = -4.0, -3.2


class Structure(NamedTuple):
    """What a stationary fit says about the need for a roughness."""

    informed: float  # number of modes that the data set
    strength: float  # from 0, for a sky as even as a Gaussian field, to 1
    sharpness: float  # from 0, for a sky that the beam resolves, to 1

    @classmethod
    def of(cls, modes: np.ndarray, informed: float, landscape: Landscape) -> "Structure":
        """`modes` is the sky's mean under that fit."""
        return cls(informed, _strength(modes, informed, landscape), _sharpness(modes, landscape))


def _sharpness(modes: np.ndarray, landscape: Landscape) -> float:
    snr, frequency = landscape.signal_to_noise(), landscape.frequency
    limit = np.sqrt(np.mean(snr > 3) / np.pi)
    rings = [abs(frequency - middle * limit) < 0.1 * limit for middle in (0.5, 0.9)]
    if min(ring.sum() for ring in rings) < 30:
        return 1.0
    inner, outer = (np.sum(modes[ring] ** 2) / np.sum((snr / (1 + snr))[ring]) for ring in rings)
    slope = np.log(outer / inner) / np.log(0.9 / 0.5)
    return float(np.interp(slope, [_RESOLVED_SLOPE, _UNRESOLVED_SLOPE], [0, 1]))


def _strength(modes: np.ndarray, informed: float, landscape: Landscape) -> float:
    energy = hartley(landscape.root * modes) ** 2
    covered = landscape.covered()
    found, expected = (
        _windowed(field, landscape)[covered] for field in (energy, _informed(informed, landscape))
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
    landscape: Landscape,
    round_number: int,
) -> tuple[Roughness, float]:
    """The next roughness, and the factor on the precision of a prior whose root is now `root`."""
    covered, fwhm = landscape.covered(), landscape.fwhm_pixels
    ridge, ridged = _ridges(modes, covered, fwhm)
    ridge *= landscape.near_data() * np.sqrt(structure.strength * _RIDGE_STIFFNESS)
    # The contrast opens in stages, because the first estimates still ring.
    lowest = 1 / min(_MOST_CONTRAST, 30.0 ** (round_number + 1))

    def reference(variance: np.ndarray) -> float:
        return float(np.percentile(variance[covered], _REFERENCE_PERCENTILE))

    def energy(variance: np.ndarray) -> np.ndarray:
        down, across, along = Roughness(np.sqrt(variance), ridge).apply(root * modes) ** 2
        return (down + np.roll(down, 1, 0) + across + np.roll(across, 1, 1)) / 2 + along

    brightness = Brightness.of(modes, landscape)
    # A high power sharpens clumps, but breaks filaments and resolved emission into beads.
    power = np.clip(2.2 - 2.5 * ridged, 1, 1 + structure.sharpness)
    variance = (np.maximum(brightness.above, 0) + brightness.pedestal) ** power
    variance = np.maximum(variance / reference(variance), lowest)
    shares = _informed(structure.informed, landscape)
    found, expected = _windowed(energy(variance), landscape), _windowed(shares, landscape)
    variance *= (found + np.median(found[covered] / expected[covered])) / (expected + 1)

    # Rings would otherwise pass for roughness, and grow from round to round.
    unresolved = np.mean((landscape.blur < 0.25) / np.maximum(root, root[0, 1]) ** 2)
    limit = brightness.most_spread() ** 2 / unresolved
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


def _informed(total: float, landscape: Landscape) -> np.ndarray:
    """Share out the informed modes among the pixels, as if each one's surroundings were uniform."""
    snr = landscape.signal_to_noise()
    size = 1.0 if landscape.roughness is None else landscape.roughness.size
    local = landscape.smooth_weight / landscape.typical_weight
    local = local * smoothed(size**2 + 0 * local, landscape.fwhm_pixels / 3)
    counts, edges = np.histogram(np.log(np.maximum(snr, 1e-30)), 400)
    levels = np.arange(-25.0, 8.0, 0.5)
    table = 1 / (1 + np.exp(-levels[:, None] - (edges[1:] + edges[:-1]) / 2)) @ counts
    shares = np.interp(np.log(np.maximum(local, 1e-30)), levels, table, left=0)
    return shares * total / shares.sum()


def _windowed(field: np.ndarray, landscape: Landscape) -> np.ndarray:
    """Sum of a positive field in a Gaussian window round each pixel."""
    sigma = _WINDOW * landscape.fwhm_pixels
    return 4 * np.pi * sigma**2 * np.maximum(smoothed(field, sigma), 1e-30)
