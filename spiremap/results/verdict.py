"""Whether a run converged, whether its model fits and how sharp it is, in plain words."""

import math
import re
from typing import Literal, NamedTuple

import numpy as np

from spiremap.results.checks import CHANCE_SIGMAS, bad_legs, inflated_noise, misfit_legs
from spiremap.results.record import Record, column, diagnostic, from_maps, listed, prior_held, terms
from spiremap.results.resolution import statements, too_fine
from spiremap.spire.bands import BANDS

MAX_RHAT = 1.1  # the customary limit; the stopping rule is stricter
# A misfit of a tenth moves the error bars by about as much as their own sampling error.
MAX_RESIDUAL_EXCESS = 0.1
MAX_CORRELATION = 0.1
ODD_ROW_FACTOR = 2  # one detector or map may stray this much further than the median
MAX_HALF_DIFFERENCE = 1.25  # in rms, over its expected error, as for a leg's chi-square
MAX_ODD_SHARE = 0.1  # fewer poorly fitted detectors than this hardly weigh in the map
MAX_GLITCH_SHARE = 0.01  # cosmic rays hit fewer samples than this
NOISY_DETECTOR_RATIO = 3  # it then has about a tenth of the usual weight
MAX_MISFIT_SIGMA = 7.0  # in one beam: chance gives 5 among a million
MAX_RING_DEPTH = 0.25  # of the peak's height; dark lanes in sound maps of real fields reach 0.15
MAX_RINGING = 0.01  # a positive sky has no troughs; this much is put down to noise
MAX_TROUGH_SHARE = 0.1  # of the flux; the prior's own ring round a very bright point takes 0.06
MAX_TROUGH_BEAMS = 1.5  # sound maps of real fields and of points show under a third of one
_NARROW_PEAK = 0.97  # of the beam's width; a peak between the grid's nodes may seem 2% narrow


class Verdict(NamedTuple):
    """A grade, its one-sentence statement, the evidence, and what to try."""

    grade: Literal["good", "unknown", "poor"]
    headline: str
    findings: list[str]
    advice: list[str]

    def __str__(self) -> str:
        """The statement, and the first finding, which is the gravest."""
        return " ".join([self.headline, *self.findings[:1]])


def overall(result: Record) -> Verdict:
    """Return the verdict on the fit, unless the chains are poor."""
    of_fit = fit(result)
    poor = [each for each in (of_fit, convergence(result)) if each.grade == "poor"]
    if not poor:
        return of_fit
    return Verdict(
        "poor",
        " ".join(each.headline for each in poor),
        [finding for each in poor for finding in each.findings],
        [step for each in poor for step in each.advice],
    )


def convergence(result: Record) -> Verdict:
    """Judge the warm start and the chains, and say what the chains did not explore."""
    judged, findings = _chains(result), []
    held = [
        (prior_held(result), "the prior's local variance and any local mean"),
        (result.settings.get("calibrate"), "the instrument's calibration"),
        (from_maps(result) and len(result.detectors) > 1, "the maps' shifts"),
        (result.settings.get("point_sources"), "the list of point sources"),
        (diagnostic(result, "glitches") > 0, f"the list of {terms(result).outliers}"),
    ]
    if names := [name for applies, name in held if applies]:
        findings.append(f"Fitted and then held fixed: {'; '.join(names)}.")
    if prior_held(result):
        findings.append(
            "Chains that hold the prior cannot vouch for it: the error bars are as true as the "
            "prior is for this sky. Test them on a simulation of a like sky."
        )
    if not result.diagnostics.get("warm_start_converged", True):
        findings.append("The warm start did not converge, so what it holds fixed may be off.")
        if judged.grade == "good":
            headline = "The chains converged, but the warm start before them did not."
            judged = judged._replace(grade="unknown", headline=headline)
    return judged._replace(findings=judged.findings + findings)


def _chains(result: Record) -> Verdict:
    if result.settings.get("quick"):
        finding = (
            "The hyperparameters were held at their fitted values, so their uncertainty is not in "
            "the error map, which rests on a few draws."
        )
        advice = ["To sample them, run again without --quick."]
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


def resolution(result: Record) -> Verdict | None:
    """Say how wide sources come out; None if that is not recorded."""
    if not (findings := statements(result)):
        return None
    return Verdict("unknown" if too_fine(result) else "good", findings[0], findings[1:], [])


def fit(result: Record) -> Verdict:
    """Judge the residuals of the timelines or maps."""
    residual, correlation = column(result, "residual"), column(result, "residual_correlation")
    judged = np.isfinite(residual) & np.isfinite(correlation)
    if not judged.any():
        return Verdict("unknown", "The fit cannot be judged: there are no residuals.", [], [])
    words, several = terms(result), len(result.detectors) > 1
    size, likeness = np.median(residual[judged]), np.median(correlation[judged])
    findings = [
        (f"In the median {words.row} the" if several else "The")
        + f" residuals are {size:.2f} times the noise (1 is ideal), and "
        f"neighbouring residuals have a correlation of {likeness:.2f} (0 is ideal)."
    ]
    # A detector that only grazes the field has so few samples that chance moves both figures.
    chance = CHANCE_SIGMAS / np.sqrt(np.maximum(column(result, "samples"), 1))
    if from_maps(result):
        # Noise on scales finer than the beam does no harm, whatever its spectrum. So each map is
        # judged only by its excess on large scales.
        long_waves = residual * np.sqrt(np.maximum(1 + 2 * correlation, 1 / 2))
        odd = long_waves - 1 > np.fmax(ODD_ROW_FACTOR * MAX_RESIDUAL_EXCESS, chance)
        scattered = bool(odd.any())
    else:
        odd = abs(residual - 1) > np.fmax(ODD_ROW_FACTOR * MAX_RESIDUAL_EXCESS, chance)
        odd |= abs(correlation) > np.fmax(ODD_ROW_FACTOR * MAX_CORRELATION, chance)
        scattered = abs(size - 1) > MAX_RESIDUAL_EXCESS or abs(likeness) > MAX_CORRELATION
        scattered |= odd.mean() > MAX_ODD_SHARE
    if several and odd.any():
        findings.append(f"Poorly fitted: {_named(result, odd)}.")
    if (lost := column(result, "samples") == 0).any():
        findings.append(f"Dropped whole: {_named(result, lost)}.")
    noise = column(result, "noise")
    noisy = noise > NOISY_DETECTOR_RATIO * np.nanmedian(noise)
    if noisy.any():
        findings.append(f"Much noisier than the rest, and weighted down: {_named(result, noisy)}.")
    shared = column(result, "noise_correlation")
    if np.any(shared > MAX_CORRELATION):
        findings.append(
            f"The noise of adjacent pixels has a correlation of {'up to ' if several else ''}"
            f"{np.nanmax(shared):.2f}, as in a regridded or smoothed map. The model allows for it."
        )
    glitch_share = diagnostic(result, "glitches") / max(diagnostic(result, "samples"), 1)
    faults = _worst_places(result)
    if glitch_share > MAX_GLITCH_SHARE:
        faults.append(
            f"{glitch_share:.1%} of the {words.datum}s were taken for {words.outliers}, so many "
            "that some may be sky that the model misses."
        )
    if diagnostic(result, "ringing") > MAX_RINGING and not faults:
        findings.append(
            "The map dips below its background, but no peak is too sharp for the beam. Beside a "
            "bright point, try --point-sources; elsewhere it may be absorption."
        )
    checked, failed = _checks(result)
    findings = faults + (checked + findings if failed else findings + checked)
    poor = faults or failed or scattered
    if not poor:
        return Verdict("good", f"The model fits the {words.data}.", findings, [])
    headline = f"The model fits the {words.data} poorly: the error bars may be too small."
    return Verdict("poor", headline, findings, _fit_advice(result))


def _worst_places(result: Record) -> list[str]:
    """Local faults: rings, a misfit or a poor tile. Any one makes the fit poor."""
    faults, said = [], result.diagnostics
    depth, misfit = diagnostic(result, "ring_depth"), diagnostic(result, "worst_misfit")
    ringing = depth > MAX_RING_DEPTH or diagnostic(result, "ringing") > MAX_RINGING
    if ringing and diagnostic(result, "narrowest_peak") < _NARROW_PEAK:
        faults.append(
            "Bright peaks have rings, because they are narrower in the data than the beam "
            "assumed; try --fit-beam --point-sources."
        )
    if depth > MAX_RING_DEPTH:
        faults.append(
            f"A ring at {said.get('ring_depth_at')} is {depth:.0%} as deep as the peak beside it "
            "is high in the data."
        )
    elif (share := diagnostic(result, "ringing")) > MAX_TROUGH_SHARE:
        faults.append(f"Rings below the background take {share:.0%} of the flux above it.")
    elif (beams := diagnostic(result, "trough_beams")) > MAX_TROUGH_BEAMS:
        faults.append(
            f"Rings round a bright source dip far below the field over {beams:.0f} beams."
        )
    if misfit > MAX_MISFIT_SIGMA:
        cause = ", as where maps disagree on a source" * (len(result.detectors) > 1)
        faults.append(
            f"At {said.get('worst_misfit_at')} the model misses a map by {misfit:.0f} times the "
            f"noise in a beam{cause}."
        )
    if (tiles := result.tiles) is not None and "fit" in tiles.colnames:
        if len(poor := tiles["name"][tiles["fit"] == "poor"]):
            faults.append(f"Poorly fitted tiles: {listed(poor)}.")
    return faults


def _checks(result: Record) -> tuple[list[str], bool]:
    """What the two halves and the legs say, and whether that is a failure."""
    findings, failed = [], False
    if math.isfinite(rms := diagnostic(result, "half_difference_rms")):
        findings.append(
            f"Two halves of the data differ by {rms:.2f} times their error (1 is ideal)."
        )
        chance = CHANCE_SIGMAS / math.sqrt(diagnostic(result, "half_difference_bins"))
        failed = rms > max(MAX_HALF_DIFFERENCE, 1 + chance)
    if (legs := result.legs) is not None and bad_legs(result).any():
        findings.append(f"Bad legs, all listed below: {listed(legs['name'][bad_legs(result)])}.")
        failed |= legs["samples"][misfit_legs(result)].sum() > MAX_ODD_SHARE * legs["samples"].sum()
    if warning := inflated_noise(result):
        findings.append(warning.capitalize() + ".")
    return findings, bool(failed)


def _fit_advice(result: Record) -> list[str]:
    """Name the richer models that suit this input and that this run did not use."""
    used, maps, spire = result.settings.get, from_maps(result), result.band in BANDS
    # A beam stated by a map's header is that of a smoothed map, which the SPIRE beam is not.
    stated = re.search("BMAJ|HISTORY", str(used("beam_source")), re.IGNORECASE)
    spire_gaussian = spire and used("beam") == "gaussian" and not stated
    options = [
        (not maps and used("noise") == "white", "Slow drifts: use --noise one-over-f."),
        (spire_gaussian, "Sidelobes around bright peaks: use --beam spire."),
        (
            not spire and not re.search(r"\.fit|^pacs$", str(used("beam")).lower()),
            "Sidelobes around bright peaks: give --beam an image of a point source.",
        ),
        (not used("fit_beam"), "A beam of another width: add --fit-beam."),
        (used("prior") != "adaptive", "Rings around bright peaks: use --prior adaptive."),
        (not used("point_sources"), "Bright compact sources: add --point-sources."),
        (
            not spire and not maps and not used("time_constant"),
            "Sources smeared along the scans by the detectors' lag: use --time-constant.",
        ),
        (
            maps and used("noise_source") == "image",
            "Noise that varies over the map: give its error map with --error.",
        ),
        (
            maps and len(result.detectors) > 1,
            "Maps that differ in calibration or beam: deconvolve each one alone and compare.",
        ),
        (maps, "Stripes or other artefacts in the input: look for them in the input map."),
        (
            not maps and not used("calibrate"),
            "Unequal detectors, pointing errors or bad data: use the defaults, which calibrate.",
        ),
        (not maps, "Stripes or spots in the residual map: flag the legs that cross them."),
    ]
    return [text for applies, text in options if applies]


def _named(result: Record, chosen: np.ndarray) -> str:
    return listed(result.detectors["name"][chosen])
