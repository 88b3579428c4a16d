"""What calibration found, as tables and figures in the user's terms."""

import numpy as np
from astropy.table import Table

from spiremap.files.cards import Scalar
from spiremap.observations.timelines.flaws.calibration import Estimates
from spiremap.observations.timelines.flaws.refit import Flaws
from spiremap.observations.timelines.lines import Lines


def detector_columns(found: Estimates) -> dict[str, np.ndarray]:
    """Gains and widths over their geometric means by sample, and shifts."""
    columns = {}
    for name in ("gain", "width"):
        columns[name] = np.exp(found.values[name][:, 0])
        columns[f"{name}_error"] = columns[name] * found.errors[name][:, 0]
    return columns | _shifts(found, "detector_shift")


def shift_columns(shifts: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
    """From (n, 2) in arcsec: where sources lay in these data, less where they lie in the map."""
    (north, west), error = shifts.T, np.sqrt(np.mean(errors**2, axis=1))
    return {"shift_north": north, "shift_east": -west + 0.0, "shift_error": error}


def leg_table(lines: Lines, used: np.ndarray, chi_square: np.ndarray, flaws: Flaws | None) -> Table:
    """`used` is the mask of the samples in the fit, and `chi_square` is by line."""
    by_leg = lines.sum_by_leg
    samples = by_leg(used.sum(axis=1))
    freedom = samples - by_leg(used.sum(axis=1) > 0)  # an offset each
    table = Table({"name": [leg.name for leg in lines.legs], "obs_id": _obs_ids(lines)})
    table["samples"] = samples.astype(int)
    table["dropped"] = (by_leg(lines.good.sum(axis=1)) - samples).astype(int)
    table["chi_square"] = by_leg(chi_square) / np.where(freedom > 0, freedom, np.nan)
    if flaws is not None:
        table.update(_shifts(flaws.calibration, "leg_shift"))
    return table


def observation_table(lines: Lines, flaws: Flaws) -> Table:
    """Each one's shift, and its beam: the one given, stretched by the ellipticity found."""
    found, first = flaws.calibration, np.unique(lines.observation_of_leg, return_index=True)[1]
    table = Table({"obs_id": _obs_ids(lines)[first], **_shifts(found, "observation_shift")})
    plus, cross = (found.values["observation_ellipticity"] + flaws.ellipticity[:2]).T
    table["axis_ratio"], table["major_axis"] = ellipse(plus, cross)
    return table


def dropped_table(lines: Lines, outliers: np.ndarray) -> Table:
    """A row for each run of `outliers`, with times from the start of its leg."""
    line, sample = np.nonzero(outliers)
    rank = np.cumsum(lines.good, axis=1)[line, sample]  # so that a flagged sample ends no run
    first = np.flatnonzero((np.diff(rank, prepend=-1) != 1) | (np.diff(line, prepend=-1) != 0))
    count = np.diff(first, append=len(line))
    time_s = (lines.first_sample[line] + sample) / lines.rate_hz[line]
    middle = line[first], sample[first + count // 2]
    ra, dec = lines.plane.deproject(lines.y_arcsec[middle], lines.x_arcsec[middle])
    return Table(
        {
            "leg": np.array([leg.name for leg in lines.legs])[lines.leg[line[first]]],
            "detector": np.array(lines.names)[lines.detector[line[first]]],
            "start": time_s[first],
            "end": time_s[first + count - 1],
            "samples": count,
            "ra": ra,
            "dec": dec,
        }
    )


def instrument_diagnostics(flaws: Flaws, unit: float) -> dict[str, Scalar]:
    """`unit` is the sampler's, in the data's."""
    scales = flaws.calibration.scales
    ratio, angle_deg = ellipse(*flaws.ellipticity[:2])
    found = {
        "gain_scatter": scales["gain"],
        "width_scatter": scales["width"],
        "detector_shift_arcsec": scales["detector_shift"],
        "leg_shift_arcsec": scales["leg_shift"],
        "beam_axis_ratio": ratio,
        "beam_major_axis_deg": angle_deg,
        "excess_share": flaws.excess.epsilon,
        "excess_shift_arcsec": flaws.excess.delta_arcsec,
        "shared_ramp_rms": unit * flaws.ramp_rms,
        "common_drift_rms": unit * flaws.common_rms,
        "noise_colour": flaws.colour[-1],
    }
    return {name: float(value) for name, value in found.items()}


def _shifts(found: Estimates, family: str) -> dict[str, np.ndarray]:
    return shift_columns(found.values[family], found.errors[family])


def _obs_ids(lines: Lines) -> np.ndarray:
    return np.array([leg.obs_id or 0 for leg in lines.legs])


def ellipse(plus: np.ndarray | float, cross: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The axis ratio, and the major axis in degrees east of north."""
    return np.exp(np.hypot(plus, cross)), np.degrees(np.arctan2(-cross, plus)) / 2 % 180
