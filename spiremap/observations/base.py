"""What the sampler asks of a kind of data."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from spiremap.core.grid import Grid
from spiremap.core.parameters import Parameter
from spiremap.core.precision import ApproximatePrecision, Stripes
from spiremap.core.pytrees import Array, Values
from spiremap.observations.noise import Factors, Noise, NoiseState

Nuisances = Mapping[str, np.ndarray]
"""What an observation fits in the warm start and then holds, such as flags on glitches."""

Spectrum = Callable[[np.ndarray], np.ndarray]
"""The prior's first guess of the sky's power against frequency per arcsec, at unit `gamma_x`."""

Response = Callable[[Values, np.ndarray, Nuisances], tuple[np.ndarray, np.ndarray]]
"""``A^T N^-1 A ~ B^T W B``, for the preconditioner, in NumPy.

From the parameters, `Noise.weights` and the nuisances it gives W, the weight that falls on each
pixel of a grid a whole number of times finer than the sky's, and B, the (ny, nx) transfer function.
"""


class Plan(NamedTuple):
    """The numerical choices of a run. They are stored with a checkpoint."""

    grid: Grid
    gamma_x: float = 1.0  # a first guess, in the sampler's unit
    unit: float = 1.0  # of data and sky in the sampler: about a sample's noise, in the data's unit
    precision: str = "float64"
    narrowest: float = 0.0  # the smallest `beam_scale` that the grid serves; 0 for any
    stride: int = 1  # the grid is read at one sample in this many
    contrast: float = 0.0  # the brightest peak over the noise; 0 if the noise cannot be inflated
    inflation: float = 1.0  # above 1, the noise is held at this many times its first guess


class ForwardModel(Protocol):
    """A pytree, so that its arrays reach compiled code as arguments."""

    def operator(self, values: Values) -> Callable[[Any], Any]:
        """From a sky model's brightness, such as (ny, nx) modes, to the data.

        The sampler takes its adjoint by autodiff.
        """


class Likelihood(NamedTuple):
    """``data = A(theta) x + offsets + noise``, in the sampler's unit, as one pytree.

    The rows of two-dimensional data may be split between devices.
    """

    data: Array  # 0 where they are bad
    forward: ForwardModel
    noise: Noise


class SkyFit(NamedTuple):
    """The warm start's current mean sky, from which an observation refits its nuisances."""

    values: Values
    noise: NoiseState
    modes: np.ndarray  # (ny, nx), point sources included
    model: np.ndarray  # A x, shaped like the data
    likelihood: Likelihood  # on the devices, as the sky was fitted
    factors: Factors  # of its noise
    precision: ApproximatePrecision
    # The model misses at least this share of s^2 grad grad m, with m the blurred sky and s the
    # beam's sigma. A peak in the data that is too sharp for the beam shows it.
    beam_error: float = 0.0


class Observation(Protocol):
    """Data with their forward model, noise and nuisances, on the host and on no grid yet.

    A new kind inherits from this class, and writes `plan`, `likelihood` and `response`.
    """

    @property
    def parameters(self) -> Mapping[str, Parameter | float]:
        """Those that the forward model reads. The width of a beam is called `beam_scale`."""
        return {}

    @property
    def unevenness(self) -> float:
        """The data's mean square step across a beam, over that of a Gaussian with their median."""
        return 1.0

    def plan(
        self, spectrum: Spectrum, beam_scale: float | None = None, pixels_per_fwhm: float = 0.0
    ) -> Plan:
        """A grid for these data, and for a beam this narrow and this finely sampled if asked."""

    def likelihood(self, plan: Plan) -> Likelihood:
        """In NumPy float64, before any nuisance is fitted."""

    def response(self, plan: Plan) -> Response:
        """What the preconditioner needs."""

    def stripes(self, plan: Plan, values: Values) -> Stripes | None:
        """For the preconditioner too, given the `values` of the noise's parameters."""
        return None

    def refit(
        self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances, sky: SkyFit
    ) -> Nuisances:
        """Better nuisances than those that `likelihood` holds; they begin as an empty mapping."""
        return nuisances

    def settled(self, nuisances: Nuisances) -> bool:
        """Whether one more `refit` would change little."""
        return True

    def pooled(self, nuisances: Nuisances) -> Nuisances:
        """The nuisances with any noise that follows the sky spread evenly; else the same object.

        Weights that follow the sky would give a prior the spectrum of its quiet areas alone.
        """
        return nuisances

    def holding(self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances) -> Likelihood:
        """`likelihood`, as first made, with these nuisances."""
        return likelihood
