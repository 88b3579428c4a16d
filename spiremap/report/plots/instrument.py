"""The legs and the calibration of timelines."""

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spiremap.report.plots.common import NAIVE, OURS, new_figure


def legs(table: Table, bad: np.ndarray) -> Figure:
    """Draw each leg's chi-square and the share of it that was dropped, with the `bad` marked."""
    figure = new_figure(10, 3.4)
    fit, lost = figure.subplots(2, sharex=True)
    number, colours = 1 + np.arange(len(table)), np.where(bad, NAIVE, OURS)
    fit.scatter(number, table["chi_square"], 14, colours)
    fit.axhline(1, color="0.4", ls="--", lw=0.8)
    fit.set_ylabel("chi-square per\ndegree of freedom")
    lost.bar(number, 100 * table["dropped"] / (table["dropped"] + table["samples"]), color=colours)
    lost.set(xlabel="leg", ylabel="dropped (%)")
    lost.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
    return figure


def calibration(detectors: Table) -> Figure:
    """Draw each detector's gain and beam width."""
    figure = new_figure(10, 3.4)
    for axes, name in zip(figure.subplots(2, sharex=True), ("gain", "width"), strict=True):
        values, errors = 100 * (detectors[name] - 1), 100 * detectors[f"{name}_error"]
        axes.errorbar(1 + np.arange(len(values)), values, errors, fmt="o", color=OURS, ms=3.5)
        axes.axhline(0, color="0.4", ls="--", lw=0.8)
        axes.set_ylabel(f"{name} less 1 (%)")
    axes.set_xlabel("detector")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.align_ylabels()
    return figure
