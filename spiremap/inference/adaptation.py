"""Fitting the sky's local roughness to its current estimate.

Real emission is rough where it is bright and smooth along its ridges. The roughness starts as a
power of the brightness above the local floor, and is then corrected, beam by beam, by the ratio of
the gradient energy found to the number of modes that the data inform there (MacKay's update).
Lengths are in units of the beam's FWHM.
"""

import numpy as np
from scipy import fft, ndimage

from spiremap.inference.landscape import Landscape
from spiremap.instrument.grid import hartley
from spiremap.model.roughness import Roughness, slopes

_WINDOW = 0.6
_RIDGE_WINDOW = 0.5
_FLOOR_BOX = 6.0
_RIDGE_STIFFNESS = 20.0
_MOST_CONTRAST = 30000.0  # in variance, below the reference level
_REFERENCE_PERCENTILE = 99.8  # not the maximum, or one bright source would set the floor for all
# Gaussian skies scatter about 1; structured ones give tens.
_GAUSSIAN_EXCESS, _FULL_EXCESS = 1.5, 6.0


def adaptive_strength(modes: np.ndarray, informed: float, landscape: Landscape) -> float:
    """From 0, for a sky as even as a Gaussian field, to 1.

    `modes` is the mean under a stationary prior, and `informed` the number of modes the data set.
    """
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
    informed: float,
    landscape: Landscape,
    strength: float,
    round_number: int,
) -> Roughness:
    """The next roughness, up to a factor, for the prior whose stationary part is now `root`."""
    covered, fwhm = landscape.covered(), landscape.fwhm_pixels
    ridge, ridged = _ridges(modes, covered, fwhm)
    ridge *= np.sqrt(strength * _RIDGE_STIFFNESS)
    # The contrast opens in stages, because the first estimates still ring.
    lowest = 1 / min(_MOST_CONTRAST, 30.0 ** (round_number + 1))

    def normalised(variance: np.ndarray) -> np.ndarray:
        return np.maximum(
            variance / np.percentile(variance[covered], _REFERENCE_PERCENTILE), lowest
        )

    blurred, box = hartley(landscape.blur * modes), int(_FLOOR_BOX * fwhm) | 1
    floor = ndimage.uniform_filter(
        ndimage.minimum_filter(blurred, box, mode="wrap"), box, mode="wrap"
    )
    above = np.maximum(_smoothed(hartley(modes), 0.08 * fwhm) - floor, 0)
    above += 0.5 * np.percentile((blurred - floor)[covered], 20)
    # A high power sharpens clumps but breaks filaments into beads.
    variance = normalised(above ** np.clip(2.2 - 2.5 * ridged, 1, 2))

    down, across, along = Roughness(np.sqrt(variance), ridge).apply(root * modes) ** 2
    energy = (down + np.roll(down, 1, 0) + across + np.roll(across, 1, 1)) / 2 + along
    found, expected = (
        _windowed(energy, landscape),
        _windowed(_informed(informed, landscape), landscape),
    )
    variance *= (found + np.median(found[covered] / expected[covered])) / (expected + 1)
    return Roughness(np.minimum(normalised(variance), 100) ** (strength / 2), ridge)


def _ridges(modes: np.ndarray, covered: np.ndarray, fwhm: float) -> tuple[np.ndarray, float]:
    """Direction of ridges times how clear they are (0 to 1), and the share of energy in ridges."""
    gy, gx = slopes(hartley(modes))
    yy, xx, xy = (_smoothed(z, _RIDGE_WINDOW * fwhm) for z in (gy * gy, gx * gx, gx * gy))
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
    local = local * _smoothed(size**2 + 0 * local, landscape.fwhm_pixels / 3)
    counts, edges = np.histogram(np.log(np.maximum(snr, 1e-30)), 400)
    levels = np.arange(-25.0, 8.0, 0.5)
    table = 1 / (1 + np.exp(-levels[:, None] - (edges[1:] + edges[:-1]) / 2)) @ counts
    shares = np.interp(np.log(np.maximum(local, 1e-30)), levels, table, left=0)
    return shares * total / shares.sum()


def _windowed(field: np.ndarray, landscape: Landscape) -> np.ndarray:
    """Sum of a positive field in a Gaussian window round each pixel."""
    sigma = _WINDOW * landscape.fwhm_pixels
    return 4 * np.pi * sigma**2 * np.maximum(_smoothed(field, sigma), 1e-30)


def _smoothed(image: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """Gaussian smoothing with the lattice's own kernel, which is positive at any width."""
    by_row, by_column = (
        np.exp(-2 * (sigma_pixels * np.sin(np.pi * f)) ** 2)
        for f in (np.fft.fftfreq(image.shape[0]), np.fft.rfftfreq(image.shape[1]))
    )
    return fft.irfft2(fft.rfft2(image) * by_row[:, None] * by_column, image.shape)
