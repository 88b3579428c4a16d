"""A result as plain text."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np

from spiremap.core.errors import printable
from spiremap.core.wcs import pixel_arcsec
from spiremap.files.cards import beam_area_arcsec2, wavelength_um
from spiremap.files.result_file import carried_unit, chain_units, data_unit
from spiremap.results import checks, resolution, verdict
from spiremap.results.record import (
    MOST_NAMED,
    Record,
    blank_cores,
    column,
    diagnostic,
    from_maps,
    listed,
    parameters,
    terms,
    varies,
)

_WIDTH = 100  # of a line of prose
_wrapped = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ").wrap


def headline(result: Record) -> str:
    """Return one line: the band, the grid, the unit and whether the run converged."""
    rows, columns = result.image.shape
    if result.settings.get("quick"):
        status = "quick run"
    else:
        status = "converged" if result.diagnostics.get("converged") else "NOT converged"
    band = f"{result.band}: " if result.band else ""
    unit = f"in {result.unit}" if result.unit else "with no unit"
    pixel = resolution.angle(pixel_arcsec(result.wcs))
    return printable(f"{band}{columns} x {rows} pixels of {pixel} {unit}, {status}")


def summary(result: Record) -> str:
    """Return the parameters' means and deviations, the main diagnostics and what was assumed."""
    n_chains, n_draws = next(iter(result.chains.values())).shape
    count = len(result.detectors)
    rows = f"{count} {terms(result).row}{'' if count == 1 else 's'}"
    lines = [
        headline(result),
        f"{n_chains} x {n_draws} draws (chains x length), {rows}",
        "",
        *_parameter_table(result),
        "",
        *_resolution(result),
        *_assumed(result),
        *_noise(result),
        *_instrument(result),
    ]
    if result.sources is not None:
        lines.append(f"point sources: {len(result.sources)}")
    if result.tiles is not None:
        lines.append(
            f"tiles: {len(result.tiles)}, which differ by {_shown(result, 'seam', '.2f')} errors "
            "(rms) at most; the parameters are the fullest tile's"
        )
    if cores := blank_cores(result):
        lines += _wrapped(
            f"blank cores, as saturation leaves them: {listed(cores, '; ')}. Their flux is "
            "inferred from their rims, and the errors allow for that"
        )
    judged = verdict.overall(result)
    lines += _wrapped(f"verdict: {judged.grade}. {judged}")
    # Names and units come from other people's headers, and this goes to a terminal.
    return "\n".join(map(printable, lines))


def _parameter_table(result: Record) -> Iterator[str]:
    units = chain_units(result.settings)
    yield f"{'parameter':<14}{'mean':>12}{'deviation':>12}{'ESS':>8}{'R-hat':>8}  unit"
    for name, values in parameters(result).items():
        deviation = "fixed"
        if varies(values):
            deviation = f"{result.diagnostics.get(f'error_{name}', values.std(ddof=1)):.3g}"
        ess, rhat = _shown(result, f"ess_{name}", ".0f"), _shown(result, f"rhat_{name}", ".3f")
        row = f"{name:<14}{values.mean():>12.5g}{deviation:>12}{ess:>8}{rhat:>8}"
        yield f"{row}  {units.get(name, '')}".rstrip()


def _resolution(result: Record) -> Iterator[str]:
    if said := resolution.statements(result):
        for paragraph in said:
            yield from textwrap.wrap(paragraph, _WIDTH, break_on_hyphens=False)
        yield ""
    elif math.isfinite(diagnostic(result, "resolution_arcsec")):
        yield (
            f"resolution: {_shown(result, 'resolution_arcsec', '.1f')} arcsec "
            f"(beam: {_shown(result, 'beam_fwhm_arcsec', '.1f')})"
        )


def _assumed(result: Record) -> Iterator[str]:
    """Which beam and which unit were taken, and from where."""
    settings = result.settings

    def origin(key: str) -> str:
        return f" (from {settings[key]})" if settings.get(key) else ""

    if "beam_source" in settings:
        yield f"beam: {settings.get('beam')}{origin('beam_source')}"
    if "input_unit" in settings:
        carried = "" if carried_unit(settings) is None else ", carried through unconverted"
        yield f"input unit: {settings['input_unit'] or 'none'}{origin('unit_source')}{carried}"
    area = beam_area_arcsec2(result.band, settings)
    if area and "beam_area_arcsec2" in settings and carried_unit(settings) is None:
        yield f"Jy/beam in this output means a beam of {area:.5g} arcsec2"
    if settings.get("zero_level"):
        yield f"zero level: {settings['zero_level']}"
    if settings.get("wavelength_um") and (wavelength := wavelength_um(result.band, settings)):
        yield f"wavelength: {wavelength:g} um"


def _noise(result: Record) -> Iterator[str]:
    words, count, source = terms(result), len(result.detectors), result.settings.get("noise_source")
    if count:
        level = _in_data_unit(result, np.nanmedian(column(result, "noise")))
        notes = [f"median {words.row}"] * (count > 1) + [f"from {source}"] * bool(source)
        yield f"noise: {level} per {words.datum}" + (f" ({', '.join(notes)})" if notes else "")
    if math.isfinite(diagnostic(result, "glitches")):
        yield (
            f"{words.outliers}: {_shown(result, 'glitches', ',.0f')} "
            f"in {_shown(result, 'samples', ',.0f')} {words.datum}s"
        )
    if from_maps(result) and count > 1:  # zero levels and shifts are relative to other maps
        yield from (_map_line(result, row) for row in range(min(count, MOST_NAMED)))
        if count > MOST_NAMED:
            yield f"and {count - MOST_NAMED} more maps"


def _instrument(result: Record) -> Iterator[str]:
    if result.settings.get("calibrate"):
        found = "; ".join(checks.flaws_found(result)) or "no flaw shows"
        yield from _wrapped(f"instrument: {found}")
    if result.dropped is not None and len(result.dropped):
        lost, bad = result.dropped["samples"].sum(), checks.bad_legs(result).sum()
        yield f"dropped as bad data: {lost:,} samples; bad legs: {bad} (see the report)"
    if warning := checks.inflated_noise(result):
        yield from textwrap.wrap(f"WARNING: {warning}.", _WIDTH)


def _map_line(result: Record, row: int) -> str:
    offset, north, east, error = (
        column(result, name)[row] for name in ("offset", "shift_north", "shift_east", "shift_error")
    )
    line = f"{result.detectors['name'][row]}: zero level {_in_data_unit(result, offset)}"
    if abs((gain := column(result, "gain")[row]) - 1) > 0:
        line += f", gain {gain:.3f}"
    if math.isfinite(north + east) and (north or east):
        name, size = resolution.angle_unit(diagnostic(result, "beam_fwhm_arcsec"))
        line += f", shift {north / size:.2g} north, {east / size:.2g} east"
        line += f" (+- {error / size:.2g}) {name}" if error > 0 else f" {name}"
    return line


def _in_data_unit(result: Record, value: float) -> str:
    return f"{value:.3g} {data_unit(result.settings)}".rstrip()


def _shown(result: Record, name: str, style: str) -> str:
    value = diagnostic(result, name)
    return "-" if math.isnan(value) else format(value, style)
