"""The paper's prior: a penalty on the sky's squared gradient."""

import dataclasses

import jax
import numpy as np

from spiremap.core.pytrees import Array, Values
from spiremap.priors.base import Prior


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gradient(Prior):
    """``P(f) = 1 / (gamma_x (2 pi f)^2)``, or ``E = gamma_x / 2 * integral of |grad x|^2``."""

    def precision(self, values: Values, f_per_arcsec: Array) -> Array:
        return (2 * np.pi * f_per_arcsec) ** 2
