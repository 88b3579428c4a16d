"""The same sampler for any instrument that is linear in an image."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.checks import choice, count, positive
from spiremap.core.errors import InputError
from spiremap.core.grid import Grid, hartley
from spiremap.core.parameters import Gaussian, Space, Uniform, jeffreys_around
from spiremap.core.pytrees import numerics
from spiremap.observations.function import UserInstrument
from spiremap.observations.timelines.noise import Noise
from spiremap.pipeline.progress import Progress
from spiremap.priors.base import SPECTRA, Prior
from spiremap.sample.chains import Goal, Sampler, warn_unless_converged
from spiremap.sample.devices import Devices
from spiremap.sample.posterior import moments, sampling_diagnostics
from spiremap.sample.problem import Problem
from spiremap.sample.warm_start import fit_stationary
from spiremap.sample.workspace import Workspace

_RESERVED = ("gamma_x", "gamma_n", "slope")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Inversion:
    """What `invert` gives back.

    Attributes
    ----------
    image, error : (ny, nx) array
        Posterior mean and standard deviation. If the instrument is blind to a flat image, the
        image's average is set to zero.
    chains : dict of (n_chains, n_draws) arrays
        gamma_x, gamma_n (one over the noise variance), slope, and your parameters.
    diagnostics : dict
    """

    image: np.ndarray
    error: np.ndarray
    chains: dict[str, np.ndarray]
    diagnostics: dict[str, Any]


def invert(
    forward: Callable[..., Any],
    data: Any,
    shape: tuple[int, int],
    *,
    parameters: Mapping[str, Gaussian | Uniform] | None = None,
    prior: str = "power-law",
    min_ess: float = 100,
    max_draws: int = 2000,
    chains: int = 2,
    seed: int = 0,
    progress: bool = True,
) -> Inversion:
    """Infer an image, the noise level and an instrument's parameters from `data`, in float64.

    Parameters
    ----------
    forward : callable
        ``forward(image, **parameters)``: a JAX function, linear in the (ny, nx) image and
        differentiable in each scalar parameter, that gives an array shaped like `data`.
    data : array
        With white noise of unknown level; NaN where missing.
    shape : (ny, nx)
        The prior is periodic, so leave a margin round what the data see.
    parameters : mapping, optional
        The prior of each parameter of `forward`.
    prior : "power-law" or "gradient"
        With the pixel as unit of length.
    min_ess, max_draws, chains, seed, progress
        As in `make_map`.
    """
    choice("prior", prior, SPECTRA)
    count("chains", chains, 2)
    count("seed", seed, 0)
    count("max_draws", max_draws, 1)
    positive("min_ess", min_ess)
    parameters = dict(parameters or {})
    for name, belief in parameters.items():
        if name in _RESERVED or not isinstance(belief, Gaussian | Uniform):
            raise InputError(
                f"parameter {name!r} needs a Gaussian or Uniform prior, and a name other than "
                + ", ".join(_RESERVED)
            )
    own = {name: belief._parameter() for name, belief in parameters.items()}
    data = _checked_data(data)
    good = np.isfinite(data).reshape(1, -1)
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (ny, nx), not {shape!r}")
    for size in shape:
        count("each side of shape", size, 4)

    goal, grid = Goal(min_ess, max_draws, 0, False), Grid((int(shape[0]), int(shape[1])), 1.0)
    with numerics(), Progress("image", progress) as report:
        start = {name: np.float64(p.start) for name, p in own.items()}
        seen = np.ones(grid.shape)
        seen[0, 0] = _check_forward(forward, start, grid.shape, data)
        instrument = UserInstrument(forward, grid.shape, tuple(own))
        samples = np.where(good, data.reshape(1, -1), 0)
        spectrum = SPECTRA[prior]
        sky_prior = Prior.on(grid, spectrum)
        start |= {name: np.float64(p.start) for name, p in spectrum.parameters}
        gamma_n, gamma_x = _first_guess(instrument, sky_prior, start, samples, good)
        problem = Problem(
            data=samples,
            instrument=instrument,
            prior=sky_prior,
            noise=Noise.build(good, np.zeros(1, np.int32), np.ones(1), "none", None),
            sources=None,
            space=Space.of(
                {"gamma_x": jeffreys_around(gamma_x), **dict(spectrum.parameters), **own}
            ),
            drift_space=Space.of({}),
        )
        workspace = Workspace(
            problem, instrument.sketch, np.float64, Devices(chains, jax.local_devices()[:1])
        )
        fit, _ = fit_stationary(workspace, np.array([gamma_n]), seed, report, glitches=False)
        sampler = Sampler(workspace, fit, chains, seed, seen)
        for run in sampler.advance(sampler.begin(), goal):
            report.chunk(sampler, run, goal)
        found, diagnostics = moments(sampler, run), sampling_diagnostics(sampler, run, goal)
    warn_unless_converged(diagnostics, goal)
    return Inversion(
        image=hartley(seen * found.mean.modes),
        error=np.sqrt(found.variance),
        chains=sampler.parameters(run),
        diagnostics=diagnostics,
    )


def _checked_data(data: Any) -> np.ndarray:
    """As float64, NaN where missing."""
    try:
        if np.iscomplexobj(data):
            raise TypeError("they are complex; stack their real and imaginary parts")
        data = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"data must be an array of real numbers: {error}") from None
    finite = data[np.isfinite(data)]
    if len(finite) < 8 or not np.ptp(finite):
        raise InputError("data must hold at least 8 finite values, not all the same")
    return data


def _check_forward(
    forward: Callable[..., Any], start: dict[str, Any], shape: tuple[int, int], data: np.ndarray
) -> bool:
    """Refuse what is no linear map to the data. Returns whether the data see the image's mean."""
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    traced = jax.jit(lambda image, values: forward(image, **values))
    try:
        of_a, of_b, of_both, of_flat = (
            np.asarray(traced(image, start)) for image in (a, b, 2 * a - 3 * b, np.ones(shape))
        )
    except TypeError as error:
        raise InputError(
            f"forward must be a JAX function of an image of shape {shape} and the parameters "
            f"{list(start)}: {str(error).splitlines()[0]}"
        ) from error
    if of_a.shape != data.shape:
        raise InputError(f"forward gives shape {of_a.shape}, but the data have shape {data.shape}")
    if np.iscomplexobj(of_a):
        raise InputError("forward gives complex numbers; stack their real and imaginary parts")
    if not np.linalg.norm(of_both - 2 * of_a + 3 * of_b) < 1e-4 * np.linalg.norm(of_both):
        raise InputError(
            "forward must be finite, not zero, and linear in the image, with no constant term"
        )
    good = np.isfinite(data)
    return bool(np.linalg.norm(of_flat[good]) > 1e-6 * np.linalg.norm(of_a[good]))


def _first_guess(
    instrument: UserInstrument,
    prior: Prior,
    start: dict[str, Any],
    samples: np.ndarray,
    good: np.ndarray,
) -> tuple[float, float]:
    """Precisions that give the noise a tenth of the data's rms, and the image the rest."""
    variance = np.var(samples[good])
    root = prior.root(start | {"gamma_x": 1.0})
    draw = np.random.default_rng(0).normal(size=root.shape) / np.where(root > 0, root, np.inf)
    seen = np.asarray(instrument.operator(start)(jnp.asarray(draw)))[good]
    return float(100 / variance), float(np.var(seen) / variance)
