"""Beams, described by their transfer functions.

Every beam is a pytree of arrays with one method, ``transfer(fy, fx, scale)``: the Fourier
transform (NumPy's sign convention) of the kernel that the sky is convolved with, on the grid of
the 1-D frequencies `fy` and `fx` (per arcsec), shape ``(len(fy), len(fx))``. It is 1 at zero
frequency and has the precision of `fy`. `scale` widens the beam and may be traced. With
``xp=numpy`` the same arithmetic runs on the host.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

# A JAX array, a tracer or a NumPy array.
Array = Any

_STENCIL = range(-2, 4)


class GaussianBeam(NamedTuple):
    """A weighted sum of circular Gaussians of unit area. Its transfer function is real."""

    sigma_arcsec: Array
    weight: Array

    def transfer(self, fy: Array, fx: Array, scale: Array = 1.0, xp: Any = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        rate = -2 * np.pi**2 * xp.asarray(self.sigma_arcsec, fy.dtype) ** 2
        rows = xp.exp(fy[:, None] ** 2 * rate) * xp.asarray(self.weight, fy.dtype)
        return _matmul(rows, xp.exp(rate[:, None] * fx**2), xp)


class RadialBeam(NamedTuple):
    """A circular beam whose real transfer function is tabulated from zero frequency to zero."""

    table: Array
    step_per_arcsec: Array

    def transfer(self, fy: Array, fx: Array, scale: Array = 1.0, xp: Any = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        table, step = xp.asarray(self.table, fy.dtype), xp.asarray(self.step_per_arcsec, fy.dtype)
        # The small constant keeps the derivative of the root finite at zero frequency.
        node = xp.sqrt((fy[:, None] / step) ** 2 + (fx / step) ** 2 + 1e-20)
        node = xp.minimum(node, len(table) - 1)
        below = xp.minimum(xp.floor(node), len(table) - 2)
        index = below.astype(np.int32)
        return table[index] + (node - below) * (table[index + 1] - table[index])


class ImageBeam(NamedTuple):
    """Any beam, as a sum of separable terms; `beam_image.image_beam` builds it from an image.

    Attributes
    ----------
    y_table, x_table : (nodes, rank) complex
        The transforms of each term's two factors, from two nodes below zero frequency upwards.
    step_per_arcsec : (2,)
        Spacing of the nodes in `y_table` and `x_table`.
    cell_arcsec : (2, 2)
        Columns are the (y, x) edges of one pixel of the image. Nothing passes beyond the
        Nyquist frequency of those pixels.
    """

    y_table: Array
    x_table: Array
    step_per_arcsec: Array
    cell_arcsec: Array

    def transfer(self, fy: Array, fx: Array, scale: Array = 1.0, xp: Any = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        step = xp.asarray(self.step_per_arcsec, fy.dtype)
        cell = xp.asarray(self.cell_arcsec, fy.dtype)
        rows = _read_hermitian(self.y_table, fy / step[0], xp)
        columns = _read_hermitian(self.x_table, fx / step[1], xp)
        cycles_per_pixel = xp.maximum(
            abs(fy[:, None] * cell[0, 0] + fx * cell[1, 0]),
            abs(fy[:, None] * cell[0, 1] + fx * cell[1, 1]),
        )
        return xp.where(cycles_per_pixel <= 0.5, _matmul(rows, columns.T, xp), 0)


Beam = GaussianBeam | RadialBeam | ImageBeam


def fwhm_arcsec(beam: Beam, scale: float = 1.0) -> float:
    """Diameter of the circle with the area of the beam above half its peak. Not for use in jit."""
    beam = type(beam)(*(np.asarray(leaf) for leaf in beam))
    # A first width, from where the transfer function falls to a tenth, sets the sampling.
    f = np.geomspace(1e-4, 2.0, 200)
    passed = abs(beam.transfer(f, np.zeros(1), 1.0, np)[:, 0]) > 0.1
    rough = 0.8 / f[passed].max(initial=f[0])
    f = np.arange(-96, 97) / (32 * rough)
    offsets = np.linspace(-1.5 * rough, 1.5 * rough, 601)
    waves = np.exp(2j * np.pi * np.outer(offsets, f))
    image = (waves @ beam.transfer(f, f, 1.0, np) @ waves.T).real
    area = np.sum(image > image.max() / 2) * (offsets[1] - offsets[0]) ** 2
    return float(scale * 2 * np.sqrt(area / np.pi))


def _scaled(fy: Array, fx: Array, scale: Array, xp: Any) -> tuple[Array, Array]:
    """Frequencies at which the nominal beam equals the widened one, in the precision of `fy`."""
    fy = xp.asarray(fy) * 1.0
    scale = xp.asarray(scale, fy.dtype)
    return fy * scale, xp.asarray(fx, fy.dtype) * scale


def _matmul(a: Array, b: Array, xp: Any) -> Array:
    # By default a GPU may multiply float32 matrices with a ten-bit mantissa.
    return a @ b if xp is np else jnp.matmul(a, b, precision="highest")


def _read_hermitian(table: Array, node: Array, xp: Any) -> Array:
    """Six-point Lagrange interpolation of transforms of real functions, shape (len(node), rank)."""
    table = xp.asarray(table)
    position = xp.minimum(abs(node), len(table) - len(_STENCIL))
    below = xp.floor(position)
    powers = xp.stack([(position - below) ** k for k in range(len(_STENCIL))], axis=1)
    lagrange = np.linalg.inv(np.vander(np.array(_STENCIL, float), increasing=True))
    weights = _matmul(powers, xp.asarray(lagrange, node.dtype), xp)
    taps = table[below.astype(np.int32)[:, None] + np.arange(len(_STENCIL), dtype=np.int32)]
    taps = taps.astype(np.result_type(node.dtype, np.complex64))
    values = xp.sum(weights[:, :, None] * taps, axis=1)
    return xp.where(node[:, None] < 0, values.conj(), values)
