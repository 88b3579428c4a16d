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
    colours: Array  # (misfits,): its logarithm's part in each
    losses: Array  # (misfits,): its brightness's part in each, if it is filtered
    level_weights: Array  # (ny, nx)


class Calibrating(NamedTuple):
    """What the calibration means for one band."""

    gain: Array  # data per MJy/sr
    wings: Array  # on its grid's modes: turns its beam into one with the far wings as fitted
    level: Array  # the sum of `level_weights` times the brightness in MJy/sr; its error is 1
    beta: Array
    background: Array  # (ny, nx), in MJy/sr


class Prior(NamedTuple):
    """Power laws, each with a local `Roughness`."""

    root: Array  # (ny, nx), on the modes
    scales: Array  # (2, ny, nx)
    misfit_root: Array  # (misfits, my, mx)
    misfit_scale: Array  # likewise; 0 for a mode that is left out
    shift_arcsec: Array  # the deviation of a shift
    # Empty sky has no temperature. Left free, it would turn cold and so hide any column.
    empty_root: Array  # (ny, nx): one over the deviation of ln T there, and 0 elsewhere
    usual_log_t: Array

    def gradients(self, modes: Array) -> list[Array]:
        """Those that `Roughness` squares, at unit scale: (2, ny, nx) for each field."""
        potentials = hartley(self.root * Roughness(self.scales[0]).potential() * modes)
        return [differences(each) for each in potentials]

    def less_mean(self, fields: Fields) -> Fields:
        mean = self.usual_log_t * self.root.size**0.5
        return fields._replace(modes=jnp.asarray(fields.modes).at[1, 0, 0].add(-mean))

    def whiten(self, fields: Fields) -> tuple[Array, ...]:
        column, temperature = self.gradients(fields.modes)
        scales = [Roughness(each).edge_scale() for each in self.scales]
        return (
            column / scales[0],
            temperature / scales[1],
            self.empty_root * hartley(fields.modes)[1],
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

    def linear_part(self, fields: Fields) -> tuple[Array, Array, list[tuple[Array, Array]]]:
        """ln N and ln T; and for each band its misfit, and what its filter has taken. All (ny, nx)."""
        column, temperature = hartley(fields.modes)
        misfits = hartley(resized(self.prior.misfit_scale * fields.misfits, column.shape))
        own = [
            tuple(sum(map(jnp.multiply, parts, misfits)) for parts in (band.colours, band.losses))
            for band in self.bands
        ]
        return column, temperature, own

    def brightness(self, fields: Fields) -> list[tuple[Array, ...]]:
        """Each band's (ny, nx) sky in MJy/sr; the dust's part; its derivatives by ln T and ln N."""
        log_n, log_t, misfits = self.linear_part(fields)
        found, column = [], jnp.exp(log_n)
        for band, own, (misfit, lost) in zip(self.bands, self.calibration, misfits, strict=True):
            emission, *slopes = band.passband.emission(log_t, own.beta, self.opacity_cm2_g, column)
            dust = column * emission * jnp.exp(misfit)
            found.append((dust + own.background - lost, dust, *slopes))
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
        model = self.observed([sky for sky, *_ in self.brightness(fields)], fields.shifts_arcsec)
        pairs = zip(self.bands, self.calibration, strict=True)
        data = [(band.likelihood.data, own.level) for band, own in pairs]
        return jax.tree.map(jnp.subtract, data, model)

    def weigh(self, residual: Data) -> Data:
        pairs = zip(self.bands, residual, strict=True)
        return [(band.likelihood.noise.weigh(band.factors, r), level) for band, (r, level) in pairs]

    def conditional(self, at: Fields) -> Conditional:
        """Of a step from `at`, with the model taken as linear there. It has no preconditioner."""
        tangents = self.brightness(at)
        model, linear = jax.linearize(
            self.observed, [each[0] for each in tangents], at.shifts_arcsec
        )

        def forward(step: Fields) -> Data:
            log_n, log_t, misfits = self.linear_part(step)
            changes = [
                dust * (by_n * log_n + by_t * log_t + misfit) - lost
                for (_, dust, by_t, by_n), (misfit, lost) in zip(tangents, misfits, strict=True)
            ]
            return linear(changes, step.shifts_arcsec)

        def perturbations(key: Array) -> tuple[Data, Any]:
            keys, whitened = jax.random.split(key, len(self.bands) + 1), self.prior.whiten(at)
            like, rebuilt = ravel_pytree((whitened, [level for _, level in model]))
            e, levels = rebuilt(jax.random.normal(keys[-1], like.shape, like.dtype))
            parts = zip(self.bands, keys, levels, strict=False)
            return [(b.likelihood.noise.perturbation(k, b.factors), n) for b, k, n in parts], e

        return Conditional(
            data=model,
            centre=jax.tree.map(jnp.negative, self.prior.less_mean(at)),
            forward=forward,
            weigh=self.weigh,
            whiten=self.prior.whiten,
            precondition=lambda residual: residual,
            perturbations=perturbations,
        )


class Preconditioner(NamedTuple):
    frame: Frame
    shift_variance: Array  # (bands, 1); 0 holds a band
    free: Array  # which modes of the misfits are unknowns

    def apply(self, residual: Fields) -> Fields:
        modes, misfits = self.frame.apply(residual.modes, self.free * residual.misfits)
        return Fields(modes, self.free * misfits, self.shift_variance * residual.shifts_arcsec)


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
    residual, whitened = model.residual(fields), model.prior.whiten(model.prior.less_mean(fields))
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
    return Preconditioner(
        Frame.measured(*probes[:2]), (movable / precision)[:, None], model.prior.misfit_scale > 0
    )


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
