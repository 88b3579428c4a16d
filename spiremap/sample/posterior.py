"""Posterior summaries on the solver's grid, in the sampler's units."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import ndimage, special

from spiremap.core.precision import Landscape
from spiremap.core.pytrees import Array, cast, to_host
from spiremap.observations.timelines.noise_fit import weigh
from spiremap.sample.chains import Goal, Run, Sampler
from spiremap.sample.criterion import TOLERANCE
from spiremap.sample.problem import Problem, Sky


class Moments(NamedTuple):
    mean: Sky  # modes and fluxes, averaged over conditional means
    variance: np.ndarray  # (ny, nx) of the pixels
    amplitude_variance: np.ndarray  # (slots, 3)


def moments(sampler: Sampler, run: Run) -> Moments:
    count = run.draws * len(sampler.keys)
    pixels, amplitudes = (
        np.maximum(second - first**2 / count, 0) / (count - 1) for first, second in run.sums
    )
    # Few draws give a grainy variance. Smoothing it about as far as they need removes the grain.
    landscape = sampler.landscape
    shape = 1.0 if landscape.roughness is None else landscape.roughness.size
    width = 0.5 * landscape.fwhm_pixels * np.sqrt(16 / count)
    variance = shape * ndimage.gaussian_filter(pixels / shape, width, mode="wrap")
    return Moments(
        jax.tree.map(lambda total: total / count, run.sum_of_means), variance, amplitudes
    )


def sampling_diagnostics(sampler: Sampler, run: Run, goal: Goal) -> dict[str, Any]:
    """Convergence of the chains, and the work they took."""
    found: dict[str, Any] = {}
    if not goal.quick:
        convergence = sampler.convergence(run)
        found["converged"] = convergence.reached(goal.min_ess)
        found |= {"min_ess": convergence.min_ess, "max_rhat": convergence.max_rhat}
        found |= {f"ess_{name}": value for name, value in convergence.ess.items()}
        found |= {f"rhat_{name}": value for name, value in convergence.rhat.items()}
    return found | {
        "draws": int(run.traces["cg_steps"].size),
        "cg_steps": float(run.traces["cg_steps"].mean()),
        "cg_steps_per_sweep": float(run.traces["sweep_steps"].mean()),
        "cg_tolerance": TOLERANCE,
        "device": str(sampler.workspace.devices),
    }


def residual_statistics(sampler: Sampler, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """By detector: rms of the last draw's residuals over the noise, and their lag-one correlation.

    Offsets and drifts are taken out first, and the correlation that this causes is allowed for.
    """
    state, noise = jax.tree.map(lambda leaf: leaf[0], run.state), sampler.problem.noise
    metric = sampler.workspace.metric(state.drift_theta, state.gamma)
    residual = _residual(sampler.problem, state.theta, state.sky)
    weighed = cast(to_host(weigh(noise, metric, residual)[0]), np.float64)
    good, detector = to_host((noise.good, noise.detector))
    weighed = weighed / np.sqrt(state.gamma)[detector, None]
    lost = np.full(len(good), float(noise.group is not None))
    if metric.covariance is not None:
        lost += np.einsum("lij,lij->l", *to_host((metric.covariance, noise.gram)))
    lost = np.bincount(detector, lost * good.any(axis=1))
    squares = np.bincount(detector, np.sum(weighed**2, axis=1))
    products = np.bincount(detector, np.sum(weighed[:, 1:] * weighed[:, :-1], axis=1))
    samples = np.bincount(detector, good.sum(axis=1))
    return np.sqrt(squares / np.maximum(samples - lost, 1)), (products + lost) / squares


@jax.jit
def _residual(problem: Problem, theta: Array, sky: Sky) -> Array:
    return problem.data - problem.operator(problem.values(theta))(sky)


def resolution(landscape: Landscape, roughness: float = 1.0) -> tuple[float, float]:
    """FWHM in pixels of the mean map's response to a faint point, at typical coverage.

    Also the frequency, in cycles per pixel, at which signal and noise are equal.
    """
    snr = roughness**2 * landscape.signal_to_noise()
    fy, fx = (np.fft.fftfreq(size) for size in snr.shape)
    rings = np.rint(np.hypot(fy[:, None], fx) * 400).astype(int).ravel()
    passed = np.bincount(rings, (snr / (1 + snr)).ravel())
    radius = np.linspace(0, min(snr.shape) / 2, 2000)
    profile = special.j0(2 * np.pi * np.outer(radius, np.arange(len(passed)) / 400)) @ passed
    half = np.argmax(np.append(profile[:-1] < profile[0] / 2, True))
    return float(2 * radius[half]), float(np.sqrt(np.mean(snr > 1) / np.pi))
