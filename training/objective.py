"""The stages unrolled on examples, with Fourier filters in place of the solver, and their score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from spiremap.priors.adaptive.network import Weights, u_net
from spiremap.priors.adaptive.stage import (
    LEAST_WEIGHT,
    STAGES,
    Belief,
    first_scale,
    read,
    top_scale,
    write,
)
from spiremap.priors.adaptive.wiener import SLOPE, Band, frequency, smooth
from training.examples import Example

_EARLY_STAGES = 0.1  # the weight of each in the loss, beside the last one's 1
_WINDOWS_FWHM = (0.55, 1.0)  # error bars are scored in these beams, and on the pixels
_ERROR_FLOOR = 0.03  # of the noise in a beam: below it a smaller error earns little
_BEYOND_GRID = 7.0  # the integral of f^SLOPE over the next octave, which the output also allows for
_LOG_SNR = jnp.linspace(-12.0, 9.0, 22)  # decades of q at which the variances are tabulated


class Scores(NamedTuple):
    """For each example."""

    log_error: jax.Array  # log of the mean squared error
    surprise: jax.Array  # log sigma + sqrt(pi / 2) |error| / sigma, a proper score for its size
    within_1: jax.Array  # (windows + 1,), the pixels' first


def loss(weights: Weights, batch: Example) -> tuple[jax.Array, Scores]:
    """The mean of the scores, and the last stage's scores."""
    band, belief = jax.vmap(_start)(batch)
    correction, total = jax.vmap(_correction)(batch, band, belief), jnp.zeros(())
    for number in range(STAGES):
        features, basis = jax.vmap(read, (0, 0, 0, None))(band, belief, correction, number)
        belief = jax.vmap(write)(u_net(weights, features), basis)
        correction = jax.vmap(_correction)(batch, band, belief)
        scores = jax.vmap(_score)(batch, band, belief, correction)
        share = 1.0 if number == STAGES - 1 else _EARLY_STAGES
        total += share * jnp.mean(scores.log_error + scores.surprise)
    return total, scores


def _start(example: Example) -> tuple[Band, Belief]:
    """As after a stationary fit, whose level is here the mean of the local ones."""
    weight, f = (
        jnp.maximum(example.weight, LEAST_WEIGHT),
        jnp.maximum(frequency(example.data.shape), 1e-3),
    )
    snr = jnp.mean(first_scale(example.data, weight) ** 2) * example.blur**2 * f**SLOPE
    scale = first_scale(_filtered(example.data, snr / (1 + snr)), weight)
    band = Band(example.blur, example.weight, jnp.ones(()), example.headroom * top_scale(scale))
    return band, Belief(jnp.zeros_like(scale), scale, scale)


def _correction(example: Example, band: Band, belief: Belief) -> jax.Array:
    residual = jnp.fft.rfft2(example.data) - band.blur * jnp.fft.rfft2(belief.mean)
    power = band.level_snr[0] * jnp.maximum(frequency(belief.mean.shape), 1e-3) ** SLOPE
    return jnp.fft.irfft2(residual * band.blur / (band.blur**2 + 1 / power))


def _score(example: Example, band: Band, belief: Belief, correction: jax.Array) -> Scores:
    estimate = belief.mean + band.at(band.levels(correction), lax.stop_gradient(belief.scale))
    f = frequency(estimate.shape)

    def mean(image: jax.Array) -> jax.Array:
        return jnp.sum(image * example.scored) / jnp.sum(example.scored)

    def variance(window: jax.Array, grain_pixels: float) -> jax.Array:
        """The Gaussian conditional's, as if each pixel's surroundings were uniform."""
        power = jnp.where(f > 0, window**2 * jnp.maximum(f, 1e-3) ** SLOPE, 0)
        power = power.at[:, 0].multiply(0.5) * 2 / estimate.size
        table = jnp.log(jnp.sum(power / (1 + 10 ** _LOG_SNR[:, None, None] * band.gain), (1, 2)))
        at = jnp.clip(jnp.log10(band.weight * belief.scale**2) - _LOG_SNR[0], 0, len(table) - 1.001)
        low = at.astype(int)
        logarithm = table[low] + (at - low) * (table[low + 1] - table[low])
        return smooth(belief.scale**2 * jnp.exp(logarithm), grain_pixels)

    floor, miss = (_ERROR_FLOOR / example.fwhm_pixels) ** 2, estimate - example.sky
    beyond = _BEYOND_GRID * belief.scale**2 + belief.fine**2
    pairs = [(estimate - example.point_values, variance(jnp.ones_like(f), 0.7) + beyond)]
    for width in _WINDOWS_FWHM:
        window = jnp.exp(-(jnp.pi**2) / jnp.log(16) * (width * example.fwhm_pixels * f) ** 2)
        pairs.append((_filtered(miss, window), variance(window, 2 * width)))
    sizes = jnp.stack([jnp.sqrt(error**2 + floor) for error, _ in pairs])
    sigmas = jnp.stack([jnp.sqrt(spread + floor) for _, spread in pairs])
    on_pixels, *in_windows = jnp.log(sigmas) + (jnp.pi / 2) ** 0.5 * sizes / sigmas
    # Under a wrong beam no prior could make the errors of the smoothed sky true.
    surprise = (on_pixels + example.true_beam * sum(in_windows)) / len(pairs)
    return Scores(jnp.log(mean(miss**2) + floor), mean(surprise), jax.vmap(mean)(sizes < sigmas))


def _filtered(image: jax.Array, transfer: jax.Array) -> jax.Array:
    return jnp.fft.irfft2(transfer * jnp.fft.rfft2(image))
