"""Chains, detectors and correlations."""

from collections.abc import Sequence

import numpy as np
from astropy.coordinates import SkyCoord
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spiremap.core.errors import InputError
from spiremap.files.result_file import CHAIN_UNITS
from spiremap.report.plots.common import OURS, literal, new_figure
from spiremap.results.photometry import nearest_pixel
from spiremap.results.result import Result, parameters, varies


def chains(result: Result, names: Sequence[str] | None = None) -> Figure:
    """Draw the trace and histogram of each parameter (by default the sampled), by chain."""
    series = _sampled(result) if names is None else _chosen(result.chains, names, "parameter")
    return _traces({f"{k}\n{CHAIN_UNITS.get(k, '')}".strip(): v for k, v in series.items()})


def offsets(result: Result, names: Sequence[str] | None = None) -> Figure:
    """Draw the trace and histogram of the named detectors' offsets (by default the first four)."""
    if result.offsets is None:
        raise InputError("this result has no offset chains")
    known = {str(name): result.offsets[..., i] for i, name in enumerate(result.detectors["name"])}
    series = _chosen(known, list(known)[:4] if names is None else names, "detector")
    return _traces({f"{name} offset\nJy/beam": values for name, values in series.items()})


def detectors(result: Result) -> Figure:
    """Draw each detector's noise and residuals; dashed lines mark what a good fit gives."""
    table = result.detectors
    panels = {
        "noise": ("noise\n(Jy/beam)", None),
        "residual": ("residual rms\nover noise", 1),
        "residual_correlation": ("correlation of\nneighbours", 0),
        "glitches": ("glitches", None),
    }
    panels = {column: panel for column, panel in panels.items() if column in table.colnames}
    figure = new_figure(10, 1.4 * len(panels) + 1)
    rows = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (column, (label, ideal)) in zip(rows, panels.items(), strict=True):
        values = np.asarray(table[column], dtype=float)
        axes.plot(values, "o", color=OURS, ms=3.5)
        axes.set_ylabel(label)
        if ideal is not None:
            axes.axhline(ideal, color="0.4", ls="--", lw=0.8)
            low, high = axes.get_ylim()
            axes.set_ylim(min(low, ideal - 0.2), max(high, ideal + 0.2))
        elif column == "glitches":
            axes.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        elif values.min() > 0 and values.max() > 10 * values.min():
            axes.set_yscale("log")
            axes.tick_params(which="minor", labelleft=False)
            axes.set_ylim(values.min() / 3, values.max() * 3)
    ticks = range(0, len(table), 1 + len(table) // 90)
    names = [literal(table["name"][index]) for index in ticks]
    rows[-1].set_xticks(ticks, names, rotation=90, fontsize=7)
    rows[0].set_title("Noise and residuals by detector")
    figure.align_ylabels()
    return figure


def correlations(result: Result, *items: str | SkyCoord | tuple[int, int]) -> Figure:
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
    for (row, column), value in np.ndenumerate(matrix):
        text = "fixed" if np.isnan(value) else f"{value:.2f}"
        colour = "white" if abs(value) > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour, fontsize=9)
    axes.set_xticks(range(len(items)), labels, rotation=40, ha="right")
    axes.set_yticks(range(len(items)), labels)
    axes.set_title("Posterior correlation")
    figure.colorbar(shown)
    return figure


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
