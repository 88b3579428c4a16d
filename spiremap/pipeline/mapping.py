"""One band's data and settings, to an observation and a prior, through `fit`, to a `Result`."""

from collections.abc import Mapping
from typing import Any

from spiremap.core.errors import InputError
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.checkpoint import CheckpointFile
from spiremap.observations.base import Plan
from spiremap.pipeline import memory
from spiremap.pipeline.dataset import Dataset
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.from_timelines import TimelineDataset
from spiremap.pipeline.output import Output, Path
from spiremap.pipeline.settings import Settings
from spiremap.priors import PRIORS
from spiremap.priors.adaptive.recipe import PEAKED_PIXELS_PER_FWHM
from spiremap.priors.base import Prior
from spiremap.sample.chains import StoppingRule
from spiremap.sample.devices import Devices
from spiremap.sample.fit import Options, Store, plan_for


def dataset_of(data: Timelines | Maps, settings: Settings, shards: int = 1) -> Dataset:
    if isinstance(data, Timelines):
        return TimelineDataset(data, settings, shards)
    return MapDataset(data, settings)


def prior_for(dataset: Dataset, settings: Settings) -> Prior:
    return PRIORS[settings.prior](dataset.telescope.pivot_per_arcsec)


def options_for(
    dataset: Dataset,
    settings: Settings,
    output: Output,
    rule: StoppingRule,
    devices: Devices,
    store: Store | None,
) -> Options:
    fixed = dict(settings.fixed)
    if "gamma_x" in fixed:
        fixed["gamma_x"] *= dataset.sky_per_data**2

    def shortage(plan: Plan) -> str | None:
        parts = _bytes(dataset, settings, output, plan, rule.keep_draws)
        return memory.shortage(parts, devices)

    return Options(
        rule=rule,
        chains=settings.chains,
        seed=settings.seed,
        devices=devices,
        point_sources=settings.point_sources,
        fixed=fixed,
        precision=settings.precision,
        view=output.window.view,
        shortage=shortage,
        store=store,
    )


def store_for(
    checkpoint: Path | None, identity: Mapping[str, Any], resume: bool, overwrite: bool
) -> Store | None:
    """The checkpoint of a run whose chains depend on all that is in `identity`."""
    if checkpoint:
        return CheckpointFile(checkpoint, dict(identity), Settings().record(), resume, overwrite)
    if resume:
        raise InputError("resume needs the path of a checkpoint")
    return None


def memory_needed_gib(data: Timelines | Maps, beam: str = Settings.beam) -> float:
    """Peak memory of a run with the default settings, on a sky with sharp peaks."""
    settings = Settings(beam=beam)
    dataset = dataset_of(data, settings)
    plan = plan_for(dataset.observation, prior_for(dataset, settings), None, PEAKED_PIXELS_PER_FWHM)
    return memory.total_bytes(_bytes(dataset, settings, Output.of(dataset), plan, 0)) / memory.GIB


def _bytes(
    dataset: Dataset, settings: Settings, output: Output, plan: Plan, keep_draws: int
) -> dict[str, float]:
    pixels = output.shape[0] * output.shape[1]
    return memory.estimate_bytes(dataset.samples, plan, settings.chains, pixels, keep_draws)
