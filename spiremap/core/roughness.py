"""How a prior departs from a stationary one: how rough the sky is from place to place."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import hartley
from spiremap.core.pytrees import Array, Operator, module_of

_CENTRAL_DIFFERENCE = (3 / 4, -3 / 20, 1 / 60)  # of sixth order
_TAPERED_FROM = 0.35  # cycles per pixel; empirical
_TAPER_POWER = 1.1  # half the slope of a typical spectrum


class Roughness(NamedTuple):
    """With u the stationary prior's whitened modes, and p the image whose gradient they are,

        E = 1/2 sum_pixels (|grad p|^2 + (ridge . grad p)^2) / scale^2

    With unit scale and no ridges that is the stationary prior's energy; only next to the grid's
    Nyquist frequency is it a little weaker. Every term is local, so that a smooth area does not
    penalise a sharp peak far from it.
    """

    scale: Array  # (ny, nx): standard deviation of the sky's gradient, relative to the spectrum's
    ridge: Array | None = None  # (2, ny, nx): along ridges, as long as their extra stiffness
    # If the prior is on the sky over this (ny, nx) height, the rest describe it only roughly.
    height: Array | None = None

    def whitener(self, root: Array | float) -> Operator:
        """From modes to the (2 or 3, ny, nx) whose squares sum to 2 E, for u = root * modes."""
        multiplier, weights = root * self.potential(), 1 / self.edge_scale()
        along = None if self.ridge is None else self.ridge / self.scale

        def whiten(modes: Array) -> Array:
            p, xp = hartley(multiplier * modes), module_of(modes)
            terms = weights * differences(p)
            return terms if along is None else xp.vstack([terms, (along * slopes(p)).sum(0)[None]])

        return whiten

    def lift(self, modes: Array) -> Array:
        """Terms that the transposed ``whitener(1)`` takes to these zero-mean modes."""
        gain, taper = self._mode_gains()
        flux = differences(hartley(modes / (taper * gain))) * self.edge_scale()
        return flux if self.ridge is None else jnp.vstack([flux, jnp.zeros_like(flux[:1])])

    def potential(self) -> Array:
        """(ny, nx): the modes of p over those of u."""
        gain, taper = self._mode_gains()
        return taper / gain

    def taper(self) -> Array:
        """(ny, nx): the factor by which the root of a flat roughness is below the spectrum's."""
        return self._mode_gains()[1]

    def edge_scale(self) -> Array:
        """The scale halfway to the next pixel down, and across: (2, ny, nx)."""
        square = self.scale**2
        return (square + differences(square) / 2) ** 0.5

    def stiffening(self) -> Array | float:
        """The factor by which the ridges lower the scale, in its geometric mean over directions."""
        return 1.0 if self.ridge is None else (1 + (self.ridge**2).sum(0)) ** 0.25

    def mean_scale(self) -> np.ndarray:
        """That mean, on the host."""
        return np.asarray(self.scale / self.stiffening())

    def isotropic(self) -> "Roughness":
        """As stiff on average over the directions, which is all that a preconditioner needs."""
        if self.ridge is None:
            return self
        scale = self.scale / (1 + (self.ridge**2).sum(0) / 2) ** 0.5
        return self._replace(scale=scale, ridge=None)

    def _mode_gains(self) -> tuple[Array, Array]:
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


def differences(image: Array) -> Array:
    """From each pixel to the next one down, and across: (2, ny, nx)."""
    xp = module_of(image)
    return xp.stack([xp.roll(image, -1, axis) - image for axis in (0, 1)])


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
