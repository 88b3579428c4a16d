"""One band's map, made in overlapping tiles whose results are then joined."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from spiremap.core.units import unit_ratio
from spiremap.core.wcs import sky_positions, world_to_pixel
from spiremap.data.cutouts import in_box
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.cards import Scalar
from spiremap.pipeline import memory
from spiremap.pipeline.mapping import Request, dataset_of, map_whole
from spiremap.pipeline.output import Output
from spiremap.pipeline.survey.layout import Tile, blended, levels_and_seams
from spiremap.pipeline.survey.runner import Run, fit_tiles
from spiremap.results import verdict
from spiremap.results.record import PLANCK_LEVEL, blank_cores, diagnostic, parameters
from spiremap.results.result import Result

TileResult = tuple[Tile, Result]

_LEVELLED = ("image", "naive", "diffuse")
_LAYERS = (*_LEVELLED, "error", "coverage", "residual", "half_difference", "resolution")
_WORST: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(("converged", "warm_start_converged"), np.all),
    **dict.fromkeys(("min_ess", "narrowest_peak"), np.min),
    **dict.fromkeys(("ringing", "trough_beams"), np.max),
    **dict.fromkeys(("max_rhat", "roughness_contrast", "noise_inflation"), np.max),
    **dict.fromkeys(("resolution_arcsec", "data_resolution_arcsec", "half_difference_rms"), np.max),
    "seconds": np.sum,
}
_PLACED = ("ring_depth", "worst_misfit")  # each has its place under NAME_at


def map_in_tiles(
    data: Timelines | Maps, sky_unit: str, output: Output, tiles: list[Tile], request: Request
) -> Result:
    """Every process returns the whole mosaic. `output.per_sky` converts from `sky_unit`."""
    settings, rule, run = request

    def map_tile(bands: list[Timelines | Maps], output: Output, run: Run) -> Result:
        own = Request(dataclasses.replace(settings, seed=run.seed), rule, run)
        dataset = dataset_of(bands[0], own.settings)
        per_sky = output.per_sky * (unit_ratio(dataset.sky_unit, sky_unit) or 1.0)
        return _compact(map_whole(dataset, output._replace(per_sky=per_sky), own))

    memory.require_room(memory.MOSAIC.parts(output.shape, rule.keep_draws), run.devices)
    fitted = fit_tiles(map_tile, [data], output, tiles, run)
    whole = mosaic(fitted, output, free_level=settings.offsets != "none")
    whole.settings.update(seed=settings.seed, tiles=len(fitted))
    return whole


def _compact(result: Result) -> Result:
    """With its maps in float32, whose rounding is far below any error."""
    layers = {name: getattr(result, name) for name in _LAYERS}
    halved: dict[str, Any] = {k: v.astype(np.float32) for k, v in layers.items() if v is not None}
    return dataclasses.replace(result, **halved)


def mosaic(fitted: Sequence[TileResult], output: Output, free_level: bool) -> Result:
    """Chains and detectors are those of the tile with most data; diagnostics are the worst."""
    tiles, results = zip(*fitted, strict=True)
    images, errors = [each.image for each in results], [each.error for each in results]
    levels, seams = levels_and_seams(tiles, images, errors, free_level)
    main = max(results, key=lambda result: int(result.diagnostics["samples"] or 0))
    fields: dict[str, Any] = {"draws": None}
    if any(absolute := [each.settings["zero_level"] == PLANCK_LEVEL for each in results]):
        levels = levels - levels[absolute].mean()
        fields["settings"] = main.settings | {"zero_level": PLANCK_LEVEL}
    for name in _LAYERS:
        if getattr(main, name) is not None:
            shifts = levels * (name in _LEVELLED)
            layers = (getattr(each, name) + s for each, s in zip(results, shifts, strict=True))
            fields[name] = blended(tiles, layers, output.shape)
    np.nan_to_num(fields["coverage"], copy=False)
    if kept := min(0 if each.draws is None else len(each.draws) for each in results):
        fields["draws"] = np.empty((kept, *output.shape), np.float32)
        for i, draw in enumerate(fields["draws"]):
            departures = (np.asarray(each.draws)[i] - each.image for each in results)
            draw[:] = fields["image"] + blended(tiles, departures, output.shape, independent=True)
    if main.sources is not None:
        sources = _stacked(_in_core(*each, output) for each in fitted)
        fields["sources"] = sources[np.argsort(-sources["flux"])]
    for name in ("legs", "dropped"):
        if getattr(main, name) is not None:
            fields[name] = _stacked(getattr(each, name) for each in results)
    return dataclasses.replace(
        main,
        wcs=output.wcs,
        draw_index=None,
        diagnostics=main.diagnostics | _worst(results) | {"seam": float(seams.max())},
        tiles=_table(fitted, output, levels, seams),
        **fields,
    )


def _in_core(tile: Tile, result: Result, output: Output) -> Table:
    """The point sources in the tile's core, so that none is listed by two tiles."""
    sources = Table(result.sources)
    where = world_to_pixel(output.wcs, np.asarray(sources["ra"]), np.asarray(sources["dec"]))
    return sources[in_box(where, tile.core)]


def _stacked(tables: Iterable[Table]) -> Table:
    given = list(tables)
    return vstack([each for each in given if len(each)] or given[:1])


def _worst(results: Sequence[Result]) -> dict[str, Scalar]:
    found = {}
    for name, worst in _WORST.items():
        if values := [each.diagnostics[name] for each in results if name in each.diagnostics]:
            found[name] = worst(values).item()
    for name in _PLACED:
        if name in results[0].diagnostics:
            tile = max(results, key=lambda each: diagnostic(each, name))
            found |= {key: tile.diagnostics[key] for key in (name, f"{name}_at")}
    if cores := [core for each in results for core in blank_cores(each)]:
        found["blank_cores"] = "; ".join(dict.fromkeys(cores))
    return found


def _table(
    fitted: Sequence[TileResult], output: Output, levels: np.ndarray, seams: np.ndarray
) -> Table:
    rows = []
    for (tile, result), level, seam in zip(fitted, levels, seams, strict=True):
        ra, dec = sky_positions(output.wcs, *((s.start + s.stop - 1) / 2 for s in tile.core))
        row = {"name": tile.name, "ra": float(ra), "dec": float(dec), "level": level, "seam": seam}
        row["samples"] = result.diagnostics["samples"]
        row["fit"] = verdict.fit(result).grade
        row["min_ess"] = result.diagnostics.get("min_ess", np.nan)
        rows.append(row | {name: chain.mean() for name, chain in parameters(result).items()})
    table = Table(rows)
    table["ra"].unit = table["dec"].unit = "deg"
    return table
