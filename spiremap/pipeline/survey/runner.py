"""Running any job on a field: whole if it fits in memory, and else tile by tile.

Each tile is fitted on one device, in as many threads and processes as there are devices.
"""

import itertools
import pathlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from spiremap.core.errors import InputError, SpiremapError, TooLargeError
from spiremap.core.processes import broadcast, from_each
from spiremap.core.threads import numerics
from spiremap.core.wcs import world_to_pixel
from spiremap.data.cutouts import Cutter
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.atomic import make_folder
from spiremap.files.checkpoint import require_no_unfinished_run
from spiremap.pipeline.output import Output, Path
from spiremap.pipeline.rendering import Footprint
from spiremap.pipeline.survey import layout, shares
from spiremap.pipeline.survey.layout import Tile
from spiremap.sample.devices import Devices, Stream, key_for

Fitted = TypeVar("Fitted")


class Run(NamedTuple):
    """How a job is to be run, whatever it fits; see `make_map`. Each tile has one of its own."""

    label: str  # of its lines of progress
    seed: int
    devices: Devices
    checkpoint: Path | None
    resume: bool
    overwrite: bool
    progress: bool
    tile_arcmin: float | None
    own_legs: bool = False


def tiles_for(
    output: Output, fwhm_arcsec: float, side_arcmin: float | None, usual_fwhm: float | None = None
) -> list[Tile]:
    """Tiles with this side, or else `usual_fwhm` beams wide (by default, as for a map)."""
    usual_fwhm = max(usual_fwhm or layout.USUAL_SIDE_FWHM, layout.LEAST_SIDE_FWHM)
    side_fwhm = usual_fwhm if side_arcmin is None else 60 * side_arcmin / fwhm_arcsec
    if side_fwhm < layout.LEAST_SIDE_FWHM:
        raise InputError(
            f"a tile of {side_arcmin:g} arcmin is under {layout.LEAST_SIDE_FWHM} beams; give "
            f"{layout.LEAST_SIDE_FWHM * fwhm_arcsec / 60:.2g} or more"
        )
    fwhm_pixels = fwhm_arcsec / output.window.pixel
    return layout.lay_out(output.shape, side_fwhm * fwhm_pixels, fwhm_pixels)


def whole_unless_tiled(
    fit_whole: Callable[[], Fitted],
    footprints: Sequence[Footprint],
    output: Output,
    tiles: list[Tile],
    run: Run,
) -> Fitted | None:
    """The field fitted in one piece; or None, if it is to be fitted in these tiles.

    It is, if the run asks for tiles or resumes them; or if `fit_whole` raises `TooLargeError` and
    tiles would need less memory, as there are several or the data reach beyond the one.
    """
    if run.tile_arcmin or run.own_legs or (run.resume and made_in_tiles(run.checkpoint)):
        return None
    try:
        return fit_whole()
    except TooLargeError:
        if len(tiles) > 1 or any(_reaches_beyond(each, tiles[0], output) for each in footprints):
            return None
        raise


def fit_tiles(
    fit_tile: Callable[[list[Timelines | Maps], Output, Run], Fitted],
    bands: Sequence[Timelines | Maps],
    output: Output,
    tiles: list[Tile],
    run: Run,
    fewest_bands: int = 1,
) -> list[tuple[Tile, Fitted]]:
    """Fit each tile with enough data in `fewest_bands` bands. Every process returns them all.

    `fit_tile` is given the tile's part of those bands, its part of the output, and its own run.
    """
    devices, cutters = run.devices, [Cutter(each, output.wcs) for each in bands]
    tiles = devices.agreed(tiles)
    counts = [[each.count(tile.drawn) for each in cutters] for tile in tiles]
    counts = np.sum(list(from_each(counts)), 0) if run.own_legs else devices.agreed(counts)
    tiles = list(itertools.compress(tiles, np.count_nonzero(counts, axis=1) >= fewest_bands))
    checkpoints = [_tile_checkpoint(tile, run) for tile in tiles]
    workers = list(devices.mesh.devices.flat)
    owners = [workers[number % len(workers)].process_index for number in range(len(tiles))]
    boxes = [tile.reads for tile in tiles]
    received = [shares.exchanged(each, boxes, owners) for each in cutters if run.own_legs]
    found: dict[int, Fitted | None] = {}

    def bands_in(number: int) -> list[Timelines | Maps]:
        if run.own_legs:
            return [each.pop(number) for each in received if number in each]
        return [part for each in cutters if (part := each.cut(boxes[number]))]

    def work(device: Any) -> None:
        for number in range(workers.index(device), len(tiles), len(workers)):
            if len(parts := bands_in(number)) >= fewest_bands:
                tile = tiles[number]
                own_output = output._replace(wcs=output.wcs[tile.drawn], shape=tile.shape)
                own_run = run._replace(
                    label=f"{run.label} tile {number + 1} of {len(tiles)}",
                    seed=int(key_for(run.seed, Stream.TILE, number)[0]),
                    devices=Devices(devices.chains, [device]),
                    checkpoint=checkpoints[number],
                )
                with jax.default_device(device):
                    found[number] = fit_tile(parts, own_output, own_run)

    _on_each_device(work, devices)
    if devices.span_processes:
        for number, owner in enumerate(owners):
            found[number] = broadcast(found.get(number), owner)
    fitted = [(tile, each) for i, tile in enumerate(tiles) if (each := found.get(i)) is not None]
    if not fitted:
        enough = "data to map" if fewest_bands == 1 else f"of {fewest_bands} bands"
        raise InputError(f"no tile holds enough {enough}; ask for larger tiles (--tile)")
    return fitted


def made_in_tiles(checkpoint: Path | None) -> bool:
    """Whether the run that was kept under this name was made in tiles."""
    if checkpoint is None:
        return False
    whole = pathlib.Path(checkpoint).expanduser()
    return _checkpoint_folder(whole).is_dir() and not whole.exists()


def _checkpoint_folder(checkpoint: Path) -> pathlib.Path:
    """The folder of the tiles' checkpoints, which takes the place of this file."""
    return pathlib.Path(checkpoint).expanduser().with_suffix(".tiles")


def _tile_checkpoint(tile: Tile, run: Run) -> Path | None:
    """The tile's path. An unfinished run there is refused now, before any tile is redone."""
    if run.checkpoint is None:
        return None
    make_folder(folder := _checkpoint_folder(run.checkpoint))
    path = folder / f"{tile.name}.npz"
    if not (run.resume or run.overwrite):
        require_no_unfinished_run(path)
    return path


def _reaches_beyond(footprint: Footprint, tile: Tile, output: Output) -> bool:
    where = np.nan_to_num(world_to_pixel(output.wcs, *footprint.outline()), nan=np.inf)
    return any(
        along.min() < span.start or along.max() > span.stop
        for along, span in zip(where, tile.reads, strict=True)
    )


def _on_each_device(work: Callable[[Any], None], devices: Devices) -> None:
    """A failure in one process is raised in all of them, or the others would wait for ever."""
    failure = None
    try:
        if len(devices.local) == 1:  # in this thread, where Ctrl-C arrives
            work(devices.local[0])
        else:
            with numerics(), ThreadPoolExecutor(len(devices.local)) as pool:
                list(pool.map(work, devices.local))
    except SpiremapError as error:
        failure = error
    if devices.span_processes:
        failure = next(filter(None, list(from_each(failure))), None)
    if failure:
        raise failure
