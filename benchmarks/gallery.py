"""Real images as skies: error over Richardson-Lucy's, and how true the error bars are.

    python -m benchmarks.gallery IMAGE.fits... [--prior NAME] [--quick] [--only PART...] [--fresh]

Each image is simulated as a 10' PMW field at its own brightness, and mapped with the true beam.
Each part's figures are kept in benchmarks/out/gallery/, so a run can be resumed or shared out.
"""

import argparse
import dataclasses
import json
from pathlib import Path

import numpy as np
from scipy import ndimage

import spiremap
from benchmarks.cases import OUT, Case, markdown
from benchmarks.rivals import deconvolvers
from benchmarks.rivals.cleaning import clean
from benchmarks.rivals.judge import Judge
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.wcs import pixel_arcsec
from spiremap.simulator.scoring import score

FOLDER = OUT / "gallery"
_SIZE_ARCMIN, _RESOLUTION_ARCSEC = 10, 14.0
_RADIUS_ARCSEC, _ANNULUS_ARCSEC = 30.0, (40.0, 60.0)
_DRAWS = 32  # kept, for the apertures' errors


def rival(made: spiremap.Simulation, options: dict) -> dict[str, float]:
    case = Case.of("", made)
    on_timelines, on_map = Judge(case), Judge(case)
    deconvolvers.richardson_lucy(case, clean(made.timelines), on_timelines)
    deconvolvers.richardson_lucy_on_map(case.beam, made.maps, on_map)
    judges = {"lucy": on_timelines, "lucy_map": on_map}
    return {name: score(each.image, None, each.wcs, made).error for name, each in judges.items()}


def timelines(made: spiremap.Simulation, options: dict) -> dict[str, float]:
    result = spiremap.make_map(made.timelines, keep_draws=_DRAWS, **options)
    result.save(FOLDER / f"{Path(made.parameters['sky']).stem}.fits", overwrite=True)
    found = score(result.image, result.error, result.wcs, made)._asdict()
    return found | {"apertures": float(np.mean(abs(aperture_misses(result, made)) < 1))}


def level2(made: spiremap.Simulation, options: dict) -> dict[str, float]:
    result = spiremap.make_map(made.maps, **options)
    return {"error_map": score(result.image, None, result.wcs, made).error}


def smoothed(made: spiremap.Simulation, options: dict) -> dict[str, float]:
    result = spiremap.make_map(made.timelines, resolution=_RESOLUTION_ARCSEC, **options)
    sigma_pixels = _RESOLUTION_ARCSEC / FWHM_PER_SIGMA / pixel_arcsec(made.wcs)
    seen = dataclasses.replace(made, truth=ndimage.gaussian_filter(made.truth, sigma_pixels))
    return {"within_1_smoothed": score(result.image, result.error, result.wcs, seen).within_1}


PARTS = {part.__name__: part for part in (rival, timelines, level2, smoothed)}


def aperture_misses(result: spiremap.Result, made: spiremap.Simulation) -> np.ndarray:
    """Flux less the true one, over its stated error, in apertures that tile the scored area."""
    layers = {"image": made.truth, "draws": np.stack([made.truth] * 2), "coverage": made.scored}
    true = dataclasses.replace(result, wcs=made.wcs, **layers)
    pixel = pixel_arcsec(made.wcs)
    step = round(2 * _RADIUS_ARCSEC / pixel)
    inside = ndimage.distance_transform_edt(np.pad(made.scored, 1))[1:-1, 1:-1] * pixel
    misses = []
    for row, column in step * np.argwhere(inside[::step, ::step] > _ANNULUS_ARCSEC[1]):
        aperture = made.wcs.pixel_to_world(column, row), _RADIUS_ARCSEC, _ANNULUS_ARCSEC
        found = result.aperture(*aperture)  # the beam is the true one, so its wings add no error
        misses.append((found.flux - true.aperture(*aperture).flux) / found.map_error)
    return np.array(misses)


def table(rows: dict[str, dict[str, float]]) -> str:
    def column(name: str) -> np.ndarray:
        return np.array([row.get(name, np.nan) for row in rows.values()])

    ratios = column("error") / column("lucy"), column("error_map") / column("lucy_map")
    shares = [column(name) for name in ("within_1", "within_2", "within_1_smoothed", "apertures")]
    lines = [
        [name, f"{error:#.3g}", *(f"{each:.2f}" for each in rest)]
        for name, error, *rest in zip(rows, column("error"), *ratios, *shares, strict=True)
    ]
    overall = [*np.exp(np.mean(np.log(ratios), axis=1)), *np.median(shares, axis=1)]
    lines.append(["Geometric mean; median", "", *(f"{each:.3f}" for each in overall)])
    header = ["Sky", "Error", "Over Richardson-Lucy", "The same, from the map", "Within 1"]
    return markdown([*header, "Within 2", 'Within 1 at 14"', "Apertures within 1"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="+", type=Path)
    parser.add_argument("--prior", default="adaptive")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--fresh", action="store_true", help="run again what is already kept")
    given, rows = parser.parse_args(), {}
    FOLDER.mkdir(parents=True, exist_ok=True)
    for image in given.images:
        made, row = None, rows.setdefault(image.stem, {})
        for name, part in PARTS.items():
            run = "" if part is rival else f".{given.prior}" + ".quick" * given.quick
            path = FOLDER / f"{image.stem}.{name}{run}.json"
            if name in given.only and (given.fresh or not path.exists()):
                made = made or spiremap.simulate(image, size_arcmin=_SIZE_ARCMIN)
                options = {"beam": made.parameters["beam"], "quick": given.quick, "progress": False}
                path.write_text(json.dumps(part(made, options | {"prior": given.prior})))
                print(image.stem, path.read_text(), flush=True)
            row |= json.loads(path.read_text()) if path.exists() else {}
    print(table(rows))


if __name__ == "__main__":
    main()
