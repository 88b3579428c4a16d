"""Dust maps against the usual methods, on simulated and on real fields.

    python -m benchmarks.dust cases [FOLDER...]
    python -m benchmarks.dust fields FOLDER [--only NAME...] [--picture NAME]

A case is a folder as `spiremap simulate dust` writes; with none, three are simulated. The FOLDER of
fields holds NAME_160.fits, NAME_250.fits, NAME_350.fits and NAME_500.fits, compressed or not.
"""

import argparse
import dataclasses
import json
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy import ndimage

import spiremap
from benchmarks.cases import OUT, markdown
from benchmarks.real import Referee
from benchmarks.rivals.dust import FWHM_ARCSEC, Dust, Usual
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.images import fill_from_nearest
from spiremap.core.threads import numerics
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.dust.bands import inputs_of
from spiremap.files.inputs import read_together

_FWHM_ARCSEC, _SEEDS, _CLUMP_ARCSEC = 12.0, (11, 12, 13), 120.0
_BANDS = {160: "160um", 250: "PSW", 350: "PMW", 500: "PLW"}
_LEVEL_SCALES = (0.7, 1.0, 1.5)  # the usual method has the level of PACS that scores best
_QUICK = {"quick": True, "progress": False}


def true_dust(column: np.ndarray, temperature: np.ndarray, wcs: WCS, fwhm_arcsec: float) -> Dust:
    """Through a Gaussian, with the temperature weighted by column."""
    sigma = fwhm_arcsec / FWHM_PER_SIGMA / pixel_arcsec(wcs)
    mass, heat = (ndimage.gaussian_filter(each, sigma) for each in (column, column * temperature))
    return mass, heat / mass


def scores(result: spiremap.DustResult, true: Dust, wcs: WCS, scored: np.ndarray) -> dict:
    """Rms errors less their medians, with areas under the median column counted in proportion."""
    at = np.array(world_to_pixel(result.wcs, *pixel_positions(wcs, scored.shape)))[:, scored]
    column, temperature, error, warmth_error = (
        ndimage.map_coordinates(fill_from_nearest(each, np.isnan(each)), at, mode="nearest")
        for each in (
            result.column,
            result.temperature,
            result.column_error,
            result.temperature_error,
        )
    )
    mass, heat = (each[scored] for each in true)
    ratio, step = np.log(np.maximum(column / mass, 0.1)), temperature - heat
    weight, bias = np.minimum(mass / np.median(mass), 1), np.median(ratio)
    return {
        "column": np.average((ratio - bias) ** 2, weights=weight) ** 0.5,
        "temperature": np.average((step - np.median(step)) ** 2, weights=weight) ** 0.5,
        "within_1": np.mean(abs(column - mass * np.exp(bias)) < error),
        "temperature_within_1": np.mean(abs(step - np.median(step)) < warmth_error),
        "bias": bias / result.diagnostics["common_column_error"],
    }


@numerics()
def case_row(folder: Path) -> list[str]:
    """The usual methods are told the true zero levels and shifts."""
    data = read_together(folder / "maps", None, None)
    result = spiremap.fit_dust(data, resolution=_FWHM_ARCSEC, **_QUICK)
    with fits.open(folder / "truth.fits.gz") as hdus:
        wcs, scored = WCS(hdus["column"].header), hdus["scored"].data > 0
        true = (hdus[name].data.astype(float) for name in ("column", "temperature"))
        truth = true_dust(*true, wcs, _FWHM_ARCSEC), wcs, scored
    inputs, record = inputs_of(data, {}), json.loads((folder / "truth.json").read_text())
    true = ((each["zero_level_mjy_sr"], *each["shift_yx_arcsec"]) for each in record.values())
    told = dict(zip((each.name for each in inputs), true, strict=True))
    usual = Usual(inputs, result.wcs, result.column.shape, told)
    rivals = (_as_result(each, result) for each in (usual.smoothed(), usual.sharpened()))
    found = [scores(each, *truth) for each in (*rivals, result)]
    pairs = (f"{each['column']:.3f}, {each['temperature']:.3f}" for each in found)
    ours = found[-1]
    shares = f"{ours['within_1']:.2f}, {ours['temperature_within_1']:.2f}"
    return [folder.name, *pairs, shares, f"{ours['bias']:+.1f}"]


@numerics()
def field_row(name: str, data: dict[str, spiremap.Maps], picture: bool) -> list[str]:
    """The 250 um map as predicted without it; then masses from all bands, over the 36" map's."""
    cells = ["", "", ""]
    if "PSW" in data:
        others = [each for band, each in data.items() if band != "PSW"]
        result, referee = spiremap.fit_dust(others, **_QUICK), Referee(data["PSW"].maps[0])
        ours, theirs = referee.offer(result.predict("PSW"), result.wcs), np.inf
        for scale in _LEVEL_SCALES:
            rival = _as_result(_usual(others, result, scale).sharpened(), result).predict("PSW")
            theirs = min(theirs, referee.offer(rival, result.wcs, "", FWHM_ARCSEC["160um"]))
        cells = [f"{theirs:.4f}", f"{ours:.4f}", f"{ours / theirs:.2f}"]
    result = spiremap.fit_dust(data, resolution=_FWHM_ARCSEC, **_QUICK)
    result.save(OUT / f"dust-{name}.fits", overwrite=True)
    coarse = _usual(list(data.values()), result).smoothed()
    both = np.where(np.isfinite(result.column), [result.column, coarse[0]], 0)
    distance = np.hypot(*(np.indices(both.shape[1:]).T - np.array(both.shape[1:]) / 2).T)
    clump = distance * pixel_arcsec(result.wcs) < _CLUMP_ARCSEC
    masses = (np.divide(*each.sum(axis=1)) for each in (both.reshape(2, -1), both[:, clump]))
    if picture:
        _draw(result, coarse[0]).savefig(OUT / "dust.png", dpi=100)
    common = f"{result.diagnostics['common_column_error']:.2f}"
    return [name, *cells, *(f"{each:.2f}" for each in masses), common, result.verdict.grade]


def _usual(data: list[spiremap.Maps], result: spiremap.DustResult, scale: float = 1.0) -> Usual:
    """A band with no zero level gets ours, or one that makes its median `scale` times as bright."""
    told = {}
    for band in result.bands:
        level = band["level"] + (1 - scale) * np.nanmedian(result.predict(band["name"]))
        shift = band["shift_north"], -band["shift_east"]
        told[band["name"]] = 0 if band["on_planck_level"] else level, *shift
    return Usual(inputs_of(data, {}), result.wcs, result.column.shape, told)


def _as_result(dust: Dust, like: spiremap.DustResult) -> spiremap.DustResult:
    return dataclasses.replace(like, column=dust[0], temperature=dust[1])


def _draw(result: spiremap.DustResult, coarse: np.ndarray) -> Figure:
    middle = tuple(slice(size // 5, -size // 5) for size in coarse.shape)
    norm = LogNorm(*np.nanpercentile(result.column[middle], (1, 99.95)))
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    axes = figure.subplots(1, 3)
    titles = 'Column density, as usual: 36"', 'spiremap: 12"', "Temperature"
    images = (
        (coarse, "inferno", norm),
        (result.column, "inferno", norm),
        (result.temperature, "RdYlBu_r", None),
    )
    shown = []
    for panel, title, (image, colours, scale) in zip(axes, titles, images, strict=True):
        shown.append(panel.imshow(image[middle], colours, scale, origin="lower"))
        panel.set(title=title, xticks=[], yticks=[])
    figure.colorbar(
        shown[0], ax=axes[:2], location="bottom", label="H2 per cm2", aspect=50, pad=0.02
    )
    figure.colorbar(shown[2], ax=axes[2], location="bottom", label="K", aspect=25, pad=0.02)
    return figure


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("cases", "fields"))
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="of the fields")
    parser.add_argument("--picture", metavar="NAME", help="draw this field, as in the README")
    given, rows = parser.parse_args(arguments), []
    OUT.mkdir(parents=True, exist_ok=True)
    if given.kind == "cases":
        with tempfile.TemporaryDirectory() as scratch:
            for seed in () if given.folders else _SEEDS:
                spiremap.simulate("dust", seed=seed).save(Path(scratch, f"seed {seed}"))
            rows = [case_row(each) for each in given.folders or sorted(Path(scratch).iterdir())]
        header = ["Case", "Smoothed to 500 um", "With finer scales", "spiremap", "Within 1"]
        return print(markdown([*header, "Median column's miss, in common errors"], rows))
    for path in sorted(each for folder in given.folders for each in folder.glob("*_500.fits*")):
        name = path.name.partition("_500.fits")[0]
        if not name.startswith(tuple(given.only)):
            continue
        files = {
            b: path.with_name(path.name.replace("_500.", f"_{um}.")) for um, b in _BANDS.items()
        }
        data = {band: spiremap.read(each, band) for band, each in files.items() if each.exists()}
        rows.append(field_row(name, data, bool(given.picture) and name.startswith(given.picture)))
        print(*rows[-1], sep="; ", flush=True)
    header = ["Field", "With finer scales", "spiremap", "Ratio", "Mass of the field"]
    print(markdown([*header, "Mass within 2'", "Common error", "Verdict"], rows))


if __name__ == "__main__":
    main()
