"""How rough the sky is from place to place, and along which direction it is smooth.

With unit size and no ridges, the squares of the three fields of `Roughness.apply` sum to the
squares of the modes, so the prior is the stationary one; only next to the grid's Nyquist frequency
is it a little weaker. Every term is local, so that a sharp peak pays nothing to a stiff area afar.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import hartley
from spiremap.core.pytrees import Array

_CENTRAL_DIFFERENCE = (3 / 4, -3 / 20, 1 / 60)
_EASED_FROM = 0.35  # cycles per pixel


class Roughness(NamedTuple):
    size: Array  # (ny, nx): standard deviation of the sky's gradient, relative to the spectrum's
    ridge: Array  # (2, ny, nx): points along ridges, its length the extra stiffness along them

    def apply(self, modes: Array) -> Array:
        """Whitened modes to (3, ny, nx): weighted differences down, across, and along ridges."""
        return self.after(1.0, modes)(modes)

    def after(self, root: Array, like: Array) -> Callable[[Array], Array]:
        """`apply` to ``root * modes``, with all that does not depend on the modes done once."""
        xp = np if isinstance(like, np.ndarray) else jnp
        lattice, easing = mode_gains(like)
        gain, by_edge, by_slope = (
            root * easing / lattice,
            1 / self.edge_size(),
            self.ridge / self.size,
        )

        def whiten(modes: Array) -> Array:
            image = hartley(gain * modes)
            down, across = by_slope * slopes(image)
            return xp.stack([*(by_edge * differences(image)), down + across])

        return whiten

    def lift(self, modes: Array) -> Array:
        """Three fields that the transpose of `apply` takes to these zero-mean modes."""
        lattice, easing = mode_gains(modes)
        flux = differences(hartley(modes / (easing * lattice))) * self.edge_size()
        return jnp.concatenate([flux, jnp.zeros_like(flux[:1])])

    def edge_size(self) -> Array:
        """The size halfway to the next pixel down, and across: (2, ny, nx)."""
        return (self.size**2 + differences(self.size**2) / 2) ** 0.5

    def stiffness(self) -> Array:
        """The weight of the gradient's components yy, xx and xy in the energy: (3, ny, nx)."""
        down, across = self.ridge
        return np.stack([1 + down**2, 1 + across**2, down * across]) / self.size**2


def potential(modes: Array) -> Array:
    """The image whose `differences` carry the energy of these zero-mean whitened modes."""
    lattice, easing = mode_gains(modes)
    return hartley(modes * easing / lattice)


def differences(image: Array) -> Array:
    """From each pixel to the next one down, and across: (2, ny, nx)."""
    xp = np if isinstance(image, np.ndarray) else jnp
    return xp.stack([xp.roll(image, -1, axis) - image for axis in (0, 1)])


def slopes(image: Array) -> Array:
    """The derivatives down and across at each pixel: (2, ny, nx)."""
    xp = np if isinstance(image, np.ndarray) else jnp
    return xp.stack(
        [
            sum(
                weight * (xp.roll(image, -lag, axis) - xp.roll(image, lag, axis))
                for lag, weight in enumerate(_CENTRAL_DIFFERENCE, 1)
            )
            for axis in (0, 1)
        ]
    )


def mode_gains(like: Array) -> tuple[Array, Array]:
    """On each mode, the gain of `differences`, and the factor that levels off a typical spectrum.

    A power law has a corner at the Nyquist frequency, which would make peaks ring along the axes.
    """
    xp = np if isinstance(like, np.ndarray) else jnp
    axes = [abs(np.fft.fftfreq(size)) for size in like.shape]

    def length(down: np.ndarray, across: np.ndarray) -> Array:
        squares = xp.asarray(down**2, like.dtype)[:, None] + xp.asarray(across**2, like.dtype)
        return xp.sqrt(xp.where(squares > 0, squares, 1))

    eased = [f - np.maximum(f - _EASED_FROM, 0) ** 3 / (3 * (0.5 - _EASED_FROM) ** 2) for f in axes]
    lattice = length(*(2 * np.sin(np.pi * f) for f in axes))
    return lattice, (length(*eased) / length(*axes)) ** 1.1
