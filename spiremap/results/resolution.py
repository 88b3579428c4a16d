"""How sharp a map is, in plain words and in a unit that suits its beam."""

import math

import numpy as np

from spiremap.files.cards import resolution_arcsec
from spiremap.results.record import Record, diagnostic

# (name, size in arcsec, used from this many arcsec on). Beams are quoted in arcsec well past one
# arcmin, and in arcmin past one degree.
_ANGLE_UNITS = (("deg", 3600.0, 7200.0), ("arcmin", 60.0, 300.0), ("arcsec", 1.0, 0.1))
# Angles are shown to three digits, and asking for the very figure shown must count as that.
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
    """Return paragraphs on how wide sources come out; none for a result that does not record it."""
    asked, finest = resolution_arcsec(result.settings), finest_beam_arcsec(result)
    faint, beam = (diagnostic(result, f"{n}_arcsec") for n in ("faint_resolution", "beam_fwhm"))
    if not math.isfinite(faint):
        return []
    typical, spread = angle(faint), ""
    if result.resolution is not None:
        low, high = np.percentile(result.resolution[result.coverage > 0], (10, 90))
        spread = f", and {angle(low)} to {angle(high)} over most of the field"
    elif asked:
        spread = ", before the Gaussian is applied"
    beside = f" The input's beam is {angle(beam)}." if math.isfinite(beam) else ""
    said = [f"A faint point comes out {typical} wide in a typical area{spread}.{beside}"]
    if asked:
        said.append(f"The map is the sky through a round Gaussian beam of {angle(asked)} FWHM.")
    if too_fine(result):
        said.append(
            "Only bright sources have that beam. Faint ones lose a part of their peak, which the "
            f"errors allow for. With --resolution auto all have one beam, of {angle(finest)}."
        )
    elif math.isfinite(finest) and not asked:
        said.append(
            "Brighter structure is sharper. With --resolution auto all sources have one beam, of "
            f"{angle(finest)}."
        )
    return said


def finest_beam_arcsec(result: Record) -> float:
    """Return the FWHM that `auto` takes; NaN if it is not known.

    In older results, which have no `resolution` image, the diagnostic meant something else.
    """
    return math.nan if result.resolution is None else diagnostic(result, "data_resolution_arcsec")


def too_fine(result: Record) -> bool:
    """Whether faint sources are wider than the stated beam."""
    asked = resolution_arcsec(result.settings)
    return bool(asked and asked < (1 - _ROUNDING) * finest_beam_arcsec(result))
