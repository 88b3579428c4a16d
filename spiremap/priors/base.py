"""What the sampler asks of a prior on the sky."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import Fourier
from spiremap.core.parameters import Parameter
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Operator, Values
from spiremap.core.roughness import Roughness

Power = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""A spectral density (variance times arcsec^2) against (fy, fx) per arcsec."""


class Estimate(NamedTuple):
    """The warm start's current sky, on the host."""

    modes: np.ndarray  # (ny, nx)
    precision: ApproximatePrecision
    values: Values  # every parameter
    free: Collection[str]  # those that the user did not fix
    fourier: Fourier


class Floor(NamedTuple):
    level: float
    height: np.ndarray  # (ny, nx): of the mode; all negative if the sky is dark on bright


class Unseen(NamedTuple):
    """Structure that the prior's Gaussian leaves out, and that `error` must allow for."""

    power: Power  # of a fine grain
    scale: np.ndarray  # (ny, nx): a factor on its standard deviation
    capped: bool = False  # as in format 1: it adds no more than the map's own mean variance


class Prior(Protocol):
    """A Gaussian prior on the sky's modes x, flat on their mean. It must be a pytree.

        p(x | theta) ~ exp(-|| R(theta) (x - mean) ||^2 / 2),   R^2 = gamma_x a precision(f)

    with a the area of a pixel. A stationary prior inherits from this class, and writes `precision`
    and its `parameters`. One that varies over the sky also gives `local` or `mean`.
    """

    def precision(self, values: Values, f_per_arcsec: Array) -> Array:
        """One over the power spectral density, per unit `gamma_x`, in NumPy or JAX."""

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """Those that `precision` reads from its `values`."""
        return {}

    @property
    def local(self) -> Roughness | None:
        return None

    @property
    def mean(self) -> Array | None:
        """(ny, nx) modes; None stands for zeros."""
        return None

    def root(self, values: Values, fourier: Fourier) -> Array:
        """One over each mode's standard deviation, (ny, nx), before `local`; 0 for the mean."""
        precision = self.precision(values, fourier.frequency)
        root = (values["gamma_x"] * fourier.pixel_area * precision) ** 0.5
        return root * (np.arange(root.shape[0])[:, None] + np.arange(root.shape[1]) > 0)

    def whitener(self, values: Values, fourier: Fourier) -> Operator:
        """The linear map R."""
        root = self.root(values, fourier)
        if self.local is None:
            return lambda modes: root * modes
        return self.local.whitener(root)

    def lift(self, values: Values, fourier: Fourier, direction: Array) -> Array:
        """An array that R^T takes to the (ny, nx) `direction`, the mean of the sky left out."""
        root = self.root(values, fourier)
        scaled = jnp.where(root > 0, direction / jnp.where(root > 0, root, 1), 0)
        return scaled if self.local is None else self.local.lift(scaled)

    # The rest concerns only a prior that has been fitted to the sky.

    @property
    def held(self) -> Values:
        """Parameters that the fit has set, which are no longer sampled."""
        return {}

    @property
    def beam_error(self) -> float:
        """Half the share by which the beam's variance is too large for any sky of this prior."""
        return 0.0

    def fitted(self) -> dict[str, np.ndarray]:
        """What a checkpoint must keep of the fit."""
        return {}

    def restored(self, fitted: Mapping[str, np.ndarray]) -> "Prior":
        """This prior with the arrays of `fitted`."""
        return self

    def floor(self, sky: np.ndarray) -> Floor | None:
        """If the prior keeps these (ny, nx) pixels to one side of a level."""
        return None

    def unseen(self, precision: ApproximatePrecision, step_arcsec: float) -> Unseen | None:
        return None

    def diagnostics(self, modes: np.ndarray, precision: ApproximatePrecision) -> dict[str, float]:
        """Figures for the result, given the posterior mean."""
        return {}


@runtime_checkable
class Adapting(Prior, Protocol):
    """A prior that begins stationary, and that the warm start fits to the sky and then holds."""

    @property
    def pixels_per_fwhm(self) -> float:
        """How fine a grid it asks for."""

    @property
    def doubts_beam(self) -> bool:
        """Whether `assess` met a peak that may be too sharp for the beam."""

    def flat(self, values: Values, scale: np.ndarray) -> "Adapting":
        """The prior at these values and with no mean. A `scale` of ones makes it stationary."""

    def assess(self, modes: np.ndarray, precision: ApproximatePrecision) -> "Adapting | None":
        """Given the mean under a stationary prior, the prior to update; None if that will do."""

    def update(self, estimate: Estimate) -> "Adapting":
        """The prior refitted to this sky, and taken as Gaussian about it."""
