"""The sky of one band, as a diffuse field plus point sources; and its preconditioner."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import Fourier
from spiremap.core.parameters import Parameter, Space, jeffreys_around
from spiremap.core.pytrees import Array, Flag, Operator, Scalar, Values, adjoint
from spiremap.observations.base import Observation, Plan
from spiremap.priors.base import Prior
from spiremap.priors.point_sources.information import Surroundings
from spiremap.priors.point_sources.model import PIXELS_PER_SLOT, Sources
from spiremap.priors.sky_model import SkyModel, Sum
from spiremap.sample.problem import Problem
from spiremap.solve.preconditioner import Preconditioner


class Sky(NamedTuple):
    """x: the unknowns that the data depend on linearly."""

    modes: Array  # (ny, nx)
    amplitudes: Array  # (slots, 3), with no slots if there are no point sources


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diffuse(SkyModel):
    """The (ny, nx) modes of a grid, under a `Prior`."""

    prior: Prior
    fourier: Fourier

    def brightness(self, values: Values) -> Operator:
        return lambda modes: modes

    def whitener(self, values: Values) -> Operator:
        return self.prior.whitener(values, self.fourier)

    def centre(self, zeros: Array) -> Array:
        return zeros if self.prior.mean is None else self.prior.mean

    def raised(self, x: Array, level: Scalar) -> Array:
        return _with_mean(x, x[0, 0] + level * x.size**0.5)

    @property
    def parameters(self) -> Collection[str]:
        return ["gamma_x", *self.prior.parameters]

    @property
    def flat(self) -> bool:
        return False

    def holding(self, mean: Array, draw: Array) -> Array:
        return _with_mean(mean, draw[0, 0])

    def lift(self, values: Values, direction: Array) -> Array:
        return self.prior.lift(values, self.fourier, direction)


class ImageProblem(Problem):
    """A problem whose sky is the `Sum` of a `Diffuse` field and any `Sources`."""

    sky: Any

    @classmethod
    def of(
        cls,
        observation: Observation,
        prior: Prior,
        plan: Plan,
        fixed: Mapping[str, float],
        point_sources: bool,
    ) -> "ImageProblem":
        """In NumPy float64, with nothing fitted yet. A fixed `gamma_x` is in the data's unit."""
        grid, gamma_x = plan.grid, fixed.get("gamma_x")
        parameters: dict[str, Parameter | float] = {
            "gamma_x": jeffreys_around(plan.gamma_x) if gamma_x is None else gamma_x * plan.unit**2,
            **{name: fixed.get(name, p) for name, p in prior.parameters.items()},
            **observation.parameters,
        }
        slots = grid.shape[0] * grid.shape[1] // PIXELS_PER_SLOT
        sources = Sources.at(np.zeros((0, 2)), slots, grid.shape) if point_sources else None
        sky = sky_model(prior, Fourier.of(grid), sources)
        return cls(*observation.likelihood(plan), sky, Space.of(parameters))

    @property
    def prior(self) -> Prior:
        return self.sky.parts[0].prior

    @property
    def fourier(self) -> Fourier:
        return self.sky.parts[0].fourier

    @property
    def sources(self) -> Sources | None:
        return self.sky.parts[1] if len(self.sky.parts) > 1 else None

    def under(self, prior: Prior, sources: Sources | None) -> "ImageProblem":
        """The same data and grid, with another sky."""
        return self._replace(sky=sky_model(prior, self.fourier, sources))

    def empty_sky(self) -> Sky:
        slots = 0 if self.sources is None else len(self.sources.active)
        shapes = self.fourier.frequency.shape, (slots, 3)
        return Sky(*(np.zeros(shape, self.dtype) for shape in shapes))


def sky_model(prior: Prior, fourier: Fourier, sources: Sources | None) -> Sum:
    diffuse = Diffuse(prior, fourier)
    return Sum((diffuse,) if sources is None else (diffuse, sources))


class SkyPreconditioner(NamedTuple):
    diffuse: Preconditioner
    sources: Surroundings

    def at(self, problem: Any, values: Values, hold: Flag) -> Callable[[Sky], Sky]:
        root, sources = problem.prior.root(values, problem.fourier), problem.sources
        inverse, (variance, strengths, shares) = self.diffuse.at(root), self.sources
        variance = jnp.where(hold, 0, variance)

        def trade(amplitudes: Array) -> Sky:
            """A source can trade places with the part of the diffuse sky that the data see."""
            seen = self.diffuse.seen_share(root, strengths[:, None, None])
            modes = jax.vmap(sources.modes)(shares[..., None] * amplitudes)
            return Sky(-sources.gain(values) * jnp.sum(seen * modes, axis=0), amplitudes)

        def released(sky: Sky) -> Sky:
            if problem.noise.free_level:  # the mean of the sky is then no unknown at all
                return sky
            return sky._replace(modes=_with_mean(sky.modes, jnp.where(hold, 0, sky.modes[0, 0])))

        def apply(residual: Sky) -> Sky:
            residual = released(residual)
            step = residual._replace(modes=inverse(residual.modes))
            if sources is not None:
                traded = trade(variance * adjoint(trade, residual.amplitudes)(residual))
                step = traded._replace(modes=traded.modes + step.modes)
            return released(step)

        return apply


def _with_mean(modes: Array, mean: Array) -> Array:
    """These modes with another value for the one at zero frequency."""
    return jnp.asarray(modes).at[0, 0].set(mean)
