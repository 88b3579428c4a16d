"""Images on sky axes."""

import numpy as np
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure

from spiremap.core.errors import InputError
from spiremap.core.wcs import world_to_pixel
from spiremap.files.cards import resolution_arcsec
from spiremap.report.plots.common import Truth, truth_on_grid, well_covered
from spiremap.report.plots.panels import panels, show
from spiremap.results.record import diffuse_sky, from_maps, terms
from spiremap.results.resolution import angle
from spiremap.results.result import Result

# Colour scales end at percentiles, so that a few wild pixels do not set them.
_TOP_PERCENTILE = 99.5
_SKY_PERCENTILES = (0.2, 99.98)  # nearly to the top, since the peaks are what one looks at
_LINEAR_SIGMAS = 3  # of the background's scatter: the sky's scale is linear over this width
_LEAST_LINEAR_SHARE = 1e-3  # of the whole range, for a background with no scatter
_BLACK_WIDTHS = 1.5  # below the median: the few darker pixels would turn the background grey
_ERROR_PERCENTILE, _ERROR_HEADROOM = 99, 1.2  # leaves colours over for the noisier rim
_SCORE_RANGE = 4  # errors; true error bars leave next to no pixel beyond it


def maps(result: Result, truth: Truth | None = None) -> Figure:
    """Draw the truth (if given), the naive map and ours on one colour scale, and the error.

    Point sources, if they were modelled, are circled.
    """
    skies = {} if truth is None else {"Truth": truth_on_grid(result, truth)}
    fwhm = resolution_arcsec(result.settings)
    ours = f"Deconvolved to {angle(fwhm)}" if fwhm else "Deconvolved map"
    skies |= {f"{terms(result).naive.capitalize()} map": result.naive, ours: result.image}
    figure, axes = panels(result.wcs, result.image.shape, [*skies, "Error (1 sigma)"])
    # A point source fills a pixel or two, so its height would leave the rest of the map black.
    norm = _sky_norm(diffuse_sky(result)[well_covered(result)])
    show(axes[:-1], list(skies.values()), norm, "inferno", result.unit)
    if result.sources is not None and len(result.sources):
        row, column = world_to_pixel(result.wcs, result.sources["ra"], result.sources["dec"])
        axes[-2].autoscale(False)
        axes[-2].plot(column, row, "o", ms=9, mfc="none", mec="cyan", mew=0.7)
    show(axes[-1:], [result.error], _error_norm(result), "viridis", result.unit)
    return figure


def error(result: Result) -> Figure:
    """Draw the posterior standard deviation of each pixel."""
    figure, axes = panels(result.wcs, result.image.shape, ["Error (1 sigma)"])
    show(axes, [result.error], _error_norm(result), "viridis", result.unit)
    return figure


def coverage(result: Result) -> Figure:
    """Draw the number of samples, or of weighted input pixels, in each pixel."""
    figure, axes = panels(result.wcs, result.image.shape, ["Coverage"])
    counts = np.where(np.isfinite(result.image), result.coverage, np.nan)
    top = np.percentile(counts[counts > 0], _TOP_PERCENTILE) if np.any(counts > 0) else 1
    counted = "input pixels" if from_maps(result) else "samples"
    show(axes, [counts], Normalize(0, top), "cividis", f"{counted} per pixel")
    return figure


def residuals(result: Result, truth: Truth) -> Figure:
    """Draw the naive map and ours minus the truth, and ours in units of its own error."""
    sky, inside = truth_on_grid(result, truth), well_covered(result)
    naive, ours = result.naive - sky, result.image - sky
    naive -= np.nanmean(naive[inside])
    with np.errstate(divide="ignore", invalid="ignore"):
        score = ours / result.error
    titles = [
        f"{terms(result).naive.capitalize()} - truth (rms {np.nanstd(naive[inside]):.3g})",
        f"Deconvolved - truth (rms {np.nanstd(ours[inside]):.3g})",
        f"In errors ({np.mean(abs(score[inside & np.isfinite(sky)]) < 2):.0%} within 2)",
    ]
    figure, axes = panels(result.wcs, result.image.shape, titles)
    top = float(np.nanpercentile(np.abs([naive[inside], ours[inside]]), _TOP_PERCENTILE))
    show(axes[:2], [naive, ours], Normalize(-top, top), "RdBu_r", result.unit)
    show(axes[2:], [score], Normalize(-_SCORE_RANGE, _SCORE_RANGE), "RdBu_r", "standard deviations")
    return figure


def checks(result: Result) -> Figure:
    """Draw the data less the model, and any difference of two halves over its expected error."""
    if result.residual is None:
        raise InputError("this result has no residual map")
    halves = [] if result.half_difference is None else [result.half_difference]
    figure, axes = panels(
        result.wcs, result.image.shape, ["Residual"] + ["Half less half"] * len(halves)
    )
    top = float(np.nanpercentile(abs(result.residual), _TOP_PERCENTILE))
    show(axes[:1], [result.residual], Normalize(-top, top), "RdBu_r", result.unit)
    norm = Normalize(-_SCORE_RANGE, _SCORE_RANGE)
    if halves:
        show(axes[1:], halves, norm, "RdBu_r", "standard deviations")
    return figure


def _sky_norm(values: np.ndarray) -> Normalize:
    """Linear over the bulk of the pixels, which is all of a cirrus, and logarithmic on peaks."""
    low, top = np.percentile(values, _SKY_PERCENTILES)
    below, middle = np.percentile(values, [16, 50])  # one sigma apart, whatever the peaks do
    width = max(_LINEAR_SIGMAS * (middle - below), _LEAST_LINEAR_SHARE * (top - low))
    if width == 0:
        return Normalize(middle - 1, middle + 1)
    return FuncNorm(
        (lambda x: np.arcsinh((x - middle) / width), lambda y: middle + width * np.sinh(y)),
        vmin=max(low, middle - _BLACK_WIDTHS * width),
        vmax=top,
    )


def _error_norm(result: Result) -> Normalize:
    """Span the well-covered area, so that the rim's large errors do not hide its pattern."""
    top = np.nanpercentile(result.error[well_covered(result)], _ERROR_PERCENTILE)
    return Normalize(0, _ERROR_HEADROOM * top)
