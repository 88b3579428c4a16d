"""Whether one temperature of dust explains the bands, in plain words."""

from collections.abc import Mapping
from typing import Any

from astropy.table import Table

from spiremap.results.record import listed
from spiremap.results.verdict import Verdict

_MOST_RESIDUAL = 1.5  # over the noise, in any band
_MOST_MISFIT = 0.05  # of a band's brightness: as much as its calibration's error
_MOST_PULL_SIGMA = 4.0  # of a gain or a level, from its prior
_MOST_LAST_GAIN = 0.02  # per datum: the last step then moved the maps by a fraction of their errors


def judged(bands: Table, diagnostics: Mapping[str, Any], refused_levels: str) -> Verdict:
    """The first finding is the gravest."""
    faults, doubts, advice, most = [], [], [], max(bands["residual"])
    if len(odd := bands["name"][bands["residual"] > _MOST_RESIDUAL]):
        faults.append(f"The residuals of {listed(odd)} are up to {most:.1f} times the noise.")
        advice.append("Look at the residual maps, and check each band's beam.")
    if (misfit := diagnostics["misfit"]) > _MOST_MISFIT:
        faults.append(f"The bands depart from one temperature by {misfit:.0%} of their brightness.")
        advice.append("Leave out the shortest band, or try --beta fit.")
    if (pull := diagnostics["strain"]) > _MOST_PULL_SIGMA:
        faults.append(f"A gain or a zero level is {pull:.0f} times its error from the nominal.")
        advice.append("Check the bands' names and units, or try --beta fit.")
    if diagnostics["last_gain"] > _MOST_LAST_GAIN:
        doubts.append("The search for the most probable maps had not settled.")
    if refused_levels:
        doubts.append(f"The data of {refused_levels} fall below the level stated; it is not used.")
    kinds = bands["zero_level"] if "zero_level" in bands.colnames else None
    unknown = not any(bands["on_planck_level"]) if kinds is None else "unknown" in kinds
    if unknown:
        doubts.append("The faintest dust's column and temperature are a guess.")
        advice.append("State a zero level with --zero-level, or measure masses with an annulus.")
    if len(bands) < 3:
        doubts.append("Two bands always fit one temperature, so nothing tests the model.")
    findings = [*faults, *doubts, f"The residuals are at most {most:.2f} times the noise."]
    level = " No band's zero level is known." * unknown
    if faults:
        headline = "The dust fits the bands poorly: the error bars may be too small."
        return Verdict("poor", headline + level, findings, advice)
    grade: Any = "unknown" if doubts else "good"
    return Verdict(grade, f"The dust fits the bands.{level}", findings, advice)
