"""The bands as given, checked and laid on one plane."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from spiremap.core.beams import host_transfer
from spiremap.core.errors import InputError
from spiremap.core.greybody import USUAL_TEMPERATURE_K, Passband
from spiremap.core.grid import Grid
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import pixel_positions
from spiremap.data.bands import passband, wavelength_um
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.pipeline.dataset import SURFACE_BRIGHTNESS, Dataset
from spiremap.pipeline.mapping import dataset_of
from spiremap.pipeline.settings import Settings
from spiremap.spire import bands as spire
from spiremap.spire import pacs
from spiremap.spire.beams import SPIRE_PROFILES, far_wings_of_dust

SHORTEST_UM = 90.0  # below it, small grains and the warmest dust add to what one temperature gives

# The archive's high-pass maps lose a running median of 31 readouts or more, at 2" each.
_PACS_FILTER_ARCSEC = 60.0
# Taking off the atmosphere takes with it all that is wider than about half a camera's field.
_GROUND_FILTER_ARCSEC = 200.0
_GROUND_CAMERAS = re.compile("SCUBA|[LS]ABOCA|ARTEMIS|NIKA|BOLOCAM|SHARC|MAMBO|AZTEC", re.I)


class Stated(NamedTuple):
    """What the user says of one band. None leaves it to the header."""

    beam: str | None = None
    zero_level: float | str | None = None  # what no dust reads in MJy/sr, "planck" or "unknown"
    filter_arcsec: float | None = None


class Input(NamedTuple):
    """One band's data."""

    data: Timelines | Maps
    dataset: Dataset
    settings: Settings
    passband: Passband
    instrument: str  # the bands of one share a part of their gain's error
    zero_level: float | str | None  # see `Stated`
    filter_arcsec: float  # the data hold no wider structure; 0 if they are not filtered

    @property
    def name(self) -> str:
        return self.data.band

    @property
    def fwhm_arcsec(self) -> float:
        return self.dataset.telescope.fwhm_arcsec

    @property
    def stated_level_mjy_sr(self) -> float:
        """The user's zero level; NaN if there is none."""
        level = 0.0 if self.zero_level == "planck" else self.zero_level
        return level if isinstance(level, float) else np.nan

    @property
    def usual_emission(self) -> np.ndarray:
        """Of diffuse dust: its MJy/sr per unit of column, and the derivative of ln I by ln T."""
        return np.ravel(self.passband.emission(np.log([USUAL_TEMPERATURE_K]))[:2])

    @property
    def usual_wings(self) -> float:
        """How many times its far wings the beam has, for the spectrum of dust."""
        return far_wings_of_dust(self.name) if self.name in spire.BANDS else 1.0

    def far_wings(self, grid: Grid) -> tuple[float, np.ndarray]:
        """Their share of the beam, and of its transfer function. Only built-in beams have any."""
        telescope = self.dataset.telescope
        if telescope.label.lower() not in ("spire", "pacs"):
            return 0.0, np.zeros(grid.shape)
        share, sigma_arcsec = (SPIRE_PROFILES | pacs.PACS_PROFILES)[self.name].wings[-1]
        far = share * np.exp(-2 * (np.pi * sigma_arcsec * grid.radial_frequency) ** 2)
        return share, far / np.maximum(abs(host_transfer(telescope.beam, *grid.frequencies)), share)


def wing_factor(far_wings: tuple[float, np.ndarray], wings: float | np.ndarray) -> np.ndarray:
    """What multiplies a beam's transfer function, if it has this many times its far wings."""
    return (1 + (wings - 1) * far_wings[1]) / (1 + (wings - 1) * far_wings[0])


def band_um(data: Timelines | Maps) -> float:
    if um := wavelength_um(data.band.rpartition("-")[2]):
        return um
    stated = f"its band, {data.band}, is no wavelength" if data.band else "states no band"
    raise InputError(
        f"{_origin(data)}: {stated}; give one for each input with --band (band=), "
        "such as PSW, 160um or 850um"
    )


def inputs_of(
    given: Iterable[Timelines | Maps],
    stated: Mapping[str, Stated],
    plane: TangentPlane | None = None,
) -> list[Input]:
    """In order of wavelength."""
    found = []
    for data in sorted(given, key=band_um):
        beam, zero_level, filter_arcsec = stated.get(data.band, Stated())
        filter_arcsec = _usual_filter_arcsec(data) if filter_arcsec is None else filter_arcsec
        settings = Settings(beam=beam, quick=True)
        dataset = dataset_of(data, settings, plane=plane)
        if dataset.sky_unit != SURFACE_BRIGHTNESS:
            raise InputError(
                f"{_origin(data)}: its unit, {dataset.sky_unit or 'none'}, is no brightness; "
                "state one such as MJy/sr, Jy/beam or Jy/pixel"
            )
        plane, instrument = dataset.footprint.plane, _instrument(data)
        curve = Passband.of([band_um(data)]) if instrument == data.band else passband(data.band)
        found.append(Input(data, dataset, settings, curve, instrument, zero_level, filter_arcsec))
    return found


def _usual_filter_arcsec(data: Timelines | Maps) -> float:
    """The widest structure that maps of this kind keep; 0 if they keep all."""
    made = [each.provenance for each in data.maps] if isinstance(data, Maps) else []
    if any(each.high_pass for each in made):
        return _PACS_FILTER_ARCSEC
    return _GROUND_FILTER_ARCSEC * any(_GROUND_CAMERAS.search(each.instrument) for each in made)


def no_overlap(band: str) -> InputError:
    return InputError(f"{band} overlaps no other band; give the bands of one field")


def require_overlap(given: Sequence[Timelines | Maps]) -> None:
    """Roughly, before any grid is laid over two fields and all the sky between them."""
    outlines = [_outline(each) for each in given]
    centres = np.array([each.mean(axis=1) for each in outlines])
    radii = [np.linalg.norm(each.T - each.mean(axis=1), axis=1).max() for each in outlines]
    touching = np.linalg.norm(centres - centres[:, None], axis=2) <= np.add.outer(radii, radii)
    groups = csgraph.connected_components(touching)[1]
    if groups.any():
        raise no_overlap(given[int(np.bincount(groups)[groups].argmin())].band)


def _outline(data: Timelines | Maps) -> np.ndarray:
    """(3, n) unit vectors towards the data."""
    if isinstance(data, Maps):
        parts = [
            np.array(pixel_positions(m.wcs, m.image.shape))[:, np.isfinite(m.image)]
            for m in data.maps
        ]
    else:
        parts = [np.array([leg.ra_deg[leg.good], leg.dec_deg[leg.good]]) for leg in data.legs]
    ra, dec = np.radians(np.hstack(parts))
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def _origin(data: Timelines | Maps) -> str:
    return data.maps[0].origin if isinstance(data, Maps) else data.legs[0].origin


def _instrument(data: Timelines | Maps) -> str:
    """Another telescope's band stands for its own instrument."""
    if data.band in spire.BANDS:
        return "SPIRE"
    made_by = data.maps[0].provenance.instrument.upper() if isinstance(data, Maps) else "other"
    is_pacs = not made_by or "PACS" in made_by or "HERSCHEL" in made_by
    return "PACS" if is_pacs and data.band in pacs.BANDS else data.band
