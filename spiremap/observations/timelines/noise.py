"""Noise: white with a precision per detector, plus offsets, plus a drift along each line.

A `Drift` gives the power of the correlated part relative to the white. To add one, write its
function and list it in `DRIFTS`. Offsets and drifts are integrated out, never drawn for the map's
sake, so they do not slow the chain. Flagged samples have zero weight and are never filled in.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import Array, Values, dot, static

OFFSETS = ("leg", "detector", "none")
_DRIFT_UP_TO_HZ = 0.8
_MOST_DRIFT_MODES = 64


class Drift(NamedTuple):
    """`power(values, f_hz)` is the drift's spectrum over the white noise's."""

    power: Callable[[Values, Array], Array]
    parameters: tuple[tuple[str, Parameter], ...]


def _one_over_f(values: Values, f_hz: Array) -> Array:
    return (f_hz / values["knee"]) ** values["noise_slope"]


DRIFTS: dict[str, Drift | None] = {
    "white": None,
    "one-over-f": Drift(
        _one_over_f,
        (
            ("knee", Parameter(1e-4, 10.0, start=0.02, log=True)),
            ("noise_slope", Parameter(-3.0, -0.5, start=-1.5)),
        ),
    ),
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Noise:
    """Which samples count, who recorded them and what they share.

    The drift of a line is a sum of its slowest cosines, with independent Gaussian amplitudes.
    """

    good: Array  # (lines, samples), 0 or 1
    detector: Array  # (lines,)
    group: Array | None  # (lines,): lines of one group share an offset
    freedom: Array  # (detectors,): samples less offsets
    gamma_prior: Array  # shape and rate of each precision's prior; zeros are Jeffreys'
    cosines: Array | None  # (samples, modes), orthonormal
    frequency_hz: Array | None  # (lines, modes)
    gram: Array | None  # (lines, modes, modes): the cosines' products over the good samples
    drift: Drift | None = static()
    sampled: bool = dataclasses.field(default=True, metadata={"static": True})  # the precisions
    offset_per_line: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def build(
        cls, good: Array, detector: Array, rate_hz: Array, offsets: str, drift: Drift | None
    ) -> "Noise":
        """A noise model of NumPy float64 arrays."""
        samples, group = good.shape[1], offset_groups(detector, offsets)
        cosines = frequency_hz = None
        if drift is not None:
            wanted = int(2 * samples * _DRIFT_UP_TO_HZ / np.min(rate_hz))
            order = 1 + np.arange(max(1, min(wanted, _MOST_DRIFT_MODES, samples // 4)))
            cosines = np.sqrt(2 / samples) * _cosines(samples, order)
            frequency_hz = np.outer(rate_hz, order) / (2 * samples)
        blank = cls(
            good * 1.0, detector, group, None, np.zeros(2), cosines, frequency_hz, None, drift
        )
        return dataclasses.replace(blank, offset_per_line=offsets == "leg").without(
            np.zeros(good.shape, bool)
        )

    def without(self, flagged: np.ndarray) -> "Noise":
        """This NumPy noise model with more samples flagged."""
        good, gram = self.good * ~flagged, None
        freedom = np.bincount(self.detector, good.sum(axis=1))
        if self.group is not None:
            used = np.flatnonzero(good.any(axis=1))
            first = used[np.unique(self.group[used], return_index=True)[1]]
            freedom -= np.bincount(self.detector[first], minlength=len(freedom))
        if self.cosines is not None:
            # A product of two cosines is a sum of two, so each line needs only a few sums.
            samples, modes = self.cosines.shape
            sums = good @ _cosines(samples, np.arange(2 * modes + 1)) / samples
            order = 1 + np.arange(modes)
            gram = sums[:, abs(order[:, None] - order)] + sums[:, order[:, None] + order]
        return dataclasses.replace(self, good=good, freedom=freedom, gram=gram)

    def pooled(self, by_line: Array) -> Array:
        """Give each line the total of its offset group."""
        assert self.group is not None
        return jax.ops.segment_sum(by_line, self.group, len(by_line))[self.group]

    def level(self, samples: Array, weight: Array) -> Array:
        """Weighted mean of each line's offset group, (lines,); zero if there are no offsets."""
        if self.group is None:
            return jnp.zeros_like(samples[:, 0])
        total = self.pooled(jnp.sum(weight, axis=1))
        return self.pooled(jnp.sum(weight * samples, axis=1)) / jnp.where(total > 0, total, 1)

    def drift_size(self, values: Values) -> Array:
        """Standard deviation of each cosine's amplitude over the white noise: (lines, modes)."""
        assert self.drift is not None
        size = jnp.sqrt(self.drift.power(values, self.frequency_hz))
        # In float32 the factor of a part-flagged line under a huge drift would fail.
        return jnp.minimum(size, 0.1 / np.sqrt(np.finfo(size.dtype).eps))

    def metric(self, values: Values, gamma: Array) -> "Metric":
        """The inverse covariance at these drift parameters and (detectors,) precisions."""
        precision = gamma[self.detector].astype(self.good.dtype)
        if self.drift is None:
            return Metric(precision, None, None, self.good)

        def root_of_covariance(size: Array, gram: Array) -> Array:
            return solve_triangular(_factor(size, gram), jnp.diag(size), lower=True)

        size = self.drift_size(values)
        half = _each_line(root_of_covariance, size, self.gram)
        covariance = jnp.einsum("lki,lkj->lij", half, half)
        return Metric(precision, size, covariance, self._undrift(covariance, self.good))

    def weigh(self, metric: "Metric", residual: Array) -> tuple[Array, Array]:
        """The inverse covariance times `residual`, and each line's chi-square."""
        # Offsets can dwarf the noise, so most of them goes before any sum of squares.
        residual = residual - self.level(residual, self.good)[:, None]
        weighed = self._undrift(metric.covariance, self.good * residual)
        if self.drift is not None:
            weighed -= metric.flat * self.level(residual, metric.flat)[:, None]
        weighed *= metric.precision[:, None]
        return weighed, jnp.sum(weighed * residual, axis=1)

    def draw(self, key: Array, metric: "Metric") -> Array:
        """Noise with this covariance, (lines, samples), without offsets."""
        white_key, drift_key = jax.random.split(key)
        noise = jax.random.normal(white_key, self.good.shape, self.good.dtype)
        if metric.size is not None and self.cosines is not None:
            amplitudes = jax.random.normal(drift_key, metric.size.shape, self.good.dtype)
            noise += (metric.size * amplitudes) @ self.cosines.T
        return noise / jnp.sqrt(metric.precision)[:, None]

    def project(self, gamma: Array, residual: Array) -> "Projection":
        """What a residual, less its offsets, says about the drift."""
        assert self.cosines is not None
        on_cosines, gram = (self.good * residual) @ self.cosines, self.gram
        if self.offset_per_line:
            # On a short line the cosines look like an offset, and holding it would pin them down.
            flat = self.good @ self.cosines
            share = flat / jnp.maximum(jnp.sum(self.good, axis=1, keepdims=True), 1)
            on_cosines -= share * jnp.sum(self.good * residual, axis=1, keepdims=True)
            gram -= share[:, :, None] * flat[:, None, :]
        scale = jnp.sqrt(gamma[self.detector]).astype(on_cosines.dtype)
        return Projection(scale[:, None] * on_cosines, gram)

    def drift_energy(self, values: Values, seen: "Projection") -> Array:
        """Minus the log-likelihood of the drift's parameters, given `project` of a residual."""

        def of_line(size: Array, gram: Array, projected: Array) -> tuple[Array, Array]:
            factor = _factor(size, gram)
            return jnp.diag(factor), solve_triangular(factor, size * projected, lower=True)

        diagonal, explained = _each_line(of_line, self.drift_size(values), seen.gram, seen.residual)
        return jnp.sum(jnp.log(diagonal), dtype=jnp.float64) - 0.5 * dot(explained, explained)

    def rough_drift_energy(self, values: Values, seen: "Projection") -> Array:
        """`drift_energy` as if flags left the cosines orthogonal, which needs no factorisation."""
        power = self.drift_size(values) ** 2
        gain = power * jnp.diagonal(seen.gram, axis1=1, axis2=2)
        by_line = jnp.sum(jnp.log1p(gain) - power * seen.residual**2 / (1 + gain), axis=1)
        return 0.5 * jnp.sum(by_line, dtype=jnp.float64)

    def _undrift(self, covariance: Array | None, weighed: Array) -> Array:
        if covariance is None or self.cosines is None:
            return weighed
        amplitudes = jnp.sum(covariance * (weighed @ self.cosines)[:, None, :], axis=-1)
        return weighed - self.good * (amplitudes @ self.cosines.T)


class Projection(NamedTuple):
    """A residual on the drift's cosines; a line's own offset is integrated out of both arrays."""

    residual: Array  # (lines, modes), over the white noise
    gram: Array  # (lines, modes, modes)


class Metric(NamedTuple):
    """What `Noise.weigh` needs, computed once for many products."""

    precision: Array  # (lines,)
    size: Array | None  # (lines, modes): prior standard deviation of each cosine
    covariance: Array | None  # (lines, modes, modes): their posterior covariance
    flat: Array  # (lines, samples): the weight of each sample in its offset


def offset_groups(detector: np.ndarray, offsets: str) -> np.ndarray | None:
    """A number for each line, the same for lines that share an offset; None if there are none."""
    by_leg = np.arange(len(detector), dtype=np.int32)
    return {"leg": by_leg, "detector": detector, "none": None}[offsets]


def _factor(size: Array, gram: Array) -> Array:
    """Cholesky factor of the posterior precision of one line's whitened amplitudes."""
    matrix = size[:, None] * gram * size + jnp.eye(len(size), dtype=size.dtype)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _each_line(function: Callable[..., Array], *arrays: Array) -> Array:
    """Map a function that calls LAPACK over the lines.

    On CPU a batched call waits for XLA's thread pool from inside it, which deadlocks once as many
    chains do so as there are cores. A loop of single calls does not.
    """

    def in_turn(*arrays: Array) -> Array:
        return jax.lax.map(lambda line: function(*line), arrays)

    return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=jax.vmap(function))


def _cosines(samples: int, order: np.ndarray) -> np.ndarray:
    return np.cos(np.outer(np.pi * (np.arange(samples) + 0.5) / samples, order))
