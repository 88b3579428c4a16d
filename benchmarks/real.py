"""Real fields: how well a map made from 500 um alone predicts the real one at 250 um.

    python -m benchmarks.real FOLDER [--full] [--one-colour]

FOLDER holds pairs of SPIRE maps in MJy/sr, named alike but for the wavelength: NAME_500.fits and
NAME_250.fits, compressed or not. They are mapped with --quick unless --full is given. With
--one-colour each 500 um map is simulated from the 250 um one, so that colour plays no part.
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
from astropy.wcs import WCS
from scipy import fft, ndimage

import spiremap
from benchmarks.cases import markdown
from benchmarks.rivals.deconvolvers import richardson_lucy_on_map
from spiremap.core.beams import host_transfer
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.maps import SkyMap
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import spire_beam

_FINE_ARCSEC, _COLOUR_ARCSEC = 60.0, 150.0  # FWHMs: structure under the first is scored
_RIM_ARCSEC, _BLANK_PIXELS = 120.0, 3  # not scored: so near to the edge, or to a saturated pixel
_LEAST_TRANSFER = 0.01  # of a map's own beam; the band passes nothing where it is less
_OVERSAMPLING, _PADDING = 2, 32  # of the grid on which a map is put through the beam
_NOISE_MJY_SR = 0.5  # of a simulated 500 um map's pixels


class Referee:
    """Scores maps by the share of the 250 um map's fine structure that they miss.

    A map is put through that band's beam and pixels, shifted to fit, and scaled by a colour taken
    from coarser structure. Each area counts by one over its contrast, so no one source decides.
    Colour that varies on finer scales, and noise, set a floor that is the same for every method.
    """

    def __init__(self, reference: SkyMap) -> None:
        self._pixel, blank = pixel_arcsec(reference.wcs), np.isnan(reference.image)
        shape = _OVERSAMPLING * np.array(blank.shape) + 2 * _PADDING
        rows, columns = (np.indices(shape) - _PADDING) / _OVERSAMPLING
        self._positions = reference.wcs.pixel_to_world(columns, rows)
        step = self._pixel / _OVERSAMPLING
        fy, fx = fft.fftfreq(shape[0], step), fft.rfftfreq(shape[1], step)
        self._frequency = np.hypot(fy[:, None], fx)
        self._transfer = _transfer("PSW", self._pixel, fy, fx)
        self._fine, self._coarse = self._split(fill_from_nearest(reference.image, blank))
        rim = round(_RIM_ARCSEC / self._pixel)
        self._scored = np.pad(np.ones(np.array(blank.shape) - 2 * rim, bool), rim)
        self._scored &= ~ndimage.binary_dilation(blank, iterations=_BLANK_PIXELS)
        self._root = self._smooth(self._fine**2, _FINE_ARCSEC)[self._scored] ** -0.25
        self._latest: WCS | None = None
        self.error = np.inf  # the least so far

    def offer(self, image: np.ndarray, wcs: WCS, note: str = "", fwhm_arcsec: float = 0) -> float:
        """Return the map's error. One that has a Gaussian beam already is blurred only further."""
        if wcs is not self._latest:
            self._latest, self._where = wcs, wcs.world_to_pixel(self._positions)[::-1]
        filled = fill_from_nearest(image, np.isnan(image))
        sky = ndimage.map_coordinates(filled, self._where, mode="nearest")
        centres = (slice(_PADDING, -_PADDING, _OVERSAMPLING),) * 2
        own = np.exp(-2 * (np.pi * fwhm_arcsec / FWHM_PER_SIGMA * self._frequency) ** 2)
        transfer = self._transfer / np.maximum(own, _LEAST_TRANSFER)
        fine, coarse = self._split(fft.irfft2(fft.rfft2(sky) * transfer, sky.shape)[centres])
        fine *= np.sqrt(self._coarse / coarse)
        wanted, found, *slopes = (
            self._root * each[self._scored] for each in (self._fine, fine, *np.gradient(fine))
        )
        error = np.linalg.lstsq(np.transpose(slopes), found - wanted)[1][0] / (wanted @ wanted)
        self.error = min(self.error, error)
        return float(error)

    def _split(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fine structure, and the local power of the next coarser."""
        middle, smooth = (self._smooth(image, each) for each in (_FINE_ARCSEC, _COLOUR_ARCSEC))
        return image - middle, self._smooth((middle - smooth) ** 2, _COLOUR_ARCSEC)

    def _smooth(self, image: np.ndarray, fwhm_arcsec: float) -> np.ndarray:
        return ndimage.gaussian_filter(image, fwhm_arcsec / FWHM_PER_SIGMA / self._pixel)


def in_one_colour(real: SkyMap, sharper: SkyMap) -> SkyMap:
    """The 250 um map, with the beam, the pixels and the contrast of the `real` one at 500 um."""
    image = np.pad(fill_from_nearest(sharper.image, np.isnan(sharper.image)), _PADDING, "reflect")
    step = pixel_arcsec(sharper.wcs)
    fy, fx = fft.fftfreq(image.shape[0], step), fft.rfftfreq(image.shape[1], step)
    old = _transfer("PSW", step, fy, fx)
    change = _transfer("PLW", pixel_arcsec(real.wcs), fy, fx) * old / (old**2 + 1e-6)
    image = fft.irfft2(fft.rfft2(image) * change, image.shape)
    at = sharper.wcs.world_to_pixel(real.wcs.pixel_to_world(*np.indices(real.image.shape)[::-1]))
    image = ndimage.map_coordinates(image, np.add(at[::-1], _PADDING), mode="nearest")
    noise = np.random.default_rng(0).normal(0, _NOISE_MJY_SR, image.shape)
    return dataclasses.replace(real, image=image * np.nanstd(real.image) / image.std() + noise)


def _transfer(band: str, pixel: float, fy: np.ndarray, fx: np.ndarray) -> np.ndarray:
    """Of a band's beam and a square `pixel`, in arcsec."""
    window = np.outer(np.sinc(pixel * fy), np.sinc(pixel * fx))
    return host_transfer(spire_beam(BANDS[band]), fy, fx) * window


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--one-colour", action="store_true")
    given, rows, ratios = parser.parse_args(arguments), [], []
    for path in sorted(given.folder.glob("*_500.fits*")):
        name = path.name.partition("_500.fits")[0]
        for sharper in sorted(given.folder.glob("*_250.fits*")):
            if sharper.name.startswith(f"{name}_250.fits"):
                maps = spiremap.read(path, band="PLW")
                referee = Referee(reference := spiremap.read(sharper, band="PSW").maps[0])
                if given.one_colour:
                    maps = dataclasses.replace(maps, maps=(in_one_colour(maps.maps[0], reference),))
                richardson_lucy_on_map("spire", maps, referee)
                lucy = referee.error
                result = spiremap.make_map(maps, quick=not given.full, progress=False)
                ours = referee.offer(result.image, result.wcs)
                ratios.append(ours / lucy)
                figures = f"{lucy:.3f}", f"{ours:.3f}", f"{ratios[-1]:.2f}"
                rows.append([name, *figures, result.verdict.grade])
    if not rows:
        parser.error(f"{given.folder} holds no pair NAME_500.fits and NAME_250.fits")
    rows.append(["Geometric mean", "", "", f"{np.exp(np.mean(np.log(ratios))):.3f}", ""])
    print(markdown(["Field", "Richardson-Lucy", "spiremap", "Ratio", "Verdict"], rows))


if __name__ == "__main__":
    main()
