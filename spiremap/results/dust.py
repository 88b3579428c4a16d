"""What a fit of the dust gives back, and what can be asked of it."""

import os
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.core.checks import positive
from spiremap.core.errors import InputError, printable
from spiremap.core.greybody import COLUMN_UNIT_CM2, GRAMS_PER_H2, Passband
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.bands import band_label, passband
from spiremap.files.result_file import DUST, write_result
from spiremap.results import dust_verdict
from spiremap.results.photometry import Angle, Annulus, Aperture
from spiremap.results.resolution import angle
from spiremap.results.verdict import Verdict

_WIDTH = 100  # of a line of prose
_SHOWN = {"name": "", "gain": ".3f", "gain_error": ".3f", "level": ".4g", "level_error": ".2g"}
_SHOWN |= {"shift_north": ".2f", "shift_east": ".2f", "fwhm": ".1f", "residual": ".2f"}


class Mass(NamedTuple):
    """Of gas and dust, in solar masses."""

    mass: float
    error: float  # from the pixels: the standard deviation over the kept draws
    common_error: float  # from the calibration; the same share of every mass in the map


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DustResult:
    """Maps of the dust, with their uncertainty.

    Attributes
    ----------
    wcs : astropy.wcs.WCS
        The grid of every map.
    column, column_error : (ny, nx) array
        H2 molecules per cm^2; NaN where fewer than two bands have data. With
        ``settings["resolution"]``, through a round Gaussian of that FWHM in arcsec. The error
        leaves out the share that is common to the map, ``diagnostics["common_column_error"]``.
    temperature, temperature_error : (ny, nx) array
        In K, and weighted by column within that Gaussian. The error leaves out
        ``diagnostics["common_temperature_error_k"]``.
    residuals : dict of (ny, nx) arrays
        By band: its data less the dust's emission as it would see it, in MJy/sr.
    bands : astropy.table.Table
        A row per band: name, wavelength; gain and level, with errors, such that data = gain x sky
        + level; on_planck_level; shift_north, shift_east and shift_error; beam and its fwhm;
        residual, the rms over the noise; and at_peak, its sky in the common beam at the peak.
    draws, temperature_draws : (n, ny, nx) array or None
        Posterior draws of `column` and `temperature`, without the common error.
    settings, diagnostics : dict
        How the fit was asked for, and how it went. The latter has `beta` and `beta_error`;
        and with several tiles `seam`, their worst rms difference in an overlap, over the error.
    """

    wcs: WCS
    column: np.ndarray
    column_error: np.ndarray
    temperature: np.ndarray
    temperature_error: np.ndarray
    residuals: dict[str, np.ndarray]
    bands: Table
    draws: np.ndarray | None
    temperature_draws: np.ndarray | None
    settings: dict[str, Any]
    diagnostics: dict[str, Any]

    def __repr__(self) -> str:
        return f"<DustResult {self._headline()}>"

    @property
    def verdict(self) -> Verdict:
        """Whether to trust the maps, as for a `Result`."""
        return dust_verdict.judged(self.bands, self.diagnostics)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a FITS file that `load` reads back whole; a name ending in .gz is compressed."""
        write_result(path, DUST, vars(self), (self.verdict.grade, str(self.verdict)), overwrite)

    def summary(self) -> str:
        """Return the maps' typical values and errors, the bands and the verdict, as plain text."""
        said, table = self.diagnostics, self.bands[list(_SHOWN)]
        for name, style in _SHOWN.items():
            table[name].format = style or None
        error = f" +- {said['beta_error']:.2f}" * bool(said["beta_error"])
        share = np.nanmedian(self.column_error / self.column)
        prose = [
            f"column: median {np.nanmedian(self.column):.3g} H2/cm2, peak "
            f"{np.nanmax(self.column):.3g}; error {share:.1%} in a pixel, and "
            f"{said['common_column_error']:.1%} common to the map",
            f"temperature: median {np.nanmedian(self.temperature):.1f} K; error "
            f"{np.nanmedian(self.temperature_error):.2f} K in a pixel, and "
            f"{said['common_temperature_error_k']:.2f} K common to the map",
            f"opacity: {self.settings['opacity']:g} cm2/g at 300 um, with beta "
            f"{said['beta']:.3g}{error}; its own error is in none of these",
        ]
        if left_out := self.settings["left_out"]:
            prose.append(f"left out: {left_out}, as one temperature does not explain it")
        if "seam" in said:
            tiles, seam = self.settings["tiles"], said["seam"]
            prose.append(f"tiles: {tiles}, which differ by {seam:.2f} errors (rms) at most")
        prose.append(f"verdict: {self.verdict.grade}. {self.verdict}")
        wrapped = [textwrap.wrap(each, _WIDTH, subsequent_indent="  ") for each in prose]
        lines = [self._headline(), "", *table.pformat(-1, -1), ""]
        return "\n".join(map(printable, lines + [line for each in wrapped for line in each]))

    def mass(
        self, centre: SkyCoord, radius: Angle, distance: float | u.Quantity, annulus: Annulus = None
    ) -> Mass:
        """Measure the mass of gas and dust in a circle.

        Parameters
        ----------
        centre : SkyCoord
        radius : angle, or float in arcsec
        distance : length, or float in parsec
        annulus : (inner, outer) angles, optional
            The mean column between them is subtracted.

        Returns
        -------
        mass, error, common_error : float
            In solar masses. `error` is the pixels', with their correlations. `common_error` is the
            calibration's, and cancels in a ratio of masses in one map. The errors of the distance
            and of the opacity are in neither.
        """
        if self.draws is None or len(self.draws) < 2:
            raise InputError("a mass's error needs posterior draws; fit again with --keep-draws 32")
        length = positive("distance", distance, "pc") * u.pc * u.arcsec.to(u.rad)
        per_column = (GRAMS_PER_H2 * u.g / u.cm**2 * length**2).to_value(u.solMass)
        disc = Aperture.of(self.wcs, self.column.shape, centre, radius, annulus)
        mass, masses = (per_column * disc.sum(each) for each in (self.column, self.draws))
        common = abs(mass) * self.diagnostics["common_column_error"]
        return Mass(float(mass), float(np.sqrt(np.mean((masses - mass) ** 2))), float(common))

    def predict(self, band: str | float | u.Quantity) -> np.ndarray:
        """Return the dust's emission in MJy/sr, on the maps' grid and at their resolution.

        Parameters
        ----------
        band : str, Quantity, or float in microns
            One of Herschel's, such as "PSW" or "160um", as its pipeline quotes it; or any
            wavelength or frequency.
        """
        if isinstance(band, str):
            curve = passband(band_label(band))
        else:
            with u.set_enabled_equivalencies(u.spectral()):
                curve = Passband.of([positive("band", band, "um")])
        beta, opacity = self.diagnostics["beta"], self.settings["opacity"]
        emission = curve.emission(np.log(self.temperature), beta, opacity)[0]
        return self.column / COLUMN_UNIT_CM2 * np.asarray(emission)

    def _headline(self) -> str:
        (rows, columns), fwhm = self.column.shape, self.settings["resolution"]
        grid = f"{columns} x {rows} pixels of {angle(pixel_arcsec(self.wcs))}"
        beam = f", at a resolution of {angle(fwhm)}" if fwhm else ""
        return printable(f"dust from {', '.join(self.bands['name'])}: {grid}{beam}")
