"""A row of images on sky axes."""

import numpy as np
from astropy.visualization.wcsaxes import WCSAxes
from astropy.wcs import WCS
from matplotlib import colormaps
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure

from spiremap.report.plots.common import literal, new_figure

_AXIS_LABELS = {
    "RA": "Right ascension",
    "DEC": "Declination",
    "GLON": "Galactic longitude",
    "GLAT": "Galactic latitude",
    "ELON": "Ecliptic longitude",
    "ELAT": "Ecliptic latitude",
}


def panels(wcs: WCS, shape: tuple[int, ...], titles: list[str]) -> tuple[Figure, list[WCSAxes]]:
    rows, columns = shape
    width = 3.4 if len(titles) > 1 else 4.4
    figure = new_figure(width * len(titles) + 1, width * np.clip(rows / columns, 0.4, 1.6) + 1.5)
    axes = []
    for index, title in enumerate(titles):
        panel: WCSAxes = figure.add_subplot(1, len(titles), index + 1, projection=wcs)
        panel.set_title(title)
        for axis, kind in enumerate(wcs.wcs.ctype):
            coordinate = panel.coords[axis]
            coordinate.set_axislabel(_AXIS_LABELS.get(kind[:4].rstrip("-"), kind), fontsize=9)
            coordinate.set_ticks(number=4)
            coordinate.set_ticklabel(size=8, exclude_overlapping=True)
        if index:  # latitudes are read off the first panel
            panel.coords[1].set_ticklabel_visible(False)
        axes.append(panel)
    return figure, axes


def show(
    axes: list[WCSAxes], images: list[np.ndarray], norm: Normalize, colours: str, label: str
) -> None:
    """Draw images side by side over one colour bar."""
    palette = colormaps[colours].with_extremes(bad="0.88")
    for panel, image in zip(axes, images, strict=True):
        shown = panel.imshow(image, norm=norm, cmap=palette, origin="lower")
    bar = axes[0].figure.colorbar(
        shown,
        ax=axes,
        location="bottom",
        label=literal(label),
        aspect=24 * len(axes),
        pad=0.02,
        shrink=0.92,
    )
    bar.ax.tick_params(labelsize=8)
    if isinstance(norm, FuncNorm):
        # Evenly spaced along the bar, each rounded as far as its neighbours allow.
        ticks = np.asarray(norm.inverse(np.linspace(0.06, 0.94, 7)))
        quantum = 10 ** np.floor(np.log10(np.gradient(ticks) / 2))
        ticks = np.round(ticks / quantum) * quantum + 0.0
        bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
