"""Timelines from the sky at a few of their samples.

A SPIRE detector takes six to ten samples to cross the beam, so the sky is read only at every
`stride`-th sample, the nodes, and one short filter fills in the rest. The same filter applies the
time response. With a stride of 1 and no response, every sample is read where it points.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.pytrees import Array, module_of, static

_HALF_WIDTH = 5  # nodes on each side of a sample; empirical
_FREQUENCIES = 192  # at which the filter is fitted, many times its taps
_LEAST_WEIGHT, _MEAN_WEIGHT = 1e-5, 1e3  # in that fit: of any frequency; more on zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Resampler:
    """Node k of a line sits at sample ``(k - lead) * stride``."""

    design: Array  # (2, taps, stride, frequencies): taps per unit real and imaginary gain
    frequency_hz: Array  # (1 or lines, frequencies)
    stride: int = static()
    lead: int = static()

    @property
    def taps(self) -> int:
        return self.design.shape[1]

    def node_count(self, samples: int) -> int:
        """Nodes that a line of this many samples needs."""
        return (-(-samples // (self.stride * self.taps)) + 1) * self.taps

    def matrix(self, gain: Array | None = None) -> Array:
        """Two blocks of nodes to one block of samples: (1 or lines, 2 * taps, taps * stride).

        `gain` is the time response at `frequency_hz`.
        """
        xp = module_of(self.design) if gain is None else jnp
        if gain is None:
            taps = self.design[0].sum(axis=-1)[None]
        else:
            taps = xp.einsum("cjqf,clf->ljq", self.design, xp.stack([gain.real, gain.imag]))
        n = self.taps
        padded = xp.concatenate([taps, xp.zeros_like(taps)], axis=1)
        blocks = xp.stack([xp.roll(padded, lag, axis=1) for lag in range(n)], axis=2)
        return blocks.reshape(len(taps), 2 * n, n * self.stride)


def resample(nodes: Array, matrix: Array, samples: int) -> Array:
    """Fill in (lines, samples) from (lines, nodes), with a `Resampler.matrix`."""
    xp = module_of(nodes)
    blocks = nodes.reshape(len(nodes), -1, matrix.shape[1] // 2)
    pairs = xp.concatenate([blocks[:, :-1], blocks[:, 1:]], axis=-1)
    filled = pairs @ (matrix[0] if len(matrix) == 1 else matrix)
    return filled.reshape(len(nodes), -1)[:, :samples]


def design_resampler(
    stride: int, amplitude: Callable[[np.ndarray], np.ndarray], rate_hz: np.ndarray, memory_s: float
) -> tuple[Resampler, float]:
    """The least-squares filter for a signal's spectrum, and its relative rms error.

    `amplitude` is that spectrum against cycles per sample, `rate_hz` has one entry or one per
    line, and `memory_s` is how long the time response lasts (0 without one).
    """
    f = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES * min(0.5, 1.0 / stride)
    memory = int(np.ceil(memory_s * np.max(rate_hz) / stride))
    if stride == 1 and memory == 0:
        identity = np.zeros((2, 1, 1, 1))
        identity[0] = 1.0
        return Resampler(identity, np.zeros((1, 1)), 1, 0), 0.0
    # Zero frequency comes first and heaviest, so that a flat sky gives a flat timeline.
    f = np.concatenate([[0.0], f])
    weight = amplitude(f) + _LEAST_WEIGHT
    weight[0] *= _MEAN_WEIGHT
    lead = _HALF_WIDTH - 1 + memory
    lags = (np.arange(2 * _HALF_WIDTH + memory) - lead) * stride
    waves = weight[:, None] * np.exp(2j * np.pi * f[:, None] * lags)
    wanted = weight * np.exp(2j * np.pi * np.arange(stride)[:, None] * f)
    inverse = np.linalg.pinv(np.concatenate([waves.real, waves.imag]), rcond=1e-10)
    terms = (inverse[:, None, : len(f)] - 1j * inverse[:, None, len(f) :]) * wanted
    design = np.stack([terms.real, -terms.imag])
    miss = waves @ design[0].sum(axis=-1) - wanted.T
    error = np.sqrt(np.sum(abs(miss[1:]) ** 2) / np.sum(abs(wanted[:, 1:]) ** 2))
    return Resampler(design, np.outer(rate_hz, f), stride, lead), float(error)
