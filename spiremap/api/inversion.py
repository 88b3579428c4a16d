"""The same sampler for any instrument that is linear in an image."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from spiremap.core.checks import count
from spiremap.core.errors import InputError
from spiremap.core.grid import Grid, hartley
from spiremap.core.parameters import Gaussian, Parameter, Uniform
from spiremap.core.pytrees import Array
from spiremap.core.threads import numerics
from spiremap.imaging.fit import ImageOptions, fit_image
from spiremap.imaging.moments import View
from spiremap.imaging.posterior import Posterior, warn_unless_converged
from spiremap.observations.function import FunctionObservation
from spiremap.pipeline.dataset import digest
from spiremap.pipeline.mapping import store_for
from spiremap.pipeline.output import Path
from spiremap.pipeline.settings import MAX_DRAWS, MIN_ESS, Settings
from spiremap.priors import PRIORS
from spiremap.sample.devices import Devices, explaining_exhaustion
from spiremap.sample.progress import Progress

_OCTAVE_MODES = 64  # along each axis, to sum a spectrum over
_RESERVED = ("gamma_x", "gamma_n", "slope")
_PIVOT_PER_PIXEL = 0.01  # it defines the gamma_x that is returned
_FEWEST_DATA, _SHORTEST_SIDE = 8, 4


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
    forward: Callable[..., Array],
    data: ArrayLike,
    shape: tuple[int, int],
    *,
    parameters: Mapping[str, Gaussian | Uniform] | None = None,
    prior: str = "power-law",
    min_ess: float = MIN_ESS,
    max_draws: int = MAX_DRAWS,
    chains: int = Settings.chains,
    seed: int = Settings.seed,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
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
    prior : "power-law", "gradient" or "adaptive"
        With the pixel as unit of length.
    min_ess, max_draws, chains, seed, progress, checkpoint, resume, overwrite
        As in `make_map`.
    devices : list of JAX devices, optional
        The chains are spread over them. By default all run on the first.
    """
    settings = Settings(prior=prior, chains=chains, seed=seed)
    rule = settings.stopping_rule(min_ess, max_draws)
    own, data, shape = _checked_priors(parameters or {}), _checked_data(data), _checked_shape(shape)
    with numerics():
        observation = FunctionObservation(forward, data, shape, own)
    seen = np.ones(shape)
    seen[0, 0] = observation.sees_mean
    # A checkpoint recognises `forward` by the norm of its output for one random image.
    identity = settings.record() | {"data": digest([data]), "shape": str(shape)}
    identity |= {"forward": f"fingerprint {observation.fingerprint:.4g}", "parameters": str(own)}
    options = ImageOptions(
        rule=rule,
        seed=seed,
        devices=Devices(chains, jax.local_devices()[:1] if devices is None else devices),
        view=lambda *_: View(seen),
        store=store_for(checkpoint, identity, resume, overwrite),
    )

    with explaining_exhaustion("use fewer chains, or a smaller image"):
        report = Progress("image", progress)
        posterior = fit_image(observation, PRIORS[prior](_PIVOT_PER_PIXEL), options, report)

    diagnostics = posterior.diagnostics()
    warn_unless_converged(diagnostics, rule)
    return Inversion(
        image=hartley(seen * posterior.mean.modes),
        error=np.sqrt(posterior.variance.modes + _unseen_variance(posterior)),
        chains=posterior.parameters,
        diagnostics=diagnostics,
    )


def _unseen_variance(posterior: Posterior) -> np.ndarray | float:
    """The adaptive prior's variance on scales finer than a pixel, which aliases into each."""
    prior, finer = posterior.fit.prior, Grid((_OCTAVE_MODES,) * 2, 0.5)
    unseen = prior.unseen(posterior.precision, 1.0)
    if not prior.held or (unseen and unseen.capped):  # format 1's allowance is for skies alone
        return 0.0
    fy, fx = map(abs, finer.frequencies)
    next_octave = finer.radial_frequency[np.maximum(fy[:, None], fx) > 0.5]
    power = 1 / (prior.held["gamma_x"] * prior.precision(prior.held, next_octave))
    aliased = np.sum(power) / (_OCTAVE_MODES * finer.step_arcsec) ** 2
    return aliased * posterior.precision.scale**2 + (unseen.scale**2 if unseen else 0)


def _checked_priors(parameters: Mapping[str, Gaussian | Uniform]) -> dict[str, Parameter]:
    for name, belief in parameters.items():
        if name in _RESERVED or not isinstance(belief, Gaussian | Uniform):
            raise InputError(
                f"parameter {name!r} needs a Gaussian or Uniform prior, and a name other than "
                + ", ".join(_RESERVED)
            )
    return {name: belief._parameter() for name, belief in parameters.items()}


def _checked_shape(shape: tuple[int, int]) -> tuple[int, int]:
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be (ny, nx), not {shape!r}")
    ny, nx = (count("each side of shape", size, _SHORTEST_SIDE) for size in shape)
    return ny, nx


def _checked_data(data: ArrayLike) -> np.ndarray:
    """As float64, NaN where missing."""
    try:
        if np.iscomplexobj(data):
            raise TypeError("they are complex; stack their real and imaginary parts")
        data = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"data must be an array of real numbers: {error}") from None
    finite = data[np.isfinite(data)]
    if len(finite) < _FEWEST_DATA or not np.ptp(finite):
        raise InputError(f"data must hold at least {_FEWEST_DATA} finite values, not all the same")
    return data
