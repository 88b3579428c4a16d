"""What the sampler asks of a noise model, and the simplest one."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, dot, to_host

_GAMMA_TRIES = 16  # each fails less than once in twenty

Factors = Any
"""A noise model's own pytree: its inverse covariance, factorised once for many products."""


class NoiseState(NamedTuple):
    """The unknowns of the noise. A channel is a detector, or a map."""

    gamma: Array  # (channels,) precisions
    theta: Array  # the shape of the spectrum, in `Noise.space`
    offsets: Array  # empty if there are none


NO_STATE = NoiseState(np.zeros(0), np.zeros(0), np.zeros(0))


class Noise(Protocol):
    """Gaussian noise of covariance N, and offsets under flat priors. It must be a pytree.

    A residual r is data less model. The offsets are integrated out of N^-1, so that they do not
    slow the chain. Bad samples have zero weight.
    """

    @property
    def good(self) -> Array:
        """0 or 1, shaped like the data."""

    @property
    def space(self) -> Space:
        """The parameters of the spectrum's shape."""
        return Space.of({})

    @property
    def free_level(self) -> bool:
        """Whether offsets hide the mean of the sky."""
        return False

    @property
    def sampled(self) -> bool:
        """Whether the precisions are unknown."""
        return True

    def start(self) -> NoiseState:
        """A first guess, on the host."""

    def weights(self, gamma: np.ndarray) -> np.ndarray:
        """Each sample's inverse variance, on the host, for the preconditioner."""

    def exposure(self, gamma: np.ndarray) -> np.ndarray | None:
        """`weights` without the noise that the sky itself causes; None if it causes none."""
        return None

    def factorise(self, state: NoiseState) -> Factors:
        """N^-1 at this state."""

    def weigh(self, factors: Factors, residual: Array) -> Array:
        """N^-1 r."""

    def chi_square(self, factors: Factors, residual: Array) -> Array:
        """r^T N^-1 r, in float64."""
        return dot(residual, self.weigh(factors, residual))

    def perturbation(self, key: Array, factors: Factors) -> Array:
        """A draw from N(0, N^-1)."""

    def draw(
        self, key: Array, state: NoiseState, proposal: Array, residual: Array
    ) -> tuple[NoiseState, Factors]:
        """`theta` and `gamma` from their conditionals; `proposal` is a scale matrix for `theta`."""

    def draw_offsets(self, key: Array, factors: Factors, residual: Array) -> Array:
        """The offsets from their conditional."""
        return jnp.zeros(0, jax.tree.leaves(residual)[0].dtype)

    def channel_offsets(self, offsets: np.ndarray) -> np.ndarray:
        """Each channel's mean offset, on the host, over the last axis."""
        return offsets

    def fit(
        self, state: NoiseState, proposal: np.ndarray, residual: Array
    ) -> tuple[NoiseState, np.ndarray]:
        """For the warm start: the most probable state, and a `proposal` that suits it."""
        return state, proposal


@jit
def factorised(noise: Noise, state: NoiseState) -> Factors:
    """`Noise.factorise`, for calls from the host."""
    return noise.factorise(state)


def draw_precision(key: Array, freedom: Array, chi_square: Array) -> jax.Array:
    """``gamma ~ Gamma(freedom / 2, rate = chi_square / 2)``, with chi-square at unit precision.

    It is Marsaglia and Tsang's method for a shape larger by one, with all its tries made at once:
    the nested loops of `jax.random.gamma` take five times as long to compile.
    """
    shape = jnp.asarray(freedom / 2, jnp.float64)
    x, *pair = jax.random.normal(key, (3, _GAMMA_TRIES + 1, *shape.shape), jnp.float64)
    log_uniform, d = -(pair[0] ** 2 + pair[1] ** 2) / 2, shape + 2 / 3
    v = (1 + x[1:] / jnp.sqrt(9 * d)) ** 3
    taken = (v > 0) & (log_uniform[1:] < x[1:] ** 2 / 2 + d * (1 - v + jnp.log(v)))
    larger = d * jnp.take_along_axis(v, jnp.argmax(taken, axis=0)[None], axis=0)[0]
    return larger * jnp.exp(log_uniform[0] / shape) / (chi_square / 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WhiteNoise(Noise):
    """``N = I / gamma``, under Jeffreys' prior, with no offset: the paper's noise at its barest."""

    mask: Array  # 1 where there are data, else 0
    guess: Array  # (1,): of gamma

    @property
    def good(self) -> Array:
        return self.mask

    def start(self) -> NoiseState:
        return NoiseState(self.guess, np.zeros(0), np.zeros(0))

    def weights(self, gamma: np.ndarray) -> np.ndarray:
        return gamma[0] * self.mask

    def factorise(self, state: NoiseState) -> Array:
        return state.gamma[0].astype(self.mask.dtype)

    def weigh(self, factors: Array, residual: Array) -> Array:
        return factors * self.mask * residual

    def perturbation(self, key: Array, factors: Array) -> Array:
        return factors**0.5 * self.mask * jax.random.normal(key, self.mask.shape, self.mask.dtype)

    def draw(
        self, key: Array, state: NoiseState, proposal: Array, residual: Array
    ) -> tuple[NoiseState, Array]:
        gamma = draw_precision(key, dot(self.mask, self.mask), dot(self.mask, residual**2))
        state = state._replace(gamma=gamma[None])
        return state, self.factorise(state)

    def fit(
        self, state: NoiseState, proposal: np.ndarray, residual: Array
    ) -> tuple[NoiseState, np.ndarray]:
        mask, residual = to_host((self.mask, residual))
        variance = np.mean(residual[mask > 0] ** 2.0, dtype=float)
        return state._replace(gamma=1 / variance[None]), proposal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BandNoises(Noise):
    """The independent noises of several bands, each held at its state. Data are then lists."""

    parts: list[Noise]
    states: list[NoiseState]

    @property
    def good(self) -> Any:
        return [part.good for part in self.parts]

    @property
    def sampled(self) -> bool:
        return False

    def start(self) -> NoiseState:
        return NO_STATE

    def weights(self, gamma: np.ndarray) -> Any:
        return [part.weights(np.asarray(state.gamma)) for part, state in self._with(self.states)]

    def factorise(self, state: NoiseState) -> Factors:
        return [part.factorise(own) for part, own in self._with(self.states)]

    def weigh(self, factors: Factors, residual: Any) -> Any:
        return [part.weigh(*own) for part, *own in self._with(factors, residual)]

    def chi_square(self, factors: Factors, residual: Any) -> Array:
        return jnp.asarray(
            sum(part.chi_square(*own) for part, *own in self._with(factors, residual))
        )

    def perturbation(self, key: Array, factors: Factors) -> Any:
        keys = jax.random.split(key, len(self.parts))
        return [part.perturbation(*own) for part, *own in self._with(keys, factors)]

    def draw(
        self, key: Array, state: NoiseState, proposal: Array, residual: Any
    ) -> tuple[NoiseState, Factors]:
        return state, self.factorise(state)

    def _with(self, *lists: Any) -> Any:
        return zip(self.parts, *lists, strict=True)
