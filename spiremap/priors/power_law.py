"""A stationary sky whose spectrum has an unknown slope."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import Array, Values
from spiremap.priors.base import Prior

SLOPE = Parameter(-5.0, 0.5, start=-2.5)
"""From a resolved sky to a white one, starting near cirrus."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PowerLaw(Prior):
    """``P(f) = (f / f0)^slope / (gamma_x (2 pi f0)^2)``.

    At the pivot f0 it has the power of the gradient prior of the same `gamma_x`. A pivot among the
    frequencies that the data measure best keeps `gamma_x` and `slope` nearly independent.
    """

    pivot_per_arcsec: float

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return {"slope": SLOPE}

    def precision(self, values: Values, f_per_arcsec: Array) -> Array:
        pivot = self.pivot_per_arcsec
        return (2 * np.pi * pivot) ** 2 * (f_per_arcsec / pivot) ** -values["slope"]
