"""How rough the sky is from place to place, and along which direction it is smooth."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import hartley
from spiremap.core.pytrees import Array, module_of

_CENTRAL_DIFFERENCE = (3 / 4, -3 / 20, 1 / 60)  # of sixth order
_TAPERED_FROM = 0.35  # cycles per pixel; empirical
_TAPER_POWER = 1.1  # half the slope of a typical spectrum


class Roughness(NamedTuple):
    """A `LocalVariance` with the energy

        E = 1/2 sum_pixels (|grad p|^2 + (ridge . grad p)^2) / scale^2

    With unit scale and no ridges that is the stationary prior's; only next to the grid's Nyquist
    frequency is it a little weaker. Every term is local, so that a sharp peak pays nothing to a
    stiff area afar.
    """

    scale: Array  # (ny, nx): standard deviation of the sky's gradient, relative to the spectrum's
    ridge: Array | None = None  # (2, ny, nx): along ridges, as long as their extra stiffness

    @property
    def terms(self) -> tuple[tuple[int, ...], ...]:
        """The differences down and across, and the slope along ridges."""
        return ((0,), (1,)) + ((2, 3),) * (self.ridge is not None)

    def stencils(self, potential: Array) -> list[Array]:
        return [*differences(potential), *(() if self.ridge is None else slopes(potential))]

    def weights(self) -> list[Array]:
        return [*(1 / self._edge_scale()), *(() if self.ridge is None else self.ridge / self.scale)]

    def stiffness(self) -> np.ndarray:
        down, across = np.zeros((2, 1, 1)) if self.ridge is None else self.ridge
        return np.stack([1 + down**2, 1 + across**2, down * across]) / self.scale**2

    def lift(self, modes: Array) -> Array:
        gain, taper = self.mode_gains()
        flux = jnp.stack(differences(hartley(modes / (taper * gain)))) * self._edge_scale()
        return jnp.concatenate([flux, jnp.zeros_like(flux[: len(self.terms) - 2])])

    def mode_gains(self) -> tuple[Array, Array]:
        """The gain of `differences`, and the factor that levels off a typical spectrum.

        A power law has a corner at the Nyquist frequency, which would make peaks ring along the
        axes.
        """
        xp, dtype = module_of(self.scale), self.scale.dtype
        axes = [abs(np.fft.fftfreq(size)) for size in self.scale.shape]

        def length(down: np.ndarray, across: np.ndarray) -> Array:
            squares = xp.asarray(down**2, dtype)[:, None] + xp.asarray(across**2, dtype)
            return xp.sqrt(xp.where(squares > 0, squares, 1))

        span = 0.5 - _TAPERED_FROM
        levelled = [f - np.maximum(f - _TAPERED_FROM, 0) ** 3 / (3 * span**2) for f in axes]
        gain = length(*(2 * np.sin(np.pi * f) for f in axes))
        return gain, (length(*levelled) / length(*axes)) ** _TAPER_POWER

    def _edge_scale(self) -> Array:
        """The scale halfway to the next pixel down, and across: (2, ny, nx)."""
        xp, square = module_of(self.scale), self.scale**2
        return xp.sqrt(square + xp.stack(differences(square)) / 2)


def differences(image: Array) -> list[Array]:
    """From each pixel to the next one down, and across."""
    return [module_of(image).roll(image, -1, axis) - image for axis in (0, 1)]


def slopes(image: Array) -> Array:
    """The derivatives down and across at each pixel: (2, ny, nx)."""
    xp = module_of(image)
    return xp.stack(
        [
            sum(
                weight * (xp.roll(image, -lag, axis) - xp.roll(image, lag, axis))
                for lag, weight in enumerate(_CENTRAL_DIFFERENCE, 1)
            )
            for axis in (0, 1)
        ]
    )
