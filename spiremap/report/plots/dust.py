"""Figures of the dust."""

import dataclasses

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.wcs import pixel_arcsec
from spiremap.report.plots.common import NAIVE, OURS, literal, new_figure
from spiremap.report.plots.panels import panels, show
from spiremap.results.dust import DustResult, filled_temperature
from spiremap.results.resolution import angle

_PERCENTILES = (0.5, 99.5)  # of the colour scales; the column's goes to its peak
_SPECTRUM_REACH = 1.6  # a factor in wavelength beyond the bands


def dust(result: DustResult, errors: bool = False) -> Figure:
    """Draw the column density and the temperature, or else their errors."""
    titles = [name + ": error" * errors for name in ("Column density", "Temperature")]
    figure, axes = panels(result.wcs, result.column.shape, titles)
    dusty = np.where(np.isfinite(result.temperature), result.column, np.nan)  # not on empty sky
    if errors:
        layers = (100 * result.column_error / dusty, "%"), (result.temperature_error, "K")
        for panel, (image, unit) in zip(axes, layers, strict=True):
            show([panel], [image], Normalize(0, _limits(image)[1]), "viridis", unit)
        return figure
    least = _limits(dusty)[0] if np.isfinite(dusty).any() else np.nanmedian(result.column_error)
    norm = LogNorm(least, max(np.nanmax(result.column), 2 * least))
    show(axes[:1], [np.maximum(result.column, 1.0)], norm, "inferno", "H2 per cm2")  # 0 is no blank
    show(axes[1:], [result.temperature], Normalize(*_limits(result.temperature)), "RdYlBu_r", "K")
    return figure


def dust_spectrum(result: DustResult) -> Figure:
    """Draw the spectrum at the peak of the column: the dust's, and the bands' in a common beam."""
    peak = np.unravel_index(np.nanargmax(result.column), result.column.shape)
    fwhm, bands = result.diagnostics["common_beam_arcsec"], result.bands
    variance = (fwhm**2 - (result.settings["resolution"] or 0) ** 2) / FWHM_PER_SIGMA**2
    squares = np.sum((np.indices(result.column.shape).T - peak).T ** 2, axis=0)
    weight = np.exp(-squares * pixel_arcsec(result.wcs) ** 2 / max(2 * variance, 1e-9))
    near = (weight > 1e-4) & np.isfinite(result.column)
    temperature = filled_temperature(result)
    around = dataclasses.replace(
        result, column=result.column[near], temperature=temperature[near], temperature_draws=None
    )
    ends = min(bands["wavelength"]) / _SPECTRUM_REACH, max(bands["wavelength"]) * _SPECTRUM_REACH
    spectra = np.array([around.predict(um) for um in np.geomspace(*ends)])

    figure = new_figure(6, 4)
    axes = figure.add_subplot(xlabel="Wavelength (um)", ylabel="MJy/sr", xscale="log", yscale="log")
    label = f"At the peak: {result.column[peak]:.2g} H2/cm2, {temperature[peak]:.1f} K"
    axes.plot(np.geomspace(*ends), spectra[:, weight[near].argmax()], color=OURS, label=label)
    mean = np.average(spectra, 1, weight[near])
    axes.plot(np.geomspace(*ends), mean, color=NAIVE, label=f"In a beam of {angle(fwhm)}")
    seen = np.asarray(bands["at_peak"])
    errors = abs(seen) * np.asarray(bands["gain_error"])
    axes.errorbar(np.asarray(bands["wavelength"]), seen, errors, fmt="ko", label="The bands")
    axes.set_xticks(bands["wavelength"], [f"{um:g}" for um in bands["wavelength"]])
    axes.set_xticks([], minor=True)
    axes.legend(frameon=False)
    return figure


def residuals(result: DustResult) -> Figure:
    """Draw each band's data less the dust's emission."""
    figure, axes = panels(result.wcs, result.column.shape, [*map(literal, result.residuals)])
    for panel, image in zip(axes, result.residuals.values(), strict=True):
        top = float(np.percentile(abs(np.nan_to_num(image)), _PERCENTILES[1]))
        show([panel], [image], Normalize(-top, top), "RdBu_r", "MJy/sr")
    return figure


def _limits(image: np.ndarray) -> np.ndarray:
    """Of a colour scale. A field without dust has no temperature anywhere."""
    return np.nanpercentile(image, _PERCENTILES) if np.isfinite(image).any() else np.arange(2.0)
