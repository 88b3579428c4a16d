"""What the pipeline needs of one band's data, beside their `Observation`."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from astropy.table import Table

from spiremap.files.cards import Scalar
from spiremap.imaging.posterior import Posterior
from spiremap.observations.base import Observation
from spiremap.observations.maps.defects import Core
from spiremap.pipeline.rendering import Footprint, OutputGrid
from spiremap.pipeline.telescope import Telescope

SURFACE_BRIGHTNESS = "MJy/sr"


class Channels(NamedTuple):
    """What a run found of each detector or map, in the data's unit."""

    table: Table
    offsets: np.ndarray | None  # (chain, draw, channel)
    level: float  # subtracted from the data before the run, so it must be added to the sky


class Inspection(NamedTuple):
    """The binned data, the instrument as found and checks of the fit, named as in a `Result`."""

    fields: dict[str, np.ndarray | Table]
    diagnostics: dict[str, Scalar]


class Dataset(Protocol):
    """Timelines or maps, checked and laid out."""

    band: str
    observation: Observation
    telescope: Telescope
    footprint: Footprint
    sky_unit: str  # MJy/sr, or the data's own if they cannot become that
    sky_per_data: float  # from the observation's unit to `sky_unit`
    samples: int  # with any padding
    sample_positions_arcsec: Sequence[np.ndarray]  # y and x, each shaped like the data
    cores: Sequence[Core] = ()  # peaks whose pixels saturation left blank

    def identity(self) -> dict[str, str]:
        """For checkpoints: the `beam`, and a digest of the `data`."""

    def record(self) -> dict[str, str]:
        """For the result's settings: what went in."""

    def channels(self, posterior: Posterior) -> Channels: ...

    def inspection(
        self, posterior: Posterior, channels: Channels, output: OutputGrid, seed: int
    ) -> Inspection:
        """Bin the data: `coverage`, and `naive` and any `residual` in the data's unit."""


def digest(arrays: Iterable[np.ndarray]) -> str:
    """A short hash of the arrays' values."""
    found = hashlib.sha256()
    for array in arrays:
        found.update(np.ascontiguousarray(array, "<f8" if array.dtype.kind == "f" else None).data)
    return found.hexdigest()[:16]


def channel_table(
    posterior: Posterior,
    names: Iterable[str],
    offsets: np.ndarray,
    samples: np.ndarray,
    glitches: np.ndarray,
    residuals: tuple[np.ndarray, np.ndarray],
) -> Table:
    """The columns that detectors and maps share."""
    noise = posterior.plan.unit / np.sqrt(posterior.chains.traces["gamma"])
    mean, sampled = noise.mean(axis=(0, 1)), np.ptp(noise, axis=(0, 1)) > 0
    # A quick run holds the noise at its fit, whose error is known all the same.
    fitted = mean / np.sqrt(2 * np.maximum(samples, 1)) * posterior.problem.noise.sampled
    return Table(
        {
            "name": list(names),
            "noise": mean,
            "noise_error": np.where(sampled, noise.std(axis=(0, 1)), fitted),
            "offset": offsets.mean(axis=(0, 1)),
            "samples": samples.astype(int),
            "glitches": glitches.astype(int),
            "residual": residuals[0],
            "residual_correlation": residuals[1],
        }
    )
