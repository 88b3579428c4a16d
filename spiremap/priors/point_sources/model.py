"""Point sources beside the diffuse sky.

Each source has three linear amplitudes: its flux, and its flux times its shift in rows and in
columns from an anchor. Anchors are fitted first, so the shifts are a small part of the beam and the
first order is enough; the sources are then drawn with the map in one Gaussian step:

    x = diffuse + sum_s (a_s0 + a_s1 d/dy + a_s2 d/dx) delta(r - anchor_s)
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import hartley
from spiremap.core.pytrees import Array, Operator, Scalar, Values, adjoint
from spiremap.core.splines import Pointing, spline_prefilter
from spiremap.priors.sky_model import SkyModel

PIXELS_PER_SLOT = 64  # a source in every few beams: the confusion limit


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sources(SkyModel):
    """A fixed number of slots, so that finding a source recompiles nothing."""

    anchor: Array  # (slots, 2): fractional row and column
    active: Array  # (slots,), 0 or 1
    pointing: Pointing  # (slots, 3): value and the two slopes at each anchor
    prefilter: Array  # (ny, nx)
    beam_scale: Scalar  # the amplitudes are fluxes when the beam has this width ...
    exponent: Scalar  # ... and fluxes over (width / that) ** exponent otherwise

    @classmethod
    def at(
        cls,
        anchor: np.ndarray,
        slots: int,
        shape: tuple[int, int],
        beam_scale: Scalar = 1.0,
        exponent: Scalar = 0.0,
    ) -> "Sources":
        """Sources at (n, 2) fractional pixels, as NumPy float64 arrays."""
        active = np.arange(slots) < len(anchor)
        anchor = np.concatenate([anchor, np.zeros((slots - len(anchor), 2))])
        parts = [
            Pointing.at(anchor[:, :1], anchor[:, 1:], shape, slope)
            for slope in ((0, 0), (1, 0), (0, 1))
        ]
        pointing = Pointing(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))
        pointing = pointing._replace(by_row=pointing.by_row * active[:, None, None])
        return cls(anchor, active * 1.0, pointing, spline_prefilter(shape), beam_scale, exponent)

    def brightness(self, values: Values) -> Operator:
        gain = self.gain(values)
        return lambda amplitudes: self.modes(gain * amplitudes)

    def gain(self, values: Values) -> Array:
        """Flux per unit amplitude.

        A wider beam needs brighter sources to fit the same peaks. Building that in lets its width
        move with the amplitudes held.
        """
        return (values.get("beam_scale", self.beam_scale) / self.beam_scale) ** self.exponent

    def modes(self, amplitudes: Array) -> Array:
        """Modes of the sky that (slots, 3) amplitudes make; a flux is a sum over pixels."""
        image = adjoint(self.pointing.read, self.prefilter)(jnp.asarray(amplitudes))
        return self.prefilter * hartley(image)

    def log_volume(self, values: Values) -> Array:
        """The prior is flat on the fluxes."""
        return 3 * jnp.sum(self.active) * jnp.log(self.gain(values))
