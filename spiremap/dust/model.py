"""The dust as a sky model, the bands as its forward model, and its preconditioner.

    y_b = g_b A_b shift_b [N kappa B(T)]_b + offsets + noise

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
    misfits: Array  # (bands - 2, my, mx): modes of what no greybody explains; see `Dust`
    shifts_arcsec: Array  # (bands, 2): (y, x), against the band with the narrowest beam


class Prior(NamedTuple):
    """Power laws, each with a local `Roughness`."""

    root: Array  # (ny, nx), on the modes
    scales: Array  # (2, ny, nx)
    misfit_root: Array  # (my, mx)
    misfit_scale: Array
    shift_arcsec: Array  # the deviation of a shift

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
            self.misfit_root * fields.misfits,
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
    """Real dust is no one greybody, and no beam is exact. What the bands then disagree on would
    be fitted by wild N and T. So it has fields of its own, the `misfits`: smooth, a few per cent
    in size, and of colours that neither N nor T can make.
    """

    passbands: list[Passband]
    colours: Array  # (bands, bands - 2): each band's part in each misfit
    prior: Prior
    beta: Scalar
    opacity_cm2_g: Scalar

    @property
    def linear(self) -> bool:
        return False

    def logarithms(self, fields: Fields) -> tuple[list[Array], Array]:
        """The linear part: for each band ln N and its misfits together; and ln T. All (ny, nx)."""
        column, temperature = hartley(fields.modes)
        misfits = self.prior.misfit_scale * hartley(resized(fields.misfits, column.shape))
        return [column + sum(map(jnp.multiply, own, misfits)) for own in self.colours], temperature

    def brightness(self, values: Values) -> Callable[[Fields], Light]:
        def light(fields: Fields) -> Light:
            (columns, log_t), skies = self.logarithms(fields), []
            # The passband's own slope is the derivative by ln T, so that a tangent costs one
            # product, and not one for each of its nodes. The value is unchanged.
            held = jax.lax.stop_gradient(log_t)
            for passband, column in zip(self.passbands, columns, strict=True):
                emission, slope = passband.emission(held, self.beta, self.opacity_cm2_g)
                skies.append(emission * jnp.exp(column + slope * (log_t - held)))
            return Light(skies, fields.shifts_arcsec)

        return light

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

    def at(self, problem: Problem, values: Values, hold: Flag) -> Callable[[Fields], Fields]:
        return self.apply

    def apply(self, residual: Fields) -> Fields:
        modes, misfits = self.frame.apply(residual.modes, residual.misfits)
        return Fields(modes, misfits, self.shift_variance * residual.shifts_arcsec)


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
    return Preconditioner(Frame.measured(*probes[:2]), (movable / precision)[:, None])
