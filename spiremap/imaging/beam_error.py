"""An error for the beam's width that allows for sources which are not points.

A blend, or a resolved galaxy, asks for a wider beam than the other sources do, and the posterior
takes no notice that they disagree. Such errors all have one sign, so they do not average out. If
points carry half the weight or more, the bias is at most the scatter of the sources' own widths:

    error^2 = sigma^2 (1 + chi^2 beyond chance),   chi^2 = sum_s g_s^2 / h_s
    g_s = (y - A x)^T N^-1 (dA / d width) x_s

Here sigma is the posterior's deviation, x_s is source s alone, and h_s is its share of 1 / sigma^2,
which goes as its squared signal-to-noise ratio.
"""

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.pytrees import Array, adjoint, take, to_host
from spiremap.imaging.problem import Sky, SkyPreconditioner
from spiremap.sample.chains import Chains, Sampler
from spiremap.sample.criterion import MEAN, Job
from spiremap.sample.problem import Problem

_CHANCE_SIGMAS = 2.0  # true points then widen the error in about one run of thirty


def beam_scale_error(sampler: Sampler, chains: Chains) -> float:
    """Of a `beam_scale` that was sampled with point sources."""
    problem, theta = sampler.problem, chains.traces["theta"].mean(axis=(0, 1))
    start = take(chains.state.sky, 0)
    (mean,) = sampler.solve([Job(sampler.keys[0], theta, start, MEAN)])
    scores = _scores(problem, theta, mean.x, mean.weighted_residual)
    assert isinstance(inverse := sampler.solver.preconditioner, SkyPreconditioner)
    by_slot = to_host((scores, mean.x.amplitudes, inverse.sources.variance))
    scores, amplitudes, variance = take(by_slot, slice(len(sampler.fit.anchors)))
    sigma = sampler.parameters(chains)["beam_scale"].std(ddof=1)
    weight, freedom = amplitudes[:, 0].astype(float) ** 2 / variance[:, 0], len(scores) - 1
    chi_square = sigma**2 * weight.sum() * np.sum(scores**2 / weight) if freedom else 0
    chance = freedom + _CHANCE_SIGMAS * np.sqrt(2 * freedom)
    return float(sigma * np.sqrt(1 + max(chi_square - chance, 0)))


@jit
def _scores(problem: Problem, theta: Array, sky: Sky, weighted_residual: Array) -> jax.Array:
    """g_s: (slots,)."""
    values = problem.values(theta)

    def overlaps(scale: Array) -> jax.Array:
        back = adjoint(problem.operator({**values, "beam_scale": scale}), sky)(weighted_residual)
        return jnp.sum(back.amplitudes * sky.amplitudes, axis=1)

    return jax.jacfwd(overlaps)(values["beam_scale"])
