"""Maps of one band that others have made: each an image, its grid, and what is known of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.wcs import WCS


class StatedBeam(NamedTuple):
    """The Gaussian beam that a map's header states."""

    major_arcsec: float  # FWHM
    minor_arcsec: float
    angle_deg: float  # of the major axis, east of ICRS north
    source: str  # the cards that it was read from


@dataclass(frozen=True, eq=False, kw_only=True)
class SkyMap:
    """One map.

    Attributes
    ----------
    image : (ny, nx) array
        Float64, in `unit`; NaN where blank.
    wcs : astropy.wcs.WCS
        Two celestial axes, with `pixel_shape` set.
    unit : str
        In FITS spelling if astropy knows it, else as given; empty if there is none.
    unit_source : str
        The card or argument that gave the unit.
    error, coverage : (ny, nx) array or None
        One sigma in `unit`; samples, or any measure of exposure. NaN where unknown.
    beam : StatedBeam or None
    origin : str
        The file, or a label.
    """

    image: np.ndarray
    wcs: WCS
    unit: str = ""
    unit_source: str = ""
    error: np.ndarray | None = None
    coverage: np.ndarray | None = None
    beam: StatedBeam | None = None
    origin: str = "array"


@dataclass(frozen=True, eq=False, repr=False)
class Maps:
    """All the maps of one band over one field.

    Attributes
    ----------
    band : str
        "PSW", "PMW" or "PLW"; for another instrument a label such as "160um", or empty.
    maps : tuple of SkyMap
    target : str
    obs_ids : tuple of int
    """

    band: str
    maps: tuple[SkyMap, ...]
    target: str = ""
    obs_ids: tuple[int, ...] = ()

    def __repr__(self) -> str:
        pixels = sum(int(np.isfinite(each.image).sum()) for each in self.maps)
        return f"<Maps {self.band}: {len(self.maps)} maps, {pixels:,} pixels>"
