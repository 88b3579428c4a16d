"""Slow noise along a line, as a sum of its slowest cosines with independent Gaussian amplitudes.

To add a spectrum, write a function that makes its `Drift`, and list it in `DRIFTS`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import DTypeLike

from spiremap.core.matrices import cholesky, for_each
from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import Array, Values, dot, static

# Frequencies in cycles per beam crossed. Above the highest a drift would be as sharp as the sky.
_HIGHEST = 0.64
_KNEE = Parameter(8e-5, 8.0, start=0.016, log=True)  # from nothing to a drift at all frequencies
_SLOPE = Parameter(-3.0, -0.5, start=-1.5)  # empirical
_MOST_MODES = 64  # each line's factorisation costs their cube
_SAMPLES_PER_MODE = 4  # at least, which leaves a short line most of its freedom
_FLOAT_HEADROOM = 0.1  # in float32 the factor of a part-flagged line under a huge drift would fail


class Drift(NamedTuple):
    """``power(values, f_hz)`` is the drift's spectrum over the white noise's."""

    power: Callable[[Values, Array], Array]
    parameters: Mapping[str, Parameter]
    highest_hz: float


def one_over_f(beams_per_s: float) -> Drift:
    """``(f / knee)^noise_slope``, for a scan of this speed."""
    parameters = {"knee": _KNEE.over(1 / beams_per_s), "noise_slope": _SLOPE}
    return Drift(_power_law, parameters, _HIGHEST * beams_per_s)


def _power_law(values: Values, f_hz: Array) -> Array:
    return (f_hz / values["knee"]) ** values["noise_slope"]


DRIFTS: dict[str, Callable[[float], Drift | None]] = {
    "white": lambda beams_per_s: None,
    "one-over-f": one_over_f,
}


class Projection(NamedTuple):
    """A residual on the cosines; a line's own offset is integrated out of both arrays."""

    residual: Array  # (lines, modes), over the white noise
    gram: Array  # (lines, modes, modes)

    @property
    def overlap(self) -> Array:
        """The share of the squares of `gram` that lies off the diagonals."""
        return 1 - jnp.sum(jnp.diagonal(self.gram, axis1=1, axis2=2) ** 2) / jnp.sum(self.gram**2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DriftBasis:
    """With U the cosines on a line's good samples and S their amplitudes' standard deviations,

        N = (I + U S^2 U^T) / gamma,   N^-1 = gamma (I - U C U^T),   C = (S^-2 + U^T U)^-1

    where gamma is the precision of the line's white noise.
    """

    cosines: Array  # (samples, modes), orthonormal but for the padding, which is zero
    frequency_hz: Array  # (lines, modes)
    gram: Array  # (lines, modes, modes): U^T U
    power: Callable[[Values, Array], Array] = static()

    @classmethod
    def build(
        cls, drift: Drift, good: np.ndarray, rate_hz: np.ndarray, dtype: DTypeLike = float
    ) -> "DriftBasis":
        """In NumPy, for (lines, samples) that are 0 or 1. Padding changes no cosine.

        `gram` is large, so it is kept in the working `dtype`.
        """

        def modes(samples: int) -> int:
            wanted = int(2 * samples * drift.highest_hz / np.min(rate_hz))
            return max(1, min(wanted, _MOST_MODES, samples // _SAMPLES_PER_MODE))

        samples, cosines = _extent(good)[1], np.zeros((good.shape[1], modes(good.shape[1])))
        order, used = 1 + np.arange(cosines.shape[1]), modes(samples)
        cosines[:samples, :used] = np.sqrt(2 / samples) * _cosines(samples, order[:used])
        frequency_hz = np.outer(rate_hz, order) / (2 * samples)
        return cls(cosines, frequency_hz, _gram(good, cosines, dtype), drift.power)

    def on(self, good: np.ndarray) -> "DriftBasis":
        """This NumPy basis with other samples flagged."""
        gram = _gram(good, np.asarray(self.cosines), self.gram.dtype)
        return dataclasses.replace(self, gram=gram)

    def deviation(self, values: Values) -> Array:
        """S, over the white noise: (lines, modes)."""
        size = jnp.sqrt(self.power(values, self.frequency_hz))
        return jnp.minimum(size, _FLOAT_HEADROOM / np.sqrt(np.finfo(size.dtype).eps))

    def covariance(self, deviation: Array) -> Array:
        """C: (lines, modes, modes)."""

        def root(size: Array, gram: Array) -> Array:
            return solve_triangular(_factor(size, gram), jnp.diag(size), lower=True)

        half = for_each(root, deviation, self.gram)
        return jnp.einsum("lki,lkj->lij", half, half)

    def explained(self, covariance: Array, samples: Array) -> Array:
        """``U C U^T r`` at every sample, for (lines, samples) that are 0 where flagged."""
        amplitudes = jnp.einsum("lij,lj->li", covariance, samples @ self.cosines)
        return amplitudes @ self.cosines.T

    def energy(self, values: Values, seen: Projection) -> Array:
        """The spectrum's negative log-likelihood: ``(log|I + S U^T U S| - r^T U C U^T r) / 2``."""

        def of_line(size: Array, gram: Array, projected: Array) -> tuple[Array, Array]:
            factor = _factor(size, gram)
            return jnp.diag(factor), solve_triangular(factor, size * projected, lower=True)

        diagonal, explained = for_each(of_line, self.deviation(values), seen.gram, seen.residual)
        return jnp.sum(jnp.log(diagonal), dtype=jnp.float64) - 0.5 * dot(explained, explained)

    def rough_energy(self, values: Values, seen: Projection) -> Array:
        """`energy` as if flags left the cosines orthogonal, which needs no factorisation."""
        power = self.deviation(values) ** 2
        gain = power * jnp.diagonal(seen.gram, axis1=1, axis2=2)
        by_line = jnp.sum(jnp.log1p(gain) - power * seen.residual**2 / (1 + gain), axis=1)
        return 0.5 * jnp.sum(by_line, dtype=jnp.float64)


def _extent(array: np.ndarray) -> tuple[int, int]:
    """Its shape, less the rows and columns of zeros at its ends."""
    rows, columns = (int(np.flatnonzero(array.any(axis))[-1]) + 1 for axis in (1, 0))
    return rows, columns


def _gram(good: np.ndarray, cosines: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    # A product of two cosines is a sum of two, so each line needs only a few sums.
    samples, modes = _extent(cosines)
    sums = good[:, :samples] @ _cosines(samples, np.arange(2 * modes + 1)) / samples
    by_lag = sums[:, abs(np.arange(1 - modes, modes))]
    of_lags, of_totals = (sliding_window_view(each, modes, 1) for each in (by_lag, sums[:, 2:]))
    gram = np.zeros((len(good), cosines.shape[1], cosines.shape[1]), dtype)
    np.add(of_lags[:, ::-1], of_totals, out=gram[:, :modes, :modes])
    return gram


def _factor(size: Array, gram: Array) -> Array:
    """Cholesky factor of the posterior precision of one line's whitened amplitudes."""
    matrix = size[:, None] * gram * size + jnp.eye(len(size), dtype=size.dtype)
    return cholesky(matrix)


def _cosines(samples: int, order: np.ndarray) -> np.ndarray:
    return np.cos(np.outer(np.pi * (np.arange(samples) + 0.5) / samples, order))
