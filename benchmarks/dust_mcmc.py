"""The dust's approximate draws against exact MCMC, on a small problem.

    python -m benchmarks.dust_mcmc

Three bands see a sky drawn from the prior, on 24 by 24 pixels. Numpyro's NUTS samples the very
posterior whose mode and linear draws the product takes. True errors hold 0.68 of its samples
within 1, and 0.95 within 2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import ndimage

from benchmarks.cases import markdown
from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley
from spiremap.core.parameters import Space
from spiremap.core.pytrees import adjoint, to_host
from spiremap.core.threads import numerics
from spiremap.dust.misfits import Misfits
from spiremap.dust.model import Band, Bands, Calibrating, Dust, Fields, preconditioner
from spiremap.dust.strengths import first_prior
from spiremap.observations.base import Plan
from spiremap.observations.noise import BandNoises, WhiteNoise
from spiremap.sample.chains import StoppingRule
from spiremap.sample.criterion import MAX_STEPS, Solver
from spiremap.sample.devices import Devices, key_for
from spiremap.sample.fit import Options, fit
from spiremap.sample.problem import Problem
from spiremap.sample.progress import Progress
from spiremap.sample.workspace import Fit, Workspace
from spiremap.spire.passbands import PASSBANDS

_GRID, _FWHM_PIXELS = Grid((24, 24), 1.0), {"160um": 3.0, "PSW": 4.6, "PMW": 6.4}
_COLUMN, _TEMPERATURE_K = 10.0, 17.0


class Blur(NamedTuple):
    transfer: np.ndarray

    def operator(self, values):
        return lambda modes: hartley(self.transfer * modes)


class HeldPrior(Workspace):
    """Nothing is refitted, so the posterior is the very one that NUTS samples."""

    rounds = 8

    def update(self, fit):
        return self.problem

    def solver(self, fit):
        built = preconditioner(key_for(0), self.problem, self.factors(fit), fit.mean, np.zeros(3))
        return Solver(built, np.float64(0), np.int32(MAX_STEPS))


def problem(snr: float, roughness: float, seed: int) -> tuple[Problem, Fields]:
    """A model with its data, and a flat start. The signal to noise is that of a typical pixel."""
    random, shape, log_t = np.random.default_rng(seed), _GRID.shape, np.log([_TEMPERATURE_K])
    passbands, widest = [PASSBANDS[name] for name in _FWHM_PIXELS], max(_FWHM_PIXELS.values())
    typical = np.array([each.emission(log_t) for each in passbands])[..., 0]
    misfits = Misfits.of(shape, widest, typical[:, 1], 0.003)
    prior = first_prior(np.zeros(shape), log_t[0], widest, misfits)
    # Shifts are held: one shared by all the bands would only move the sky.
    prior = prior._replace(scales=roughness * prior.scales, shift_arcsec=1e-4)
    dust = Dust(passbands, [np.zeros(shape)] * 3, prior, 2.0, 0.1)
    bands = Bands([], [])
    for fwhm, sky in zip(_FWHM_PIXELS.values(), typical[:, 0], strict=True):
        blur = Blur(np.exp(-2 * (np.pi * fwhm / FWHM_PER_SIGMA * _GRID.radial_frequency) ** 2))
        bands.bands.append(Band(blur, _GRID.frequencies, np.zeros(shape)))
        bands.calibration.append(Calibrating(*np.array([snr / _COLUMN / sky, 1, 0])))
    noises = [WhiteNoise(np.ones(each), np.ones(1)) for each in (shape, shape, shape, 3)]
    noise = BandNoises(noises, [each.start() for each in noises])
    model = Problem(None, bands, noise, dust, Space.of({}))

    flat = np.log([_COLUMN, _TEMPERATURE_K])[:, None, None] + np.zeros(shape)
    start = Fields(hartley(flat), np.zeros(misfits.root.shape), np.zeros((3, 2)))
    spectrum = prior.scales / np.where(prior.root > 0, prior.root, np.inf)
    true = start._replace(modes=start.modes + spectrum * random.normal(size=spectrum.shape))
    *seen, levels = to_host(model.operator({})(true))
    return model._replace(
        data=[*(each + random.normal(size=shape) for each in seen), levels]
    ), start


def approximate(model: Problem, start: Fields, draws: int) -> tuple[Fields, np.ndarray]:
    """The mode, and (draws, 2, ny, nx) departures of ln N and ln T."""
    devices = Devices(2, jax.devices()[:1])
    options = Options(rule=StoppingRule(0, 0, draws), seed=1, devices=devices)
    workspace = HeldPrior(Plan(_GRID), model, devices)
    sampler, chains, _ = fit(workspace, Fit(start, None, {}), None, options, Progress("", False))
    return sampler.fit.mean, hartley(chains.kept.modes - sampler.fit.mean.modes)


def exact(model: Problem, mode: Fields, samples: int) -> np.ndarray:
    """(samples, 2, ny, nx) of ln N and ln T. The curvature at the mode only whitens the chain."""
    (centre, fields), model = ravel_pytree(mode), jax.device_put(model)
    factors = model.noise.factorise(model.noise.start())

    def product(step: jax.Array) -> jax.Array:
        linear = model.conditional({}, factors, mode)
        both = adjoint(lambda x: (linear.forward(x), linear.whiten(x)), mode)
        return ravel_pytree(both((linear.forward(fields(step)), linear.whiten(fields(step)))))[0]

    precision = jax.jit(lambda units: jax.lax.map(product, units))(np.eye(len(centre)))
    root = jnp.asarray(np.linalg.inv(np.linalg.cholesky(precision)))
    kernel = NUTS(
        potential_fn=lambda z: model.energy(np.zeros(0), factors, fields(centre + z @ root)),
        adapt_mass_matrix=False,
        max_tree_depth=8,
    )
    chain = MCMC(kernel, num_warmup=100, num_samples=samples, progress_bar=False)
    chain.run(jax.random.key(0), init_params=jax.random.normal(jax.random.key(1), centre.shape) / 2)
    found = np.asarray(centre + chain.get_samples() @ root)[:, : mode.modes.size]
    return hartley(found.reshape(-1, *mode.modes.shape))


def misses(snr: float, roughness: float, draws: int, samples: int, seed: int = 0) -> np.ndarray:
    """(2, samples, ny, nx): exact N and T in the narrowest beam less ours, over our errors."""

    def viewed(logs: np.ndarray) -> np.ndarray:
        column, temperature = np.exp(np.moveaxis(logs, -3, 0))
        sigma, both = _FWHM_PIXELS["160um"] / FWHM_PER_SIGMA, [column, column * temperature]
        mass, heat = ndimage.gaussian_filter(both, sigma, mode="wrap", axes=(-2, -1))
        return np.array([mass, heat / mass])

    with numerics():
        model, start = problem(snr, roughness, seed)
        mode, departures = approximate(model, start, draws)
        true, logs = viewed(exact(model, mode, samples)), hartley(mode.modes)[None]
    linear = (viewed(logs + 1e-4 * departures) - viewed(logs)) / 1e-4
    return (true - viewed(logs)) / np.sqrt(np.mean(linear**2, axis=1, keepdims=True))


def main() -> None:
    rows = []
    for snr, roughness in (5, 1), (100, 1), (5, 3), (100, 3):
        found = misses(snr, roughness, 256, 600)
        ess = np.median(effective_sample_size(found[:1]))
        shares = (f"{np.mean(abs(each) < 1):.2f}, {np.mean(abs(each) < 2):.2f}" for each in found)
        rows.append([str(snr), str(roughness), *shares, f"{found[0].mean():+.2f}", f"{ess:.0f}"])
        print(*rows[-1], sep="; ", flush=True)
    header = ["Signal to noise", "Roughness", "Column within 1, 2", "Temperature within 1, 2"]
    print(markdown([*header, "Exact mean column less ours, in errors", "ESS"], rows))


if __name__ == "__main__":
    main()
