"""The running sums that stand in for the chains' skies. They stay on the devices."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import Grid, hartley
from spiremap.core.parameters import Space
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.pytrees import Array, module_of, plus
from spiremap.imaging.problem import ImageProblem, Sky
from spiremap.priors.point_sources.model import Sources
from spiremap.sample.state import Skies


class View(NamedTuple):
    """The linear function of the sky whose variance is summed, pixel by pixel."""

    transfer: Array  # (ny, nx), on the modes
    sigma_pixels: float = 0.0  # of a Gaussian in `transfer`; with one, point sources are in view


Viewer = Callable[[Grid, ApproximatePrecision], View]
"""A view may depend on what the warm start finds."""


def whole_view(grid: Grid, _: ApproximatePrecision) -> View:
    return View(np.ones(grid.shape))


def with_fluxes(skies: Skies, sources: Sources | None, space: Space) -> Sky:
    """The skies, with each source's amplitudes as a flux."""
    if sources is None:
        return skies.sky
    gain = module_of(skies.theta).asarray(sources.gain(space.values(skies.theta)))
    return skies.sky._replace(amplitudes=skies.sky.amplitudes * gain[..., None, None])


@jit
def add_draws(
    totals: tuple[Sky, Sky],
    problem: ImageProblem,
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
        return problem.sky.brightness(problem.values(each.theta))(sky)

    def summed(weight: Array, values: Array) -> jax.Array:
        return jnp.sum(jnp.expand_dims(weight, range(1, values.ndim)) * values, 0)

    def powers(values: Array) -> jax.Array:
        return jnp.stack([summed(weights[1], values.astype(float) ** n) for n in (1, 2)])

    pixels = hartley((jax.vmap(seen)(draws) - seen(centre)) * view.transfer)
    of_means, of_draws = (with_fluxes(s, problem.sources, problem.space) for s in (means, draws))
    added = (
        jax.tree.map(lambda leaf: summed(weights[0], leaf), of_means),
        jax.tree.map(powers, of_draws._replace(modes=pixels)),
    )
    return plus(totals, added)
