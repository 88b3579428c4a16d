"""One self-contained HTML page that explains a result."""

import os
from collections.abc import Iterable
from html import escape

from spiremap.files.atomic import atomic_write, check_writable
from spiremap.files.cards import resolution_arcsec
from spiremap.files.result_file import data_unit
from spiremap.report import html
from spiremap.report.plots import curves, dust, instrument, sampler, sky
from spiremap.results import verdict
from spiremap.results.checks import bad_legs, flaws_found
from spiremap.results.dust import DustResult
from spiremap.results.record import from_maps, parameters, terms, varies
from spiremap.results.result import Result
from spiremap.spire.bands import BANDS

_SHIFTS = {
    f"shift_{part}": (f"shift {part} (arcsec)", ".2g") for part in ("north", "east", "error")
}
_BEAM = {
    "axis_ratio": ("beam's axis ratio", ".3f"),
    "major_axis": ("major axis (deg)", ".0f"),
    "smear": ("smear by the scans (arcsec)", ".1f"),
    "position_angle": ("position angle (deg)", ".0f"),
}


def write_report(
    result: Result | DustResult, path: str | os.PathLike[str], overwrite: bool = False
) -> None:
    """Write the maps, any chains and the verdict as one HTML file.

    The page has no script and loads nothing, so it can be mailed or opened offline.
    """
    check_writable(path, overwrite)
    target = result.settings.get("target")
    if isinstance(result, DustResult):
        title, sections = f"{target}, dust" if target else "Dust", _dust_sections(result)
    else:
        name = target or ("SPIRE map" if result.band in BANDS else "Map")
        title, sections = f"{name}, {result.band}" if result.band else str(name), _sections(result)
    tables = html.table("Settings", result.settings), html.table("Diagnostics", result.diagnostics)
    run = f"<h2>The run</h2>\n<pre>{escape(result.summary())}</pre>\n{html.pair(*tables)}"
    with atomic_write(path, overwrite) as file:
        file.write(html.page(title, "".join(sections) + run).encode("utf-8", "backslashreplace"))


def _dust_sections(result: DustResult) -> Iterable[str]:
    yield html.verdict(result.verdict)
    yield "<h2>Maps</h2>"
    yield html.figure(
        dust.dust(result),
        "The most probable column density and temperature. Empty sky has no temperature.",
    )
    yield html.figure(
        dust.dust(result, errors=True),
        "Their errors, without what is common to the whole map. Those of neighbouring pixels are "
        "correlated: DustResult.mass gives the error of a mass.",
    )
    yield "<h2>Bands</h2>"
    yield html.figure(
        dust.dust_spectrum(result),
        "The points are the calibrated bands, smoothed to one beam. They should lie on the curve "
        "of that beam.",
    )
    yield html.figure(
        dust.residuals(result),
        "Each band less the dust's emission. What remains is noise, errors of the beams, and "
        "whatever one temperature does not explain.",
    )
    columns = {"name": ("band", ""), "beam": ("beam", ""), "gain": ("gain", ".3f")}
    columns |= {"gain_error": ("its error", ".3f"), "level": ("zero level (MJy/sr)", ".4g")}
    columns |= {"level_error": ("its error", ".2g"), **_SHIFTS}
    yield html.rows(result.bands, columns | {"residual": ("residual (ideal: 1 or less)", ".2f")})


def _sections(result: Result) -> Iterable[str]:
    maps = from_maps(result)
    yield html.pair(html.verdict(verdict.convergence(result)), html.verdict(verdict.fit(result)))
    if resolution := verdict.resolution(result):
        yield html.verdict(resolution)
    yield "<h2>Maps</h2>"
    yield html.figure(
        sky.maps(result),
        f"The {terms(result).naive} map is the sky blurred by the beam; the deconvolved map is the "
        "posterior mean, on the same colour scale. Errors of neighbouring pixels are strongly "
        "correlated, so do not add them in quadrature: Result.aperture gives the error of a flux.",
    )
    spectrum = "the sky's own spectrum"
    if resolution_arcsec(result.settings):
        spectrum = "the spectrum of the sky through the stated beam"
    band = (
        f"The band of the draws estimates {spectrum}."
        if result.draws is not None and len(result.draws) > 1
        else "Map with --keep-draws to add the posterior band."
    )
    counted = "Weighted input pixels" if maps else "Samples"
    yield html.pair(
        html.figure(sky.coverage(result), f"{counted} in each pixel; grey is unobserved."),
        html.figure(
            curves.spectra(result),
            f"The deconvolved map loses power at scales the data do not constrain. {band}",
        ),
    )
    yield html.figure(curves.profile(result), "The row through the brightest well-covered pixel.")
    if any(varies(values) for values in parameters(result).values()):
        yield "<h2>Chains</h2>"
        yield html.figure(
            sampler.chains(result),
            "One colour per chain. Converged chains overlap and do not drift.",
        )
    if maps:
        yield f"<h2>Input maps</h2>{_maps_table(result)}"
        if result.residual is not None:
            yield html.figure(
                sky.checks(result),
                "The maps less the model. It is noise if the model is right, and grows on bright "
                "structure, where a pixel's samples do not lie evenly.",
            )
    else:
        yield "<h2>Detectors</h2>"
        yield html.figure(
            sampler.detectors(result), "A good fit keeps the points near the dashed lines."
        )
        yield from _checks(result)
        yield from _instrument(result)


def _checks(result: Result) -> Iterable[str]:
    if result.legs is None or result.residual is None or result.half_difference is None:
        return
    yield "<h2>Checks</h2>"
    yield html.figure(
        sky.checks(result),
        "Both are noise if the model is right. The halves are the two scan directions, or else "
        "alternate lines. Offsets, drifts and bad data are taken out.",
    )
    bad = bad_legs(result)
    yield html.figure(instrument.legs(result.legs, bad), "Bad legs are orange.")
    if bad.any():
        columns = {"samples": ("samples used", ",d"), "dropped": ("dropped", ",d")}
        columns = {"name": ("bad leg", ""), **columns, "chi_square": ("chi-square", ".2f")}
        yield html.rows(result.legs[bad], columns)


def _instrument(result: Result) -> Iterable[str]:
    if result.observations is None:
        return
    found = "; ".join(flaws_found(result)) or "no flaw"
    yield f"<h2>The instrument</h2><p>The data show: {escape(found)}.</p>"
    yield html.figure(
        instrument.calibration(result.detectors),
        "Against the array's mean. Where the data show no difference, all are 0.",
    )
    yield html.rows(result.observations, {"obs_id": ("observation", "d"), **_SHIFTS, **_BEAM})


def _maps_table(result: Result) -> str:
    """A row per input map: they are too few to plot."""
    unit = f" ({data_unit(result.settings)})" if data_unit(result.settings) else ""
    columns = {
        "samples": ("pixels", ",.0f"),
        "glitches": ("outliers", ",.0f"),
        "noise": (f"noise{unit}", ".3g"),
        "noise_correlation": ("noise correlation", ".2f"),
        "offset": (f"zero level{unit}", ".3g"),
        "residual": ("residual (ideal: 1)", ".2f"),
        "residual_correlation": ("residual correlation (ideal: 0)", ".2f"),
    }
    if len(result.detectors) > 1:  # these are relative to other maps
        columns |= {"gain": ("gain", ".3f"), **_SHIFTS}
    return html.rows(result.detectors, {"name": ("map", ""), **columns, **_BEAM})
