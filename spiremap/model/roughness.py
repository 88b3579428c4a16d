"""How rough the sky is from place to place, and along which direction it is smooth.

With unit size and no ridges, the squares of the three fields of `Roughness.apply` sum to the
squares of the modes, so the prior is the stationary one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spiremap.instrument.grid import hartley
from spiremap.pytrees import Array

# A spectral derivative would carry a sharp peak along its whole row and column.
_CENTRAL_DIFFERENCE = (3 / 4, -3 / 20, 1 / 60)


class Roughness(NamedTuple):
    size: Array  # (ny, nx): standard deviation of the sky's gradient, relative to the spectrum's
    ridge: Array  # (2, ny, nx): points along ridges, its length the extra stiffness along them

    def apply(self, modes: Array) -> Array:
        """Whitened modes to (3, ny, nx): weighted differences down, across, and along ridges."""
        xp = np if isinstance(modes, np.ndarray) else jnp
        image = potential(modes)
        along = xp.sum(self.ridge * slopes(image), axis=0) / self.size
        return xp.stack([*(differences(image) / self.edge_size()), along])

    def lift(self, modes: Array) -> Array:
        """Three fields that the transpose of `apply` takes to these zero-mean modes."""
        flux = differences(potential(modes)) * self.edge_size()
        return jnp.concatenate([flux, jnp.zeros_like(flux[:1])])

    def edge_size(self) -> Array:
        """The size halfway to the next pixel down, and across: (2, ny, nx)."""
        return (self.size**2 + differences(self.size**2) / 2) ** 0.5

    def stiffness(self) -> Array:
        """The weight of the gradient's components yy, xx and xy in the energy: (3, ny, nx)."""
        down, across = self.ridge
        return np.stack([1 + down**2, 1 + across**2, down * across]) / self.size**2


def potential(modes: Array) -> Array:
    """The image whose `differences` have the same sum of squares as these zero-mean modes."""
    xp = np if isinstance(modes, np.ndarray) else jnp
    down, across = (
        xp.asarray(2 * np.sin(np.pi * np.fft.fftfreq(size)), modes.dtype) for size in modes.shape
    )
    gain = xp.sqrt(down[:, None] ** 2 + across**2)
    return hartley(modes / xp.where(gain > 0, gain, 1))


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
