"""A procedural sky as some telescope would see it: a beam, uneven noise, and holes."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, special

from training.skies import Skies

SIZE = 80  # pixels: 13 beams
_PEAK_SNR = (0.3, 60_000.0)  # of the blurred peak over the noise in a beam: 10,000 in a pixel
_USUAL_SNR = (30.0, 20_000.0)  # most examples are kept to this, where sharpening pays
_CROWD_SNR = (8.0, 500.0)  # of a survey's brightest galaxy in such an area
_MOST_NOISE = 10.0  # over the typical: more would leak into good areas, as it does not in a solve


class Example(NamedTuple):
    """Images are (SIZE, SIZE), in units of the typical noise of a pixel."""

    sky: np.ndarray  # as far as the grid can hold it
    point_values: np.ndarray  # of the true sky, at the grid's nodes
    data: np.ndarray
    weight: np.ndarray
    scored: np.ndarray  # 1 where there are data
    blur: np.ndarray  # the beam that is assumed, on the frequencies of a real FFT
    fwhm_pixels: np.ndarray
    headroom: np.ndarray  # factor on the top scale, as from a brighter source elsewhere
    true_beam: np.ndarray  # 1 if that assumed is the true one, else 0


def draw_skies(random: np.random.Generator, count: int) -> np.ndarray:
    """(count, 2, SIZE, SIZE): each sky limited to the grid's band, and its values at the nodes."""
    skies, found = Skies(random, 2 * SIZE), np.empty((count, 2, SIZE, SIZE), np.float32)
    for each in found:
        while not np.isfinite(sky := skies.sky()).all() or sky.std() < 0.5:
            continue
        each[:] = _on_grid(sky)
    return found


def survey_field(random: np.random.Generator) -> Example:
    """Faint, crowded galaxies: most of the sky, though few of `draw_skies` come out so."""
    return observe(random, _on_grid(Skies(random, 2 * SIZE).crowd()), _CROWD_SNR)


def observe(
    random: np.random.Generator, sky: np.ndarray, snr_range: tuple[float, float] | None = None
) -> Example:
    """One of `draw_skies`, turned, shifted and observed at random."""

    def log(low: float, high: float) -> float:
        return float(low * (high / low) ** random.random())

    sky = np.rot90(sky, random.integers(4), (1, 2))[:, :: random.choice([-1, 1])]
    sky = np.roll(sky, random.integers(SIZE, size=2), (1, 2))
    snr = log(*(snr_range or (_USUAL_SNR if random.random() < 0.6 else _PEAK_SNR)))
    # A brighter field is solved on a finer grid, and a very large one on a coarser.
    fwhm = log(5.7, 6.6) if random.random() < 0.65 else log(3.0, 10.0 if snr > 300 else 7.0)
    fwhm = fwhm if random.random() > 0.04 else log(1.2, 3.0)  # `invert` takes any operator
    shape, wrong = _beam_shape(random), random.normal(0, 0.025) * (random.random() < 0.2)
    blurred = fft.irfft2(fft.rfft2(sky[0]) * _beam(fwhm * (1 + wrong), *shape))
    gain = snr / fwhm / np.ptp(blurred) * (random.random() > 0.03)  # at times there is no sky
    sky, blurred = gain * sky, gain * blurred

    variance, scored = np.ones((SIZE, SIZE)), np.ones((SIZE, SIZE))
    if random.random() < 0.5:
        variance *= np.exp(log(0.1, 0.8) * _smooth_field(random, log(2, 15)))
    if random.random() < 0.4:  # a map's pixels, or pointing errors
        squares = sum((np.roll(blurred, 1, a) - np.roll(blurred, -1, a)) ** 2 / 4 for a in (0, 1))
        variance += ndimage.gaussian_filter(squares, 1, mode="wrap") * log(0.01, 0.4) ** 2
    noise = np.minimum(variance**0.5, _MOST_NOISE) * random.standard_normal(variance.shape)
    weight = 1 / np.minimum(variance, _MOST_NOISE**2)
    if random.random() < 0.15:
        covered = special.expit(log(4, 30) * (_smooth_field(random, 12) + random.uniform(0.3, 1.5)))
        weight, scored = weight * np.maximum(covered, 1e-6), 1.0 * (covered > 0.25)
    weight = ndimage.gaussian_filter(weight, fwhm / 3, mode="wrap") * log(0.85, 1.15)

    headroom = log(1, 100) if random.random() < 0.6 else 1.0
    tapered = fft.irfft2(fft.rfft2(sky[0]) * np.exp(-((np.hypot(*_frequencies()) / 0.5) ** 6)))
    images = tapered, sky[1], blurred + noise, weight, scored, _beam(fwhm, *shape)
    return Example(*(np.asarray(part, np.float32) for part in (*images, fwhm, headroom, not wrong)))


def _on_grid(sky: np.ndarray) -> np.ndarray:
    rows = np.r_[: SIZE // 2, -SIZE // 2 : 0]
    limited = fft.irfft2(fft.rfft2(sky)[rows, : SIZE // 2 + 1] / 4, (SIZE, SIZE))
    return np.stack([limited, sky[::2, ::2]])


def _beam_shape(random: np.random.Generator) -> tuple[float, float, float, float]:
    """The share of an aperture's pattern and of wings, an axis ratio, and its angle."""
    aperture = random.choice([0.0, 1.0, random.random()], p=[0.4, 0.4, 0.2])
    ratio = 1 + abs(random.normal(0, 0.06 if random.random() < 0.9 else 0.4))
    return aperture, random.uniform(0, 0.3) * random.integers(2), ratio, random.uniform(0, np.pi)


def _beam(fwhm: float, aperture: float, wings: float, ratio: float, angle: float) -> np.ndarray:
    """The transfer function of a Gaussian, or of an aperture, which passes nothing past a limit."""
    fy, fx = _frequencies()
    along, across = (fy * np.cos(a) + fx * np.sin(a) for a in (angle, angle + np.pi / 2))
    f = fwhm * np.hypot(along * ratio**0.5, across / ratio**0.5)
    edge = np.minimum(f / 1.15, 1)
    airy = 2 / np.pi * (np.arccos(edge) - edge * np.sqrt(1 - edge**2)) * np.exp(-0.9 * f**2)
    core = aperture * airy + (1 - aperture) * np.exp(-(np.pi**2) / np.log(16) * f**2)
    return (1 - wings) * core + wings * np.exp(-10 * f)


def _frequencies() -> tuple[np.ndarray, np.ndarray]:
    return np.fft.fftfreq(SIZE)[:, None], np.fft.rfftfreq(SIZE)


def _smooth_field(random: np.random.Generator, sigma_pixels: float) -> np.ndarray:
    transfer = np.exp(-2 * (np.pi * sigma_pixels * np.hypot(*_frequencies())) ** 2)
    field = fft.irfft2(fft.rfft2(random.standard_normal((SIZE, SIZE))) * transfer)
    return (field - field.mean()) / field.std()
