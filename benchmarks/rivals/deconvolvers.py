"""Map first, deconvolve after: Richardson-Lucy and scikit-image's `unsupervised_wiener`."""

import itertools
from collections.abc import Iterator

import numpy as np
from astropy.wcs import WCS
from scipy import fft

from benchmarks.cases import Case
from benchmarks.rivals.cleaning import Cleaned, filled
from benchmarks.rivals.judge import Judge
from spiremap.core.grid import Grid
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.maps import Maps
from spiremap.files.images.beam import load_beam
from spiremap.spire.bands import BANDS

# Where the map's first percentile is put, in its standard deviations. Low, positivity bites; high,
# the method becomes linear.
_BACKGROUNDS = (-0.1, -0.05, -0.02, 0.0, 0.03, 0.1, 0.3, 1.0, 10.0)
_SEARCH_ITERATIONS = 2000
_MOST_ITERATIONS = 12000  # once the pixel and the background are chosen


def richardson_lucy(case: Case, cleaned: Cleaned, judge: Judge) -> None:
    """The method of the archive's HiRes maps, weighted by coverage and stopped at its best."""

    def run(
        pixel: float, background: float, accelerated: bool = True, most: int = _SEARCH_ITERATIONS
    ) -> float:
        grid = cleaned.grid_of(pixel)
        (image, weight), wcs = cleaned.binned(grid, recentre=True), cleaned.wcs(grid)
        smooth = filled(np.where(weight > 0, cleaned.smooth_map(grid), np.nan))
        floor = np.percentile(smooth[weight > 0], 1) - background * smooth[weight > 0].std()
        steps = _lucy(image - floor, weight, _transfer(case, cleaned, grid), accelerated)
        note = f'{pixel:g}" pixels, background {background:g} sigma' + ", accelerated" * accelerated
        return _offer(judge, steps, cleaned.band.mjy_sr_per_jy_beam, wcs, note, most)

    step = cleaned.band.basis_step_arcsec
    background = min(_BACKGROUNDS, key=lambda level: run(3 * step, level))
    pixel = min(step * np.array([1.5, 2, 3, 4]), key=lambda size: run(size, background))
    run(pixel, background, most=_MOST_ITERATIONS)
    run(pixel, background, accelerated=False)


def richardson_lucy_on_map(beam: str, maps: Maps, judge: Judge) -> None:
    """The same on a Level-2 map, on a finer grid and with the pixel's own window."""
    (only,), band = maps.maps, BANDS[maps.band]
    known, pixel = np.isfinite(only.image), pixel_arcsec(only.wcs)
    coverage = 1.0 * known if only.coverage is None else only.coverage
    unit = band.mjy_sr_per_jy_beam if only.unit == "Jy/beam" else 1.0
    margin = int(3 * band.fwhm_arcsec / pixel)

    def run(
        fine: int, background: float, accelerated: bool = True, most: int = _SEARCH_ITERATIONS
    ) -> float:
        shape = [fft.next_fast_len(fine * (size + margin), True) for size in known.shape]
        image, weight = np.full(shape, np.nan), np.zeros(shape)
        at = tuple(fine * index for index in np.nonzero(known))
        image[at], weight[at] = only.image[known], coverage[known]
        wcs = only.wcs.deepcopy()
        wcs.wcs.cdelt, wcs.wcs.crpix = wcs.wcs.cdelt / fine, fine * (wcs.wcs.crpix - 1) + 1
        fy, fx = fft.fftfreq(shape[0], pixel / fine), fft.rfftfreq(shape[1], pixel / fine)
        transfer = load_beam(beam, band).transfer(fy, fx, 1.0, np)
        transfer = transfer * np.outer(np.sinc(pixel * fy), np.sinc(pixel * fx))
        floor = np.percentile(image[at], 1) - background * image[at].std()
        steps = _lucy(image - floor, weight, transfer, accelerated)
        note = (
            f"{fine} times finer, background {background:g} sigma" + ", accelerated" * accelerated
        )
        return _offer(judge, steps, unit, wcs, note, most)

    background = min(_BACKGROUNDS, key=lambda level: run(2, level))
    run(min((1, 2, 3), key=lambda fine: run(fine, background)), background, accelerated=False)


def _offer(
    judge: Judge, steps: Iterator[np.ndarray], unit: float, wcs: WCS, note: str, most: int
) -> float:
    """Show the judge ever later iterates, until they get worse. Returns the least error."""
    best, best_count, due = np.inf, 0, 2.0
    for count, sky in enumerate(itertools.islice(steps, most), 1):
        if count < due:
            continue
        error = judge.offer(sky * unit, wcs, f"{note}, {count} iterations")
        best, best_count = min((best, best_count), (error, count))
        if count > 1.5 * best_count + 5:
            break
        due = 1.15 * count
    return best


def unsupervised_wiener(case: Case, cleaned: Cleaned, judge: Judge) -> None:
    """Orieux et al. (2010) on the destriped map, with its holes and margins filled.

    The method takes the noise to be the same everywhere, so the filling is also tried with noise.
    """
    from skimage import restoration

    random = np.random.default_rng(0)
    for pixel in cleaned.band.basis_step_arcsec * np.arange(2, 7):
        grid = cleaned.grid_of(pixel)
        image, weight = cleaned.binned(grid, recentre=True)
        # Only the real part of the transfer function is used, so the beam must be centred well.
        beam = fft.fftshift(fft.irfft2(_transfer(case, cleaned, grid), grid.shape))
        noise = np.mean(1 / weight[weight > 0]) ** 0.5 * random.standard_normal(grid.shape)
        for noisy in (False, True):
            padded = (
                filled(image) + noisy * (weight == 0) * noise - np.nanmean(image)
            ) / noise.std()
            chain = {"burnin": 300, "min_num_iter": 500, "max_num_iter": 500}
            sky = restoration.unsupervised_wiener(
                padded, beam, user_params=chain, clip=False, rng=random
            )[0]
            sky *= noise.std() * cleaned.band.mjy_sr_per_jy_beam
            judge.offer(sky, cleaned.wcs(grid), f'{pixel:g}" pixels' + ", noisy filling" * noisy)


def _transfer(case: Case, cleaned: Cleaned, grid: Grid) -> np.ndarray:
    """The true beam, laid out for `rfft2`."""
    fy, fx = grid.frequencies[0], fft.rfftfreq(grid.shape[1], grid.step_arcsec)
    return load_beam(case.beam, cleaned.band).transfer(fy, fx, 1.0, np)


def _lucy(
    image: np.ndarray, weight: np.ndarray, transfer: np.ndarray, accelerated: bool
) -> Iterator[np.ndarray]:
    """Iterates from a flat sky; `accelerated` extrapolates them as Biggs and Andrews (1997) do."""

    def convolve(values: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        return fft.irfft2(fft.rfft2(values) * transfer, values.shape)

    level = np.nanmean(image)
    weighed, tiny = weight * np.nan_to_num(image), 1e-8 * level
    total = np.maximum(convolve(weight, transfer.conj()), 0) + 1e-3 * weight.mean()
    sky = guess = np.full(image.shape, level)
    last_change = None
    while True:
        ratio = weighed / np.maximum(convolve(guess, transfer), tiny)
        # Noise can make a datum negative; bounding the factor keeps the sky positive all the same.
        factor = np.clip(1 + convolve(ratio - weight, transfer.conj()) / total, 0.2, 5)
        previous, sky = sky, guess * factor
        change, momentum = sky - guess, 0.0
        if accelerated and last_change is not None:
            momentum = np.clip(
                np.vdot(change, last_change) / np.vdot(last_change, last_change), 0, 1
            )
        guess, last_change = np.maximum(sky + momentum * (sky - previous), sky / 2), change
        yield sky
