"""Wiener filters whose strength varies over the sky, without a solve for each.

Lengths are in pixels. For a sky of local `scale` s, with power s^2 f^SLOPE, seen through a beam B
with a weight w per pixel, the filter passes

    T(q) = q G / (1 + q G),   G = |B|^2 f^SLOPE,   q = w s^2

One exact solve at the largest q gives every smaller one by a ratio of these, which is a low-pass
filter. A few such levels are kept, and each pixel interpolates between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.pytrees import Array

SLOPE = -3.5  # steeper than most skies, as what lies far beyond the beam has a term of its own
LEVELS = 10  # a decade apart in q, which spans peaks of 10,000 sigma and empty sky
_KERNEL_SIGMAS = 4.0


class Band(NamedTuple):
    """What the data can tell of the sky."""

    blur: Array  # (ny, nx // 2 + 1): |B| on the frequencies of a real FFT
    weight: Array  # (ny, nx): w
    typical_weight: Array
    top_scale: Array  # s of the exact solve

    @property
    def gain(self) -> jax.Array:
        """G; the mean's is that of the longest wave."""
        f = frequency(self.weight.shape)
        return self.blur**2 * jnp.maximum(f, 1 / max(self.weight.shape)) ** SLOPE

    @property
    def level_snr(self) -> jax.Array:
        """q of each level: (LEVELS, 1, 1)."""
        decades = jnp.arange(LEVELS, dtype=self.weight.dtype)[:, None, None]
        return self.typical_weight * self.top_scale**2 * 10**-decades

    @property
    def passed(self) -> jax.Array:
        """T of each level: (LEVELS, ny, nx // 2 + 1)."""
        return 1 - 1 / (1 + self.level_snr * self.gain)

    def levels(self, correction: Array) -> jax.Array:
        """From the exact solve's (ny, nx) change of the sky to each level's: (LEVELS, ny, nx)."""
        q = self.level_snr
        ratio = ((1 / q[0] + self.gain) / (1 / q + self.gain)).at[:, 0, 0].set(1)
        return jnp.fft.irfft2(ratio * jnp.fft.rfft2(correction), correction.shape)

    def position(self, scale: Array) -> jax.Array:
        """The fractional level that suits each pixel's `scale`."""
        thin = jnp.log10(self.typical_weight / self.weight)
        return jnp.clip(2 * jnp.maximum(jnp.log10(self.top_scale / scale), 0) + thin, 0, LEVELS - 1)

    def at(self, levels: Array, scale: Array) -> jax.Array:
        """Interpolate (LEVELS, ...) values to each pixel's `scale`."""
        # The barrier keeps XLA from taking the logarithms again for every level.
        position = jax.lax.optimization_barrier(self.position(scale))
        shares = (jnp.maximum(1 - abs(position - level), 0) for level in range(LEVELS))
        return jnp.asarray(sum(each * share for each, share in zip(levels, shares, strict=True)))


def frequency(shape: tuple[int, ...]) -> jax.Array:
    """Cycles per pixel of a real FFT's coefficients."""
    fy, fx = jnp.fft.fftfreq(shape[0], dtype="float32"), jnp.fft.rfftfreq(shape[1], dtype="float32")
    return jnp.hypot(fy[:, None], fx)


def smooth(image: Array, sigma_pixels: float) -> jax.Array:
    """By a periodic Gaussian, as two products: an FFT's rounding would swamp the faint areas."""

    def kernel(size: int) -> jax.Array:
        lag = abs(jnp.arange(size)[:, None] - jnp.arange(size)).astype(image.dtype)
        sigmas = jnp.minimum(lag, size - lag) / sigma_pixels
        values = jnp.where(sigmas < _KERNEL_SIGMAS, jnp.exp(-0.5 * sigmas**2), 0)
        return values / values[0].sum()

    down, across = map(kernel, image.shape)
    return jnp.matmul(jnp.matmul(down, image, precision="highest"), across, precision="highest")
