"""Real data have no truth, but a star is a point, and two epochs must agree.

python -m benchmarks.epochs FIRST.fits SECOND.fits --star RA DEC
"""

import argparse
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.wcs import WCS
from scipy import fft, ndimage, optimize

import spiremap
from benchmarks.cases import OUT, markdown
from spiremap.core.beams import host_transfer
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.maps import SkyMap
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.settings import Settings

_KEPT_DRAWS = 60  # for an aperture's error, good to a tenth
# In FWHMs of the beam.
_APERTURE, _ANNULUS, _RING_SEARCH = 0.75, (1.5, 3.0), 2.0
_SMOOTHINGS_PIXELS = np.linspace(0, 1.5, 16)


def deconvolved(path: Path) -> spiremap.Result:
    """With the defaults. The result is kept, so that the tables can be made again at once."""
    output = OUT / "epochs" / f"{path.name.split('.')[0]}.fits"
    if not output.exists():
        output.parent.mkdir(parents=True, exist_ok=True)
        spiremap.make_map(spiremap.read(path), keep_draws=_KEPT_DRAWS).save(output)
    return spiremap.load(output)


def star_figures(result: spiremap.Result, near: SkyCoord) -> tuple[SkyCoord, float, float]:
    """The star's centroid, its FWHM in arcsec, and its deepest ring in errors."""
    beam = result.diagnostics["beam_fwhm_arcsec"]
    rows, columns = np.indices(result.image.shape)
    distance = result.wcs.array_index_to_world(rows, columns).separation(near).arcsec / beam
    above = result.image - np.median(result.image[(distance > 2) & (distance < 4)])
    core = (distance < 0.5) & (above > above[distance < 0.5].max() / 2)
    centre = [np.average(along[core], weights=above[core]) for along in (columns, rows)]
    fwhm = 2 * pixel_arcsec(result.wcs) * np.sqrt(core.sum() / np.pi)
    ring = -np.min((above / result.error)[distance < _RING_SEARCH])
    return result.wcs.pixel_to_world(*centre), float(fwhm), float(ring)


def prediction_misses(result: spiremap.Result, own: Path, other: Path) -> tuple[float, ...]:
    """Rms miss of the other map over its noise: by the result, the input, and that best smoothed.

    It is taken where both have half their median coverage. A zero level and a shift are fitted.
    """
    (source, factor, _), (target, to_sky, dataset) = _in_sky_unit(own), _in_sky_unit(other)
    sky = target.wcs.array_index_to_world(*np.indices(target.image.shape))
    at = np.array(source.wcs.world_to_pixel(sky)[::-1])
    scored = _deep(target) & (ndimage.map_coordinates(1.0 * _deep(source), at, order=1) > 0.99)
    sigma = np.sqrt(dataset.observation.maps[0].variance.white[scored])

    def miss(image: np.ndarray, wcs: WCS) -> float:
        spline = ndimage.spline_filter(image)
        pixels = np.array(wcs.world_to_pixel(sky[scored])[::-1])

        def residual(p: np.ndarray) -> np.ndarray:
            model = ndimage.map_coordinates(spline, pixels + p[:2, None], prefilter=False)
            return (to_sky * target.image[scored] - model - p[2]) / sigma

        return float(np.sqrt(np.mean(optimize.least_squares(residual, np.zeros(3)).fun ** 2)))

    image = np.nan_to_num(result.image - np.nanmedian(result.image))
    shape = [2 * size for size in image.shape]
    fy, fx = (np.fft.fftfreq(size, pixel_arcsec(result.wcs)) for size in shape)
    transfer = host_transfer(dataset.telescope.beam, fy, fx)
    transfer = transfer * dataset.observation.maps[0].image.window(fy, fx)
    seen = fft.ifft2(fft.fft2(image, shape) * transfer).real[: len(image), : image.shape[1]]
    plain = fill_from_nearest(factor * source.image, np.isnan(source.image))
    smoothed = [miss(ndimage.gaussian_filter(plain, s), source.wcs) for s in _SMOOTHINGS_PIXELS]
    return miss(seen, result.wcs), smoothed[0], min(smoothed)


def _in_sky_unit(path: Path) -> tuple[SkyMap, float, MapDataset]:
    dataset = MapDataset(spiremap.read(path), Settings())
    return dataset.data.maps[0], dataset.factors[0], dataset


def _deep(sky_map: SkyMap) -> np.ndarray:
    seen = np.isfinite(sky_map.image)
    coverage = seen * (1.0 if sky_map.coverage is None else np.nan_to_num(sky_map.coverage))
    return seen & (ndimage.uniform_filter(coverage, 5) > np.median(coverage[seen]) / 2)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, nargs=2, help="one band's maps of two epochs")
    parser.add_argument("--star", type=float, nargs=2, required=True, metavar=("RA", "DEC"))
    given, rows = parser.parse_args(arguments), []
    for own, other in (given.maps, given.maps[::-1]):
        result = deconvolved(own)
        centre, fwhm, ring = star_figures(result, SkyCoord(*given.star, unit=u.deg))
        beam = result.diagnostics["beam_fwhm_arcsec"]
        found = result.aperture(centre, _APERTURE * beam, tuple(beam * np.array(_ANNULUS)))
        flux, error = found.flux, found.map_error  # the epochs share the beam's wings
        rows.append(
            [own.name, f"{fwhm:.1f}", f"{ring:.1f}", f"{1e3 * flux:.1f} +- {1e3 * error:.1f}"]
        )
        rows[-1] += [f"{each:.3f}" for each in prediction_misses(result, own, other)]
    header = ["Map", 'FWHM (")', "Deepest ring (errors)", "Flux (mJy)", "Miss: spiremap"]
    print(markdown([*header, "the input", "the input, best smoothed"], rows))


if __name__ == "__main__":
    main()
