"""Mapping the tiles, each on one device, in as many threads and processes as there are devices."""

import dataclasses
import itertools
import pathlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from spiremap.core.errors import InputError, SpiremapError
from spiremap.core.processes import broadcast, from_each
from spiremap.core.threads import numerics
from spiremap.core.units import unit_ratio
from spiremap.core.wcs import world_to_pixel
from spiremap.data.cutouts import Cutter
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.atomic import make_folder
from spiremap.files.checkpoint import require_no_unfinished_run
from spiremap.pipeline import memory
from spiremap.pipeline.dataset import Dataset
from spiremap.pipeline.mapping import Request, dataset_of, map_whole
from spiremap.pipeline.output import Output, Path
from spiremap.pipeline.survey import layout, mosaic, shares
from spiremap.pipeline.survey.layout import Tile
from spiremap.results.result import Result
from spiremap.sample.devices import Devices, Stream, key_for


def tiles_for(output: Output, fwhm_arcsec: float, side_arcmin: float | None) -> list[Tile]:
    """Of this side, or else of the usual one."""
    side_fwhm = layout.USUAL_SIDE_FWHM if side_arcmin is None else 60 * side_arcmin / fwhm_arcsec
    if side_fwhm < layout.LEAST_SIDE_FWHM:
        raise InputError(
            f"a tile of {side_arcmin:g} arcmin is under {layout.LEAST_SIDE_FWHM} beams; give "
            f"{layout.LEAST_SIDE_FWHM * fwhm_arcsec / 60:.2g} or more"
        )
    fwhm_pixels = fwhm_arcsec / output.window.pixel
    return layout.lay_out(output.shape, side_fwhm * fwhm_pixels, fwhm_pixels)


def cuts_data(tiles: list[Tile], dataset: Dataset, output: Output) -> bool:
    """Whether tiles would ask for less memory: there are several, or the data reach beyond."""
    where = np.nan_to_num(world_to_pixel(output.wcs, *dataset.footprint.outline()), nan=np.inf)
    beyond = (
        along.min() < span.start or along.max() > span.stop
        for along, span in zip(where, tiles[0].reads, strict=True)
    )
    return len(tiles) > 1 or any(beyond)


def made_in_tiles(checkpoint: Path | None) -> bool:
    """Whether the run that was kept under this name was made in tiles."""
    if checkpoint is None:
        return False
    whole = pathlib.Path(checkpoint).expanduser()
    return _checkpoint_folder(whole).is_dir() and not whole.exists()


def _checkpoint_folder(checkpoint: Path) -> pathlib.Path:
    """Where the tiles keep theirs, in place of this one."""
    return pathlib.Path(checkpoint).expanduser().with_suffix(".tiles")


def map_in_tiles(
    data: Timelines | Maps,
    sky_unit: str,
    output: Output,
    tiles: list[Tile],
    request: Request,
    devices: Devices,
) -> Result:
    """Every process returns the whole mosaic. `sky_unit` is that which `output` converts."""
    pixels, draws = output.shape[0] * output.shape[1], request.rule.keep_draws
    parts = {"output": mosaic.BYTES_PER_PIXEL * pixels, "chains": 0.0}
    memory.require_room(parts | {"draws": mosaic.BYTES_PER_DRAWN_PIXEL * draws * pixels}, devices)
    cutter = Cutter(data, output.wcs)
    tiles = devices.agreed(tiles)
    counts = [cutter.count(tile.drawn) for tile in tiles]
    counts = np.sum(list(from_each(counts)), 0) if request.own_legs else devices.agreed(counts)
    tiles = list(itertools.compress(tiles, counts))
    requests = [_request_of(number, tile, request) for number, tile in enumerate(tiles)]
    workers = list(devices.mesh.devices.flat)
    owners = [workers[number % len(workers)].process_index for number in range(len(tiles))]
    boxes = [tile.reads for tile in tiles]
    received = shares.exchanged(cutter, boxes, owners) if request.own_legs else {}
    found: dict[int, Result | None] = {}

    def work(device: Any) -> None:
        for number in range(workers.index(device), len(tiles), len(workers)):
            part = received.pop(number, None) if request.own_legs else cutter.cut(boxes[number])
            if part:
                label = f"tile {number + 1} of {len(tiles)}"
                with jax.default_device(device):
                    found[number] = _map_tile(
                        part, sky_unit, output, tiles[number], requests[number], device, label
                    )

    failure = None
    try:
        on_each(work, devices.local)
    except SpiremapError as error:  # the other processes must hear of it, or they wait for ever
        failure = error
    if devices.span_processes:
        failure = next(filter(None, list(from_each(failure))), None)
    if failure:
        raise failure
    if devices.span_processes:
        for number, owner in enumerate(owners):
            found[number] = broadcast(found.get(number), owner)
    pieces = [(tile, result) for i, tile in enumerate(tiles) if (result := found.get(i))]
    if not pieces:
        raise InputError("no tile holds enough data to map; ask for larger tiles (--tile)")
    whole = mosaic.mosaic(pieces, output, free_level=request.settings.offsets != "none")
    whole.settings.update(seed=request.settings.seed, tiles=len(pieces))
    return whole


def on_each(work: Callable[[Any], None], devices: list[Any]) -> None:
    if len(devices) == 1:  # in this thread, where Ctrl-C arrives
        return work(devices[0])
    with numerics(), ThreadPoolExecutor(len(devices)) as pool:
        list(pool.map(work, devices))


def _request_of(number: int, tile: Tile, request: Request) -> Request:
    """With a seed and a checkpoint of its own."""
    seed = int(key_for(request.settings.seed, Stream.TILE, number)[0])
    request = request._replace(settings=dataclasses.replace(request.settings, seed=seed))
    checkpoint = tile_checkpoint(tile, request.checkpoint, request.resume or request.overwrite)
    return request._replace(checkpoint=checkpoint)


def tile_checkpoint(tile: Tile, checkpoint: Path | None, may_replace: bool) -> Path | None:
    """That of one tile. An unfinished run is refused now, before any other tile is made again."""
    if checkpoint is None:
        return None
    make_folder(folder := _checkpoint_folder(checkpoint))
    path = folder / f"{tile.name}.npz"
    if not may_replace:
        require_no_unfinished_run(path)
    return path


def _map_tile(
    data: Timelines | Maps,
    sky_unit: str,
    whole: Output,
    tile: Tile,
    request: Request,
    device: Any,
    label: str,
) -> Result:
    dataset = dataset_of(data, request.settings)
    rows, columns = (span.stop - span.start for span in tile.drawn)
    per_sky = whole.per_sky * (unit_ratio(dataset.sky_unit, sky_unit) or 1.0)
    output = whole._replace(wcs=whole.wcs[tile.drawn], shape=(rows, columns), per_sky=per_sky)
    devices = Devices(request.settings.chains, [device])
    return mosaic.compact(map_whole(dataset, output, request, devices, f"{dataset.band} {label}"))
