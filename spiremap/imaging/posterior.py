"""Summaries of an image's chains, on the solver's grid and in the sampler's unit."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from scipy import ndimage

from spiremap.core.compilation import jit
from spiremap.core.errors import SpiremapWarning
from spiremap.core.pytrees import Array, adjoint, cast, take, to_host
from spiremap.imaging.beam_error import beam_scale_error
from spiremap.imaging.problem import Sky
from spiremap.imaging.workspace import ImageWorkspace
from spiremap.observations.noise import Factors, NoiseState
from spiremap.sample.chains import Chains, Sampler, StoppingRule
from spiremap.sample.criterion import TOLERANCE
from spiremap.sample.problem import Problem

_SMOOTHING_FWHM = 2.0  # over the root of the draws: as far as their grain needs, and no farther


class Posterior:
    """A finished run. It holds no preconditioner, which leaves room for making maps."""

    def __init__(self, sampler: Sampler, chains: Chains, rule: StoppingRule) -> None:
        assert isinstance(workspace := sampler.workspace, ImageWorkspace)
        self.plan, self.problem, self.fit = workspace.plan, workspace.problem, sampler.fit
        self.chains, self.rule = chains, rule
        self.precision, self.view = workspace.precision(self.fit), workspace.view(self.fit)
        self._tolerance = max(TOLERANCE, float(to_host(sampler.solver.least_tolerance)))
        self.parameters, self._factors = sampler.parameters(chains), sampler.factors
        self.convergence = None if rule.quick else sampler.convergence(chains)
        self.device = str(workspace.devices)
        self.count = chains.sky_draws
        judged = "beam_scale" in sampler.space.names and len(self.fit.anchors) and not rule.quick
        self.beam_scale_error = beam_scale_error(sampler, chains) if judged else None

    @functools.cached_property
    def mean(self) -> Sky:
        """Modes and fluxes, averaged over conditional means, which have no Monte-Carlo grain."""
        return jax.tree.map(lambda total: total / self.count, self.chains.sum_of_means)

    @functools.cached_property
    def variance(self) -> Sky:
        """Of the view's (ny, nx) pixels, and of the (slots, 3) fluxes."""
        count, precision = self.count, self.precision
        pixels, amplitudes = (
            np.maximum(second - first**2 / count, 0) / (count - 1)
            for first, second in self.chains.sums
        )
        # The prior's local scale carries the sharp structure, so only the rest is smoothed.
        width = _SMOOTHING_FWHM * precision.fwhm_pixels / np.sqrt(count)
        shape = ndimage.gaussian_filter(precision.scale, self.view.sigma_pixels, mode="wrap")
        return Sky(shape * ndimage.gaussian_filter(pixels / shape, width, mode="wrap"), amplitudes)

    @functools.cached_property
    def last_residual(self) -> tuple[NoiseState, Array]:
        """The noise of the first chain's last draw, and the data less that draw's model."""
        state = take(self.chains.state, 0)
        return state.noise, _misfit(self.problem, state.theta, self._factors, state.sky)[0]

    def backprojection(self) -> np.ndarray:
        """The (ny, nx) modes of ``A^T N^-1 (y - A x)`` at the mean."""
        theta, mean = self.chains.traces["theta"].mean(axis=(0, 1)), self.mean
        sky = cast(mean, self.plan.precision)
        return np.asarray(to_host(_misfit(self.problem, theta, self._factors, sky)[1]), float)

    def diagnostics(self) -> dict[str, str | int | float]:
        """Convergence of the chains, the work they took, and the prior's own figures."""
        found: dict[str, str | int | float] = {}
        if (convergence := self.convergence) is not None:
            found["converged"] = convergence.reached(self.rule.min_ess)
            found |= {"min_ess": convergence.min_ess, "max_rhat": convergence.max_rhat}
            found |= {f"ess_{name}": value for name, value in convergence.ess.items()}
            found |= {f"rhat_{name}": value for name, value in convergence.rhat.items()}
        return found | {
            "warm_start_converged": bool(self.fit.settled),
            "draws": self.chains.traces["cg_steps"].size,
            "sky_draws": self.count,
            "cg_steps": float(self.chains.traces["cg_steps"].sum() / self.count),
            "cg_steps_per_sweep": float(self.chains.traces["sweep_steps"].mean()),
            "cg_tolerance": self._tolerance,
            "device": self.device,
            **self.fit.prior.diagnostics(np.asarray(self.mean.modes), self.precision),
        }


@jit
def _misfit(problem: Problem, theta: Array, factors: Factors, sky: Sky) -> tuple[Array, Array]:
    """``r = y - A x``, and ``A^T N^-1 r`` on the diffuse sky's modes."""
    residual = problem.residual(theta, sky)
    backward = adjoint(problem.operator(problem.values(theta)), sky)
    return residual, backward(problem.noise.weigh(factors, residual)).modes


def warn_unless_converged(diagnostics: Mapping[str, Any], rule: StoppingRule) -> None:
    """Warn the caller of the public function that calls this."""
    if not diagnostics["warm_start_converged"]:
        warnings.warn(
            "the warm start did not converge, so what it holds fixed may be off; "
            "check the fit in the report",
            SpiremapWarning,
            stacklevel=3,
        )
    if not diagnostics.get("converged", True):
        warnings.warn(
            f"the chains reached their cap of {rule.max_draws} draws before converging "
            f"(effective sample size {diagnostics['min_ess']:.0f} of {rule.min_ess:g}, R-hat "
            f"{diagnostics['max_rhat']:.3f}); use a larger max_draws (--max-draws)",
            SpiremapWarning,
            stacklevel=3,
        )
