"""A sky as some telescope would see it, and as `priors.adaptive.inference` would then present it.

It is in JAX, so that a GPU makes its own examples. Lengths are in pixels of the network's grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.pytrees import Scalar
from spiremap.priors.adaptive.stage import LEAST_WEIGHT
from spiremap.priors.adaptive.wiener import filtered, frequency, smooth
from training.bank import CROWDED_EVERY, SIZE

# Of the blurred sky's range, over the noise in a beam.
_ANY_SNR = (0.3, 60_000.0)  # up to 10,000 in a pixel
_USUAL_SNR = (30.0, 20_000.0)  # where sharpening pays
_FLOWN_SNR = (100.0, 300_000.0)  # of real fields, whose peaks have far more noise than the rest
_CROWD_SNR = (8.0, 500.0)  # of a survey's brightest galaxy in such an area
_POINT_SNR = (15.0, 20_000.0)  # of points that are added
_MOST_POINTS = 12
_ROLL_OFF = 0.18  # cycles per pixel
_NUMBERS, _FIELDS = 144, 9  # random ones, for each example


class Example(NamedTuple):
    """Images are (SIZE, SIZE), in units of the typical noise of a pixel."""

    sky: jax.Array  # as far as the grid can hold it
    point_values: jax.Array  # of the true sky, at the grid's nodes
    points: jax.Array  # 1 at the pixel nearest to each point that was added
    data: jax.Array
    weight: jax.Array
    scored: jax.Array  # 1 where there are data
    blur: jax.Array  # the beam that is assumed, on the frequencies of a real FFT
    fwhm_pixels: jax.Array
    aperture_pixels: jax.Array  # the radius of the one that is scored
    headroom: jax.Array  # factor on the top scale, as from a brighter source elsewhere
    true_beam: jax.Array  # 1 if the beam's errors are within what `weight` allows for, else 0


class Dice:
    """Random numbers, all drawn at once: each call of the generator would be compiled anew."""

    def __init__(self, key: jax.Array) -> None:
        numbers_key, fields_key = jax.random.split(key)
        self._numbers, self._used = jax.random.uniform(numbers_key, (_NUMBERS,), minval=1e-7), 0
        self._fields = iter(jax.random.normal(fields_key, (_FIELDS, SIZE, SIZE)))

    def uniform(self, low: float = 0.0, high: float = 1.0, *shape: int) -> jax.Array:
        first, self._used = self._used, self._used + int(np.prod(shape))
        return low + (high - low) * self._numbers[first : self._used].reshape(shape)

    def log(self, low: float, high: float) -> jax.Array:
        """Uniform in the logarithm."""
        return low * (high / low) ** self.uniform()

    def normal(self, deviation: float) -> jax.Array:
        return deviation * jax.scipy.special.ndtri(self.uniform())

    def chance(self, probability: jax.Array | float) -> jax.Array:
        return self.uniform() < probability

    def either(self, probability: Scalar, first: jax.Array, second: Scalar) -> jax.Array:
        return jnp.where(self.chance(probability), first, second)

    def white(self) -> jax.Array:
        return next(self._fields)

    def smooth_field(self, sigma_pixels: jax.Array | float) -> jax.Array:
        f = frequency((SIZE, SIZE))
        field = filtered(self.white(), (f > 0) * jnp.exp(-2 * (np.pi * sigma_pixels * f) ** 2))
        return field / field.std()


def observe(key: jax.Array, bank: jax.Array, number: jax.Array) -> Example:
    """Sky `number` of a bank, turned, shifted and observed at random."""
    dice, crowded = Dice(key), number % CROWDED_EVERY == 0
    flown = dice.chance(0.45) & ~crowded  # with the flaws of a real instrument
    snr = dice.either(0.6, dice.log(*_USUAL_SNR), dice.log(*_ANY_SNR))
    snr = jnp.where(flown, dice.log(*_FLOWN_SNR), snr)
    snr = jnp.where(crowded & dice.chance(0.85), dice.log(*_CROWD_SNR), snr)
    # A brighter field is solved on a finer grid, and a very large one on a coarser.
    fwhm = dice.either(0.7, dice.log(5.7, 6.7), dice.log(3.0, jnp.where(snr > 300, 10.0, 7.0)))
    fwhm = jnp.where(dice.chance(0.05) & ~flown, dice.log(1.2, 3.0), fwhm)  # `invert` takes any
    blur = _beam(dice, fwhm)

    fine = _turned(dice, bank[number])
    gain = snr / fwhm / jnp.ptp(filtered(_on_grid(fine), blur))
    blank = dice.chance(0.08)  # no diffuse sky
    added, points = _points(dice, blur, fwhm, snr, jnp.where(blank, 0.75, 0.4))
    # Were all of them points, every compact blob would be sharpened into one.
    fine = ~blank * gain * fine + dice.either(0.5, _widened(dice, added, fwhm), added)
    fine = dice.either(0.45 - 0.3 * crowded, _widened(dice, fine, fwhm), fine)
    fine += dice.chance(0.4 * ~(blank | crowded)) * _grain(dice, fine)
    sky = _on_grid(fine)
    blurred = filtered(sky, blur)

    variance = jnp.exp(dice.chance(0.5) * dice.log(0.1, 0.8) * dice.smooth_field(dice.log(2, 15)))
    excess, delta = _excess(dice, blurred, fwhm)
    excess, wrong = flown * excess, dice.chance(0.1) & ~flown
    sigma = jnp.sqrt(variance + excess * dice.log(0.5, 1.6) ** 2)
    core, radius = _saturated_core(dice, blurred, fwhm)
    core *= flown & dice.chance(0.15)
    weight = smooth((1 - core) / (variance + excess), fwhm / 3) * dice.log(0.8, 1.25)
    seen = filtered(sky, _beam_error(dice, blur, fwhm, delta, flown, wrong))

    # Where the weight is low, the data reach the network only through the solver's last sky.
    # That may be too blunt or too sharp. Were it always blunt, each pass would sharpen it again.
    share, noise = jnp.minimum(weight / LEAST_WEIGHT, 1) * (1 - core), dice.white()
    f = frequency(sky.shape)
    level = (0.24 * delta * dice.log(0.2, 1.5)) ** 2 * (fwhm * f / 0.9) ** 3
    wiener = blur / (blur**2 + level + 1e-12)
    blunter = filtered(seen, wiener * blur - 1) + core * (smooth(seen, 0.4 * radius) - seen)
    lost = dice.uniform(-0.8, 1.0) * blunter + sigma * filtered(noise, wiener)
    data = filtered(seen + (1 - share) * lost, blur) + share * sigma * noise

    edge = dice.log(4, 30) * (dice.smooth_field(12) + dice.uniform(0.3, 1.5))
    covered = dice.either(0.15, jax.nn.sigmoid(edge), 1.0)
    weight = jnp.maximum(weight * smooth(covered, fwhm / 3), 1e-6)
    headroom = dice.either(0.6, jnp.minimum(dice.log(1, 100), 1 + _ANY_SNR[1] / snr), 1.0)
    images = _sampled(fine), fine[::2, ::2], points, data, weight, covered > 0.25, blur
    numbers = fwhm, fwhm * dice.uniform(1.0, 1.8), headroom, ~wrong
    return Example(*map(jnp.float32, (*images, *numbers)))


def _turned(dice: Dice, sky: jax.Array) -> jax.Array:
    for turn in (jnp.flipud, jnp.fliplr, jnp.transpose):
        sky = dice.either(0.5, turn(sky), sky)
    return jnp.roll(sky, dice.uniform(0, len(sky), 2).astype(int), (0, 1))


def _on_grid(fine: jax.Array) -> jax.Array:
    half = jnp.fft.rfft2(fine)[:, : SIZE // 2 + 1] / 4
    return jnp.fft.irfft2(jnp.vstack([half[: SIZE // 2], half[-SIZE // 2 :]]), (SIZE, SIZE))


def _sampled(fine: jax.Array) -> jax.Array:
    """Through a short kernel: cut off at the grid's limit, a point would ring along its row."""
    fy, fx = abs(jnp.fft.fftfreq(2 * SIZE, 0.5)), jnp.fft.rfftfreq(2 * SIZE, 0.5)
    down, across = (jax.scipy.special.erfc((f - 0.5) / _ROLL_OFF) for f in (fy, fx))
    return filtered(fine, jnp.outer(down / down[0], across / across[0]))[::2, ::2]


def _points(
    dice: Dice, blur: jax.Array, fwhm: jax.Array, snr: jax.Array, chance: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A few points, mostly fainter than the sky's peaks: on the fine grid, and as marks."""
    count = dice.chance(chance) * dice.log(1, _MOST_POINTS + 1).astype(int)
    least, present = _POINT_SNR[0], jnp.arange(_MOST_POINTS) < count
    most = dice.either(0.3, _POINT_SNR[1], jnp.clip(snr, 10 * least, _POINT_SNR[1]))
    peaks = least * (most / least) ** dice.uniform(0, 1, _MOST_POINTS) / fwhm
    negative = dice.uniform(0, 1, _MOST_POINTS) < dice.chance(0.35) * dice.either(0.35, 1.0, 0.4)
    flux = present * (1 - 2 * negative) * peaks / jnp.fft.irfft2(blur)[0, 0]
    where = dice.uniform(0, 2 * SIZE, 2, _MOST_POINTS, 1)
    apart = abs((jnp.arange(2 * SIZE) - where + SIZE) % (2 * SIZE) - SIZE)
    (down, across), (row, column) = jnp.maximum(1 - apart, 0), 1.0 * (apart[..., ::2] < 1)
    return 4 * jnp.matmul(down.T * flux, across, precision="highest"), (row.T * present) @ column


def _widened(dice: Dice, fine: jax.Array, fwhm: jax.Array) -> jax.Array:
    """By a part of the beam: as if its sources were resolved, or another telescope had seen it."""
    f = 2 * fwhm * dice.log(0.15, 1.1) * frequency(fine.shape)
    winged = dice.either(0.6, _aperture(f), jnp.exp(-3 * f))
    return filtered(fine, dice.either(0.5, _gaussian(f), winged))


def _grain(dice: Dice, fine: jax.Array) -> jax.Array:
    """Nearly white, like countless faint sources, or an image's own noise."""
    white = jnp.block([[dice.white() for _ in range(2)] for _ in range(2)])
    grain = filtered(white, _gaussian(dice.log(0.5, 3) * frequency(fine.shape)))
    grain *= dice.either(0.5, jnp.sqrt(fine - fine.min() + 1e-9), 1.0)
    return dice.log(0.01, 0.6) * fine.std() * grain / grain.std()


def _beam(dice: Dice, fwhm: jax.Array) -> jax.Array:
    """The transfer function of a Gaussian or an aperture, perhaps oval and with wings."""
    aperture = dice.either(0.2, dice.uniform(), dice.chance(0.55))
    wings = dice.chance(0.5) * dice.uniform(0, 0.3)
    ratio = 1 + abs(dice.normal(1) * dice.either(0.9, 0.06, 0.4))
    along, across = _axes(dice)
    f = fwhm * jnp.hypot(along * ratio**0.5, across / ratio**0.5)
    core = aperture * _aperture(f) + (1 - aperture) * _gaussian(f)
    return (1 - wings) * core + wings * jnp.exp(-10 * f)


def _gaussian(cycles_per_fwhm: jax.Array) -> jax.Array:
    return jnp.exp(-(np.pi**2) / np.log(16) * cycles_per_fwhm**2)


def _aperture(cycles_per_fwhm: jax.Array) -> jax.Array:
    """Of a tapered circle, which passes nothing past a limit."""
    edge = jnp.minimum(cycles_per_fwhm / 1.15, 1)
    airy = 2 / np.pi * (jnp.arccos(edge) - edge * jnp.sqrt(1 - edge**2))
    return airy * jnp.exp(-0.9 * cycles_per_fwhm**2)


def _beam_error(
    dice: Dice,
    blur: jax.Array,
    fwhm: jax.Array,
    delta: jax.Array,
    flown: jax.Array,
    wrong: jax.Array,
) -> jax.Array:
    """The true transfer function over the assumed: another width and shape, and stray lobes."""
    size = flown * jnp.minimum(delta / fwhm, 0.04) * dice.log(0.1, 0.6)
    along, across = _axes(dice)
    oval = (along**2 - across**2) / (along**2 + across**2 + 1e-12)
    wider = dice.normal(1) * (size + 0.025 * wrong) + dice.normal(1) * size * oval
    lag = jnp.fft.fftfreq(SIZE, 1 / SIZE)
    lobes = dice.white() * jnp.exp(-(lag[:, None] ** 2 + lag**2) / 2 / (1.1 * fwhm) ** 2)
    stray = jnp.fft.rfft2(lobes)
    stray = (stray - stray[0, 0] * blur**4) / (2 * fwhm)
    return jnp.maximum(blur, 1e-3) ** (2 * wider) * (1 + 1.5 * size * stray)


def _excess(dice: Dice, blurred: jax.Array, fwhm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The variance that follows the sky, as from pixels, pointing and sidelobes; and its shift."""

    def slope(image: jax.Array, axis: int) -> jax.Array:
        return (jnp.roll(image, 1, axis) - jnp.roll(image, -1, axis)) / 2

    slopes, delta = [slope(blurred, axis) for axis in (0, 1)], fwhm * dice.log(0.004, 0.1)
    bend = sum(slope(each, axis) ** 2 for each in slopes for axis in (0, 1))
    steep, bend = slopes[0] ** 2 + slopes[1] ** 2 + bend / 2, bend * (fwhm / FWHM_PER_SIGMA) ** 4
    halo = dice.chance(0.6) * jnp.minimum(delta / fwhm, 0.024) ** 2 * smooth(bend, 3 * fwhm)
    lobes = dice.chance(0.08) * dice.log(0.05, 0.25) ** 2 * smooth(bend, 0.7 * fwhm)
    return delta**2 * steep + (delta / fwhm * dice.log(0.1, 1)) ** 2 * bend + halo + lobes, delta


def _saturated_core(dice: Dice, blurred: jax.Array, fwhm: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A soft disc on the brightest peak, and its radius."""
    peak, radius = jnp.stack(jnp.divmod(blurred.argmax(), SIZE)), fwhm * dice.log(0.3, 1.2)
    y, x = (jnp.arange(SIZE) - peak[:, None] + SIZE // 2) % SIZE - SIZE // 2
    return jnp.clip(radius + 0.5 - jnp.hypot(y[:, None], x), 0, 1), radius


def _axes(dice: Dice) -> list[jax.Array]:
    """A real FFT's frequencies along and across a random direction."""
    fy, fx, angle = jnp.fft.fftfreq(SIZE)[:, None], jnp.fft.rfftfreq(SIZE), dice.uniform(0, np.pi)
    return [fy * jnp.cos(a) + fx * jnp.sin(a) for a in (angle, angle + np.pi / 2)]
