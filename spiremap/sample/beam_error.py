"""An error for the beam's width that allows for sources which are not points.

A blend, or a resolved galaxy, asks for a wider beam than the other sources do, and the posterior
takes no notice that they disagree. The sandwich estimate of the error does:

    error = sigma^2 sqrt(sum_s g_s^2),   g_s = (y - A x)^T N^-1 (dA / d width) x_s

where sigma is the posterior's deviation and x_s is source s alone. For true points it is at most
about sigma.
"""

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.pytrees import Array, adjoint, take, to_host
from spiremap.sample.chains import Chains, Sampler
from spiremap.sample.criterion import MEAN, jitted_solve
from spiremap.sample.problem import Problem, Sky


def beam_scale_error(sampler: Sampler, chains: Chains) -> float:
    """The larger of the two errors of a `beam_scale` that was sampled with point sources."""
    problem, theta = sampler.problem, chains.traces["theta"].mean(axis=(0, 1))
    start = take(chains.state.sky, 0)
    mean = jitted_solve(
        sampler.keys[0], problem, sampler.solver, theta, sampler.factors, start, MEAN
    )
    scores = to_host(_scores(problem, theta, mean.sky, mean.weighted_residual))
    sigma = sampler.parameters(chains)["beam_scale"].std(ddof=1)
    return float(max(sigma, sigma**2 * np.linalg.norm(scores)))


@jit
def _scores(problem: Problem, theta: Array, sky: Sky, weighted_residual: Array) -> jax.Array:
    """g_s: (slots,)."""
    values = problem.values(theta)

    def overlaps(scale: Array) -> jax.Array:
        back = adjoint(problem.operator({**values, "beam_scale": scale}), sky)(weighted_residual)
        return jnp.sum(back.amplitudes * sky.amplitudes, axis=1)

    return jax.jacfwd(overlaps)(values["beam_scale"])
