"""The noise of maps, whose good pixels lie end to end in one vector."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.pytrees import Array, adjoint, static, to_host
from spiremap.core.repeatable import gathered
from spiremap.observations.maps.whitening import Whitening
from spiremap.observations.noise import Noise, NoiseState

# Of a precision's logarithm about its first estimate. Where the excess outweighs the white
# noise everywhere, the data set no upper limit to the precision.
_PRIOR_WIDTH = 2.0
_WALK_STEPS, _WALK_LENGTH = 12, 2.4  # enough for an independent draw; the optimum, in deviations
_SCORING_STEPS = 8


class PixelFactors(NamedTuple):
    """N^-1 before the zero levels are integrated out."""

    inverse_sigma: Array  # (pixels,)
    flat: Array  # (pixels,): N^-1 1
    flat_sum: Array  # (maps,): 1^T N^-1 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PixelNoise(Noise):
    """``N = S C S``, with ``S^2 = white / gamma + excess``, and a zero level for each map.

    C is the correlation between pixels. Where there is any, the map's `gamma` is held at `guess`:
    most modes lie far beyond the beam, and would let an error of shape set the level.
    """

    white: Array  # (pixels,), 1 in a map's typical pixel, and 0 in the padding after each map
    excess: Array  # (pixels,): the variance that follows the sky
    telling: Array  # (pixels,): each one's say in gamma; see `PixelVariance`
    guess: Array  # (maps,): of gamma
    neighbours: Array | None  # see `Whitening`; None if no map's noise is correlated
    coefficients: Array | None
    sizes: tuple[int, ...] = static()
    free: tuple[bool, ...] = static()  # whether each map's gamma is sampled
    zero_levels: bool = static()

    @staticmethod
    def joined(filters: Sequence[Whitening]) -> tuple[np.ndarray | None, np.ndarray | None]:
        """`neighbours` and `coefficients` for these maps together."""
        width = max(len(each.lags) for each in filters)
        if width == 1:
            return None, None
        firsts = np.cumsum([0, *(len(each.neighbours) for each in filters)], dtype=np.int32)
        pads = [[(0, 0), (0, width - len(each.lags))] for each in filters]
        parts = list(zip(filters, firsts, pads, strict=False))
        return (
            np.concatenate([np.pad(each.neighbours + first, pad) for each, first, pad in parts]),
            np.concatenate([np.pad(each.coefficients, pad) for each, _, pad in parts]),
        )

    @property
    def good(self) -> Array:
        return (self.white > 0).astype(self.white.dtype)

    @property
    def free_level(self) -> bool:
        return self.zero_levels

    @property
    def sampled(self) -> bool:
        return any(self.free)

    @property
    def slices(self) -> list[slice]:
        """Each map's pixels."""
        ends = itertools.accumulate(self.sizes, initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def start(self) -> NoiseState:
        return NoiseState(self.guess, np.zeros(0), np.zeros(len(self.sizes)))

    def weights(self, gamma: np.ndarray) -> np.ndarray:
        return _reciprocal(self.white / np.repeat(gamma, self.sizes) + self.excess)

    def exposure(self, gamma: np.ndarray) -> np.ndarray | None:
        return _reciprocal(self.white / np.repeat(gamma, self.sizes)) if self.excess.any() else None

    def loosened(self, gamma: np.ndarray, factor: np.ndarray) -> "PixelNoise":
        """On the host, with each pixel's variance multiplied by its `factor`."""
        total = self.white / np.repeat(gamma, self.sizes) + self.excess
        return dataclasses.replace(self, excess=self.excess + (factor - 1) * total)

    def factorise(self, state: NoiseState) -> PixelFactors:
        inverse_sigma = self.good * self._variance(state.gamma) ** -0.5
        flat = self._unwhiten(inverse_sigma, self._whiten(inverse_sigma, self.good))
        return PixelFactors(inverse_sigma, flat, self._by_map(flat))

    def weigh(self, factors: PixelFactors, residual: Array) -> Array:
        return self._unwhiten(factors.inverse_sigma, self.whitened(factors, residual))

    def levelled(self, factors: PixelFactors, residual: Array) -> Array:
        """r less its zero levels."""
        return residual - self._by_pixel(self._levels(factors, residual))

    def whitened(self, factors: PixelFactors, residual: Array) -> Array:
        """``K S^-1 (r - its zero levels)``: unit white noise, if the model is right."""
        return self._whiten(factors.inverse_sigma, self.levelled(factors, residual))

    def chi_square(self, factors: PixelFactors, residual: Array) -> Array:
        return jnp.sum(self.whitened(factors, residual) ** 2, dtype=jnp.float64)

    def perturbation(self, key: Array, factors: PixelFactors) -> Array:
        normal = jax.random.normal(key, self.white.shape, self.white.dtype)
        drawn = self._unwhiten(factors.inverse_sigma, normal)
        if not self.zero_levels:
            return drawn
        return drawn - factors.flat * self._by_pixel(self._by_map(drawn) / factors.flat_sum)

    def draw(
        self, key: Array, state: NoiseState, proposal: Array, residual: Array
    ) -> tuple[NoiseState, PixelFactors]:
        """Metropolis steps on each map's log gamma, whose energy is

        E = sum_pixels telling (r^2 / S^2 + log S^2) / 2 + (log(gamma / guess) / width)^2 / 2
        """
        squares = (residual - self._by_pixel(state.offsets)) ** 2
        length = _WALK_LENGTH * np.array(self.free) / jnp.sqrt(self._information(self.guess))

        def step(here: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            (gamma, energy), (step_key, accept_key) = here, jax.random.split(key)
            there = gamma * jnp.exp(length * jax.random.normal(step_key, gamma.shape))
            found = self._energy(there, squares)
            accept = jnp.log(jax.random.uniform(accept_key, gamma.shape)) < energy - found
            return (jnp.where(accept, there, gamma), jnp.where(accept, found, energy)), None

        if self.sampled:
            start = state.gamma, self._energy(state.gamma, squares)
            (gamma, _), _ = jax.lax.scan(step, start, jax.random.split(key, _WALK_STEPS))
            state = state._replace(gamma=gamma)
        return state, self.factorise(state)

    def draw_offsets(self, key: Array, factors: PixelFactors, residual: Array) -> Array:
        """``o ~ N(1^T N^-1 r / 1^T N^-1 1, 1 / 1^T N^-1 1)`` for each map."""
        normal = jax.random.normal(key, factors.flat_sum.shape) * self.zero_levels
        drawn = self._levels(factors, residual) + normal / jnp.sqrt(factors.flat_sum)
        return drawn.astype(residual.dtype)

    def fit(
        self, state: NoiseState, proposal: np.ndarray, residual: Array
    ) -> tuple[NoiseState, np.ndarray]:
        gamma = self.examine(state, residual)[0]
        return state._replace(gamma=np.where(self.free, gamma, to_host(self.guess))), proposal

    def examine(self, state: NoiseState, residual: Array) -> tuple[np.ndarray, ...]:
        """On the host: the likeliest gamma, and the residual `levelled` and `whitened`."""
        return to_host(_examined(self, state, residual))

    def _variance(self, gamma: Array) -> Array:
        return jnp.where(self.white > 0, self.white / self._by_pixel(gamma) + self.excess, 1)

    def _energy(self, gamma: Array, squares: Array) -> Array:
        variance = self._variance(gamma)
        prior = (jnp.log(gamma / self.guess) / _PRIOR_WIDTH) ** 2
        return (self._by_map(self.telling * (squares / variance + jnp.log(variance))) + prior) / 2

    def _information(self, gamma: Array) -> Array:
        """Fisher's, on each log gamma."""
        share = self.good - self.excess / self._variance(gamma)
        return self._by_map(self.telling * share**2) / 2 + _PRIOR_WIDTH**-2

    def _levels(self, factors: PixelFactors, residual: Array) -> Array:
        if not self.zero_levels:
            return jnp.zeros_like(factors.flat_sum)
        return self._by_map(factors.flat * residual) / factors.flat_sum

    def _whiten(self, inverse_sigma: Array, residual: Array) -> Array:
        scaled = inverse_sigma * residual
        if self.coefficients is None:
            return scaled
        near = gathered(
            lambda a: jnp.asarray(a).at[self.neighbours].get(mode="promise_in_bounds"), scaled
        )
        return jnp.sum(self.coefficients * near, axis=1)

    def _unwhiten(self, inverse_sigma: Array, whitened: Array) -> Array:
        return adjoint(lambda residual: self._whiten(inverse_sigma, residual), whitened)(whitened)

    def _by_map(self, pixels: Array) -> Array:
        return jnp.stack([jnp.sum(pixels[each], dtype=jnp.float64) for each in self.slices])

    def _by_pixel(self, maps: Array) -> Array:
        dtype = self.white.dtype
        return jnp.concatenate([jnp.full(n, maps[i], dtype) for i, n in enumerate(self.sizes)])


def _reciprocal(variance: Array) -> np.ndarray:
    return 1 / np.where(variance > 0, variance, np.inf)


@jit
def _examined(noise: PixelNoise, state: NoiseState, residual: Array) -> tuple[Array, ...]:
    """Gamma is found by Fisher scoring, a factor of e at most in each step."""
    factors = noise.factorise(state)
    levelled = noise.levelled(factors, residual)
    squares = levelled**2

    def step(_: int, gamma: Array) -> Array:
        slope = gamma * jax.grad(lambda gamma: noise._energy(gamma, squares).sum())(gamma)
        change = jnp.clip(slope / noise._information(gamma), -1, 1)
        return gamma * jnp.exp(-change * np.array(noise.free))

    gamma = jax.lax.fori_loop(0, _SCORING_STEPS, step, state.gamma)
    return gamma, levelled, noise.whitened(factors, residual)
