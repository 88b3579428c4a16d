"""Gaussian priors on the sky.

A `Spectrum` gives the prior's precision against frequency. To add one, write its function and
list it in `SPECTRA`. Every prior is flat on the mean of the sky.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import Grid
from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import Array, Values, static
from spiremap.priors.adaptive.roughness import Roughness

PIVOT_PER_ARCSEC = 0.01
"""Where a power law has the same power as the gradient prior of the same `gamma_x`."""


class Spectrum(NamedTuple):
    """One over the sky's power spectral density, per unit `gamma_x`.

    `precision(values, f)` takes frequencies per arcsec, in NumPy or JAX. `parameters` are those it
    reads from `values`.
    """

    precision: Callable[[Values, Array], Array]
    parameters: tuple[tuple[str, Parameter], ...] = ()


def _gradient(values: Values, f_per_arcsec: Array) -> Array:
    return (2 * np.pi * f_per_arcsec) ** 2


def _power_law(values: Values, f_per_arcsec: Array) -> Array:
    return (
        _gradient(values, PIVOT_PER_ARCSEC) * (f_per_arcsec / PIVOT_PER_ARCSEC) ** -values["slope"]
    )


SPECTRA = {
    "gradient": Spectrum(_gradient),
    "power-law": Spectrum(_power_law, (("slope", Parameter(-5.0, 0.5, start=-2.5)),)),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """The prior whose energy is half the squared norm of ``whitener(values)(modes)``."""

    frequency: Array  # (ny, nx) per arcsec, the pivot standing in for zero
    pixel_area: Array  # arcsec^2
    roughness: Roughness | None
    spectrum: Spectrum = static()

    @classmethod
    def on(cls, grid: Grid, spectrum: Spectrum) -> "Prior":
        frequency = grid.radial_frequency
        frequency[0, 0] = PIVOT_PER_ARCSEC
        return cls(frequency, np.float64(grid.step_arcsec**2), None, spectrum)

    def root(self, values: Values) -> Array:
        """One over the standard deviation of each mode at unit roughness; 0 for the mean."""
        precision = self.spectrum.precision(values, self.frequency)
        root = (values["gamma_x"] * self.pixel_area * precision) ** 0.5
        return root * (np.arange(root.shape[0])[:, None] + np.arange(root.shape[1]) > 0)

    def whitener(self, values: Values) -> Callable[[Array], Array]:
        """The linear map R from modes to an array, with R^T R the prior's precision."""
        root, roughness = self.root(values), self.roughness
        if roughness is None:
            return lambda modes: root * modes
        return roughness.after(root, root)

    def lift(self, values: Values, direction: Array) -> Array:
        """An array that R^T takes to the (ny, nx) `direction`, the mean of the sky left out."""
        root = self.root(values)
        scaled = jnp.where(root > 0, direction / jnp.where(root > 0, root, 1), 0)
        return scaled if self.roughness is None else self.roughness.lift(scaled)
