"""Beams, described by their transfer functions.

Every beam is a pytree of arrays with one method, ``transfer(fy, fx, scale)``: the Fourier
transform (NumPy's sign convention) of the kernel that the sky is convolved with, on the grid of
the 1-D frequencies `fy` and `fx` (per arcsec), shape ``(len(fy), len(fx))``. It is 1 at zero
frequency and has the precision of `fy`. `scale` widens the beam and may be traced. With
``xp=numpy`` the same arithmetic runs on the host.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.pytrees import Array, Scalar

_STENCIL = range(-2, 4)
# Per arcsec, in steps of 5%: they bracket any beam from microarcseconds to degrees.
_SEARCHED_FREQUENCIES = 1e-4 * 2e4 ** (np.arange(-130, 480) / 199)
_PASSED = 0.1  # where the transfer function falls to this sets a first width of the beam ...
_PASSED_CYCLES = 0.8  # ... as a Gaussian's does at this many cycles per FWHM
# For an image of the core: cycles per width that are kept, nodes per cycle, and its half side.
_CORE_CYCLES, _NODES_PER_CYCLE, _CORE_WIDTHS = 3, 32, 1.5
_CORE_PIXELS = 601  # along a side
_MOST_ELONGATION = 8  # bounds the nodes, and so the memory
_REMEMBERED = 2  # results of a function; one may be as large as a grid

Found = TypeVar("Found")


class GaussianBeam(NamedTuple):
    """A weighted sum of circular Gaussians of unit area. Its transfer function is real."""

    sigma_arcsec: Array
    weight: Array

    def transfer(self, fy: Array, fx: Array, scale: Scalar = 1.0, xp: ModuleType = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        rate = -2 * np.pi**2 * xp.asarray(self.sigma_arcsec, fy.dtype) ** 2
        rows = xp.exp(fy[:, None] ** 2 * rate) * xp.asarray(self.weight, fy.dtype)
        return _matmul(rows, xp.exp(rate[:, None] * fx**2), xp)


class EllipticalBeam(NamedTuple):
    """A Gaussian of unit area: ``B(f) = exp(-2 pi^2 f^T C f)``, with C in (y, x) and arcsec^2."""

    covariance: Array  # (2, 2)

    @classmethod
    def of(cls, major_arcsec: float, minor_arcsec: float, angle_deg: float) -> "EllipticalBeam":
        """From the two FWHMs, and the angle of the major axis east of north."""
        cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
        axes = np.array([[cos, sin], [-sin, cos]]) * [major_arcsec, minor_arcsec]  # x points west
        return cls(axes @ axes.T / FWHM_PER_SIGMA**2)

    def transfer(self, fy: Array, fx: Array, scale: Scalar = 1.0, xp: ModuleType = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        c, fy = xp.asarray(self.covariance, fy.dtype), fy[:, None]
        return xp.exp(-2 * np.pi**2 * (c[0, 0] * fy**2 + 2 * c[0, 1] * fy * fx + c[1, 1] * fx**2))


class RadialBeam(NamedTuple):
    """A circular beam whose real transfer function is tabulated from zero frequency to zero."""

    table: Array
    step_per_arcsec: Array

    def transfer(self, fy: Array, fx: Array, scale: Scalar = 1.0, xp: ModuleType = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        table = xp.asarray(self.table, fy.dtype)
        return _interpolated(table, *_radial_nodes(fy, fx, self.step_per_arcsec, len(table), xp))


class LobedBeam(NamedTuple):
    """A beam as harmonics round its axis, smeared by a Gaussian along each of several scans.

    At rest, ``B(f, theta) = b_0 + sum over m > 0 of b_m e^(i m theta) + (-1)^m conjugate``, with
    theta from north towards west. With b_0 alone it is round, and its transfer function is real.
    """

    harmonics: Array  # (m, nodes), complex: b_m(f), each tabulated as in a `RadialBeam`
    step_per_arcsec: Array
    smears_arcsec: Array  # (scans, 2): the (y, x) of each one's sigma

    def transfer(self, fy: Array, fx: Array, scale: Scalar = 1.0, xp: ModuleType = jnp) -> Array:
        fy, fx = _scaled(fy, fx, scale, xp)
        tables = xp.asarray(self.harmonics, np.result_type(fy.dtype, np.complex64))
        index, beyond = _radial_nodes(fy, fx, self.step_per_arcsec, tables.shape[1], xp)
        direction = (fy[:, None] + 1j * fx) / xp.sqrt(fy[:, None] ** 2 + fx**2 + 1e-30)
        still, turn = _interpolated(tables[0].real, index, beyond), direction
        for m in range(1, len(tables)):
            term, turn = 2 * _interpolated(tables[m], index, beyond) * turn, turn * direction
            still = still + (1j * term.imag if m % 2 else term.real)
        dy, dx = xp.asarray(self.smears_arcsec, fy.dtype).T[..., None, None]
        return still * xp.exp(-2 * np.pi**2 * (dy * fy[:, None] + dx * fx) ** 2).mean(axis=0)

    def turned(self, angles_deg: ArrayLike, shares: ArrayLike = 1.0) -> "LobedBeam":
        """The mean of copies turned east of north. The scans keep their directions.

        What the shares lack of 1 is spread over all angles.
        """
        orders = np.arange(len(self.harmonics))
        factors = np.sum(shares * np.exp(1j * np.outer(orders, np.radians(angles_deg))), axis=1)
        return self._replace(harmonics=self.harmonics * np.where(orders, factors, 1)[:, None])

    def round(self) -> "LobedBeam":
        """The mean over all angles."""
        return self._replace(harmonics=self.harmonics[:1])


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

    def transfer(self, fy: Array, fx: Array, scale: Scalar = 1.0, xp: ModuleType = jnp) -> Array:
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


class FixedBeam(NamedTuple):
    """A transfer function worked out once, for a beam whose grid and width do not change."""

    table: Array

    def transfer(self, fy: Array, fx: Array, scale: Scalar = 1.0, xp: ModuleType = jnp) -> Array:
        return self.table


Beam = GaussianBeam | EllipticalBeam | RadialBeam | LobedBeam | ImageBeam


def remembered(function: Callable[..., Found]) -> Callable[..., Found]:
    """Keep the last results of ``function(beam, *hashable)``, which must be left unchanged."""

    @functools.lru_cache(_REMEMBERED)
    def find(key: _Identity, *arguments: Hashable) -> Found:
        return function(key.beam, *arguments)

    return functools.wraps(function)(lambda beam, *rest: find(_Identity(beam, id(beam)), *rest))


@dataclasses.dataclass(frozen=True)
class _Identity:
    """A beam's arrays have no hash, so it is known by its address while it is held here."""

    beam: Beam = dataclasses.field(compare=False)
    address: int


def fwhm_arcsec(beam: Beam, scale: float = 1.0) -> float:
    """Diameter of the circle with the area of the beam above half its peak. Not for use in jit."""
    return float(scale) * _nominal_fwhm_arcsec(beam)


@remembered
def _nominal_fwhm_arcsec(beam: Beam) -> float:
    image, step_arcsec = _core_image(beam)
    # Pixels on the contour count in part, or the result would jitter with the beam's size.
    inside = (image - image.max() / 2) / (np.hypot(*np.gradient(image)) + 1e-12 * image.max())
    return float(2 * step_arcsec * np.sqrt(np.clip(inside + 0.5, 0, 1).sum() / np.pi))


def area_arcsec2(beam: Beam) -> float:
    """The beam's integral over its peak: ``1 / integral of B(f) d^2f``. Not for use in jit."""
    return float(1 / _core_image(beam)[0].max())


def host_transfer(beam: Beam, fy: np.ndarray, fx: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """`beam.transfer` in NumPy."""
    return np.asarray(beam.transfer(fy, fx, scale, np))


def line_amplitude(beam: Beam, f_per_arcsec: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """The larger of the beam's transfer functions along the two axes."""
    zero = np.zeros(1)
    along_y = abs(host_transfer(beam, f_per_arcsec, zero, scale)[:, 0])
    return np.maximum(along_y, abs(host_transfer(beam, zero, f_per_arcsec, scale)[0]))


@remembered
def _core_image(beam: Beam) -> tuple[np.ndarray, float]:
    """The middle of the beam per arcsec^2, and the side of its pixels in arcsec."""
    beam = type(beam)(*(np.asarray(leaf) for leaf in beam))
    f = _SEARCHED_FREQUENCIES
    passed = abs(host_transfer(beam, f, np.zeros(1))[:, 0]) > _PASSED
    width = _PASSED_CYCLES / f[passed].max(initial=f[0])
    # A beam that is long in y passes higher frequencies along x.
    passed = abs(host_transfer(beam, np.zeros(1), f)[0]) > _PASSED
    across = f[passed].max(initial=f[0]) * width / _PASSED_CYCLES
    width *= max(1, _PASSED_CYCLES / across)
    elongation = round(min(max(across, 1 / across), _MOST_ELONGATION))
    nodes, period = _CORE_CYCLES * _NODES_PER_CYCLE * elongation, _NODES_PER_CYCLE * width
    f, spacing = np.linspace(-nodes, nodes, 2 * nodes + 1) / period, 1 / period
    half = _CORE_WIDTHS * width
    offsets, step = np.linspace(-half, half, _CORE_PIXELS, retstep=True)
    waves = spacing * np.exp(2j * np.pi * np.outer(offsets, f))
    return (waves @ host_transfer(beam, f, f) @ waves.T).real, float(step)


def _scaled(fy: Array, fx: Array, scale: Scalar, xp: ModuleType) -> tuple[Array, Array]:
    """Frequencies at which the nominal beam equals the widened one, in the precision of `fy`."""
    fy = xp.asarray(fy) * 1.0
    scale = xp.asarray(scale, fy.dtype)
    return fy * scale, xp.asarray(fx, fy.dtype) * scale


def _radial_nodes(
    fy: Array, fx: Array, step_per_arcsec: Array, count: int, xp: ModuleType
) -> tuple[Array, Array]:
    """For each frequency, the node below it in a radial table, and the part of a step beyond."""
    step = xp.asarray(step_per_arcsec, fy.dtype)
    # The small constant keeps the derivative of the root finite at zero frequency.
    node = xp.minimum(xp.sqrt((fy[:, None] / step) ** 2 + (fx / step) ** 2 + 1e-20), count - 1)
    below = xp.minimum(xp.floor(node), count - 2)
    return below.astype(np.int32), node - below


def _interpolated(table: Array, index: Array, beyond: Array) -> Array:
    return table[index] + beyond * (table[index + 1] - table[index])


def _matmul(a: Array, b: Array, xp: ModuleType) -> Array:
    # By default a GPU may multiply float32 matrices with a ten-bit mantissa.
    return a @ b if xp is np else jnp.matmul(a, b, precision="highest")


def _read_hermitian(table: Array, node: Array, xp: ModuleType) -> Array:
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
