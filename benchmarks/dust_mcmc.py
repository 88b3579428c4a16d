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
from scipy import linalg, ndimage

from benchmarks.cases import markdown
from spiremap.core.grid import FWHM_PER_SIGMA, Grid, hartley
from spiremap.core.pytrees import adjoint, to_host
from spiremap.core.threads import numerics
from spiremap.dust import model as jitted
from spiremap.dust.model import Band, Calibrating, Fields, Job, Model
from spiremap.dust.strengths import first_prior
from spiremap.observations.base import Likelihood
from spiremap.observations.noise import WhiteNoise
from spiremap.sample.devices import key_for
from spiremap.spire.passbands import PASSBANDS

_GRID, _FWHM_PIXELS = Grid((24, 24), 1.0), {"160um": 3.0, "PSW": 4.6, "PMW": 6.4}
_COLUMN, _TEMPERATURE_K, _ROUNDS = 10.0, 17.0, 8


class Blur(NamedTuple):
    transfer: np.ndarray

    def operator(self, values):
        return lambda modes: hartley(self.transfer * modes)


def problem(snr: float, roughness: float, seed: int) -> tuple[Model, Fields]:
    """A model with its data, and a flat start. The signal to noise is that of a typical pixel."""
    random, shape, log_t = np.random.default_rng(seed), _GRID.shape, np.log([_TEMPERATURE_K])
    prior = first_prior(shape, np.array([*_FWHM_PIXELS.values()]), 0.003)
    prior = prior._replace(scales=roughness * prior.scales)
    typical = np.array([PASSBANDS[name].emission(log_t) for name in _FWHM_PIXELS])[..., 0]
    colours, bands, gains = linalg.null_space([np.ones(3), typical[:, 1]]), [], []
    for (name, fwhm), colour, sky in zip(_FWHM_PIXELS.items(), colours, typical[:, 0], strict=True):
        blur = Blur(np.exp(-2 * (np.pi * fwhm / FWHM_PER_SIGMA * _GRID.radial_frequency) ** 2))
        likelihood = Likelihood(np.zeros(shape), blur, WhiteNoise(np.ones(shape), np.ones(1)))
        rest = _GRID.frequencies, PASSBANDS[name], colour, np.zeros(shape)
        bands.append(Band(likelihood, np.float64(1), *rest))
        gains.append(Calibrating(*np.array([snr / _COLUMN / sky, 1, 0, 2])))
    model = Model(tuple(bands), tuple(gains), prior, np.float64(0.1))

    flat = np.log([_COLUMN, _TEMPERATURE_K])[:, None, None] + np.zeros(shape)
    start = Fields(hartley(flat), np.zeros((1, *prior.misfit_root.shape)), np.zeros((3, 2)))
    spectrum = prior.scales / np.where(prior.root > 0, prior.root, np.inf)
    true = start._replace(modes=start.modes + spectrum * random.normal(size=spectrum.shape))
    for i, (seen, _) in enumerate(to_host(jitted.energy(model, true)[1])):
        data = random.normal(size=shape) - seen
        bands[i] = bands[i]._replace(likelihood=bands[i].likelihood._replace(data=data))
    # Shifts are held: one shared by all the bands would only move the sky.
    return Model(tuple(bands), tuple(gains), prior._replace(shift_arcsec=1e-4), 0.1), start


def approximate(model: Model, at: Fields, draws: int) -> tuple[Fields, np.ndarray]:
    """The mode, and (draws, 2, ny, nx) departures of ln N and ln T."""

    def solved(draw: bool, keys: range) -> list[Fields]:
        residual = jitted.energy(model, at)[1]
        precondition = jitted.preconditioner(key_for(0), model, at, np.zeros(3))
        jobs = (Job(key_for(1, i), np.bool_(draw), residual, 0.01, 300) for i in keys)
        return [to_host(jitted.solve([job], model, at, residual, precondition)[0]) for job in jobs]

    for _ in range(_ROUNDS):
        at = jax.tree.map(np.add, at, solved(False, range(1))[0])
    return at, np.array([hartley(each.modes) for each in solved(True, range(draws))])


def exact(model: Model, mode: Fields, samples: int) -> np.ndarray:
    """(samples, 2, ny, nx) of ln N and ln T. The curvature at the mode only whitens the chain."""
    centre, fields = ravel_pytree(mode)

    def product(step: jax.Array) -> jax.Array:
        linear = model.conditional(mode)
        both = adjoint(lambda x: (linear.forward(x), linear.whiten(x)), mode)
        return ravel_pytree(both((linear.forward(fields(step)), linear.whiten(fields(step)))))[0]

    precision = jax.jit(lambda units: jax.lax.map(product, units))(np.eye(len(centre)))
    root = jnp.asarray(np.linalg.inv(np.linalg.cholesky(precision)))
    kernel = NUTS(
        potential_fn=lambda z: jitted.energy.__wrapped__(model, fields(centre + z @ root))[0],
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
