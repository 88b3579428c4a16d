"""Each band's gain and zero level, beta, and the beams' far wings, from the bands in one beam.

    image_b = g_b [B(T) (1 - exp(-N kappa))]_b + z_b + background_b

N and T are free in every beam, so the sky's prior has no say. In a joint maximum it would drive the
gains and levels far from their priors, as that flattens the logarithms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from spiremap.core.greybody import (
    BETA,
    COLUMN_UNIT_CM2,
    GRAMS_PER_H2,
    USUAL_TEMPERATURE_K,
    Passband,
)
from spiremap.core.grid import smoothed
from spiremap.dust.background import Background
from spiremap.dust.bands import Input
from spiremap.dust.levels import ZeroLevels
from spiremap.dust.model import NUDGE

DRAWS_PER_BLOCK = 16  # the draws of each block have just the posterior's covariance
# Errors of a gain: shared by an instrument's bands, and a band's own. SPIRE's are from Bendo et al.
# (2013), with 1% of beam area, and PACS's from Balog et al. (2014).
_GAIN_ERRORS = {"SPIRE": (0.04, 0.018), "PACS": (0.05, 0.02)}
_OTHER_GAIN_ERRORS = (0.0, 0.1)
# Real dust is no exact greybody, and its departure in each band passes for a gain. Without this,
# most real fields pull the gains 3 deviations, and their masses up by a third.
_SPECTRUM_ERROR = 0.06
_BETA_ERROR, _WINGS_ERROR = 0.4, 0.5
# A beam that holds structure holds several temperatures. Its error is this share of the detail
# within so many pixels: on simulations, the least that leaves PACS's level unbiased.
_MIXING, _DETAIL_PIXELS = 0.1, 2.0
_MOST_PLACES = 600
_INDEPENDENT_PLACES = 40  # a misfit is the same over much of a field, and does not average down
_TEMPERATURE_ERROR = 0.5  # in ln T; it tells only where the bands cannot
_EVEN_TEMPERATURE = 0.3  # of ln T about its mean; it helps to set a level that nothing else does
_LOG_T_RANGE, _LOG_T_STEP, _NEWTON_STEPS = (1.5, 5.0), 0.3, 8
_THICKEST_TAU = 0.5  # at 300 um, in the common beam; a trial that is thicker could run away
_FIRST_MISFIT, _MISFIT_RANGE, _ROUNDS = 0.02, (0.003, 0.3), 3
_MEAN_CHI = 0.85  # of one or two degrees of freedom, over their root
_FAR_FROM_DATA = 0.01  # so that a band with no data at a place has 100 times its error there


class BandCalibration(NamedTuple):
    """Over any leading axes."""

    log_gains: np.ndarray  # (bands,)
    levels: np.ndarray  # (bands,), MJy/sr: what the data hold beyond the dust's emission
    beta: np.ndarray
    wings: np.ndarray  # of the beams, over those that are assumed
    draw: np.ndarray  # the number of its `Background.error`; -1 for none


class CalibrationFit(NamedTuple):
    best: BandCalibration
    nudged: BandCalibration  # `NUDGE` of the way to each draw of its posterior
    common: np.ndarray  # (draws, 2): what each adds to the mean ln N and ln T
    logs: np.ndarray  # (2, ny, nx): ln N and ln T in the common beam
    misfit: float  # rms share of a band's brightness that one temperature leaves unexplained
    worst_pull_sigma: float  # the farthest that any part of `best` is from its prior, in deviations
    zero_levels: ZeroLevels


def greybodies(
    curves: Sequence[Passband], skies: np.ndarray, errors: np.ndarray, beta: float, opacity: float
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest (2, ...) ln N and ln T of (bands, ...) skies in MJy/sr, and their model."""
    log_t, weights = np.full(skies.shape[1:], np.log(USUAL_TEMPERATURE_K)), errors**-2.0
    column, thickest = 0 * log_t, _THICKEST_TAU / (COLUMN_UNIT_CM2 * GRAMS_PER_H2 * opacity)
    for _ in range(_NEWTON_STEPS):
        # At this temperature, the sky is taken as linear in the column about the last step's.
        last = np.clip(column, 0, thickest)
        emission, by_t, by_n = np.stack([c.emission(log_t, beta, opacity, last) for c in curves], 1)
        shape, offset = emission * by_n, last * emission * (1 - by_n)
        information = np.sum(weights * shape**2, axis=0) + 1e-300
        column = np.sum(weights * shape * (skies - offset), axis=0) / information
        model, found = column * shape + offset, log_t
        lever = model * by_t - shape * np.sum(weights * shape * model * by_t, axis=0) / information
        pull = np.sum(weights * lever * (skies - model), axis=0)
        pull += (np.log(USUAL_TEMPERATURE_K) - log_t) / _TEMPERATURE_ERROR**2
        step = pull / (np.sum(weights * lever**2, axis=0) + _TEMPERATURE_ERROR**-2)
        log_t = np.clip(log_t + np.clip(step, -_LOG_T_STEP, _LOG_T_STEP), *_LOG_T_RANGE)
    return np.stack([np.log(np.maximum(column, information**-0.5)), found]), model


def calibrate(
    inputs: Sequence[Input],
    background: Background,
    beta: float | None,
    opacity: float,
    random: np.random.Generator,
    draws: int,
) -> CalibrationFit:
    """`beta` is fitted if it is None."""
    coarse, count, curves = background.coarse, len(inputs), [each.passband for each in inputs]
    shares, whole = (a * ~background.filtered[:, None, None] for a in (coarse.shares, coarse.whole))
    bands_there = whole.sum(axis=0) * background.dusty
    places = np.flatnonzero(bands_there >= min(2, bands_there.max()))
    places = places[:: len(places) // _MOST_PLACES + 1 | 1]
    details = (_MIXING * (each - smoothed(each, _DETAIL_PIXELS)) for each in coarse.images)
    mixing = [smoothed(each**2, _DETAIL_PIXELS).clip(0) for each in details]
    own = coarse.images - background.images, coarse.by_wings - background.by_wings
    everywhere = np.reshape([*own, mixing], (3, count, -1))
    images, seen = everywhere[..., places], whole.reshape(count, -1)[:, places]
    gain_root, levels = _gain_root(inputs), ZeroLevels.of(inputs, background)
    has_free_level = "colours" in levels.kinds or "unknown" in levels.kinds

    def calibration(unit: np.ndarray) -> BandCalibration:
        """From numbers whose prior is a unit Gaussian."""
        return BandCalibration(
            unit[..., :count] @ gain_root.T,
            levels.centres + levels.widths * unit[..., count:-2],
            BETA + _BETA_ERROR * unit[..., -1] if beta is None else beta + 0 * unit[..., -1],
            1 + _WINGS_ERROR * unit[..., -2],
            np.arange(len(unit)) if unit.ndim > 1 else np.array(-1),
        )

    def fitted(unit: np.ndarray, images: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
        log_gains, zeros, own_beta, wings, _ = calibration(unit)
        gains = np.exp(log_gains)[:, None]
        skies = (images[0] + (wings - 1) * images[1] - zeros[:, None]) / gains
        logs, model = greybodies(curves, skies, errors / gains, float(own_beta), opacity)
        return logs, gains * (skies - model) / errors

    def errors_of(unit: np.ndarray, images: np.ndarray) -> np.ndarray:
        skies = images[0] - calibration(unit).levels[:, None]
        return np.sqrt((misfit * skies) ** 2 + background.scatter[:, None] ** 2 + images[2])

    def residuals(unit: np.ndarray) -> np.ndarray:
        logs, left = fitted(unit, images, errors)
        uneven = has_free_level * (logs[1] - logs[1].mean()) / _EVEN_TEMPERATURE
        weight = min(_INDEPENDENT_PLACES / len(places), 1) ** 0.5
        # An outlier, such as a saturated core, counts as its logarithm.
        return np.concatenate([unit, weight * 2 * np.arcsinh(left / 2).ravel(), weight * uneven])

    unit, misfit = np.zeros(2 * count + 2), _FIRST_MISFIT
    freedom = np.maximum(seen.sum(axis=0) - 2, 0)
    for _ in range(_ROUNDS):
        errors = np.where(seen, errors_of(unit, images), np.inf)
        found = optimize.least_squares(residuals, unit, method="lm", ftol=1e-4)
        unit = found.x
        if freedom.any():
            squares = np.sum(fitted(unit, images, errors)[1] ** 2, axis=0)[freedom > 0]
            size = np.mean(np.sqrt(squares / freedom[freedom > 0])) / _MEAN_CHI
            misfit = float(np.clip(misfit * size, *_MISFIT_RANGE))

    unit, covariance = _above(unit, np.linalg.inv(found.jac.T @ found.jac), -2, -1 / _WINGS_ERROR)
    spread = np.linalg.cholesky(covariance)
    normals, layers = np.split(NUDGE * _even_normals(random, draws, len(unit) + 2), [-2], axis=1)
    steps = normals @ spread.T
    means = np.array([fitted(unit + step, images, errors)[0].mean(axis=1) for step in steps])
    common = (means - fitted(unit, images, errors)[0].mean(axis=1)) / NUDGE
    # Where a fraction f of the beam has data, divide the error by f^4 + 0.01.
    widening = 1 / (shares.reshape(count, -1) ** 4 + _FAR_FROM_DATA)
    widening[background.filtered] = np.inf
    logs = fitted(unit, everywhere, widening * errors_of(unit, everywhere))[0]
    logs, worst_pull_sigma = logs.reshape(2, *coarse.grid.shape), float(abs(unit[:-2]).max())
    best, nudged = calibration(unit), calibration(unit + steps)
    # An unknown level adds to the column, and is no factor on it. So it is no part of `common`.
    nudged = nudged._replace(levels=nudged.levels + layers @ levels.pedestal_errors)
    return CalibrationFit(best, nudged, common, logs, misfit, worst_pull_sigma, levels)


def _above(
    mean: np.ndarray, covariance: np.ndarray, index: int, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """The moments of a Gaussian, given that one of its variables is no less than this."""
    sigma = np.sqrt(covariance[index, index])
    cut, pull = (least - mean[index]) / sigma, covariance[index] / sigma
    moved = np.sqrt(2 / np.pi) / special.erfcx(cut / np.sqrt(2))
    return mean + moved * pull, covariance - moved * (moved - cut) * np.outer(pull, pull)


def _gain_root(inputs: Sequence[Input]) -> np.ndarray:
    """Of the covariance of the gains' logarithms."""
    makers = [each.instrument for each in inputs]
    shared, own = np.transpose([_GAIN_ERRORS.get(each, _OTHER_GAIN_ERRORS) for each in makers])
    alike = np.equal.outer(makers, makers)
    return np.linalg.cholesky(
        alike * np.outer(shared, shared) + np.diag(own**2 + _SPECTRUM_ERROR**2)
    )


def _even_normals(random: np.random.Generator, draws: int, size: int) -> np.ndarray:
    """(draws, size), whose mean squares over each block are 1 with no Monte-Carlo error."""
    normal = random.standard_normal((-(-draws // DRAWS_PER_BLOCK), DRAWS_PER_BLOCK, size))
    left, _, right = np.linalg.svd(normal, full_matrices=False)
    return (left @ right).reshape(-1, size)[:draws] * max(DRAWS_PER_BLOCK, size) ** 0.5
