"""Points added to real fields: whether their errors, a stated beam and the source list hold.

    python -m benchmarks.injection MAP... --band BAND [--only PART...]

A point's strength is its peak in the map over the noise of a pixel. Runs have --quick. Part
`list` needs each NAME_500.fits to have a NAME_250.fits beside it, to tell which sources are real.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy import ndimage

import spiremap
from benchmarks.cases import markdown
from spiremap.api.injection import recoveries
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.maps import SkyMap
from spiremap.pipeline import injection
from spiremap.pipeline.mapping import dataset_of
from spiremap.pipeline.settings import Settings
from spiremap.pipeline.telescope import gaussian_area_arcsec2

_SIGMAS = np.geomspace(10, 10_000, 7)
_LISTED_SIGMAS, _SURROUNDINGS_FWHM = np.geomspace(6, 60, 5), 7
_PEAK_SIGMA = 3.0  # any other source is false unless the field had such a peak there
_STATED_FWHM = 0.5  # of the input's beam
_JY_PER_MJY_SR_ARCSEC2 = (u.MJy / u.sr).to("Jy/arcsec2")
_QUIET = {"quick": True, "progress": False}


def added(maps: spiremap.Maps, resolution: float | str) -> Table:
    """A row for each point, with its `sigmas`, and its `width` over the map's beam."""
    dataset = dataset_of(maps, Settings())
    fwhm, noise = dataset.telescope.fwhm_arcsec, dataset.observation.maps[0].typical_variance ** 0.5
    unit_jy = noise * gaussian_area_arcsec2(fwhm, fwhm) * _JY_PER_MJY_SR_ARCSEC2
    resolution = resolution if isinstance(resolution, str) else resolution * fwhm
    rows = recoveries(maps, unit_jy * _SIGMAS, 1, _QUIET | {"resolution": resolution})
    rows["sigmas"] = np.round(rows["flux"].value / unit_jy)
    rows["width"] /= rows.meta.pop("resolution_arcsec")
    return rows


def errors_table(rows: Table) -> str:
    def line(name: str, own: Table) -> list[str]:
        shares = (
            np.mean(abs(own[found] - own["flux"].value) < 3 * own[error])
            for found, error in (("peak", "peak_error"), ("recovered", "error"))
        )
        medians = np.median(own["peak"] / own["flux"].value), np.median(own["width"])
        return [name, str(len(own)), *(f"{each:.2f}" for each in (*medians, *shares))]

    lines = [line(f"{own['sigmas'][0]:.0f}", own) for own in rows.group_by("sigmas").groups]
    header = ["Sigmas", "Points", "Peak over the true", "Width over the beam", "Peaks within 3"]
    return markdown([*header, "Fluxes within 3"], [*lines, line("All", rows)])


def filtered(sky: SkyMap, fwhm_arcsec: float) -> tuple[np.ndarray, np.ndarray]:
    """By a matched filter for a rough sky; and that image's rms round each pixel."""
    image = fill_from_nearest(sky.image, np.isnan(sky.image))
    width = fwhm_arcsec / pixel_arcsec(sky.wcs)
    peaks = -ndimage.gaussian_laplace(image, width / FWHM_PER_SIGMA, truncate=6)
    return peaks, 1.4826 * ndimage.median_filter(abs(peaks), round(_SURROUNDINGS_FWHM * width))


def listed(maps: spiremap.Maps, sharper: spiremap.Maps) -> list[float]:
    """How many points were added and found, and how many other sources are listed.

    Then, for the map and for the `sharper` one: how many of those others lie on its peaks, and how
    many would by chance. A sigma is here that of a matched filter, whose noise includes the sky.
    """
    dataset, options = dataset_of(maps, Settings()), _QUIET | {"point_sources": True}
    plain, fwhm = spiremap.make_map(maps, **_QUIET), dataset.telescope.fwhm_arcsec
    where, first = injection.places(plain, np.random.default_rng(0)), maps.maps[0]
    at, (before, rms) = first.wcs.world_to_pixel(where)[::-1], filtered(first, fwhm)
    ones = injection.with_points(maps, dataset, where, np.ones(len(where)))
    unit = filtered(ones.maps[0], fwhm)[0] - before
    sigmas = np.resize(_LISTED_SIGMAS, len(where))
    fluxes = sigmas * ndimage.map_coordinates(rms, at, order=1) / ndimage.map_coordinates(unit, at)
    richer = spiremap.make_map(injection.with_points(maps, dataset, where, fluxes), **options)
    found = SkyCoord(richer.sources["ra"], richer.sources["dec"])
    near = where[:, None].separation(found).arcsec < fwhm / 2
    others = found[~near.any(axis=0)]
    counts = [len(where), near.any(axis=1).sum(), len(others)]
    other = sharper.maps[0]
    other_z = np.divide(*filtered(other, dataset_of(sharper, Settings()).telescope.fwhm_arcsec))
    for sky, z in ((first, before / rms), (other, other_z)):
        on_peak = ndimage.map_coordinates(z, sky.wcs.world_to_pixel(others)[::-1], order=1)
        counts += [np.sum(on_peak > _PEAK_SIGMA), len(others) * np.mean(z > _PEAK_SIGMA)]
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", nargs="+", type=Path)
    parser.add_argument("--band", required=True)
    parts = {"stated": _STATED_FWHM, "auto": "auto"}
    parser.add_argument("--only", nargs="+", choices=[*parts, "list"], default=[*parts, "list"])
    given = parser.parse_args()
    fields = [spiremap.read(path, given.band) for path in given.maps]
    for name in given.only:
        if name in parts:
            print(f"At a resolution of {parts[name]}:\n")
            print(errors_table(vstack([added(maps, parts[name]) for maps in fields])), flush=True)
        else:
            sharper = [p.with_name(p.name.replace("_500.", "_250.")) for p in given.maps]
            if set(sharper) & set(given.maps):
                raise SystemExit("part `list` needs maps that are named like NAME_500.fits")
            counts = map(listed, fields, (spiremap.read(path, "PSW") for path in sharper))
            rows = [
                [p.name, *(f"{n:.3g}" for n in c)] for p, c in zip(given.maps, counts, strict=True)
            ]
            header = ["Map", "Added", "Found", "Others", "On its own peaks", "By chance"]
            print(markdown([*header, "On peaks at 250 um", "By chance"], rows), flush=True)


if __name__ == "__main__":
    main()
