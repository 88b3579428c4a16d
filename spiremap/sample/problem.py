"""The whole model: data = instrument(diffuse sky + sources) + offsets + noise.

Data are in units of a typical sample's white noise, and the sky in the same units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, Values
from spiremap.observations.timelines.noise import Noise
from spiremap.observations.timelines.scanner import Instrument
from spiremap.priors.base import Prior
from spiremap.priors.point_sources import Sources


class Sky(NamedTuple):
    """The unknowns that the data depend on linearly."""

    modes: Array  # (ny, nx)
    amplitudes: Array  # (slots, 3), with no slots if there are no point sources


class Problem(NamedTuple):
    """Everything that the posterior depends on, as one pytree."""

    data: Array  # (lines, samples)
    instrument: Instrument
    prior: Prior
    noise: Noise
    sources: Sources | None
    space: Space  # parameters of the prior and of the instrument
    drift_space: Space  # parameters of the correlated noise

    @property
    def instrument_parameters(self) -> list[int]:
        """Which entries of `theta` belong to the instrument."""
        of_prior = {"gamma_x", *dict(self.prior.spectrum.parameters)}
        return [i for i, name in enumerate(self.space.names) if name not in of_prior]

    @property
    def fits_instrument(self) -> bool:
        return bool(self.instrument_parameters)

    def values(self, theta: Array) -> Values:
        """The prior's and the instrument's parameters, in the working precision."""
        return self.space.values(theta, self.data.dtype)

    def operator(self, values: Values) -> Callable[[Sky], Array]:
        """The linear map from a sky to (lines, samples)."""
        forward, sources = self.instrument.operator(values), self.sources
        if sources is None:
            return lambda sky: forward(sky.modes)
        gain = sources.gain(values)
        return lambda sky: forward(sky.modes + sources.modes(gain * sky.amplitudes))

    def empty_sky(self) -> Sky:
        slots = 0 if self.sources is None else len(self.sources.active)
        dtype = self.data.dtype
        return Sky(np.zeros(self.prior.frequency.shape, dtype), np.zeros((slots, 3), dtype))
