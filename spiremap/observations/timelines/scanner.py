"""Forward operators: from the modes of a sky to the samples that an instrument records."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import numpy as np

from spiremap.core.beams import Beam, fwhm_arcsec
from spiremap.core.grid import Grid, convolve, hartley
from spiremap.core.pytrees import Array, Values, static
from spiremap.core.splines import Pointing, spline_prefilter
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.resampling import Resampler, resample
from spiremap.spire.bands import NOMINAL_ETA

Operator = Callable[[Array], Array]

Sketch = Callable[[Values, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""An instrument in outline, for the preconditioner, in NumPy.

From parameters and the samples' weights, it gives the weight that falls on each pixel of a grid a
whole number of times finer than the sky's, and the transfer function.
"""


class Instrument(Protocol):
    """What the sampler needs of an instrument; implement it as a pytree."""

    def operator(self, values: Values) -> Operator:
        """The linear map from (ny, nx) modes to (lines, samples), at these parameters."""


def adjoint(operator: Operator, like: Array) -> Operator:
    """The transpose of a linear function of arrays (or pytrees) shaped `like` this one."""
    transposed = jax.linear_transpose(operator, like)
    return lambda samples: transposed(samples)[0]


class _FixedBeam(NamedTuple):
    table: Array

    def transfer(self, fy: Array, fx: Array, scale: Array) -> Array:
        return self.table


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scanner:
    """A beam read along the detectors' paths, then the time response.

    It uses ``values["eta"]`` (arcsec per metre) if built without a scale, and
    ``values["time_constant"]`` (seconds) if there is one.
    """

    beam: Beam | _FixedBeam
    frequencies: tuple[Array, Array]
    prefilter: Array
    pointing: Pointing
    resampler: Resampler
    samples: int = static()

    @classmethod
    def build(
        cls, lines: Lines, grid: Grid, beam: Beam, resampler: Resampler, scale: float | None
    ) -> "Scanner":
        """A scanner of NumPy float64 arrays, whose beam is widened by `scale` or follows eta."""
        samples = lines.good.shape[1]
        nodes = node_positions(lines, resampler)
        pointing = Pointing.at(*grid.to_pixels(*nodes), grid.shape)
        used = beam if scale is None else _FixedBeam(beam.transfer(*grid.frequencies, scale, np))
        prefilter = spline_prefilter(grid.shape)
        return cls(used, grid.frequencies, prefilter, pointing, resampler, samples)

    def operator(self, values: Values) -> Operator:
        scale = values.get("eta", NOMINAL_ETA) / NOMINAL_ETA
        transfer = self.beam.transfer(*self.frequencies, scale) * self.prefilter
        matrix = self.resampler.matrix(values.get("time_constant"))

        def forward(modes: Array) -> Array:
            nodes = self.pointing.read(hartley(convolve(modes, transfer)))
            return resample(nodes, matrix, self.samples)

        return forward


def node_positions(lines: Lines, resampler: Resampler) -> tuple[np.ndarray, np.ndarray]:
    """(y, x) in arcsec at which the sky is read, each (lines, nodes)."""
    count = resampler.node_count(lines.good.shape[1])
    return lines.path_at((np.arange(count) - resampler.lead) * resampler.stride)


def sketch_scanner(lines: Lines, grid: Grid, beam: Beam, scale: float | None) -> Sketch:
    """The `Sketch` that goes with `Scanner.build`."""
    # Blurring a lone track by even a pixel would claim the gradient across it as measured.
    fine = int(np.ceil(16 * grid.step_arcsec / fwhm_arcsec(beam)))
    shape = fine * grid.shape[0], fine * grid.shape[1]
    pixels = np.rint(fine * np.array(grid.to_pixels(lines.y_arcsec, lines.x_arcsec))).astype(int)
    cell = np.ravel_multi_index(tuple(pixels), shape, mode="wrap").ravel()

    def sketch(values: Values, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        transfer = beam.transfer(*grid.frequencies, scale or values["eta"] / NOMINAL_ETA, np)
        return np.bincount(cell, weights.ravel(), shape[0] * shape[1]).reshape(shape), transfer

    return sketch
