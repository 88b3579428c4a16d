"""How the timelines of a given sky change with the instrument."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from spiremap.core.beams import Beam, FixedBeam, host_transfer
from spiremap.core.compilation import jit
from spiremap.core.grid import Grid, convolve
from spiremap.core.pytrees import Array, Values, to_host
from spiremap.observations.timelines.scanner import Scanner

_SCALE_STEP = 0.02  # of the beam's width, about the scatter between detectors


class Derivatives(NamedTuple):
    """The blurred sky m along the scans, and its derivatives; each (lines, samples).

    Lengths are in arcsec. `width` is by the logarithm of the beam's width, at a fixed area.
    """

    value: np.ndarray
    width: np.ndarray
    y: np.ndarray
    x: np.ndarray
    yy: np.ndarray
    xx: np.ndarray
    xy: np.ndarray

    @classmethod
    def of(
        cls, scanner: Scanner, grid: Grid, beam: Beam, scale: float, values: Values, modes: Array
    ) -> "Derivatives":
        """From the sky's (ny, nx) `modes`, with the `scanner` that is on the devices."""
        fy, fx = grid.frequencies
        narrow, blur, wide = (
            host_transfer(beam, fy, fx, scale * np.exp(k * _SCALE_STEP)) for k in (-1, 0, 1)
        )
        dy, dx = 2j * np.pi * fy[:, None] + 0 * fx, 2j * np.pi * fx + 0 * fy[:, None]
        filters = [blur, (wide - narrow) / (2 * _SCALE_STEP)]
        filters += [blur * each for each in (dy, dx, dy * dy, dx * dx, dx * dy)]
        images = (np.asarray(convolve(modes, each), modes.dtype) for each in filters)
        plain = {name: np.asarray(value, modes.dtype) for name, value in values.items()}
        return cls(*(to_host(_scanned(scanner, plain, image)) for image in images))

    @property
    def square_slope(self) -> np.ndarray:
        return self.y**2 + self.x**2

    @property
    def square_curvature(self) -> np.ndarray:
        """Times sigma^4 of the beam, it is the square of a point source's peak."""
        return (self.yy**2 + self.xx**2) / 2 + self.xy**2


@jit
def _scanned(scanner: Scanner, values: Values, blurred: Array) -> Array:
    sharp = dataclasses.replace(scanner, beam=FixedBeam(jax.numpy.ones_like(blurred)))
    return sharp.operator(values)(blurred)
