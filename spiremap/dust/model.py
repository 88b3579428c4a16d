"""The dust as a sky model, the bands as its forward model, and its preconditioner.

    y_b = g_b A_b shift_b ([B(T) (1 - exp(-N kappa))]_b + background_b) + offsets + noise

A_b and the noise are those of the band's own `Observation`. Its offsets are free, so each band has
one more datum: a weighted mean of its brightness, which holds its zero level.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.greybody import Passband
from spiremap.core.grid import convolve, hartley, resized
from spiremap.core.pytrees import Array, Flag, Scalar, Values, adjoint
from spiremap.core.roughness import Roughness, differences
from spiremap.dust.misfits import Misfits
from spiremap.observations.base import ForwardModel
from spiremap.observations.noise import Factors
from spiremap.priors.sky_model import SkyModel
from spiremap.sample.problem import Problem
from spiremap.solve.frame import Frame

DTYPE = "float32"
NUDGE = 0.1  # of a draw's error of calibration, whose effect is then linear like the rest
_PROBES = 8  # with the windows' averaging, they give each energy to about a third


class Fields(NamedTuple):
    """The unknowns."""

    modes: Array  # (2, ny, nx): of ln N and of ln T
    misfits: Array  # (k, my, mx): modes of what no greybody explains; see `Misfits`
    shifts_arcsec: Array  # (bands, 2): (y, x), against the band with the narrowest beam


class Prior(NamedTuple):
    """Power laws, each with a local `Roughness`."""

    root: Array  # (ny, nx), on the modes
    scales: Array  # (2, ny, nx)
    misfits: Misfits
    shift_arcsec: Array  # the deviation of a shift
    # Empty sky has no temperature. Left free, it would turn cold and so hide any column.
    empty_root: Array  # (ny, nx): one over the deviation of ln T there, and 0 elsewhere
    usual_log_t: Array

    def gradients(self, modes: Array) -> list[Array]:
        """Those that `Roughness` squares, at unit scale: (2, ny, nx) for each field."""
        potentials = hartley(self.root * Roughness(self.scales[0]).potential() * modes)
        return [differences(each) for each in potentials]

    def whiten(self, fields: Fields) -> tuple[Array, ...]:
        column, temperature = self.gradients(fields.modes)
        scales = [Roughness(each).edge_scale() for each in self.scales]
        return (
            column / scales[0],
            temperature / scales[1],
            self.empty_root * hartley(fields.modes)[1],
            self.misfits.root * fields.misfits,
            fields.shifts_arcsec / self.shift_arcsec,
        )

    def fitted(self) -> dict[str, Array]:
        return {"scales": self.scales}

    def restored(self, fitted: Mapping[str, Array]) -> "Prior":
        return self._replace(scales=fitted["scales"])


class Light(NamedTuple):
    """What reaches the bands."""

    skies: list[Array]  # for each band, (ny, nx) in MJy/sr
    shifts_arcsec: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dust(SkyModel):
    """One greybody on each line of sight, before a background that is held."""

    passbands: list[Passband]
    backgrounds: list[Array]  # for each band, (ny, nx) in MJy/sr
    prior: Prior
    beta: Scalar
    opacity_cm2_g: Scalar

    @property
    def linear(self) -> bool:
        return False

    def brightness(self, values: Values) -> Callable[[Fields], Light]:
        def light(fields: Fields) -> Light:
            log_n, log_t = logs = hartley(fields.modes)
            # The passband's own slopes are the derivatives, so that a tangent costs two products,
            # and not two for each of its nodes. The value is unchanged.
            held_n, held_t = jax.lax.stop_gradient(logs)
            misfits = self.prior.misfits.by_band(fields.misfits, log_n.shape)
            physics, skies = (held_t, self.beta, self.opacity_cm2_g, jnp.exp(held_n)), []
            for band, under, (misfit, lost) in zip(
                self.passbands, self.backgrounds, misfits, strict=True
            ):
                emission, by_t, by_n = band.emission(*physics)
                step = by_n * (log_n - held_n) + by_t * (log_t - held_t)
                skies.append(emission * jnp.exp(held_n + step + misfit) + under - lost)
            return Light(skies, fields.shifts_arcsec)

        return light

    def centre(self, zeros: Fields) -> Fields:
        mean_mode = self.prior.usual_log_t * self.prior.root.size**0.5
        return zeros._replace(modes=jnp.asarray(zeros.modes).at[1, 0, 0].set(mean_mode))

    def whitener(self, values: Values) -> Callable[[Fields], Any]:
        return self.prior.whiten


class Band(NamedTuple):
    """On a grid of its own, with the period of the fields'. Data are in units of its noise."""

    forward: ForwardModel
    frequencies: tuple[Array, Array]  # per arcsec
    level_weights: Array  # (ny, nx)


class Calibrating(NamedTuple):
    """What the calibration means for one band."""

    gain: Array  # data per MJy/sr
    wings: Array  # on its grid's modes: turns its beam into one with the far wings as fitted
    level: Array  # the sum of `level_weights` times the brightness in MJy/sr; its error is 1


class Bands(NamedTuple):
    """The forward model. Its data are a list: each band's samples, and then all their levels."""

    bands: list[Band]
    calibration: list[Calibrating]

    def operator(self, values: Values) -> Callable[[Light], list[Array]]:
        return self.observed

    def observed(self, light: Light) -> list[Array]:
        samples, levels = [], []
        for band, own, sky, (dy, dx) in zip(self.bands, self.calibration, *light, strict=True):
            fy, fx = band.frequencies
            down, across = (jnp.exp(-2j * np.pi * each) for each in (dy * fy, dx * fx))
            modes = resized(hartley(sky), (len(fy), len(fx)))
            modes = convolve(modes, own.gain * own.wings * jnp.outer(down, across))
            samples.append(band.forward.operator({})(modes))
            levels.append(jnp.sum(band.level_weights * sky))
        return [*samples, jnp.stack(levels)]


class Preconditioner(NamedTuple):
    frame: Frame
    shift_variance: Array  # (bands, 1); 0 holds a band
    free: Array  # which modes of the misfits are unknowns

    def at(self, problem: Problem, values: Values, hold: Flag) -> Callable[[Fields], Fields]:
        return self.apply

    def apply(self, residual: Fields) -> Fields:
        modes, misfits = self.frame.apply(residual.modes, self.free * residual.misfits)
        return Fields(modes, self.free * misfits, self.shift_variance * residual.shifts_arcsec)


@jit
def preconditioner(
    key: Array, problem: Problem, factors: Factors, at: Fields, movable: Array
) -> Preconditioner:
    """From gradients of the perturbed criterion, whose covariance is the posterior precision."""
    conditional = problem.conditional({}, factors, at)

    def probe(key: Array) -> Fields:
        both = adjoint(lambda x: (conditional.forward(x), conditional.whiten(x)), at)
        return both(conditional.perturbations(key))

    probes = jax.lax.map(probe, jax.random.split(key, _PROBES))
    precision = jnp.mean(probes.shifts_arcsec**2, (0, 2))
    assert isinstance(problem.sky, Dust)
    free = problem.sky.prior.misfits.scale > 0
    return Preconditioner(Frame.measured(*probes[:2]), (movable / precision)[:, None], free)
