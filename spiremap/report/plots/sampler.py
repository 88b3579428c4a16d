"""Chains, detectors and correlations."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spiremap.core.errors import InputError
from spiremap.files.result_file import chain_units, data_unit
from spiremap.report.plots.common import NAIVE, OURS, beam_arcsec, literal, new_figure
from spiremap.results.photometry import Position, nearest_pixel
from spiremap.results.record import column, from_maps, parameters, terms, varies
from spiremap.results.resolution import angle_unit
from spiremap.results.result import Result

_LEAST_SPAN = 0.2  # each side of the ideal, so that a good fit's scatter looks as small as it is
_LOG_RATIO = 10  # noise levels further apart than this go on a logarithmic axis
# What fits under a figure ten inches wide: labels on end, labels lying level, and their length.
_MOST_LABELS, _MOST_LEVEL_LABELS, _LABEL_LENGTH = 90, 4, 28
_DARK_CELL = 0.6  # a correlation whose colour needs white text


def chains(result: Result, names: Sequence[str] | None = None) -> Figure:
    """Draw the trace and histogram of each parameter (by default the sampled), by chain."""
    series = _sampled(result) if names is None else _chosen(result.chains, names, "parameter")
    units = chain_units(result.settings)
    return _traces({f"{k}\n{units.get(k, '')}".strip(): v for k, v in series.items()})


def offsets(result: Result, names: Sequence[str] | None = None) -> Figure:
    """Draw the trace and histogram of the named detectors' or maps' offsets (by default, four)."""
    if result.offsets is None:
        raise InputError("this result has no offset chains")
    known = {str(name): result.offsets[..., i] for i, name in enumerate(result.detectors["name"])}
    series = _chosen(known, list(known)[:4] if names is None else names, terms(result).row)
    unit = data_unit(result.settings)
    if from_maps(result):  # a file's name is too long to stand along the axis
        figure = _traces(series)
        for axes, name in zip(figure.axes[::2], series, strict=True):
            axes.set_title(literal(name), loc="left", fontsize=9)
            axes.set_ylabel(literal(f"zero level\n{unit}".strip()))
        return figure
    return _traces({f"{name} offset\n{unit}".strip(): values for name, values in series.items()})


def detectors(result: Result) -> Figure:
    """Draw the noise and residuals of each detector or input map, and the maps' shifts.

    Dashed lines mark what a good fit gives.
    """
    table, words, unit = result.detectors, terms(result), literal(data_unit(result.settings))
    panels = {
        "noise": (f"noise\n({unit})" if unit else "noise", None),
        "residual": ("residual rms\nover noise", 1),
        "residual_correlation": ("correlation of\nneighbours", 0),
        "glitches": (words.outliers, None),
    }
    panels = {name: panel for name, panel in panels.items() if name in table.colnames}
    count = len(panels) + (len(table) > 1 and "shift_north" in table.colnames)
    figure = new_figure(10, 1.4 * count + 1)
    rows = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for axes, (name, (label, ideal)) in zip(rows, panels.items(), strict=False):
        values = column(result, name)
        axes.plot(values, "o", color=OURS, ms=3.5)
        axes.set_ylabel(label)
        if ideal is not None:
            axes.axhline(ideal, color="0.4", ls="--", lw=0.8)
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, ideal - _LEAST_SPAN), max(high, ideal + _LEAST_SPAN))
        elif name == "glitches":
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        elif values.min() > 0 and values.max() > _LOG_RATIO * values.min():
            axes.set_yscale("log")
            axes.tick_params(which="minor", labelleft=False)
            axes.set_ylim(values.min() / 3, values.max() * 3)
    if count > len(panels):
        _shifts(rows[-1], result)
    ticks = range(0, len(table), 1 + len(table) // _MOST_LABELS)
    names = [literal(_short(table["name"][index])) for index in ticks]
    if len(table) <= _MOST_LEVEL_LABELS:
        rows[-1].set_xticks(ticks, names, fontsize=8)
        rows[-1].set_xlim(-0.5, max(len(table), 1) - 0.5)
    else:
        rows[-1].set_xticks(ticks, names, rotation=90, fontsize=7)
    rows[0].set_title(f"Noise and residuals by {words.row}")
    figure.align_ylabels()
    return figure


def correlations(result: Result, *items: str | Position) -> Figure:
    """Draw `Result.correlation` of the items (by default, of the parameters) as a table."""
    items = items or tuple(parameters(result))
    matrix = result.correlation(*items)
    labels = [
        literal(item)
        if isinstance(item, str)
        else f"pixel {nearest_pixel(result.wcs, result.image.shape, item)}"
        for item in items
    ]
    figure = new_figure(2.8 + 0.6 * len(items), 1.8 + 0.6 * len(items))
    axes = figure.subplots()
    shown = axes.imshow(matrix, vmin=-1, vmax=1, cmap=colormaps["RdBu_r"].with_extremes(bad="0.88"))
    for (y, x), value in np.ndenumerate(matrix):
        text = "fixed" if np.isnan(value) else f"{value:.2f}"
        colour = "white" if abs(value) > _DARK_CELL else "black"
        axes.text(x, y, text, ha="center", va="center", color=colour, fontsize=9)
    axes.set_xticks(range(len(items)), labels, rotation=40, ha="right")
    axes.set_yticks(range(len(items)), labels)
    axes.set_title("Posterior correlation")
    figure.colorbar(shown)
    return figure


def _shifts(axes: Axes, result: Result) -> None:
    angle, size_arcsec = angle_unit(beam_arcsec(result))
    error = column(result, "shift_error") / size_arcsec
    for direction, colour, marker in (("north", OURS, "o"), ("east", NAIVE, "s")):
        shift = column(result, f"shift_{direction}") / size_arcsec
        axes.errorbar(
            np.arange(len(shift)), shift, error, fmt=marker, color=colour, ms=3.5, label=direction
        )
    axes.set_ylabel(f"shift\n({angle})")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)


def _short(name: object) -> str:
    """Keep both ends of a long name: files of one field may differ at either."""
    text, half = str(name), _LABEL_LENGTH // 2
    return text if len(text) <= _LABEL_LENGTH else f"{text[: half - 1]}…{text[-half:]}"


def _sampled(result: Result) -> dict[str, np.ndarray]:
    """The parameters that were not held fixed; all of them if every one was."""
    every = parameters(result)
    return {name: values for name, values in every.items() if varies(values)} or every


def _chosen(known: dict[str, np.ndarray], names: Sequence[str], kind: str) -> dict[str, np.ndarray]:
    names = [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(known):
        raise InputError(f"no {kind} to draw in {names}; choose from {', '.join(known)}")
    return {name: known[name] for name in names}


def _traces(series: dict[str, np.ndarray]) -> Figure:
    figure = new_figure(10, 1.45 * len(series) + 0.6)
    rows = figure.subplots(len(series), 2, sharey="row", width_ratios=[4, 1], squeeze=False)
    for (trace, histogram), (label, values) in zip(rows, series.items(), strict=True):
        trace.plot(values.T, lw=0.7)
        trace.set_ylabel(literal(label))
        trace.ticklabel_format(axis="y", useOffset=False)
        histogram.set_xticks([])
        finite = values[np.isfinite(values)].astype(float)
        if finite.size and varies(finite):
            edges = np.linspace(finite.min(), finite.max(), 25)
            for chain in values:
                histogram.stairs(np.histogram(chain, edges)[0], edges, orientation="horizontal")
        else:
            histogram.text(0.5, 0.5, "held fixed", ha="center", transform=histogram.transAxes)
    rows[-1, 0].set_xlabel("draw")
    figure.align_ylabels(rows[:, 0])
    return figure
