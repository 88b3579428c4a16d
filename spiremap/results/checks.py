"""What a result says of its instrument and its legs, for the summary and the report."""

import math

import numpy as np

from spiremap.results.record import Record, column, diagnostic
from spiremap.results.resolution import angle

CHANCE_SIGMAS = 4  # so that none of a hundred good detectors or legs is named by chance
_MOST_CHI_SQUARE = 1.5  # per degree of freedom: the leg's errors are then a fifth too small
_MOST_DROPPED_SHARE = 0.05  # of a leg; glitches take far less
_LEAST_SHIFT_FWHM, _LEAST_SCATTER = 1e-3, 1e-3  # smaller flaws are not worth a mention


def misfit_legs(result: Record) -> np.ndarray:
    """Return the mask of the rows of `legs` whose chi-square is too high for chance."""
    if result.legs is None:
        return np.zeros(0, bool)
    chance = CHANCE_SIGMAS * np.sqrt(2 / np.maximum(result.legs["samples"], 1))
    return np.asarray(result.legs["chi_square"] > np.maximum(_MOST_CHI_SQUARE, 1 + chance))


def bad_legs(result: Record) -> np.ndarray:
    """Return the mask of the rows of `legs` that fit poorly, or lost many samples."""
    if (legs := result.legs) is None:
        return np.zeros(0, bool)
    lost = legs["dropped"] > _MOST_DROPPED_SHARE * (legs["dropped"] + legs["samples"])
    return np.asarray(lost) | misfit_legs(result)


def flaws_found(result: Record) -> list[str]:
    """Return a phrase for each flaw of the instrument that the data showed."""
    found, least_shift = [], _LEAST_SHIFT_FWHM * diagnostic(result, "beam_fwhm_arcsec")
    for name, label in (("gain", "gains"), ("width", "beam widths")):
        if np.std(column(result, name)) > _LEAST_SCATTER:
            scatter = result.diagnostics.get(f"{name}_scatter", np.std(column(result, name)))
            found.append(f"{label} scatter by {scatter:.1%}")
    if (smear := np.max(column(result, "smear"), initial=0)) > 0:
        found.append(f"the scans smear the beam by {angle(smear)}")
    if (table := result.observations) is not None:
        shift = np.asarray(table["shift_north"]) + 1j * np.asarray(table["shift_east"])
        if (apart := abs(shift - shift[:, None]).max()) > least_shift:
            found.append(f"observations point up to {angle(apart)} apart")
    for name in ("leg", "detector"):
        if (scatter := diagnostic(result, f"{name}_shift_arcsec")) > least_shift:
            found.append(f"{name}s' pointing scatters by {angle(scatter)}")
    if (ratio := diagnostic(result, "beam_axis_ratio")) > 1 + _LEAST_SCATTER:
        direction = diagnostic(result, "beam_major_axis_deg")
        found.append(
            f"the beam is stretched {ratio:.3f} to 1, at {direction:.0f} deg east of north"
        )
    if diagnostic(result, "shared_ramp_rms") > 0:
        found.append("legs share a ramp, as from the air, so any tilt of the sky went with it")
    if diagnostic(result, "common_drift_rms") > 0:
        found.append("the detectors share a drift")
    if math.isfinite(colour := diagnostic(result, "noise_colour")) and colour != 1:
        found.append(f"the noise has {colour:.2f} times the power at the highest frequencies")
    return found


def inflated_noise(result: Record) -> str | None:
    """Return what to say if the solver needed more noise than the data have."""
    if not (factor := diagnostic(result, "noise_inflation")) > 1:
        return None
    return (
        f"the solver stalled, so the noise was taken as {factor:g} times what it is: "
        "the map is smoother, and its errors wider, than the data allow"
    )
