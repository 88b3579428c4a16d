"""Whether a run converged and whether its model fits, in plain words."""

import math
from typing import Literal, NamedTuple

import numpy as np

from spiremap.results.result import Result, diagnostic

MAX_RHAT = 1.1
MAX_RESIDUAL_EXCESS = 0.1
MAX_CORRELATION = 0.1
MAX_GLITCH_SHARE = 0.01
MAX_RINGING = 0.01
NOISY_DETECTOR_RATIO = 3
RINGS = (
    "bright peaks have rings that dip below the background, as when the beam is narrower than "
    "assumed"
)


class Verdict(NamedTuple):
    """A grade, its one-sentence statement, the evidence, and what to try."""

    grade: Literal["good", "unknown", "poor"]
    headline: str
    findings: list[str]
    advice: list[str]


def convergence(result: Result) -> Verdict:
    """Judge the chains."""
    if result.settings.get("quick"):
        finding = (
            "The hyperparameters were held at their fitted values, so their uncertainty is not in "
            "the error map, which rests on a few draws."
        )
        advice = ["For error bars to publish, run again without --quick."]
        return Verdict("unknown", "A quick run: convergence was not tested.", [finding], advice)
    ess, rhat = diagnostic(result, "min_ess"), diagnostic(result, "max_rhat")
    findings = []
    if math.isfinite(ess):
        asked = result.settings.get("min_ess")
        findings.append(
            f"The slowest parameter has the worth of {ess:.0f} independent draws"
            + (f" ({asked} were asked for)." if asked else ".")
        )
    if not math.isnan(rhat):
        findings.append(f"The largest R-hat is {rhat:.3f}; it is near 1 when the chains agree.")
    if len(findings) < 2:
        findings.append("The effective sample size or R-hat could not be computed.")
    elif result.diagnostics.get("converged") and rhat <= MAX_RHAT:
        return Verdict("good", "The chains converged.", findings, [])
    advice = ["Run the same command with --resume and a larger --max-draws."]
    if rhat > MAX_RHAT:
        advice.append(
            "If the chains still disagree, find the parameter that drifts in their traces, and "
            "try another --seed."
        )
    if result.settings.get("fit_beam"):
        advice.append(
            "Diffuse emission hardly constrains the beam: "
            + ("" if result.settings.get("point_sources") else "add --point-sources, or ")
            + "leave out --fit-beam."
        )
    headline = "The chains did not converge: do not rely on the error bars yet."
    return Verdict("poor", headline, findings, advice)


def fit(result: Result) -> Verdict:
    """Judge the residuals of the timelines."""
    residual, correlation = _column(result, "residual"), _column(result, "residual_correlation")
    judged = np.isfinite(residual) & np.isfinite(correlation)
    if not judged.any():
        return Verdict("unknown", "The fit cannot be judged: there are no residuals.", [], [])
    size, likeness = np.median(residual[judged]), np.median(correlation[judged])
    findings = [
        f"In the median detector the residuals are {size:.2f} times the noise (1 is ideal), and "
        f"neighbouring residuals have a correlation of {likeness:.2f} (0 is ideal)."
    ]
    # A detector that only grazes the field has so few samples that chance moves both figures.
    chance = 4 / np.sqrt(np.maximum(_column(result, "samples"), 1))
    odd = abs(residual - 1) > np.fmax(2 * MAX_RESIDUAL_EXCESS, chance)
    odd |= abs(correlation) > np.fmax(2 * MAX_CORRELATION, chance)
    if odd.any():
        findings.append(f"Poorly fitted: {_named(result, odd)}.")
    noise = _column(result, "noise")
    noisy = noise > NOISY_DETECTOR_RATIO * np.nanmedian(noise)
    if noisy.any():
        findings.append(f"Much noisier than the rest, and weighted down: {_named(result, noisy)}.")
    glitch_share = diagnostic(result, "glitches") / max(diagnostic(result, "samples"), 1)
    if glitch_share > MAX_GLITCH_SHARE:
        findings.append(
            f"{glitch_share:.1%} of the samples were taken for glitches, so many that some may be "
            "sky that the model misses."
        )
    if rings(result):
        findings.append(RINGS.capitalize() + ".")
    poor = (
        abs(size - 1) > MAX_RESIDUAL_EXCESS
        or abs(likeness) > MAX_CORRELATION
        or odd.mean() > 0.1
        or glitch_share > MAX_GLITCH_SHARE
        or rings(result)
    )
    if not poor:
        return Verdict("good", "The model fits the timelines.", findings, [])
    headline = "The model fits the timelines poorly: the error bars may be too small."
    return Verdict("poor", headline, findings, _fit_advice(result))


def rings(result: Result) -> bool:
    """Whether the map has rings that a positive sky cannot have."""
    return diagnostic(result, "ringing") > MAX_RINGING


def _fit_advice(result: Result) -> list[str]:
    """Name the richer models that this run did not use."""
    used = result.settings.get
    options = [
        (used("noise") == "white", "Slow drifts: use --noise one-over-f."),
        (used("beam") == "gaussian", "Sidelobes around bright peaks: use --beam spire."),
        (not used("fit_beam"), "A beam of another width: add --fit-beam."),
        (used("prior") != "adaptive", "Rings around bright peaks: use --prior adaptive."),
        (not used("point_sources"), "Bright compact sources: add --point-sources."),
        (
            not used("time_constant"),
            "Timelines not corrected for the bolometers' response (the archive's are): "
            "use --time-constant.",
        ),
        (True, "A pointing shift between observations: map each one alone and compare."),
    ]
    return [text for applies, text in options if applies]


def _column(result: Result, name: str) -> np.ndarray:
    if name not in result.detectors.colnames:
        return np.full(len(result.detectors), np.nan)
    return np.asarray(result.detectors[name], dtype=float)


def _named(result: Result, chosen: np.ndarray) -> str:
    names = [str(name) for name in result.detectors["name"][chosen]]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")
