"""One self-contained HTML page that explains a result."""

import base64
import io
import os
from collections.abc import Iterable, Mapping
from html import escape

from astropy.table import Table
from matplotlib.figure import Figure

from spiremap.files.atomic import atomic_write, check_writable
from spiremap.files.cards import Scalar, resolution_arcsec
from spiremap.files.result_file import data_unit
from spiremap.report.plots import curves, instrument, sampler, sky
from spiremap.results import verdict
from spiremap.results.checks import bad_legs, flaws_found
from spiremap.results.record import from_maps, parameters, terms, varies
from spiremap.results.result import Result
from spiremap.spire.bands import BANDS

_DPI = 110  # the widest figure then fills the page's column at about one pixel to one
_SHIFTS = {
    f"shift_{part}": (f"shift {part} (arcsec)", ".2g") for part in ("north", "east", "error")
}
_BEAM = {
    "axis_ratio": ("beam's axis ratio", ".3f"),
    "major_axis": ("major axis (deg)", ".0f"),
    "smear": ("smear by the scans (arcsec)", ".1f"),
}

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2330; background: white;
       max-width: 68rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9e0 }
h3 { margin: 0 0 .4rem; font-size: 1.1rem }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr));
        gap: 1rem; align-items: start }
.verdict { padding: .8rem 1rem; border-left: .4rem solid; align-self: stretch }
body > .verdict { margin-top: 1rem }
.verdict p, .verdict ul { margin: .3rem 0 }
.good { border-color: #26803f; background: #eef8f0 }
.unknown { border-color: #b9830a; background: #fdf7e7 }
.poor { border-color: #bd2c2c; background: #fdefef }
figure { margin: 1rem 0 }
img { max-width: 100% }
figcaption { color: #505a6b; font-size: .9rem }
pre { overflow-x: auto; background: #f4f5f7; padding: .8rem }
table { border-collapse: collapse; width: 100%; font-size: .9rem }
caption { text-align: left; font-weight: bold }
th, td { text-align: left; vertical-align: top; padding: .15rem .5rem .15rem 0;
         border-bottom: 1px solid #e6e9ee }
th { font-weight: normal; color: #505a6b; width: 45% }
.wide { overflow-x: auto; overflow-wrap: normal }
.wide th { width: auto; vertical-align: bottom }
"""


def write_report(result: Result, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write the maps, chains and a verdict on convergence and fit as one HTML file.

    The page has no script and loads nothing, so it can be mailed or opened offline.
    """
    check_writable(path, overwrite)
    name = result.settings.get("target") or ("SPIRE map" if result.band in BANDS else "Map")
    title = escape(f"{name}, {result.band}" if result.band else str(name))
    resolution = verdict.resolution(result)
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{title}</h1>
{_pair(_verdict(verdict.convergence(result)), _verdict(verdict.fit(result)))}
{_verdict(resolution) if resolution else ""}
{"".join(_sections(result))}
<h2>The run</h2>
<pre>{escape(result.summary())}</pre>
{_pair(_table("Settings", result.settings), _table("Diagnostics", result.diagnostics))}
</body>
</html>
"""
    with atomic_write(path, overwrite) as file:
        file.write(page.encode("utf-8", "backslashreplace"))


def _sections(result: Result) -> Iterable[str]:
    maps = from_maps(result)
    yield "<h2>Maps</h2>"
    yield _figure(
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
    yield _pair(
        _figure(sky.coverage(result), f"{counted} in each pixel; grey is unobserved."),
        _figure(
            curves.spectra(result),
            f"The deconvolved map loses power at scales the data do not constrain. {band}",
        ),
    )
    yield _figure(curves.profile(result), "The row through the brightest well-covered pixel.")
    if any(varies(values) for values in parameters(result).values()):
        yield "<h2>Chains</h2>"
        yield _figure(
            sampler.chains(result),
            "One colour per chain. Converged chains overlap and do not drift.",
        )
    if maps:
        yield f"<h2>Input maps</h2>{_maps_table(result)}"
        if result.residual is not None:
            yield _figure(
                sky.checks(result),
                "The maps less the model. It is noise if the model is right, and grows on bright "
                "structure, where a pixel's samples do not lie evenly.",
            )
    else:
        yield "<h2>Detectors</h2>"
        yield _figure(
            sampler.detectors(result), "A good fit keeps the points near the dashed lines."
        )
        yield from _checks(result)
        yield from _instrument(result)


def _checks(result: Result) -> Iterable[str]:
    if result.legs is None or result.residual is None or result.half_difference is None:
        return
    yield "<h2>Checks</h2>"
    yield _figure(
        sky.checks(result),
        "Both are noise if the model is right. The halves are the two scan directions, or else "
        "alternate lines. Offsets, drifts and bad data are taken out.",
    )
    bad = bad_legs(result)
    yield _figure(instrument.legs(result.legs, bad), "Bad legs are orange.")
    if bad.any():
        columns = {"samples": ("samples used", ",d"), "dropped": ("dropped", ",d")}
        columns = {"name": ("bad leg", ""), **columns, "chi_square": ("chi-square", ".2f")}
        yield _rows(result.legs[bad], columns)


def _instrument(result: Result) -> Iterable[str]:
    if result.observations is None:
        return
    found = "; ".join(flaws_found(result)) or "no flaw"
    yield f"<h2>The instrument</h2><p>The data show: {escape(found)}.</p>"
    yield _figure(
        instrument.calibration(result.detectors),
        "Against the array's mean. Where the data show no difference, all are 0.",
    )
    yield _rows(result.observations, {"obs_id": ("observation", "d"), **_SHIFTS, **_BEAM})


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
    return _rows(result.detectors, {"name": ("map", ""), **columns, **_BEAM})


def _rows(table: Table, columns: Mapping[str, tuple[str, str]]) -> str:
    """`columns` gives the label and the format of each that is shown, if the table has it."""
    shown = {name: columns[name] for name in columns if name in table.colnames}
    head = "".join(f"<th>{escape(label)}</th>" for label, _ in shown.values())
    rows = ""
    for row in table:
        cells = (format(row[name], style) for name, (_, style) in shown.items())
        rows += "<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in cells) + "</tr>\n"
    return f'<div class="wide"><table><tr>{head}</tr>\n{rows}</table></div>'


def _figure(figure: Figure, caption: str) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=_DPI)
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    return (
        f'<figure><img src="{source}" alt="{escape(caption)}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>\n"
    )


def _verdict(judged: verdict.Verdict) -> str:
    body = "".join(f"<p>{escape(finding)}</p>" for finding in judged.findings)
    if judged.advice:
        steps = "".join(f"<li>{escape(step)}</li>" for step in judged.advice)
        body += f"<p><b>What to try</b></p><ul>{steps}</ul>"
    return f'<div class="verdict {judged.grade}"><h3>{escape(judged.headline)}</h3>{body}</div>'


def _table(caption: str, values: Mapping[str, Scalar]) -> str:
    rows = ""
    for name, value in values.items():
        text = f"{value:.6g}" if isinstance(value, float) else str(value)
        rows += f"<tr><th>{escape(name)}</th><td>{escape(text)}</td></tr>\n"
    return f"<table><caption>{caption}</caption>\n{rows}</table>"


def _pair(left: str, right: str) -> str:
    return f'<div class="pair">{left}{right}</div>\n'
