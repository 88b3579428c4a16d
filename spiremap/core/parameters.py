"""Scalar parameters: their priors, and the unbounded coordinates in which they are sampled."""

import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from spiremap.core.errors import InputError
from spiremap.core.pytrees import Array, Values, module_of, static

_JEFFREYS_SPAN = 1e10  # checkpoints hold logits between bounds, so these two cannot change
_GAUSSIAN_CUT_SIGMA = 6
_LEAST_START_SHARE = 0.01  # of the range from a bound, where the logit is still mild


class Parameter(NamedTuple):
    """A prior between two bounds: flat, or Gaussian if `std` is finite.

    With `log` it is flat in the logarithm, which is Jeffreys' prior for a scale.
    """

    low: float
    high: float
    start: float
    std: float = math.inf
    log: bool = False

    def over(self, unit: float) -> "Parameter":
        """The same prior, for the parameter divided by `unit`."""
        low, high, start, std, log = self
        return Parameter(low / unit, high / unit, start / unit, std if log else std / unit, log)


def jeffreys_around(guess: float) -> Parameter:
    """Jeffreys' prior on a scale, cut ten decades from a guess so that an empty sky is proper."""
    return Parameter(guess / _JEFFREYS_SPAN, guess * _JEFFREYS_SPAN, guess, log=True)


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """A Gaussian prior, cut six standard deviations from its mean."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.std < math.inf):
            raise InputError(f"{self} needs a finite mean and a positive, finite std")

    def _parameter(self) -> Parameter:
        cut = _GAUSSIAN_CUT_SIGMA * self.std
        return Parameter(self.mean - cut, self.mean + cut, self.mean, self.std)


@dataclasses.dataclass(frozen=True)
class Uniform:
    """A flat prior between two bounds."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not -math.inf < self.low < self.high < math.inf:
            raise InputError(f"{self} needs finite bounds with low < high")

    def _parameter(self) -> Parameter:
        return Parameter(self.low, self.high, (self.low + self.high) / 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """Several parameters as one float64 vector `theta`, a logit of each between its bounds.

    value = low + (high - low) / (1 + exp(-theta)),  or the exponential of that if `log`
    """

    low: Array
    high: Array
    mean: Array
    std: Array
    fixed: dict[str, np.float64]
    names: tuple[str, ...] = static()
    log: tuple[bool, ...] = static()

    @classmethod
    def of(cls, parameters: Mapping[str, Parameter | float]) -> "Space":
        """Plain numbers among the `parameters` are held fixed."""
        free = {name: p for name, p in parameters.items() if isinstance(p, Parameter)}
        fixed = {
            name: np.float64(p) for name, p in parameters.items() if not isinstance(p, Parameter)
        }
        rows = [[*(np.log(p[:3]) if p.log else p[:3]), p.std] for p in free.values()]
        low, high, mean, std = np.array(rows, np.float64).reshape(-1, 4).T
        return cls(low, high, mean, std, fixed, tuple(free), tuple(p.log for p in free.values()))

    def holding(self, held: Values) -> "Space":
        """This NumPy space with some parameters fixed at new values, in place of free or fixed."""
        free = [i for i, name in enumerate(self.names) if name not in held]
        low, high, mean, std = (array[free] for array in (self.low, self.high, self.mean, self.std))
        fixed = self.fixed | {name: np.float64(value) for name, value in held.items()}
        names, log = tuple(self.names[i] for i in free), tuple(self.log[i] for i in free)
        return Space(low, high, mean, std, fixed, names, log)

    def start(self) -> np.ndarray:
        """The `theta` of the parameters' starting values."""
        share = (self.mean - self.low) / (self.high - self.low)
        return special.logit(np.clip(share, _LEAST_START_SHARE, 1 - _LEAST_START_SHARE))

    def values(self, theta: Array, dtype: DTypeLike = np.float64) -> dict[str, Any]:
        """Every parameter by name, fixed ones too; `theta` may have leading axes."""
        xp = module_of(theta)
        linear = self._linear(theta, xp)
        free = {
            name: xp.exp(linear[..., i]) if log else linear[..., i]
            for i, (name, log) in enumerate(zip(self.names, self.log, strict=True))
        }
        return {name: xp.asarray(value, dtype) for name, value in (self.fixed | free).items()}

    def energy(self, theta: Array) -> jax.Array:
        """Minus the log of the prior density of `theta`, up to a constant."""
        gaussian = 0.5 * ((self._linear(theta, jnp) - self.mean) / self.std) ** 2
        return jnp.sum(gaussian + jax.nn.softplus(theta) + jax.nn.softplus(-theta))

    def _linear(self, theta: Array, xp: ModuleType) -> Array:
        return self.low + (self.high - self.low) * (1 + xp.tanh(theta / 2)) / 2
