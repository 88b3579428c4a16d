"""Everything that the posterior depends on, as one pytree.

p(x, theta, gamma_n, o | y) ~ N(y; A(theta) x + o, N(gamma_n)) p(x | theta) p(theta) p(gamma_n)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, Values, dot, minus, plus, two_keys
from spiremap.observations.base import ForwardModel, Likelihood
from spiremap.observations.noise import Factors, Noise
from spiremap.priors.sky_model import SkyModel, Unknowns
from spiremap.solve.draw import Conditional


class Problem(NamedTuple):
    """A `Likelihood` of one band or many, and a model of the sky, in the sampler's unit."""

    data: Any  # y: an array, or a list with one for each band
    forward: ForwardModel
    noise: Noise
    sky: SkyModel
    space: Space  # theta: the parameters of the prior and of the instrument

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.data, self.forward, self.noise)

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return jax.tree.leaves(self.data)[0].dtype

    @property
    def instrument_parameters(self) -> list[int]:
        """Which entries of `theta` belong to the instrument."""
        return [i for i, name in enumerate(self.space.names) if name not in self.sky.parameters]

    @property
    def sampled(self) -> list[str]:
        """Names of the scalar parameters that are free."""
        return [*self.space.names, *self.noise.space.names] + ["gamma_n"] * self.noise.sampled

    @property
    def holds(self) -> bool:
        """Whether the sky has unknowns under flat priors: source amplitudes, or its mean level."""
        return self.sky.flat or not self.noise.free_level

    def values(self, theta: Array) -> Values:
        """The prior's and the instrument's parameters, in the working precision."""
        return self.space.values(theta, self.dtype)

    def operator(self, values: Values) -> Callable[[Unknowns], Any]:
        """A: from the unknowns to the data. It is linear if the sky model is."""
        forward, brightness = self.forward.operator(values), self.sky.brightness(values)
        return lambda x: forward(brightness(x))

    def residual(self, theta: Array, x: Unknowns) -> Any:
        """y - A x."""
        return minus(self.data, self.operator(self.values(theta))(x))

    def energy(self, theta: Array, factors: Factors, x: Unknowns) -> Array:
        """Half the criterion: minus the log of the unknowns' conditional density."""
        whitened = self.sky.whitener(self.values(theta))(minus(x, self._centre(x)))
        misfit = self.noise.chi_square(factors, self.residual(theta, x))
        return (misfit + dot(whitened, whitened)) / 2

    def conditional(
        self, values: Values, factors: Factors, at: Unknowns, error: Any = None
    ) -> Conditional:
        """The Gaussian of x, with no preconditioner yet.

        If the model is not linear it is that of a step from `at`, along the tangent there. An
        `error` of the data that the noise model does not know of joins the noise's perturbation.
        """
        data, centre, forward = self.data, self._centre(at), self.operator(values)
        noise, whiten = self.noise, self.sky.whitener(values)
        if not self.sky.linear:
            model, forward = jax.linearize(forward, at)
            data, centre = minus(data, model), minus(centre, at)

        def weigh(residual: Any) -> Any:
            return noise.weigh(factors, residual)

        def perturbations(key: Array) -> tuple[Any, Any]:
            (noise_key, prior_key), (like, shaped) = two_keys(key), ravel_pytree(whiten(at))
            n = noise.perturbation(noise_key, factors)
            e = shaped(jax.random.normal(prior_key, like.shape, like.dtype))
            return n if error is None else plus(n, weigh(error)), e

        return Conditional(data, centre, forward, weigh, whiten, lambda r: r, perturbations)

    def _centre(self, like: Unknowns) -> Unknowns:
        return self.sky.centre(jax.tree.map(jnp.zeros_like, like))
