"""One band's data and settings, to an observation and a prior, through `fit`, to a `Result`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from spiremap.core.errors import InputError
from spiremap.core.grid import Grid
from spiremap.core.plane import TangentPlane
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.threads import numerics
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.checkpoint import CheckpointFile
from spiremap.imaging.fit import ImageOptions, fit_image, plan_for
from spiremap.observations.base import Plan
from spiremap.pipeline import memory
from spiremap.pipeline.dataset import Dataset
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.from_timelines import TimelineDataset
from spiremap.pipeline.output import Output, Path
from spiremap.pipeline.products import Products
from spiremap.pipeline.rendering import Window
from spiremap.pipeline.settings import Settings
from spiremap.pipeline.survey.runner import Run
from spiremap.priors import PRIORS
from spiremap.priors.adaptive.prior import PIXELS_PER_FWHM
from spiremap.priors.base import Prior
from spiremap.results.result import Result
from spiremap.sample.chains import StoppingRule
from spiremap.sample.devices import explaining_exhaustion
from spiremap.sample.progress import Progress

_EXHAUSTED = "map in tiles (--tile ARCMIN), use --precision float32, or keep fewer --chains"


class Request(NamedTuple):
    """How a run was asked for; see `make_map`."""

    settings: Settings
    rule: StoppingRule
    run: Run


def map_whole(dataset: Dataset, output: Output, request: Request) -> Result:
    """One posterior for all the data."""
    settings, rule, run = request
    report = Progress(run.label, run.progress)
    identity = settings.record() | dataset.identity()
    identity |= {"band": dataset.band, "pixel": round(output.window.pixel, 4)}
    store = store_for(run.checkpoint, identity, run.resume, run.overwrite)
    fixed = dict(settings.fixed)
    if "gamma_x" in fixed:
        fixed["gamma_x"] *= dataset.sky_per_data**2

    def shortage(plan: Plan) -> str | None:
        sizes = dataset.samples, plan, settings.chains, output.shape, rule.keep_draws
        return memory.shortage(memory.estimate_bytes(*sizes), run.devices)

    def window(grid: Grid, precision: ApproximatePrecision) -> Window:
        """The output's, once the data have set any resolution that was left to them."""
        if settings.resolution != "auto":
            return output.window
        finest = output.window.finest(grid, precision, dataset.telescope.fwhm_arcsec)
        return output.window._replace(resolution=finest)

    options = ImageOptions(
        rule=rule,
        seed=settings.seed,
        devices=run.devices,
        point_sources=settings.point_sources,
        fixed=fixed,
        precision=settings.precision,
        view=lambda grid, precision: window(grid, precision).view(grid),
        shortage=shortage,
        store=store,
    )
    with explaining_exhaustion(_EXHAUSTED):
        posterior = fit_image(dataset.observation, prior_for(dataset, settings), options, report)
        if settings.resolution == "auto":
            output = output.at(window(posterior.plan.grid, posterior.precision).resolution, dataset)
        with numerics():
            result = Products(dataset, settings, output, posterior).result()
    result.settings["data_digest"] = identity["data"]
    result.diagnostics["seconds"] = report.seconds
    return result


def dataset_of(
    data: Timelines | Maps, settings: Settings, shards: int = 1, plane: TangentPlane | None = None
) -> Dataset:
    if isinstance(data, Timelines):
        return TimelineDataset(data, settings, shards, plane)
    return MapDataset(data, settings, plane)


def prior_for(dataset: Dataset, settings: Settings) -> Prior:
    return PRIORS[settings.prior](dataset.telescope.pivot_per_arcsec)


def store_for(
    checkpoint: Path | None, identity: Mapping[str, Any], resume: bool, overwrite: bool
) -> CheckpointFile | None:
    """The checkpoint of a run whose chains depend on all that is in `identity`."""
    if checkpoint:
        return CheckpointFile(checkpoint, dict(identity), Settings().record(), resume, overwrite)
    if resume:
        raise InputError("resume needs the path of a checkpoint")
    return None


def memory_needed_gib(data: Timelines | Maps, beam: str | None = None) -> float:
    """Peak memory of a run with the default settings, on a sky with sharp peaks."""
    settings = Settings(beam=beam)
    dataset = dataset_of(data, settings)
    prior = prior_for(dataset, settings)
    plan = plan_for(dataset.observation, prior, None, PIXELS_PER_FWHM)
    parts = memory.estimate_bytes(dataset.samples, plan, settings.chains, Output.of(dataset).shape)
    return memory.total_bytes(parts) / memory.GIB
