"""Figures of a `Result`, and two of a `DustResult`.

Each function returns a matplotlib `Figure`, which shows itself in a notebook and is written with
``savefig``; pyplot and its backend are left alone. A `truth` is an (array, WCS) pair on any grid,
or an object with `truth` and `wcs` attributes. It is in MJy/sr, or in the result's unit if that was
carried through. The data do not set the zero level, so the truth is shifted to the map's; it is
also smoothed to the map's resolution, if one was asked for.
"""

from spiremap.report.plots.curves import profile, spectra
from spiremap.report.plots.dust import dust, dust_spectrum
from spiremap.report.plots.sampler import chains, correlations, detectors, offsets
from spiremap.report.plots.sky import coverage, error, maps, residuals

__all__ = [
    "chains",
    "correlations",
    "coverage",
    "detectors",
    "dust",
    "dust_spectrum",
    "error",
    "maps",
    "offsets",
    "profile",
    "residuals",
    "spectra",
]
