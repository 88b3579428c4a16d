"""The forward model of timelines: from the modes of a sky to what the detectors record."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from spiremap.core.beams import Beam, FixedBeam
from spiremap.core.grid import Grid, convolve, hartley
from spiremap.core.pytrees import Array, Operator, Values, static
from spiremap.core.splines import Pointing, spline_prefilter
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.resampling import Resampler, resample


class TimeResponse(NamedTuple):
    """How a detector smears its signal, given its time constant in seconds."""

    gain: Callable[[Array, Array], Array]  # complex, against frequency in Hz
    memory_s: Callable[[float], float]


def _single_pole(frequency_hz: Array, time_constant_s: Array) -> Array:
    return 1 / (1 + 2j * np.pi * frequency_hz * time_constant_s)


SINGLE_POLE = TimeResponse(_single_pole, lambda time_constant_s: 10 * time_constant_s)
"""A detector that forgets exponentially; after ten time constants nothing is left."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scanner:
    """``A = T(time_constant) P B(beam_scale)``: the beam, the pointing and the time response.

    It reads `beam_scale` if built without a scale, and `time_constant` if it has a response.
    """

    beam: Beam | FixedBeam
    frequencies: tuple[Array, Array]
    prefilter: Array
    pointing: Pointing
    resampler: Resampler
    samples: int = static()
    response: TimeResponse | None = static()

    @classmethod
    def build(
        cls,
        lines: Lines,
        grid: Grid,
        beam: Beam,
        resampler: Resampler,
        scale: float | None,
        response: TimeResponse | None = None,
    ) -> "Scanner":
        """A scanner of NumPy float64 arrays."""
        pointing = Pointing.at(*grid.to_pixels(*node_positions(lines, resampler)), grid.shape)
        used = beam if scale is None else FixedBeam(beam.transfer(*grid.frequencies, scale, np))
        prefilter, samples = spline_prefilter(grid.shape), lines.good.shape[1]
        return cls(used, grid.frequencies, prefilter, pointing, resampler, samples, response)

    def operator(self, values: Values) -> Operator:
        """From (ny, nx) modes to (lines, samples)."""
        transfer = self.beam.transfer(*self.frequencies, values.get("beam_scale", 1.0))
        transfer, gain = transfer * self.prefilter, None
        if self.response is not None:
            gain = self.response.gain(self.resampler.frequency_hz, values["time_constant"])
        matrix = self.resampler.matrix(gain)

        def forward(modes: Array) -> Array:
            nodes = self.pointing.read(hartley(convolve(modes, transfer)))
            return resample(nodes, matrix, self.samples)

        return forward


def node_positions(lines: Lines, resampler: Resampler) -> tuple[np.ndarray, np.ndarray]:
    """(y, x) in arcsec at which the sky is read, each (lines, nodes)."""
    count = resampler.node_count(lines.good.shape[1])
    return lines.path_at((np.arange(count) - resampler.lead) * resampler.stride)
