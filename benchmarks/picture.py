"""A result before and after, as in the docs.

python -m benchmarks.picture RESULT.fits PICTURE.png [--arcmin SIDE] [--timelines FILE]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

import spiremap
from spiremap.core.wcs import pixel_arcsec

_PERCENTILES = (1, 30, 99.95)  # black, the background and white


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result", type=Path)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--arcmin", type=float, help="side of a square round the brightest area")
    parser.add_argument("--timelines", type=Path, help="bin these, bad data and all, as 'before'")
    parser.add_argument("--linear", type=float, default=0.05, help="share of the colour scale")
    given = parser.parse_args()
    result = spiremap.load(given.result)
    before, title = (result.naive, result.wcs), "The input map"
    if given.timelines:
        beam = result.diagnostics["beam_fwhm_arcsec"]
        before, title = spiremap.naive_map(spiremap.read(given.timelines), beam=beam), "Naive map"

    bright = np.nan_to_num(result.image - np.nanpercentile(result.image, 99)).clip(0)
    middle = [np.average(each, weights=bright) for each in np.indices(bright.shape)[::-1]]
    side_arcsec = 60 * (given.arcmin or np.inf)
    if not given.arcmin:
        middle = (np.array(bright.shape[::-1]) - 1) / 2
        side_arcsec = min(bright.shape) * pixel_arcsec(result.wcs)
    centre = result.wcs.pixel_to_world(*middle)
    low, level, top = np.nanpercentile(result.image, _PERCENTILES)
    norm = AsinhNorm(given.linear * (top - level), low - level, top - level)

    figure = Figure(figsize=(10, 5.3), layout="constrained")
    panels = {title: before, "spiremap": (result.image, result.wcs)}
    for axes, (label, (image, wcs)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        above = image - np.nanpercentile(image, _PERCENTILES[1])
        axes.imshow(above, colormaps["inferno"].with_extremes(bad="k"), norm, origin="lower")
        half = np.array([-0.5, 0.5]) * side_arcsec / pixel_arcsec(wcs)
        x, y = wcs.world_to_pixel(centre)
        axes.set(xlim=x + half, ylim=y + half, xticks=[], yticks=[], title=label, facecolor="k")
    figure.savefig(given.picture, dpi=100)


if __name__ == "__main__":
    main()
