"""Scalar parameters: their priors, and the unbounded coordinates in which they are sampled."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from spiremap.core.errors import InputError
from spiremap.core.pytrees import Array, Values, static


class Parameter(NamedTuple):
    """A prior between two bounds: flat, or Gaussian if `std` is finite.

    With `log` it is flat in the logarithm, which is Jeffreys' prior for a scale.
    """

    low: float
    high: float
    start: float
    std: float = math.inf
    log: bool = False


def jeffreys_around(guess: float) -> Parameter:
    """Jeffreys' prior on a scale, cut ten decades from a guess so that an empty sky is proper."""
    return Parameter(guess * 1e-10, guess * 1e10, guess, log=True)


@dataclasses.dataclass(frozen=True)
class Gaussian:
    """A Gaussian prior, cut six standard deviations from its mean."""

    mean: float
    std: float

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.std < math.inf):
            raise InputError(f"{self} needs a finite mean and a positive, finite std")

    def _parameter(self) -> Parameter:
        return Parameter(self.mean - 6 * self.std, self.mean + 6 * self.std, self.mean, self.std)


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
    """Several parameters as one float64 vector `theta`, a logit of each between its bounds."""

    low: Array
    high: Array
    mean: Array
    std: Array
    fixed: Values
    names: tuple[str, ...] = static()
    log: tuple[bool, ...] = static()

    @classmethod
    def of(cls, parameters: dict[str, Parameter | float]) -> "Space":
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
        return special.logit(np.clip((self.mean - self.low) / (self.high - self.low), 0.01, 0.99))

    def values(self, theta: Array, dtype: Array = np.float64) -> Values:
        """Every parameter by name, fixed ones too; `theta` may have leading axes."""
        xp = np if isinstance(theta, np.ndarray) else jnp
        linear = self._linear(theta, xp)
        free = {
            name: xp.exp(linear[..., i]) if log else linear[..., i]
            for i, (name, log) in enumerate(zip(self.names, self.log, strict=True))
        }
        return {name: xp.asarray(value, dtype) for name, value in (self.fixed | free).items()}

    def energy(self, theta: Array) -> Array:
        """Minus the log of the prior density of `theta`, up to a constant."""
        gaussian = 0.5 * ((self._linear(theta, jnp) - self.mean) / self.std) ** 2
        return jnp.sum(gaussian + jax.nn.softplus(theta) + jax.nn.softplus(-theta))

    def _linear(self, theta: Array, xp: Array) -> Array:
        return self.low + (self.high - self.low) * (1 + xp.tanh(theta / 2)) / 2
