"""A prior from outside the package: a Matérn spectrum whose corner frequency is sampled."""

import dataclasses

import jax
import numpy as np

from spiremap.core.parameters import Parameter
from spiremap.priors.base import Prior


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Matern(Prior):
    """``P(f) ~ (f^2 + corner^2)^-3/2``, with the gradient prior's power at the pivot."""

    pivot: float

    @property
    def parameters(self):
        return {"corner": Parameter(self.pivot / 30, 3 * self.pivot, self.pivot / 3, log=True)}

    def precision(self, values, f_per_arcsec):
        shape = (f_per_arcsec**2 + values["corner"] ** 2) / (self.pivot**2 + values["corner"] ** 2)
        return (2 * np.pi * self.pivot) ** 2 * shape**1.5
