"""The dust of a field: calibrated as a whole, and fitted whole or in tiles."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from spiremap.core.errors import InputError
from spiremap.core.pytrees import take
from spiremap.core.threads import numerics
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.dust.background import Background
from spiremap.dust.bands import Input, Stated, inputs_of
from spiremap.dust.calibration import DRAWS_PER_BLOCK, calibrate
from spiremap.dust.common_beam import CommonBeamMaps
from spiremap.dust.fit import Fitter
from spiremap.dust.maps import FINEST_STEPS, TileResult, tile_result
from spiremap.dust.model import Fields
from spiremap.dust.observed import PIXELS_PER_FWHM, Observed, grid_for
from spiremap.pipeline import memory
from spiremap.pipeline.mapping import store_for
from spiremap.pipeline.output import Like, Output
from spiremap.pipeline.survey import layout
from spiremap.pipeline.survey.layout import Tile
from spiremap.pipeline.survey.runner import Run, fit_tiles, tiles_for, whole_unless_tiled
from spiremap.sample.chains import StoppingRule
from spiremap.sample.devices import Devices, Stream, explaining_exhaustion, key_for
from spiremap.sample.fit import Options, fit
from spiremap.sample.progress import Progress

_OUTPUT_PIXELS_PER_FWHM = 4.0  # of the narrowest beam
_USUAL_TILE_FWHM = 200  # of the same: about 3 GiB


@dataclasses.dataclass(eq=False)
class DustField:
    """The bands, how their fit was asked for (see `fit_dust`), and what all its tiles share."""

    inputs: Sequence[Input]
    stated: Mapping[str, Stated]
    beta: float | None  # None if it is fitted
    opacity_cm2_g: float
    draws: int
    kept: int
    run: Run

    def __post_init__(self) -> None:
        inputs, opacity, seed = self.inputs, self.opacity_cm2_g, self.run.seed
        self.draws += -self.draws % DRAWS_PER_BLOCK  # a block is one chunk of the fit's
        self.coarse = CommonBeamMaps.of(inputs)
        self.narrowest = min(inputs, key=lambda each: each.fwhm_arcsec)
        self.step_arcsec = self.narrowest.fwhm_arcsec / PIXELS_PER_FWHM
        random = np.random.default_rng(key_for(seed, Stream.STARTING_POINTS))
        self.background = Background(inputs, self.coarse, seed)
        self.calibration = calibrate(
            inputs, self.background, self.beta, opacity, random, self.draws
        )
        parts = {each.name: each.dataset.identity() for each in inputs}
        self.identity: dict[str, Any] = {
            key: "; ".join(f"{name} {each[key]}" for name, each in parts.items())
            for key in ("data", "beam")
        }
        self.identity |= {"beta": self.beta, "opacity": opacity, "seed": seed}
        for key in ("zero_level", "filter_arcsec"):
            said = {name: getattr(each, key) for name, each in sorted(self.stated.items())}
            if given := "; ".join(f"{n} {value}" for n, value in said.items() if value is not None):
                self.identity[key] = given

    def output(self, pixel: Any, frame: str, like: Like, resolution: float | None) -> Output:
        """A grid over the bands' overlap."""
        if resolution and resolution < (finest := FINEST_STEPS * self.step_arcsec):
            raise InputError(
                f"these bands cannot give a resolution of {resolution:g} arcsec; "
                f"ask for {np.ceil(10 * finest) / 10:g} or more"
            )
        dataset = copy.copy(self.narrowest.dataset)
        usual = float(f"{self.narrowest.fwhm_arcsec / _OUTPUT_PIXELS_PER_FWHM:.1g}")
        dataset.footprint = self.coarse.footprint
        dataset.telescope = dataset.telescope._replace(pixel_arcsec=usual)
        return Output.of(dataset, pixel, frame, like, None, resolution)

    def fit(self, output: Output) -> list[tuple[Tile, TileResult]]:
        """In tiles if a side is given, or if memory is short; else one for the whole field."""
        run, costs = self.run, memory.dust_costs(self.draws)
        memory.require_room(costs.parts(output.shape, self.kept), run.devices)  # tiled or not

        def fit_whole() -> TileResult:
            samples = sum(each.dataset.samples for each in self.inputs)
            modes = math.prod(grid_for(self.inputs, self.step_arcsec).shape)
            memory.require_room(costs.parts(output.shape, self.kept, samples, modes), run.devices)
            one_device = Devices(run.devices.chains, run.devices.local[:1])
            return self._fit(self.inputs, output, run._replace(devices=one_device))

        def fit_tile(bands: list[Timelines | Maps], output: Output, run: Run) -> TileResult:
            return self._fit(inputs_of(bands, self.stated, self.coarse.plane), output, run)

        widest = max(each.fwhm_arcsec for each in self.inputs)
        usual_fwhm = _USUAL_TILE_FWHM * self.narrowest.fwhm_arcsec / widest
        tiles = tiles_for(output, widest, run.tile_arcmin, usual_fwhm)
        footprints = [each.dataset.footprint for each in self.inputs]
        if whole := whole_unless_tiled(fit_whole, footprints, output, tiles, run):
            (tile,) = layout.lay_out(output.shape, max(output.shape), 1)
            return [(tile, whole)]
        bands = [each.data for each in self.inputs]
        return fit_tiles(fit_tile, bands, output, tiles, run, fewest_bands=2)

    def _fit(self, inputs: Sequence[Input], output: Output, run: Run) -> TileResult:
        grid, opacity = grid_for(inputs, self.step_arcsec), self.opacity_cm2_g
        identity = self.identity | {"grid": str(np.round(np.hstack(grid), 2))}
        store = store_for(run.checkpoint, identity, run.resume, run.overwrite)
        rule = StoppingRule(0, 0, keep_draws=self.draws, quick=True)
        options = Options(rule=rule, seed=run.seed, devices=run.devices, store=store)
        with (
            numerics(worker=True),
            jax.default_device(run.devices.first),
            explaining_exhaustion("fit in smaller tiles (--tile ARCMIN)"),
            Progress(run.label, run.progress) as report,
        ):
            bands = [Observed(each, grid, self.background, run) for each in inputs]
            fitter = Fitter(
                bands, grid, self.background, self.calibration, opacity, run.seed, run.devices
            )
            saved = store.load(fitter.prior, Fields) if store else None
            start, chains = saved[1:] if saved else (None, None)
            start = start if start and start.rounds else fitter.start(start)
            sampler, chains, _ = fit(fitter, start, chains, options, report)
            draws = take(chains.kept, slice(self.draws))
            return tile_result(fitter, sampler.fit, draws, output, self.kept)
