"""Which beam the data were taken with, and the scales that follow from it."""

import hashlib
import math
import os
from collections.abc import Mapping
from typing import NamedTuple

from astropy.wcs import WCS

from spiremap.core.beams import Beam, EllipticalBeam, area_arcsec2, fwhm_arcsec
from spiremap.core.errors import InputError
from spiremap.core.units import unit_factor
from spiremap.data.maps import Provenance, StatedBeam
from spiremap.files.images.beam import load_beam, warn_if_far
from spiremap.observations.maps.image import Scanning
from spiremap.spire import pacs
from spiremap.spire.bands import BANDS, PIVOT_PER_ARCSEC
from spiremap.spire.level2 import is_band_width

# For a beam that is not a SPIRE band's, in FWHMs. All but the pixel are near SPIRE's own ratios.
_BASIS_STEP, _PIXEL, _BIN, _PIVOT_CYCLES = 1 / 12, 1 / 8, 0.4, 0.24


class NoBeamError(InputError):
    """Neither the data nor the user name a beam."""


class Telescope(NamedTuple):
    """A beam, where it came from, and the lengths that go with it."""

    beam: Beam
    label: str  # for people
    identity: str  # for checkpoints: a file is known by its content, so that it may move
    source: str  # the card or argument that gave it
    beam_area_arcsec2: float  # what "per beam" means in the data's unit
    wavelength_um: float | None
    fwhm_arcsec: float
    basis_step_arcsec: float  # the sky is taken to have no detail below this
    pixel_arcsec: float  # of the output, by default
    bin_arcsec: float  # of a naive map
    pivot_per_arcsec: float  # see `PowerLaw`
    scanning: Scanning | None  # PACS's: a map's own beam is found from it, and `beam` is round

    @classmethod
    def of(
        cls,
        band: str,
        asked: str | None,
        stated: StatedBeam | None,
        origin: str,
        angles_deg: Mapping[float, float] | None = None,
        provenance: Provenance | None = None,
    ) -> "Telescope":
        """The beam `asked` for; by default the one `stated` in a header, or else the band's.

        `angles_deg` is as in `load_beam`. Only a map has a `provenance`.
        """
        spire, by_default, asked = (
            BANDS.get(band),
            asked is None,
            "spire" if asked is None else asked,
        )
        made_by = "no map" if provenance is None else provenance.instrument.upper()
        # Other telescopes have bands at PACS's wavelengths.
        is_pacs = band in pacs.BANDS and ("PACS" in made_by or "HERSCHEL" in made_by)
        if stated is not None and (spire or is_pacs) and is_band_width(band, *stated[:2]):
            stated = None  # it only quotes the band's own width
        is_pacs |= band in pacs.BANDS and not made_by
        scanning = None
        if asked.lower() == "pacs" or (by_default and is_pacs and stated is None):
            if band not in pacs.BANDS:
                raise InputError(
                    f"{origin}: the 'pacs' beam needs --band {', '.join(pacs.BANDS)}, "
                    f"not {band or 'none'}"
                )
            beam: Beam = pacs.pacs_beam(band)
            label = identity = "pacs"
            source, nominal = f"band {band}" if by_default else "--beam", False
            scanning = _pacs_scanning(band, provenance or Provenance())
        elif by_default and stated is not None:
            beam = EllipticalBeam.of(*stated[:3])
            label = identity = "{:.6g} x {:.6g} arcsec at {:.4g} deg".format(*stated[:3])
            source, nominal = stated.source, False
        elif by_default and spire is None:
            raise NoBeamError(
                f"{origin}: states no beam, and no band of Herschel's; give --band (PSW, PMW, PLW, "
                "70um, 100um or 160um), or a FWHM in arcsec or a beam image with --beam (beam=)"
            )
        else:
            beam = load_beam(asked, spire, angles_deg)
            if is_pacs and stated is None:
                warn_if_far(beam, band, asked)
            source = f"band {band}" if by_default else "--beam"
            label, identity, nominal = _described(asked)
        if spire is not None and nominal:
            steps = spire.basis_step_arcsec, spire.basis_step_arcsec, spire.archive_pixel_arcsec
            scales = spire.fwhm_arcsec, *steps, PIVOT_PER_ARCSEC
        else:
            fwhm = scanning.fwhm_arcsec if scanning else fwhm_arcsec(beam)
            pixel = float(f"{_PIXEL * fwhm:.2g}")
            scales = fwhm, _BASIS_STEP * fwhm, pixel, _BIN * fwhm, _PIVOT_CYCLES / fwhm
        if stated is not None:
            area = gaussian_area_arcsec2(stated.major_arcsec, stated.minor_arcsec)
        else:
            area = area_arcsec2(beam) if spire is None else spire.beam_area_arcsec2
        known = spire or (pacs.BANDS[band] if scanning else None)
        wavelength_um = None if known is None else known.wavelength_um
        return cls(beam, label, identity, source, area, wavelength_um, *scales, scanning)

    def to_mjy_sr(self, unit: str, wcs: WCS) -> float | None:
        """What multiplies data in `unit`, on this grid, to give MJy/sr; None if nothing does."""
        try:
            return 1 / unit_factor(unit, wcs, self.beam_area_arcsec2, self.wavelength_um)[0]
        except InputError:
            return None


def require_wider_than_beam(side_arcsec: float, telescope: Telescope, origin: str) -> None:
    """A beam that covers the whole field was most likely given in the wrong unit."""
    if telescope.fwhm_arcsec > side_arcsec:
        unit = "degrees" if "BMAJ" in telescope.source else "arcsec"
        raise InputError(
            f"{origin}: its beam ({telescope.source}) is {telescope.fwhm_arcsec:.6g} arcsec wide, "
            f"and the field only {side_arcsec:.4g}; check that the beam is given in {unit}"
        )


def gaussian_area_arcsec2(major_arcsec: float, minor_arcsec: float) -> float:
    """Of a Gaussian of unit peak with these FWHMs."""
    return math.pi / math.log(16) * major_arcsec * minor_arcsec


def _pacs_scanning(band: str, made: Provenance) -> Scanning:
    smears_arcsec = pacs.smears_arcsec(band, made.speed_arcsec_s, made.parallel)
    stills = pacs.possible_beams(band, made.drop)
    known = pacs.BANDS[band]
    return Scanning(stills, known.fwhm_arcsec, smears_arcsec, made.position_angle_deg, known.lobes)


def _described(asked: str) -> tuple[str, str, bool]:
    """The label and identity of a beam that has loaded, and whether it may be a band's own."""
    if asked.lower() in ("spire", "gaussian"):
        return str(asked), str(asked), True
    try:
        label = f"{float(asked):.10g} arcsec"
        return label, label, False
    except ValueError:
        with open(asked, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        return os.path.basename(asked), f"image {digest}", True
