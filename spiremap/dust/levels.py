"""What is known of each band's zero level, before the colours of the bands are looked at."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spiremap.dust.background import Background
from spiremap.dust.bands import Input

_FAINTEST_PERCENTILE = 2
# A cloud's faintest dust, its pedestal, is so many times as bright as the median less the faintest:
# 0.8 to 3.7 times, in eight real fields on Planck's level.
_PEDESTAL_CONTRASTS, _PEDESTAL_ERROR = 1.5, 0.67
_PEDESTAL_LOG_T_ERROR = 0.1  # cirrus is 16 to 20 K
_PLANCK_ERROR = 0.1  # of the pedestal, shared by the bands
_OWN_ERROR, _OWN_ERROR_MJY_SR = 0.015, 0.5  # of one band's level: of the pedestal, and least
_NOISE_SIGMAS = 3.0  # by which the darkest place may lie below the level
_FREE_PEDESTALS = 10.0  # the width of a prior that says nothing


class ZeroLevels(NamedTuple):
    """In MJy/sr: what each band reads where there is no dust."""

    kinds: list[str]  # "planck", "stated", "empty sky", "colours", "filtered" or "unknown"
    refused: list[str]  # the bands that fall below the level stated for them
    centres: np.ndarray  # (bands,): of a Gaussian prior
    widths: np.ndarray
    # (2, bands): errors that no data tell, if no level is known. They are those of the pedestal's
    # column and of its temperature.
    pedestal_errors: np.ndarray
    planck_error: float  # the share of a typical column by which Planck's level may be off

    @classmethod
    def of(cls, inputs: Sequence[Input], background: Background) -> "ZeroLevels":
        coarse, measured, filtered = background.coarse, background.measured, background.filtered
        pairs = zip(coarse.images, coarse.whole, strict=True)
        faint, median = np.transpose(
            [np.percentile(image[whole], (_FAINTEST_PERCENTILE, 50)) for image, whole in pairs]
        )
        pedestal = _PEDESTAL_CONTRASTS * (median - faint) + _NOISE_SIGMAS * coarse.noise

        planck = coarse.on_planck_level | [each.zero_level == "planck" for each in inputs]
        levels = np.where(planck, 0, [each.stated_level_mjy_sr for each in inputs])
        stated = np.isfinite(levels) & ~measured & ~filtered
        darkest = np.min(coarse.under(0), axis=(1, 2), where=coarse.whole, initial=np.inf)
        refused = darkest < levels - _NOISE_SIGMAS * np.hypot(coarse.noise, _OWN_ERROR_MJY_SR)
        held = known = stated & ~refused
        pedestal_errors = np.zeros((2, len(inputs)))
        if unknown := not np.any(known | measured):
            held, levels = _guessed(inputs, faint, pedestal, filtered)
            longest = np.flatnonzero(held)[-1]
            emission, by_log_t = np.transpose([each.usual_emission for each in inputs])
            layer = emission / emission[longest] * np.maximum(faint - levels, pedestal)[longest]
            warmer = _PEDESTAL_LOG_T_ERROR * (by_log_t - by_log_t[longest])
            pedestal_errors = np.array([_PEDESTAL_ERROR * layer, warmer * layer])

        # A level of empty sky is held exactly: the background's draws have its error.
        settled, own_error = measured | filtered, _OWN_ERROR * (faint - levels)
        centres = np.select([settled, held], [background.levels, levels], faint - pedestal)
        widths = np.select(
            [settled, held], [0, np.hypot(own_error, _OWN_ERROR_MJY_SR)], _FREE_PEDESTALS * pedestal
        )
        kinds = np.select(
            [filtered, measured, known & planck, known],
            ["filtered", "empty sky", "planck", "stated"],
            "unknown" if unknown else "colours",
        )
        planck_error = _PLANCK_ERROR * np.max(faint / median, where=known & planck, initial=0)
        names = np.array(coarse.names)[stated & refused].tolist()
        return cls(kinds.tolist(), names, centres, widths, pedestal_errors, float(planck_error))


def _guessed(
    inputs: Sequence[Input], faint: np.ndarray, pedestal: np.ndarray, filtered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which bands are held at a guess if none has a level, and the guesses.

    Maps that are about as positive as a cloud would be have most likely lost only their header.
    Otherwise the longest band gets the usual pedestal, and the colours set the rest.
    """
    may_have_one = ~filtered & [each.instrument != "PACS" for each in inputs]
    if may_have_one.any() and np.all((faint > pedestal / 2)[may_have_one]):
        return may_have_one, 0 * faint
    return np.arange(len(inputs)) == np.flatnonzero(~filtered)[-1], faint - pedestal
