"""What the fit asks of a model of the sky, and how such models add."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, Protocol

import jax

from spiremap.core.pytrees import Scalar, Values, plus

Unknowns = Any
"""x: a sky model's own pytree of arrays."""


class SkyModel(Protocol):
    """The brightness that unknowns x make, and their prior. It must be a pytree.

        p(x | theta) ~ exp(-|| R(theta) (x - m) ||^2 / 2)

    A model inherits from this class, and writes `brightness`. Its prior is flat unless it also
    writes `whitener`.
    """

    @property
    def linear(self) -> bool:
        """Whether the data are linear in x. If not, the fit takes tangents, by autodiff."""
        return True

    def brightness(self, values: Values) -> Callable[[Unknowns], Any]:
        """From x to what the forward model reads: the sky in each band."""

    def whitener(self, values: Values) -> Callable[[Unknowns], Any]:
        """The linear map R, to any pytree. A draw of the prior is unit noise shaped like R x."""
        return lambda x: None

    def centre(self, zeros: Unknowns) -> Unknowns:
        """m, given an x that is all zero."""
        return zeros

    def raised(self, x: Unknowns, level: Scalar) -> Unknowns:
        """With this added to the sky's mean, if x holds that."""
        return x

    # The rest serves the move of `theta`, which only a linear model has; see `sample.evidence`.

    @property
    def parameters(self) -> Collection[str]:
        """The names in `values` that are the prior's."""
        return ()

    @property
    def flat(self) -> bool:
        """Whether any unknown but the sky's mean has a flat prior."""
        return True

    def holding(self, mean: Unknowns, draw: Unknowns) -> Unknowns:
        """The `mean`, but with the `draw`'s value of each unknown that has a flat prior."""
        return draw

    def lift(self, values: Values, direction: Unknowns) -> Any:
        """What R^T takes to this `direction`, the unknowns with flat priors left out."""
        return None

    def log_volume(self, values: Values) -> Scalar:
        """Log of the Jacobian from x to the quantities on which the prior is flat."""
        return 0.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sum(SkyModel):
    """Models whose brightnesses add, and whose priors are independent.

    Its x is a NamedTuple with a field for each part. Any further fields must be empty arrays.
    """

    parts: tuple[SkyModel, ...]

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self.parts)

    def brightness(self, values: Values) -> Callable[[Unknowns], Any]:
        each = [part.brightness(values) for part in self.parts]
        return lambda x: functools.reduce(plus, [f(x[i]) for i, f in enumerate(each)])

    def whitener(self, values: Values) -> Callable[[Unknowns], Any]:
        each = [part.whitener(values) for part in self.parts]
        return lambda x: [whiten(x[i]) for i, whiten in enumerate(each)]

    def centre(self, zeros: Unknowns) -> Unknowns:
        return self._by_part(lambda part, own: part.centre(own), zeros)

    def raised(self, x: Unknowns, level: Scalar) -> Unknowns:
        return self._by_part(lambda part, own: part.raised(own, level), x)

    @property
    def parameters(self) -> Collection[str]:
        return [name for part in self.parts for name in part.parameters]

    @property
    def flat(self) -> bool:
        return any(part.flat for part in self.parts)

    def holding(self, mean: Unknowns, draw: Unknowns) -> Unknowns:
        return self._by_part(lambda part, *own: part.holding(*own), mean, draw)

    def lift(self, values: Values, direction: Unknowns) -> Any:
        return [part.lift(values, direction[i]) for i, part in enumerate(self.parts)]

    def log_volume(self, values: Values) -> Scalar:
        return sum(part.log_volume(values) for part in self.parts)

    def _by_part(self, function: Callable[..., Unknowns], x: Unknowns, *more: Unknowns) -> Unknowns:
        return x._make([*map(function, self.parts, x, *more), *x[len(self.parts) :]])
