"""The running sums that stand in for the chains' skies. They stay on the devices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import Grid, hartley
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, module_of
from spiremap.sample.problem import Problem, Sky


class View(NamedTuple):
    """The linear function of the sky whose variance is summed, pixel by pixel."""

    transfer: Array  # (ny, nx), on the modes
    sigma_pixels: float = 0.0  # of a Gaussian in `transfer`; with one, point sources are in view


Viewer = Callable[[Grid, ApproximatePrecision], View]
"""A view may depend on what the warm start finds."""


def whole_view(grid: Grid, _: ApproximatePrecision) -> View:
    return View(np.ones(grid.shape))


class Skies(NamedTuple):
    """Skies with their parameters, over any leading axes."""

    theta: Array
    sky: Sky

    @staticmethod
    def joined(parts: Sequence["Skies"]) -> "Skies":
        """Along one axis."""

        def flat(part: Skies) -> Skies:
            axes = part.theta.shape[:-1]
            count = int(np.prod(axes))
            return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(axes) :]), part)

        xp = module_of(parts[0].sky.modes)
        return jax.tree.map(lambda *leaves: xp.concatenate(leaves), *map(flat, parts))

    def with_fluxes(self, problem: Problem) -> Sky:
        """The skies, with each source's amplitudes as a flux."""
        if problem.sources is None:
            return self.sky
        gain = problem.sources.gain(problem.space.values(self.theta))
        gain = module_of(self.theta).asarray(gain)
        return self.sky._replace(amplitudes=self.sky.amplitudes * gain[..., None, None])


@jit
def add_draws(
    totals: tuple[Sky, Sky],
    problem: Problem,
    view: View,
    centre: Skies,
    parts: tuple[Sequence[Skies], Sequence[Skies]],
    weights: tuple[Array, Array],
) -> tuple[Sky, Sky]:
    """The sum of the means, and the sums of the draws' first and second powers, with more added.

    Each of `totals`, `parts` and `weights` is that of the means, then that of the draws. A draw's
    pixels are those of its `view`, less the view of the `centre`.
    """
    means, draws = map(Skies.joined, parts)

    def seen(each: Skies) -> Array:
        sky = each.sky._replace(amplitudes=each.sky.amplitudes * (view.sigma_pixels > 0))
        return problem.whole_sky(problem.values(each.theta))(sky)

    def summed(weight: Array, values: Array) -> jax.Array:
        return jnp.sum(jnp.expand_dims(weight, range(1, values.ndim)) * values, 0)

    def powers(values: Array) -> jax.Array:
        return jnp.stack([summed(weights[1], values.astype(float) ** n) for n in (1, 2)])

    pixels = hartley((jax.vmap(seen)(draws) - seen(centre)) * view.transfer)
    added = (
        jax.tree.map(lambda leaf: summed(weights[0], leaf), means.with_fluxes(problem)),
        jax.tree.map(powers, draws.with_fluxes(problem)._replace(modes=pixels)),
    )
    return jax.tree.map(jnp.add, totals, added)
