"""How sharp a map is, in plain words and in a unit that suits its beam."""

import math

from spiremap.files.cards import resolution_arcsec
from spiremap.results.record import Record, diagnostic

# (name, size in arcsec, used from this many arcsec on). Beams are quoted in arcsec well past one
# arcmin, and in arcmin past one degree.
_ANGLE_UNITS = (("deg", 3600.0, 7200.0), ("arcmin", 60.0, 300.0), ("arcsec", 1.0, 0.1))
# Angles are shown to three digits, and asking for the very figure shown must bring no warning.
_ROUNDING = 0.01


def angle_unit(arcsec: float) -> tuple[str, float]:
    """Return the name and size in arcsec of the unit in which to state this angle; NaN: arcsec."""
    if math.isnan(arcsec):
        return "arcsec", 1.0
    return next(((name, size) for name, size, low in _ANGLE_UNITS if arcsec >= low), ("mas", 1e-3))


def angle(arcsec: float) -> str:
    """Return an angle to three digits, with its unit."""
    name, size = angle_unit(arcsec)
    return f"{arcsec / size:.3g} {name}"


def statements(result: Record) -> list[str]:
    """Return paragraphs on the map's beam and on the scales that the data decide.

    There are none for a result that does not record them.
    """
    asked = resolution_arcsec(result.settings)
    data, faint, beam = (
        diagnostic(result, f"{name}_arcsec")
        for name in ("data_resolution", "faint_resolution", "beam_fwhm")
    )
    said = []
    if asked:
        said.append(f"The map is the sky through a round Gaussian beam of {angle(asked)} FWHM.")
    if math.isfinite(data):
        beside = f" (the input's beam is {angle(beam)})" if math.isfinite(beam) else ""
        said.append(
            f"The data decide the map down to {angle(data)} FWHM{beside}. "
            "Below that, the prior does."
        )
    elif "data_resolution_arcsec" in result.diagnostics:
        said.append("The resolution down to which the data decide the map could not be measured.")
    if math.isfinite(faint):
        smoothing = ", before the Gaussian is applied" if asked else ""
        said.append(
            f"A faint point in a typical area comes out {angle(faint)} wide{smoothing}. "
            "Brighter structure is sharper."
        )
    return said


def too_fine(result: Record) -> str | None:
    """Return a warning if the resolution asked for is finer than the data decide."""
    asked, data = resolution_arcsec(result.settings), diagnostic(result, "data_resolution_arcsec")
    if not (asked and math.isfinite(data) and asked < (1 - _ROUNDING) * data):
        return None
    return (
        f"--resolution {asked:g} is finer than the {angle(data)} that the data decide, so the "
        "finest detail is the prior's, and faint sources are wider than the stated beam"
    )
