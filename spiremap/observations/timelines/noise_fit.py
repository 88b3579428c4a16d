"""The warm start's estimate of the noise, from the residual of one draw of the sky."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize

from spiremap.core.metropolis import scale_from
from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, to_host
from spiremap.observations.timelines.noise import Metric, Noise
from spiremap.sample.workspace import Fit, Workspace


def refit_noise(workspace: Workspace, fit: Fit, residual: Array) -> Fit:
    """The most probable drift parameters and precisions for a (lines, samples) residual."""
    problem, metric = workspace.update(fit)
    noise, space = problem.noise, problem.drift_space
    if space.names:
        projected = _projected(noise, metric, fit.gamma, residual)

        def energy(theta: np.ndarray) -> float:
            return float(to_host(_drift_energy(noise, space, projected, theta)))

        start = fit.drift_theta
        simplex = start + np.vstack([np.zeros(len(start)), 2 * fit.tuning.drift_scale.T])
        options = {"initial_simplex": simplex, "fatol": 0.3, "xatol": np.inf, "maxfev": 80}
        best = optimize.minimize(energy, start, method="Nelder-Mead", options=options).x
        scale = _curvature_scale(energy, best, fit.tuning.drift_scale)
        fit = fit._replace(drift_theta=best, tuning=fit.tuning._replace(drift_scale=scale))
        metric = workspace.metric(best, fit.gamma)
    if not noise.sampled:
        return fit
    detector, freedom, (shape, rate) = to_host((noise.detector, noise.freedom, noise.gamma_prior))
    chi_square = np.bincount(detector, to_host(weigh(noise, metric, residual)[1])) / fit.gamma
    return fit._replace(gamma=(2 * shape + freedom) / (2 * rate + np.maximum(chi_square, 1e-30)))


weigh = jax.jit(Noise.weigh)


@jax.jit
def _projected(noise: Noise, metric: Metric, gamma: Array, residual: Array) -> Array:
    return noise.project(gamma, residual - noise.level(residual, metric.flat)[:, None])


@jax.jit
def _drift_energy(noise: Noise, space: Space, projected: Array, theta: Array) -> Array:
    return noise.drift_energy(space.values(theta, noise.good.dtype), projected) + space.energy(
        theta
    )


def _curvature_scale(
    energy: Callable[[np.ndarray], float], theta: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Refine `scale` with second differences over about one standard deviation."""
    hessian, centre = np.empty_like(scale), energy(theta)

    def curvature(step: np.ndarray) -> float:
        return energy(theta + step) + energy(theta - step) - 2 * centre

    np.fill_diagonal(hessian, [curvature(step) for step in scale.T])
    for i, j in itertools.combinations(range(len(theta)), 2):
        both = curvature(scale[:, i] + scale[:, j])
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    inverse = np.linalg.inv(scale)
    return scale_from(inverse.T @ hessian @ inverse)
