"""The posterior of the dust, in JAX: its energy, and the solves about one estimate.

    y_b = g_b A_b shift_b [N kappa B(T)]_b + offsets + noise

A_b and the noise are those of the band's own `Observation`. Its offsets are free, so each band has
one more datum: a weighted mean of its brightness, which holds its zero level.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from spiremap.core.compilation import jit
from spiremap.core.greybody import Passband
from spiremap.core.grid import convolve, hartley, resized
from spiremap.core.pytrees import Array, Flag, Scalar, adjoint, dot, select, take
from spiremap.core.roughness import Roughness, differences
from spiremap.observations.base import Likelihood
from spiremap.observations.noise import Factors
from spiremap.solve.draw import Conditional, minimise
from spiremap.solve.frame import Frame

DTYPE = "float32"
NUDGE = 0.1  # of a draw's error of calibration, whose effect is then linear like the rest
_PROBES = 8  # with the windows' averaging, they give each energy to about a third


class Fields(NamedTuple):
    """The unknowns."""

    modes: Array  # (2, ny, nx): of ln N and of ln T
    misfits: Array  # (bands - 2, my, mx): modes of what no greybody explains; see `Model`
    shifts_arcsec: Array  # (bands, 2): (y, x), against the band with the narrowest beam


class Band(NamedTuple):
    """On a grid of its own, with the period of the fields'. Data are in units of its noise."""

    likelihood: Likelihood
    factors: Factors
    frequencies: tuple[Array, Array]  # per arcsec
    passband: Passband
    colours: Array  # (bands - 2,): its part in each misfit
    level_weights: Array  # (ny, nx)


class Calibrating(NamedTuple):
    """What the calibration means for one band."""

    gain: Array  # data per MJy/sr
    wings: Array  # on its grid's modes: turns its beam into one with the far wings as fitted
    level: Array  # the sum of `level_weights` times the brightness in MJy/sr; its error is 1
    beta: Array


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


Data = list[tuple[Array, Array]]
"""For each band, what is shaped like its samples, and its level."""


class Model(NamedTuple):
    """Real dust is no one greybody, and no beam is exact. What the bands then disagree on would
    be fitted by wild N and T. So it has fields of its own, the `misfits`: smooth, a few per cent
    in size, and of colours that neither N nor T can make.
    """

    bands: tuple[Band, ...]
    calibration: tuple[Calibrating, ...]
    prior: Prior
    opacity_cm2_g: Scalar

    def logarithms(self, fields: Fields) -> tuple[list[Array], Array]:
        """The linear part: for each band ln N and its misfits together; and ln T. All (ny, nx)."""
        column, temperature = hartley(fields.modes)
        misfits = self.prior.misfit_scale * hartley(resized(fields.misfits, column.shape))
        columns = [column + sum(map(jnp.multiply, band.colours, misfits)) for band in self.bands]
        return columns, temperature

    def brightness(self, fields: Fields) -> list[tuple[Array, Array]]:
        """Each band's (ny, nx) sky in MJy/sr, and its logarithm's derivative by ln T."""
        columns, temperature = self.logarithms(fields)
        found: Data = []
        for band, own, column in zip(self.bands, self.calibration, columns, strict=True):
            emission, slope = band.passband.emission(temperature, own.beta, self.opacity_cm2_g)
            found.append((jnp.exp(column) * emission, slope))
        return found

    def observed(self, skies: list[Array], shifts_arcsec: Array) -> Data:
        found: Data = []
        for i, (band, own, sky) in enumerate(zip(self.bands, self.calibration, skies, strict=True)):
            (fy, fx), (dy, dx) = band.frequencies, shifts_arcsec[i]
            down, across = (jnp.exp(-2j * np.pi * each) for each in (dy * fy, dx * fx))
            modes = resized(hartley(sky), (len(fy), len(fx)))
            modes = convolve(modes, own.gain * own.wings * jnp.outer(down, across))
            samples = band.likelihood.forward.operator({})(modes)
            found.append((samples, jnp.sum(band.level_weights * sky)))
        return found

    def residual(self, fields: Fields) -> Data:
        model = self.observed([sky for sky, _ in self.brightness(fields)], fields.shifts_arcsec)
        pairs = zip(self.bands, self.calibration, strict=True)
        data = [(band.likelihood.data, own.level) for band, own in pairs]
        return jax.tree.map(jnp.subtract, data, model)

    def weigh(self, residual: Data) -> Data:
        pairs = zip(self.bands, residual, strict=True)
        return [(band.likelihood.noise.weigh(band.factors, r), level) for band, (r, level) in pairs]

    def conditional(self, at: Fields) -> Conditional:
        """Of a step from `at`, with the model taken as linear there. It has no preconditioner."""
        skies, slopes = zip(*self.brightness(at), strict=True)
        model, linear = jax.linearize(self.observed, list(skies), at.shifts_arcsec)

        def forward(step: Fields) -> Data:
            columns, temperature = self.logarithms(step)
            parts = zip(skies, columns, slopes, strict=True)
            changes = [sky * (column + slope * temperature) for sky, column, slope in parts]
            return linear(changes, step.shifts_arcsec)

        def perturbations(key: Array) -> tuple[Data, Any]:
            keys, whitened = jax.random.split(key, len(self.bands) + 1), self.prior.whiten(at)
            like, rebuilt = ravel_pytree((whitened, [level for _, level in model]))
            e, levels = rebuilt(jax.random.normal(keys[-1], like.shape, like.dtype))
            parts = zip(self.bands, keys, levels, strict=False)
            return [(b.likelihood.noise.perturbation(k, b.factors), n) for b, k, n in parts], e

        return Conditional(
            data=model,
            centre=jax.tree.map(jnp.negative, at),
            forward=forward,
            weigh=self.weigh,
            whiten=self.prior.whiten,
            precondition=lambda residual: residual,
            perturbations=perturbations,
        )


class Preconditioner(NamedTuple):
    frame: Frame
    shift_variance: Array  # (bands, 1); 0 holds a band

    def apply(self, residual: Fields) -> Fields:
        modes, misfits = self.frame.apply(residual.modes, residual.misfits)
        return Fields(modes, misfits, self.shift_variance * residual.shifts_arcsec)


class Job(NamedTuple):
    """A Gauss-Newton step; or if `draw`, a draw less the mode."""

    key: Array
    draw: Flag
    residual: Data  # of a draw: under its own calibration
    tolerance: Scalar
    max_steps: Scalar


@jit
def energy(model: Model, fields: Fields) -> tuple[Array, Data]:
    """Minus the log posterior, and the residuals."""
    residual, whitened = model.residual(fields), model.prior.whiten(fields)
    pairs = zip(model.bands, residual, strict=True)
    misfit = sum(b.likelihood.noise.chi_square(b.factors, r) + level**2 for b, (r, level) in pairs)
    return (misfit + dot(whitened, whitened)) / 2, residual


@jit
def observed(model: Model, skies: list[Array], shifts_arcsec: Array) -> list[Array]:
    """Each band's samples of an (ny, nx) image, in that image's unit."""
    found = model.observed(skies, shifts_arcsec)
    return [each / own.gain for own, (each, _) in zip(model.calibration, found, strict=True)]


@jit
def checks(model: Model, residual: Data) -> tuple[list[Array], list[Array]]:
    """Each band's residuals less their offsets, and their chi-square."""
    parts: list[Any] = [
        (band.likelihood.noise, band.factors, r)
        for band, (r, _) in zip(model.bands, residual, strict=True)
    ]
    return [n.levelled(f, r) for n, f, r in parts], [n.chi_square(f, r) for n, f, r in parts]


@jit
def preconditioner(key: Array, model: Model, at: Fields, movable: Array) -> Preconditioner:
    """From gradients of the perturbed criterion, whose covariance is the posterior precision."""
    conditional = model.conditional(at)

    def probe(key: Array) -> Fields:
        both = adjoint(lambda x: (conditional.forward(x), conditional.whiten(x)), at)
        return both(conditional.perturbations(key))

    probes = jax.lax.map(probe, jax.random.split(key, _PROBES))
    precision = jnp.mean(probes.shifts_arcsec**2, (0, 2))
    return Preconditioner(Frame.measured(*probes[:2]), (movable / precision)[:, None])


@jit
def solve(
    jobs: list[Job], model: Model, at: Fields, residual: Data, precondition: Preconditioner
) -> list[Fields]:
    """As one CG. `residual` is that of the best calibration."""
    base, zeros = model.conditional(at), jax.tree.map(jnp.zeros_like, at)

    def one(job: Job) -> Fields:
        conditional = base._replace(
            data=select(
                job.draw,
                jax.tree.map(lambda a, b: (a - b) / NUDGE, job.residual, residual),
                residual,
            ),
            centre=select(job.draw, zeros, base.centre),
            precondition=precondition.apply,
        )
        limits = job.tolerance, job.max_steps
        return minimise(job.key, conditional, zeros, *limits, perturb=job.draw).x

    if len(jobs) == 1:
        return [one(jobs[0])]
    found = jax.vmap(one)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *jobs))
    return [take(found, i) for i in range(len(jobs))]
