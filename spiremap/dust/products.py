"""The results of a field's tiles, joined into one `DustResult`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from scipy import ndimage

from spiremap.core.greybody import COLUMN_UNIT_CM2
from spiremap.core.wcs import sky_positions
from spiremap.dust.field import DustField
from spiremap.dust.maps import TileResult
from spiremap.dust.model import NUDGE
from spiremap.pipeline import instrument
from spiremap.pipeline.dataset import digest
from spiremap.pipeline.output import Output
from spiremap.pipeline.survey.layout import Tile, blended, levels_and_seams
from spiremap.priors.adaptive.floor import kept_positive
from spiremap.results.dust import DustResult

_LEAST_SIGNIFICANCE = 5.0  # of dust that has a temperature; fainter, its colours are the prior's
_LINEAR_FALL = 0.8  # of a column, in a draw; beyond it the fall is slowed, and never reaches zero


def dust_result(field: DustField, output: Output, settings: dict[str, Any]) -> DustResult:
    """Fit the field, and blend its tiles."""
    found = field.fit(output)
    tiles, results = zip(*found, strict=True)
    units = np.array([COLUMN_UNIT_CM2, 1])[:, None, None]

    def pair(layers: Sequence[np.ndarray], independent: bool = False) -> np.ndarray:
        both = zip(*layers, strict=True)
        return units * [blended(tiles, each, output.shape, independent) for each in both]

    dust, errors = pair([each.dust for each in results]), pair([each.errors for each in results])
    draws = np.empty((2, field.kept, *output.shape))
    for i in range(field.kept):
        ratio = 1 + pair([each.departures[i] for each in results], True) / dust
        draws[:, i] = (dust * kept_positive(ratio, _LINEAR_FALL)).astype("f4")  # as in the file
    residuals = {}
    for name in field.coarse.names:
        own = [(tile, each.residuals[name]) for tile, each in found if name in each.residuals]
        residuals[name] = blended([tile for tile, _ in own], [r for _, r in own], output.shape)

    peak = sky_positions(output.wcs, *np.unravel_index(np.nanargmax(dust[0]), output.shape))
    calibrated, common = field.calibration, np.sqrt(np.mean(field.calibration.common**2, axis=0))
    diagnostics = {
        "common_column_error": np.hypot(common[0], calibrated.zero_levels.planck_error),
        "common_temperature_error_k": common[1] * np.nanmedian(dust[1]),
        "beta": calibrated.best.beta,
        "beta_error": _error(field, "beta"),
        "far_wings": calibrated.best.wings,
        "misfit": calibrated.misfit,
        "strain": calibrated.worst_pull_sigma,
        "last_gain": max(each.last_gain for each in results),
        "empty_sky": np.mean(field.background.empty[field.coarse.overlap]),
        "common_beam_arcsec": field.coarse.fwhm_arcsec,
        "peak_ra_deg": peak[0],
        "peak_dec_deg": peak[1],
    }
    if len(tiles) > 1:
        diagnostics["seam"] = _worst_seam(tiles, results)
    significance = blended(tiles, [each.significance for each in results], output.shape)
    faint = significance < _LEAST_SIGNIFICANCE
    if field.kept:  # there the draws' mean stands for the fitted temperature, so it must be that
        hidden = draws[1][:, faint]
        draws[1][:, faint] = (hidden * dust[1, faint] / hidden.mean(axis=0)).astype("f4")
    dust[1, faint] = errors[1, faint] = np.nan
    targets = sorted({each.data.target for each in field.inputs} - {""})
    data = np.frombuffer(repr(field.identity).encode(), np.uint8)
    return DustResult(
        wcs=output.wcs,
        column=dust[0],
        column_error=errors[0],
        temperature=dust[1],
        temperature_error=errors[1],
        residuals=residuals,
        bands=_bands(field, results, peak),
        draws=draws[0] if field.kept else None,
        temperature_draws=draws[1] if field.kept else None,
        settings=settings
        | {"target": ", ".join(targets), "tiles": len(tiles), "data_digest": digest([data])}
        | {"refused_levels": ", ".join(calibrated.zero_levels.refused)},
        diagnostics={name: float(value) for name, value in diagnostics.items()}
        | {"draws": field.draws},
    )


def _worst_seam(tiles: Sequence[Tile], results: Sequence[TileResult]) -> float:
    """In column or in temperature. No level is added to a tile, as they share one calibration."""
    seams = []
    for layer in (0, 1):
        images, errors = [r.dust[layer] for r in results], [r.errors[layer] for r in results]
        seams.append(levels_and_seams(tiles, images, errors, free_level=False)[1])
    return float(np.max(seams))


def _error(field: DustField, name: str) -> np.ndarray:
    """Of a part of the calibration."""
    steps = getattr(field.calibration.nudged, name) - getattr(field.calibration.best, name)
    return np.sqrt(np.mean(steps**2, axis=0)) / NUDGE


def _bands(field: DustField, results: Sequence[TileResult], peak_deg: Sequence[Any]) -> Table:
    coarse, best, inputs, means = field.coarse, field.calibration.best, field.inputs, []
    background, kinds = field.background, field.calibration.zero_levels.kinds
    for name in coarse.names:
        rows = np.array([each.bands[name] for each in results if name in each.bands])
        rows = rows if len(rows) else np.eye(1, 6)  # it lies beyond the output's grid
        means.append(np.average(rows, 0, rows[:, 0]))
    _, chi_square, shifts, errors = np.split(np.array(means), [1, 2, 4], axis=1)
    gains, at = (
        np.exp(best.log_gains),
        np.c_[list(coarse.grid.to_pixels(*coarse.plane.project(*peak_deg)))],
    )
    seen, shares = (
        np.ravel([ndimage.map_coordinates(each, at) for each in images])
        for images in (coarse.under(best.wings) - background.under(best.wings), coarse.shares)
    )
    columns = {
        "name": coarse.names,
        "wavelength": [each.passband.wavelength_um for each in inputs],
        "gain": gains,
        "gain_error": gains * _error(field, "log_gains"),
        "level": best.levels,
        "level_error": np.where(background.measured, background.scatter, _error(field, "levels")),
        "zero_level": kinds,
        "on_planck_level": np.equal(kinds, "planck"),
        **instrument.shift_columns(shifts, errors),
        "beam": [each.dataset.telescope.label for each in inputs],
        "fwhm": [each.fwhm_arcsec for each in inputs],
        "residual": np.sqrt(chi_square.ravel()),
        "at_peak": np.where(
            (shares > 0.5) & ~background.filtered, (seen - best.levels) / gains, np.nan
        ),
    }
    units = dict.fromkeys(("level", "level_error", "at_peak"), "MJy/sr") | {"wavelength": "um"}
    units |= dict.fromkeys(("shift_north", "shift_east", "shift_error", "fwhm"), "arcsec")
    return Table(columns, units=units)
