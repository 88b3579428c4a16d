"""The named skies and observing set-ups of the simulator."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spiremap.simulator import skies
from spiremap.spire.scan import Scan
from spiremap.spire.time_response import PAPER_TIME_CONSTANT_S

USUAL_SIZE_ARCMIN = 20.0


class Preset(NamedTuple):
    """A synthetic sky. `contrast` is its standard deviation over the band's nominal noise.

    Without a `pattern` it is a draw from the gradient prior.
    """

    pattern: Callable[[np.random.Generator, skies.PeriodicGrid], np.ndarray] | None
    contrast: float
    size_arcmin: float = USUAL_SIZE_ARCMIN
    has_sources: bool = False
    setup: str = "archive"


class Setup(NamedTuple):
    """How a field of the usual size is observed.

    `noise_factor` multiplies the band's nominal noise, and `noise_scatter` is the standard
    deviation of its logarithm from one detector to another.
    """

    scan: Scan
    beam: str
    time_constant_s: float
    offsets: str
    noise_factor: float
    noise_scatter: float


PRESETS = {
    "cirrus": Preset(skies.cirrus, 10.0),
    "small": Preset(skies.clumps, 20.0, size_arcmin=6.0),
    "sources": Preset(skies.cirrus, 10.0, has_sources=True),
    "filaments": Preset(skies.filaments, 20.0),
    "nebula": Preset(skies.nebula, 30.0),
    "bright": Preset(skies.nebula, 1000.0),
    "prior": Preset(None, 5.0),
    "paper": Preset(skies.cirrus, 10.0, setup="paper"),
}

SETUPS = {
    "archive": Setup(Scan(), "spire", 0.0, "leg", noise_factor=1.0, noise_scatter=0.2),
    "paper": Setup(
        Scan(5, 500.0, 174.0, rate_hz=30.0, crossing_deg=88.0, position_angle_deg=45.0),
        "gaussian",
        PAPER_TIME_CONSTANT_S,
        "detector",
        # On the cirrus sky the signal then sinks into the noise near 0.03 per arcsec.
        noise_factor=2.5,
        noise_scatter=0.0,
    ),
}
