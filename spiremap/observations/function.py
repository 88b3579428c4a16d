"""An instrument given as a plain JAX function."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from spiremap.core.grid import hartley
from spiremap.core.pytrees import Array, Values, static
from spiremap.observations.timelines.scanner import Operator, adjoint

_PROBES = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserInstrument:
    """``function(image, **parameters)``, linear in the image; its output is one line of samples."""

    function: Callable[..., Array] = static()
    shape: tuple[int, int] = static()
    names: tuple[str, ...] = static()

    def operator(self, values: Values) -> Operator:
        parameters = {name: values[name] for name in self.names}

        def forward(modes: Array) -> Array:
            return self.function(hartley(modes), **parameters).reshape(1, -1).astype(modes.dtype)

        return forward

    def sketch(self, values: Values, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest "blur, then weigh each pixel", found by probing. See `forward.Sketch`."""
        random = np.random.default_rng(0)
        probes = random.choice([-1.0, 1.0], (_PROBES, *weights.shape)) * np.sqrt(weights)
        flat, back = (np.asarray(part) for part in _probe(self, values, weights, probes))
        # A flat image shows the weights exactly, unless the instrument is blind to it.
        scattered = np.mean(hartley(back) ** 2, axis=0)
        weight = np.maximum(flat, 0) if flat.mean() > 0.5 * scattered.mean() else scattered
        # A median follows a blur down its many decades, where a mean would not.
        power = ndimage.median_filter(np.mean(back**2, axis=0), 3, mode="wrap")
        power += np.roll(power[::-1, ::-1], 1, (0, 1))
        blur = np.sqrt(power / power.max())
        return weight * power.max() / 2 / weight.mean(), blur


@jax.jit
def _probe(
    instrument: UserInstrument, values: Values, weights: Array, probes: Array
) -> tuple[Array, Array]:
    """A flat image through the normal operator, and the adjoint of each probe."""
    forward, flat = instrument.operator(values), hartley(jnp.ones(instrument.shape))
    backward = adjoint(forward, flat)
    return hartley(backward(weights * forward(flat))), jax.vmap(backward)(probes)
