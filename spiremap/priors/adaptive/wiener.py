"""Wiener filters whose strength varies over an image.

Lengths are in pixels, and the unit of brightness is the typical noise of a pixel. For a sky of
local `scale` s, with power s^2 f^SLOPE, seen through a beam B with a weight w, the filter is

    W(q) = B / (B^2 + 1 / (q f^SLOPE)),   q = w s^2

It is applied at a few levels of q, and each pixel interpolates between them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from spiremap.core.pytrees import Array

SLOPE = -3.5  # steeper than most skies, as what lies far beyond the beam has a term of its own
LEVELS = 10  # a decade apart in q, which spans peaks of 10,000 sigma and empty sky
_KERNEL_SIGMAS = 4.0


class Blurred(NamedTuple):
    """``data = B sky + noise``, periodic, with the noise's variance 1 / w."""

    data: Array  # (ny, nx)
    blur: Array  # (ny, nx // 2 + 1): B, real, on the frequencies of a real FFT
    weight: Array  # (ny, nx): w
    top_scale: Array | float = 1.0  # s of the first level
    floor: Array | float = 0.0  # (ny, nx): the darkest level near by

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape

    @property
    def spectrum(self) -> jax.Array:
        """f^SLOPE; the mean's is that of the longest wave."""
        return jnp.maximum(frequency(self.shape), 1 / max(self.shape)) ** SLOPE

    @property
    def filters(self) -> jax.Array:
        """W of each level: (LEVELS, ny, nx // 2 + 1). The mean always passes."""
        q = self.top_scale**2 * 10 ** -jnp.arange(LEVELS, dtype=self.data.dtype)[:, None, None]
        return jnp.divide(self.blur, self.blur**2 + 1 / (q * self.spectrum)).at[:, 0, 0].set(1)

    def levels(self, sky: Array) -> jax.Array:
        """``W (data - B sky)`` at each level: (LEVELS, ny, nx)."""
        residual = jnp.fft.rfft2(self.data) - self.blur * jnp.fft.rfft2(sky)
        return jnp.fft.irfft2(self.filters * residual, self.shape)

    def at(self, levels: Array, scale: Array) -> jax.Array:
        """Interpolate (LEVELS, ...) values to each pixel's `scale`."""
        decades = 2 * jnp.maximum(jnp.log10(self.top_scale / scale), 0) - jnp.log10(self.weight)
        # The barrier keeps XLA from taking the logarithms again for every level.
        position = jax.lax.optimization_barrier(jnp.clip(decades, 0, LEVELS - 1))
        shares = (jnp.maximum(1 - abs(position - level), 0) for level in range(LEVELS))
        return jnp.asarray(sum(each * share for each, share in zip(levels, shares, strict=True)))


def frequency(shape: tuple[int, ...]) -> jax.Array:
    """Cycles per pixel of a real FFT's coefficients."""
    fy, fx = jnp.fft.fftfreq(shape[0], dtype="float32"), jnp.fft.rfftfreq(shape[1], dtype="float32")
    return jnp.hypot(fy[:, None], fx)


def filtered(image: Array, transfer: Array) -> jax.Array:
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(image), image.shape)


def smooth(image: Array, sigma_pixels: float) -> jax.Array:
    """By a periodic Gaussian, as two products: an FFT's rounding would swamp the faint areas."""

    def kernel(size: int) -> jax.Array:
        lag = abs(jnp.arange(size)[:, None] - jnp.arange(size)).astype(image.dtype)
        sigmas = jnp.minimum(lag, size - lag) / sigma_pixels
        values = jnp.where(sigmas < _KERNEL_SIGMAS, jnp.exp(-0.5 * sigmas**2), 0)
        return values / values[0].sum()

    down, across = map(kernel, image.shape)
    return jnp.matmul(jnp.matmul(down, image, precision="highest"), across, precision="highest")
