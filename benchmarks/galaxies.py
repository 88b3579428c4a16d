"""The dust of galaxies, against a plain fit to the fluxes in rings, and against the truth.

    python -m benchmarks.galaxies [FOLDER...] [--only NAME...] [--picture NAME]

The folders hold real maps in Jy/pixel, named NGC0891_* and so on. With none, three are simulated.
The plain fit is the usual one: each band is smoothed to the widest beam, the median of a ring of
sky is taken off, and one greybody is fitted to each of six rings, with errors of 7%.
"""

import argparse
import dataclasses
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.stats import mad_std
from astropy.wcs import WCS
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import ndimage, optimize

import spiremap
from benchmarks.cases import OUT, markdown
from spiremap.core.greybody import COLUMN_UNIT_CM2
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.bands import passband
from spiremap.results.dust import filled_temperature

_FWHM_ARCSEC = {"100um": 7.0, "160um": 11.5, "PSW": 18.0, "PMW": 24.5, "PLW": 36.0}
_RINGS, _FLUX_ERROR, _SURE_SIGMA, _SEEDS = 6, 0.07, 5.0, (11, 12, 13)
_CUT_OUT_ARCMIN = 15.0  # of a map that is far wider than its galaxy


class Disc(NamedTuple):
    ra_deg: float
    dec_deg: float
    angle_deg: float
    axis_ratio: float
    radius_arcsec: float
    sky_radii: tuple[float, float] = (1.25, 2.2)  # in that radius

    def radii(self, wcs: WCS, shape: tuple[int, ...]) -> np.ndarray:
        """Each pixel's, in the disc's plane and over its radius."""
        centre = SkyCoord(self.ra_deg, self.dec_deg, unit="deg")
        sky = wcs.pixel_to_world(*np.indices(shape)[::-1])
        angle = centre.position_angle(sky).rad - np.radians(self.angle_deg)
        stretch = np.hypot(np.cos(angle), np.sin(angle) / self.axis_ratio)
        return centre.separation(sky).arcsec * stretch / self.radius_arcsec

    def rings(self, image: np.ndarray, wcs: WCS, blur_arcsec: float) -> tuple[np.ndarray, ...]:
        """Once blurred: each ring's mean and its arcsec^2, and the pixels of the sky."""
        radii, pixel = self.radii(wcs, image.shape), pixel_arcsec(wcs)
        radii[np.isnan(image)] = np.inf
        image = ndimage.gaussian_filter(np.nan_to_num(image), blur_arcsec / FWHM_PER_SIGMA / pixel)
        rings = [np.floor(_RINGS * radii) == number for number in range(_RINGS)]
        sky = image[(radii > self.sky_radii[0]) & (radii < self.sky_radii[1])]
        return (
            np.array([image[each].mean() for each in rings]),
            np.sum(rings, (1, 2)) * pixel**2,
            sky,
        )


DISCS = {
    "NGC0253": Disc(11.888, -25.288, 52, 0.3, 520, (1.6, 2.2)),
    "NGC0891": Disc(35.6392, 42.3491, 22.9, 0.25, 340),
    "NGC5584": Disc(215.599, -0.3877, 140, 0.75, 120),
    "NGC6814": Disc(295.6693, -10.3235, 0, 1, 120),
}
_SIMULATED = Disc(150, 30, 30, 0.5, 252)


def plain_fit(bands: list[spiremap.Maps], disc: Disc) -> tuple[np.ndarray, ...]:
    """Each ring's column, temperature and area, and whether every band is sure of it."""
    widest, skies, scatters = max(_FWHM_ARCSEC[each.band] for each in bands), [], []
    for each in bands:
        made = each.maps[0]
        per_pixel = (u.Jy / (pixel_arcsec(made.wcs) * u.arcsec) ** 2).to_value("MJy/sr")
        image = made.image * (1 if made.unit == "MJy/sr" else per_pixel)
        blur = np.sqrt(widest**2 - _FWHM_ARCSEC[each.band] ** 2)
        means, areas, sky = disc.rings(image, made.wcs, blur)
        skies.append(means - np.median(sky))
        scatters.append(mad_std(sky))

    def fitted(sky: np.ndarray, area: float) -> np.ndarray:
        errors = np.hypot(_FLUX_ERROR * sky, scatters / np.sqrt(max(area / (2 * widest) ** 2, 1)))

        def misses(logs: np.ndarray) -> np.ndarray:
            emission = np.ravel([passband(each.band).emission(logs[1:])[0] for each in bands])
            return (np.exp(logs[0]) * emission - sky) / errors

        return np.exp(optimize.least_squares(misses, [0.0, 3.0]).x)

    column, temperature = np.transpose([*map(fitted, np.transpose(skies), areas)])
    sure = np.all(np.transpose(skies) > _SURE_SIGMA * np.array(scatters), axis=1)
    return COLUMN_UNIT_CM2 * column, temperature, areas, sure


def in_rings(
    column: np.ndarray, temperature: np.ndarray, wcs: WCS, disc: Disc, fwhm_arcsec: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Through the widest beam: each ring's column and temperature, and the column of the sky."""
    (mass, _, sky), (heat, *_) = (
        disc.rings(each, wcs, fwhm_arcsec) for each in (column, column * temperature)
    )
    return mass, heat / mass, sky.mean()


def row(name: str, bands: list, disc: Disc, truth=None, picture: bool = False) -> list[str]:
    result = spiremap.fit_dust(bands, quick=True, progress=False)
    result.save(OUT / f"galaxy-{name}.fits", overwrite=True)
    column, temperature, areas, sure = plain_fit(bands, disc)
    widest = max(_FWHM_ARCSEC[each.band] for each in bands)
    ours = in_rings(result.column, filled_temperature(result), result.wcs, disc, widest)
    cells = [f"{abs(ours[1] - temperature)[sure].max():.1f} ({sure.sum()})"]
    cells += [f"{(ours[0] - sky) @ areas / (column @ areas):.2f}" for sky in (0, ours[2])]
    if truth:
        true = in_rings(truth.column, truth.temperature, truth.wcs, disc, widest)[0] @ areas
        cells.append(", ".join(f"{each @ areas / true:.2f}" for each in (column, ours[0])))
    if picture:
        _draw(result).savefig(OUT / "galaxy.png", dpi=80)
    return [name, ", ".join(each.band for each in bands), *cells, *[""] * (not truth)]


def _draw(result: spiremap.DustResult) -> Figure:
    figure, density = Figure(figsize=(9, 5.5), layout="constrained"), result.surface_density().value
    top, panels = np.nanmax(density), figure.subplots(1, 2, subplot_kw={"xticks": [], "yticks": []})
    shown = panels[0].imshow(density, "inferno", LogNorm(top / 2000, top), origin="lower")
    figure.colorbar(shown, label="Dust, solar masses per pc2")
    shown = panels[1].imshow(result.temperature, "RdYlBu_r", vmin=12, vmax=30, origin="lower")
    figure.colorbar(shown, label="K")
    return figure


def _cut_out(path: Path, disc: Disc) -> spiremap.Maps:
    data = spiremap.read(path)
    made, centre = data.maps[0], SkyCoord(disc.ra_deg, disc.dec_deg, unit="deg")
    half = round(30 * _CUT_OUT_ARCMIN / pixel_arcsec(made.wcs))
    part = tuple(
        slice(max(at - half, 0), at + half) for at in made.wcs.world_to_array_index(centre)
    )
    cut = dataclasses.replace(made, image=made.image[part], wcs=made.wcs[part])
    return dataclasses.replace(data, maps=(cut,))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--only", nargs="+", default=list(DISCS), metavar="NAME")
    parser.add_argument("--picture", metavar="NAME", help="draw this galaxy, as in the docs")
    given, rows = parser.parse_args(arguments), []
    OUT.mkdir(parents=True, exist_ok=True)
    for seed in () if given.folders else _SEEDS:
        sky = spiremap.simulate("galaxy", seed=seed)
        rows.append(row(f"Seed {seed}", sky.maps, _SIMULATED, sky))
    for name in given.only:
        if paths := sorted(each for folder in given.folders for each in folder.glob(f"{name}_*")):
            bands = [_cut_out(path, DISCS[name]) for path in paths]
            rows.append(row(name, bands, DISCS[name], picture=name == given.picture))
    header = ["Galaxy", "Bands", "Worst ring, K (rings)", "Mass", "With an annulus"]
    print(markdown([*header, "Mass over the truth: plain, ours"], rows))


if __name__ == "__main__":
    main()
