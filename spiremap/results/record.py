"""A result's fields, and what its chains, settings and diagnostics say.

A setting that is absent has the value that it has for SPIRE timelines.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.core.units import unit_factor
from spiremap.files.cards import Scalar, beam_area_arcsec2, wavelength_um
from spiremap.files.result_file import carried_unit

# Columns of `chains` that describe the sampler and not the posterior.
SAMPLER_STATISTICS = ("cg_steps", "acceptance")
PLANCK_LEVEL = "Planck's, as in the archive's map"  # the setting `zero_level`, where it is absolute
MOST_NAMED = 8  # rows or places that a text names; more would bury the rest


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Record:
    """The fields of a `Result`, which documents them and adds the methods."""

    band: str
    wcs: WCS
    unit: str
    image: np.ndarray
    error: np.ndarray
    coverage: np.ndarray
    naive: np.ndarray
    chains: dict[str, np.ndarray]
    detectors: Table
    diffuse: np.ndarray | None = None
    sources: Table | None = None
    offsets: np.ndarray | None = None
    draws: np.ndarray | None = None
    draw_index: np.ndarray | None = None
    settings: dict[str, Scalar] = field(default_factory=dict)
    diagnostics: dict[str, Scalar] = field(default_factory=dict)
    residual: np.ndarray | None = None
    half_difference: np.ndarray | None = None
    legs: Table | None = None
    observations: Table | None = None
    dropped: Table | None = None
    tiles: Table | None = None
    resolution: np.ndarray | None = None


class Terms(NamedTuple):
    """The words for one kind of input."""

    data: str
    row: str  # what a row of `detectors` stands for
    datum: str
    outliers: str
    naive: str  # the map without deconvolution


_TIMELINE_TERMS = Terms("timelines", "detector", "sample", "glitches", "naive")
_MAP_TERMS = Terms("maps", "map", "pixel", "outliers", "input")


def from_maps(result: Record) -> bool:
    """Whether the input was maps rather than timelines."""
    return result.settings.get("input") == "maps"


def prior_held(result: Record) -> bool:
    """Whether the prior was fitted to the sky, and then held."""
    return "roughness_contrast" in result.diagnostics


def diffuse_sky(result: Record) -> np.ndarray:
    """Return the map, less any point sources that are listed."""
    return result.image if result.diffuse is None else result.diffuse


def terms(result: Record) -> Terms:
    """Return the words in which to speak of the result's input."""
    if not from_maps(result):
        return _TIMELINE_TERMS
    return _MAP_TERMS._replace(data="map") if len(result.detectors) == 1 else _MAP_TERMS


def parameters(result: Record) -> dict[str, np.ndarray]:
    """Return the chains of the model's parameters, without the sampler's own statistics."""
    return {k: v for k, v in result.chains.items() if k not in SAMPLER_STATISTICS}


def varies(values: np.ndarray) -> bool:
    """Whether a chain was sampled rather than held at one value."""
    return bool(np.ptp(values) > 0)


def diagnostic(result: Record, name: str) -> float:
    """Return a numerical diagnostic, or NaN if the run has none of that name."""
    value = result.diagnostics.get(name)
    return math.nan if value is None or isinstance(value, str) else float(value)


def blank_cores(result: Record) -> list[str]:
    """Return the places of the peaks whose pixels were blank, the brightest first."""
    return list(filter(None, str(result.diagnostics.get("blank_cores", "")).split("; ")))


def listed(given: Iterable[object], separator: str = ", ") -> str:
    """Return the first few as text, and the number of the others."""
    names = [str(name) for name in given]
    rest = len(names) - MOST_NAMED
    return separator.join(names[:MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")


def column(result: Record, name: str) -> np.ndarray:
    """Return a numerical column of `detectors`, or NaNs if it has none of that name."""
    if name not in result.detectors.colnames:
        return np.full(len(result.detectors), np.nan)
    return np.asarray(result.detectors[name], dtype=float)


def flux_per_arcsec2(result: Record) -> float:
    """Return the flux of one arcsec^2 at a brightness of 1: in Jy, unless the unit is carried."""
    if carried_unit(result.settings) is not None:
        return 1.0
    return float((u.MJy / u.sr * u.arcsec**2).to(u.Jy) / per_mjy_sr(result))


def per_mjy_sr(result: Record) -> float:
    """Return the value of 1 MJy/sr in the result's unit; 1 for a unit that is carried through."""
    if carried_unit(result.settings) is not None:
        return 1.0
    area = beam_area_arcsec2(result.band, result.settings) or math.nan
    wavelength = wavelength_um(result.band, result.settings)
    factor = unit_factor(result.unit, result.wcs, area, wavelength)[0]
    if math.isnan(factor):
        raise InputError(f"{result.unit} has no meaning without settings['beam_area_arcsec2']")
    return factor
