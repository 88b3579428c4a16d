"""An `ApproximatePrecision` on its way to a device: all that a preconditioner is built from."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, Scalar, static
from spiremap.core.roughness import Roughness

# The share of the beam's logarithm that stays in the tiles; empirical.
_STATIONARY_CORE, _LOCAL_CORE = 0.3, 0.5
_FOLLOWED_SNR = 0.7  # in amplitude: a transfer function below this leaves the data little say
_STRIPES_AT = np.geomspace(1e-4, 1, 81)  # cycles per pixel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outline:
    """The fields are those of the same names, in float64."""

    fine_weight: Array
    weight: Array
    smooth_weight: Array
    transfer: Array
    root: Array
    local: Roughness | None  # with no ridges
    stripes: Array | None  # at `_STRIPES_AT`
    typical_weight: Scalar
    fwhm_pixels: Scalar
    broad_variance: Scalar
    dtype: str = static()  # of the preconditioner

    @classmethod
    def of(cls, precision: ApproximatePrecision, dtype: str) -> "Outline":
        own: dict[str, Any] = {
            "local": precision.local and precision.local.isotropic(),
            "stripes": precision.stripes and precision.stripes(_STRIPES_AT),
            "dtype": dtype,
        }
        names = [field.name for field in dataclasses.fields(cls) if field.name not in own]
        own.update((name, np.asarray(getattr(precision, name))) for name in names)
        return cls(**own)

    @property
    def blur(self) -> jax.Array:
        return jnp.abs(self.transfer)

    @property
    def frequency(self) -> jax.Array:
        fy, fx = map(jnp.fft.fftfreq, self.root.shape)
        return jnp.hypot(fy[:, None], fx)

    def stripes_at(self, cycles_per_pixel: jax.Array) -> jax.Array:
        assert self.stripes is not None
        return jnp.interp(jnp.log(cycles_per_pixel), np.log(_STRIPES_AT), self.stripes)

    def with_compact_beam(self) -> tuple["Outline", jax.Array]:
        """The same problem with a compact beam, for the sky convolved with the factor returned.

        Faint wings let bright data constrain the sky far away, which no tile can follow; but they
        can be divided out exactly, over the whole grid. Dividing out most of the core as well lets
        a tile's window act on nearly what the detectors see, so it does not disturb a close fit to
        a lone track. That second step blurs a local variance, so with one it goes less far.
        """
        core_share = _STATIONARY_CORE if self.local is None else _LOCAL_CORE
        floor = _FOLLOWED_SNR * self.root / jnp.sqrt(self.typical_weight) + 1e-12
        size = jnp.hypot(self.blur, floor)
        sigmas = [side / (2 * np.pi * self.fwhm_pixels) for side in size.shape]
        core = jnp.exp(core_share * gaussian_filter(jnp.log(size), *sigmas))
        turned = self.transfer + floor
        factor = size / core * turned / jnp.maximum(jnp.abs(turned), 1e-300)
        return dataclasses.replace(self, transfer=core, root=self.root * core / size), factor


def gaussian_filter(image: Array, sigma_down: Scalar, sigma_across: Scalar) -> jax.Array:
    """Periodic, with the lattice's own kernel, which is positive at any width."""
    fy, fx = jnp.fft.fftfreq(image.shape[-2])[:, None], jnp.fft.rfftfreq(image.shape[-1])
    exponent = (sigma_down * jnp.sin(np.pi * fy)) ** 2 + (sigma_across * jnp.sin(np.pi * fx)) ** 2
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * jnp.exp(-2 * exponent), image.shape[-2:])
