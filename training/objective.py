"""The stages unrolled on examples, and their score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import stats

from spiremap.priors.adaptive.network import Weights, u_net
from spiremap.priors.adaptive.stage import STAGES, Belief, begin, finish, read, write
from spiremap.priors.adaptive.wiener import Blurred, filtered, frequency, smooth
from training.examples import Example

_SHARES = {1: 0.15, STAGES - 1: 1.0}  # in the loss, by stage; the early one steadies the start
_WINDOWS_FWHM = (0.55, 1.0)  # error bars are scored in these beams, and on the pixels
# Of the squared errors of the map, of the map in the narrower beam, and of the prior's mean. On a
# sky of points the first is nearly all beyond recovery. Without the last that mean is free to stray
# where the filter brings it back, which a real solve does not do in quite the same way.
_MISFIT_SHARES = (1.0, 1.0, 0.3)
_ERROR_FLOOR = 0.03  # of the noise in a beam: below it a smaller error earns little
_EXACT = 2e-4  # of the sky's variance: likewise, as no real instrument is known better
_TAMED_ABOVE = 3.0  # a worse miss counts as its logarithm, so that it cannot swamp a batch
_FREEDOM, _T_SCALE = 5.0, 0.86  # a t that fits a unit Gaussian best, and that outliers do not sway
_BEYOND_GRID = 7.0  # the integral of f^SLOPE over the next octave, which the output also allows for
_LOG_SNR = jnp.linspace(-12.0, 9.0, 22)  # decades of q at which the variances are tabulated


class Scores(NamedTuple):
    """For each example."""

    log_error: jax.Array  # log of the mean squared error
    misfit: jax.Array  # squared errors over those expected, tamed where they are far larger
    surprise: jax.Array  # minus the log density of the errors under Student's t, a proper score
    within_1: jax.Array  # (windows + 1,), the pixels' first


def loss(weights: Weights, batch: Example) -> tuple[jax.Array, Scores]:
    """The mean of the scores, and the last stage's scores."""
    image = jax.vmap(Blurred)(batch.data, batch.blur, batch.weight)
    image, belief = jax.vmap(begin)(image, batch.scored > 0)
    image, total = image._replace(top_scale=batch.headroom * image.top_scale), jnp.zeros(())
    for number in range(STAGES):
        features, basis = jax.vmap(read, (0, 0, None))(image, belief, number)
        belief = jax.vmap(write)(u_net(weights, features), basis)
        if number in _SHARES:
            scored = jax.vmap(finish)(image, belief) if number == STAGES - 1 else belief
            scores = jax.vmap(_score, (0, 0, 0, None))(batch, image, scored, number == STAGES - 1)
            total += _SHARES[number] * jnp.mean(scores.misfit + scores.surprise)
    return total, scores


def _score(example: Example, image: Blurred, belief: Belief, last: bool) -> Scores:
    """Of the Gaussian conditional under this prior; its mean is scored too if it is the `last`."""
    estimate = belief.mean + image.at(image.levels(belief.mean), lax.stop_gradient(belief.scale))
    f, gain = frequency(estimate.shape), image.blur**2 * image.spectrum

    def mean(field: jax.Array) -> jax.Array:
        return jnp.sum(field * example.scored) / jnp.sum(example.scored)

    def variance(window: jax.Array, grain_pixels: float) -> jax.Array:
        """The Gaussian conditional's, as if each pixel's surroundings were uniform."""
        power = jnp.where(f > 0, window**2 * image.spectrum, 0)
        power = power.at[:, 0].multiply(0.5) * 2 / estimate.size
        table = jnp.log(jnp.sum(power / (1 + 10 ** _LOG_SNR[:, None, None] * gain), (1, 2)))
        at = jnp.clip(
            jnp.log10(image.weight * belief.scale**2) - _LOG_SNR[0], 0, len(table) - 1.001
        )
        low = at.astype(int)
        logarithm = table[low] + (at - low) * (table[low + 1] - table[low])
        return smooth(belief.scale**2 * jnp.exp(logarithm), grain_pixels)

    floor, miss = (_ERROR_FLOOR / example.fwhm_pixels) ** 2, estimate - example.sky
    beyond = _BEYOND_GRID * belief.scale**2 + belief.fine**2
    on_grid = variance(jnp.ones_like(f), 0.7)
    pairs, in_beams = [(estimate - example.point_values, on_grid + beyond)], []
    for width in _WINDOWS_FWHM:
        window = jnp.exp(-(jnp.pi**2) / jnp.log(16) * (width * example.fwhm_pixels * f) ** 2)
        in_beams.append((filtered(miss, window), variance(window, 2 * width)))
    # These train the scale alone: on a bright sky their pull on the mean would drown all else.
    pairs += [(lax.stop_gradient(error), spread) for error, spread in in_beams]
    sizes = jnp.stack([jnp.sqrt(error**2 + floor) for error, _ in pairs])
    sigmas = jnp.stack([jnp.sqrt(spread + floor) for _, spread in pairs])
    on_pixels, *in_windows = -stats.t.logpdf(sizes, _FREEDOM, scale=_T_SCALE * sigmas)
    # Under a wrong beam no prior could make the errors of the smoothed sky true.
    surprise = (on_pixels + example.true_beam * sum(in_windows) / len(in_windows)) / 2
    # A weight that the data alone set leaves the posterior mean as the best answer. The error's
    # logarithm would instead reward a bet on the smoothest sky that the data allow.
    least = floor + _EXACT * example.sky.var()
    misses = [(miss, on_grid), in_beams[0]]
    if last:
        misses.append((belief.mean - example.sky, on_grid))
    squares = jnp.stack([mean(error**2) for error, _ in misses]) + least
    expected = lax.stop_gradient(jnp.stack([mean(spread) for _, spread in misses])) + least
    tamed = (1 + _TAMED_ABOVE) * jnp.log1p(squares / expected / _TAMED_ABOVE)
    misfit = jnp.dot(jnp.array(_MISFIT_SHARES[: len(misses)]), tamed)
    return Scores(jnp.log(squares[0]), misfit, mean(surprise), jax.vmap(mean)(sizes < sigmas))
