"""Everything that the posterior depends on, as one pytree.

p(x, theta, gamma_n, o | y) ~ N(y; A(theta) x + o, N(gamma_n)) p(x | theta) p(theta) p(gamma_n)
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import Fourier
from spiremap.core.parameters import Parameter, Space, jeffreys_around
from spiremap.core.pytrees import Array, Operator, Values, adjoint, cast, to_host
from spiremap.observations.base import ForwardModel, Likelihood, Observation, Plan
from spiremap.observations.noise import Factors, Noise
from spiremap.priors.base import Prior
from spiremap.priors.point_sources.model import PIXELS_PER_SLOT, Sources


class Sky(NamedTuple):
    """x: the unknowns that the data depend on linearly."""

    modes: Array  # (ny, nx)
    amplitudes: Array  # (slots, 3), with no slots if there are no point sources


class Problem(NamedTuple):
    """An observation's `Likelihood` and a prior on one grid, in the sampler's unit."""

    data: Array
    forward: ForwardModel
    noise: Noise
    prior: Prior
    fourier: Fourier
    sources: Sources | None
    space: Space  # theta: the parameters of the prior and of the instrument

    @classmethod
    def of(
        cls,
        observation: Observation,
        prior: Prior,
        plan: Plan,
        fixed: Mapping[str, float],
        point_sources: bool,
    ) -> "Problem":
        """In NumPy float64, with nothing fitted yet. A fixed `gamma_x` is in the data's unit."""
        grid, gamma_x = plan.grid, fixed.get("gamma_x")
        parameters: dict[str, Parameter | float] = {
            "gamma_x": jeffreys_around(plan.gamma_x) if gamma_x is None else gamma_x * plan.unit**2,
            **{name: fixed.get(name, p) for name, p in prior.parameters.items()},
            **observation.parameters,
        }
        slots = grid.shape[0] * grid.shape[1] // PIXELS_PER_SLOT
        sources = Sources.at(np.zeros((0, 2)), slots, grid.shape) if point_sources else None
        likelihood = observation.likelihood(plan)
        return cls(*likelihood, prior, Fourier.of(grid), sources, Space.of(parameters))

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.data, self.forward, self.noise)

    @property
    def instrument_parameters(self) -> list[int]:
        """Which entries of `theta` belong to the instrument."""
        of_prior = {"gamma_x", *self.prior.parameters}
        return [i for i, name in enumerate(self.space.names) if name not in of_prior]

    @property
    def sampled(self) -> list[str]:
        """Names of the scalar parameters that are free."""
        return [*self.space.names, *self.noise.space.names] + ["gamma_n"] * self.noise.sampled

    @property
    def holds(self) -> bool:
        """Whether the sky has unknowns under flat priors: source amplitudes, or its mean level."""
        return self.sources is not None or not self.noise.free_level

    def values(self, theta: Array) -> Values:
        """The prior's and the instrument's parameters, in the working precision."""
        return self.space.values(theta, self.data.dtype)

    def whole_sky(self, values: Values) -> Callable[[Sky], Array]:
        """The linear map from a sky to its (ny, nx) modes, point sources included."""
        if (sources := self.sources) is None:
            return lambda sky: sky.modes
        gain = sources.gain(values)
        return lambda sky: sky.modes + sources.modes(gain * sky.amplitudes)

    def operator(self, values: Values) -> Callable[[Sky], Array]:
        """A: the linear map from a sky to the data."""
        forward, whole = self.forward.operator(values), self.whole_sky(values)
        return lambda sky: forward(whole(sky))

    def residual(self, theta: Array, sky: Sky) -> Array:
        """y - A x."""
        return self.data - self.operator(self.values(theta))(sky)

    def misfit(self, theta: Array, factors: Factors, sky: Sky) -> tuple[Array, Array]:
        """For the host: ``r = y - A x``, and ``A^T N^-1 r`` on the diffuse sky's modes."""
        values = cast(to_host(self.space).values(theta), self.data.dtype)
        # Without the prior and its parameters, all calls share one compilation.
        return _misfit(self._replace(prior=None, space=None), values, factors, sky)  # type: ignore[arg-type]

    def backproject(self, values: Values, samples: Array) -> Array:
        """A^T, on the diffuse sky's modes."""
        return adjoint(self.forward.operator(values), self.fourier.frequency)(samples)

    def whitener(self, values: Values) -> Operator:
        """R, with R^T R the prior's precision on the modes."""
        return self.prior.whitener(values, self.fourier)

    def empty_sky(self) -> Sky:
        slots = 0 if self.sources is None else len(self.sources.active)
        dtype = self.data.dtype
        return Sky(np.zeros(self.fourier.frequency.shape, dtype), np.zeros((slots, 3), dtype))


@jit
def _misfit(problem: Problem, values: Values, factors: Factors, sky: Sky) -> tuple[Array, Array]:
    residual = problem.data - problem.operator(values)(sky)
    return residual, problem.backproject(values, problem.noise.weigh(factors, residual))
