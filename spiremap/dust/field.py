"""The dust of a field: calibrated as a whole, and fitted whole or in tiles."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from spiremap.core.errors import InputError
from spiremap.core.threads import numerics
from spiremap.data.cutouts import Cutter
from spiremap.dust.bands import Input, inputs_of
from spiremap.dust.calibration import Calibrated, calibrate
from spiremap.dust.fit import ROUNDS, Estimate, Fitter
from spiremap.dust.look import Look
from spiremap.dust.maps import FINEST_STEPS, Piece, piece_of
from spiremap.dust.observed import PIXELS_PER_FWHM, Observed, grid_for
from spiremap.pipeline import memory
from spiremap.pipeline.mapping import store_for
from spiremap.pipeline.output import Like, Output, Path
from spiremap.pipeline.survey import layout
from spiremap.pipeline.survey.layout import Tile
from spiremap.pipeline.survey.mapping import made_in_tiles, on_each, tile_checkpoint, tiles_for
from spiremap.sample.devices import Devices, Stream, explaining_exhaustion, key_for
from spiremap.sample.progress import Progress

_OUTPUT_PIXELS_PER_FWHM = 4.0  # of the narrowest beam
_USUAL_TILE_FWHM = 200  # of the same: about 3 GiB
_BYTES_PER_PIXEL, _BYTES_PER_DRAWN_PIXEL, _BYTES_PER_SAMPLE = 3000.0, 30.0, 400.0  # upper bounds
_CHECKPOINT_S = 10.0  # between writes, as a round can take less time than a write


class Request(NamedTuple):
    """How a fit was asked for; see `fit_dust`."""

    beams: Mapping[str, str]
    beta: float | None  # None if it is fitted
    opacity_cm2_g: float
    draws: int
    kept: int
    seed: int
    checkpoint: Path | None
    resume: bool
    overwrite: bool
    progress: bool


class Field:
    """What all its tiles share."""

    def __init__(self, inputs: Sequence[Input], request: Request) -> None:
        self.inputs, self.request, self.look = inputs, request, Look.of(inputs)
        self.narrowest = min(inputs, key=lambda each: each.fwhm_arcsec)
        self.step_arcsec = self.narrowest.fwhm_arcsec / PIXELS_PER_FWHM
        random = np.random.default_rng(key_for(request.seed, Stream.STARTING_POINTS))
        settings = request.beta, request.opacity_cm2_g, random, request.draws
        self.found: Calibrated = calibrate(inputs, self.look, *settings)
        parts = {each.name: each.dataset.identity() for each in inputs}
        self.identity: dict[str, Any] = {
            key: "; ".join(f"{name} {each[key]}" for name, each in parts.items())
            for key in ("data", "beam")
        }
        self.identity |= {"beta": request.beta, "opacity": settings[1], "seed": request.seed}

    def output(self, pixel: Any, frame: str, like: Like, resolution: float | None) -> Output:
        """A grid over the bands' overlap."""
        if resolution and resolution < (finest := FINEST_STEPS * self.step_arcsec):
            raise InputError(
                f"these bands cannot give a resolution of {resolution:g} arcsec; "
                f"ask for {np.ceil(10 * finest) / 10:g} or more"
            )
        dataset = copy.copy(self.narrowest.dataset)
        usual = float(f"{self.narrowest.fwhm_arcsec / _OUTPUT_PIXELS_PER_FWHM:.1g}")
        dataset.footprint = self.look.footprint
        dataset.telescope = dataset.telescope._replace(pixel_arcsec=usual)
        return Output.of(dataset, pixel, frame, like, None, resolution)

    def pieces(
        self, output: Output, side_arcmin: float | None, devices: Devices
    ) -> list[tuple[Tile, Piece]]:
        """In tiles if a side is given, or if memory is short."""
        request, widest = self.request, max(each.fwhm_arcsec for each in self.inputs)
        pixels = math.prod(output.shape)
        modes = math.prod(grid_for(self.inputs, self.step_arcsec).shape)
        parts = {"output": 150.0 * pixels, "draws": _BYTES_PER_DRAWN_PIXEL * request.kept * pixels}
        memory.require_room(parts | {"chains": 0.0}, devices)
        parts["solver"] = (_BYTES_PER_PIXEL + _BYTES_PER_DRAWN_PIXEL * request.draws) * modes
        parts["data"] = _BYTES_PER_SAMPLE * sum(each.dataset.samples for each in self.inputs)
        short = memory.shortage(parts | {"chains": 0.0}, devices)
        if not (side_arcmin or short or (request.resume and made_in_tiles(request.checkpoint))):
            (tile,) = layout.lay_out(output.shape, max(output.shape), 1)
            piece = self._fit(self.inputs, output, request, devices.local[0], "dust")
            return [(tile, piece)]

        usual = max(_USUAL_TILE_FWHM * self.narrowest.fwhm_arcsec, layout.LEAST_SIDE_FWHM * widest)
        tiles = tiles_for(output, widest, side_arcmin or usual / 60)
        cutters = [Cutter(each.data, output.wcs) for each in self.inputs]
        tiles = [t for t in tiles if sum(each.count(t.drawn) > 0 for each in cutters) > 1]
        again = request.resume or request.overwrite
        checkpoints = [tile_checkpoint(each, request.checkpoint, again) for each in tiles]
        found: dict[int, Piece] = {}

        def work(device: Any) -> None:
            for i in range(devices.local.index(device), len(tiles), len(devices.local)):
                tile, seed = tiles[i], int(key_for(request.seed, Stream.TILE, i)[0])
                if len(data := [*filter(None, (each.cut(tile.reads) for each in cutters))]) > 1:
                    rows, columns = (span.stop - span.start for span in tile.drawn)
                    found[i] = self._fit(
                        inputs_of(data, request.beams, self.look.plane),
                        output._replace(wcs=output.wcs[tile.drawn], shape=(rows, columns)),
                        request._replace(seed=seed, checkpoint=checkpoints[i]),
                        device,
                        f"dust, tile {i + 1} of {len(tiles)}",
                    )

        on_each(work, devices.local)
        if not found:
            raise InputError("no tile holds enough of two bands; ask for larger tiles (--tile)")
        return [(tiles[i], found[i]) for i in sorted(found)]

    def _fit(
        self, inputs: Sequence[Input], output: Output, request: Request, device: Any, label: str
    ) -> Piece:
        devices, grid = Devices(2, [device]), grid_for(inputs, self.step_arcsec)
        identity = self.identity | {"grid": str(np.round(np.hstack(grid), 2))}
        store = store_for(request.checkpoint, identity, request.resume, request.overwrite)
        saved = store.read(Estimate) if store else None
        with (
            numerics(worker=True),
            jax.default_device(device),
            explaining_exhaustion("fit in smaller tiles (--tile ARCMIN)"),
            Progress(label, request.progress) as report,
        ):
            shared = devices, request.seed, request.progress
            bands = [Observed(each, grid, self.look, *shared) for each in inputs]
            opacity = request.opacity_cm2_g
            fitter = Fitter(bands, grid, self.look, self.found, opacity, request.seed, devices)
            estimate = saved or fitter.start()
            report("searching for the most probable maps")
            for estimate in fitter.advance(estimate, request.draws):  # noqa: B020
                done = len(estimate.draws)
                finished = done >= request.draws
                if store and (finished or store.age_s > _CHECKPOINT_S):
                    store.write(estimate, finished)
                if done:
                    report(f"{done} of {request.draws} draws")
                else:
                    report(f"step {estimate.rounds} of {ROUNDS}")
            estimate = estimate._replace(draws=estimate.draws[: request.draws])
            return piece_of(fitter, estimate, output, request.kept)
