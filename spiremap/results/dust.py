"""What a fit of the dust gives back, and what can be asked of it."""

import os
import textwrap
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.core.checks import positive
from spiremap.core.errors import InputError, printable
from spiremap.core.greybody import COLUMN_UNIT_CM2, GRAMS_PER_H2, OPACITY_AT_UM, Passband
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.bands import band_label, passband
from spiremap.files.result_file import DUST, write_result
from spiremap.results import dust_verdict
from spiremap.results.photometry import Angle, Annulus, Aperture, Pixels, Region
from spiremap.results.record import listed
from spiremap.results.resolution import angle
from spiremap.results.verdict import Verdict

GAS_TO_DUST = 100.0  # the Milky Way's, in the usual round figure
# Of ln(h nu / k T). A smooth integrand that fades at both ends needs few; these are good to 0.02%.
_LOG_X, _LOG_X_STEP = np.linspace(-4.0, 4.0, 33, retstep=True)
_WIDTH = 100  # of a line of prose
_LEVELS = {
    "planck": "on Planck's",
    "stated": "as stated",
    "empty sky": "from the empty sky, whose cirrus and distant galaxies are not counted as dust",
    "colours": "from the colours",
    "filtered": "filtered, and fitted only on small scales",
    "unknown": "not known, which the errors in a pixel include",
}
_SHOWN = {"name": "", "gain": ".3f", "gain_error": ".3f", "level": ".4g", "level_error": ".2g"}
_SHOWN |= {"shift_north": ".2f", "shift_east": ".2f", "fwhm": ".1f", "residual": ".2f"}


class _MassAndErrors(NamedTuple):
    mass: float
    error: float  # from the pixels: the standard deviation over the kept draws
    common_error: float  # from the calibration; the same share of every mass in the map


class Mass(_MassAndErrors):
    """``mass, error, common_error`` of gas and dust in solar masses, with more to say by name."""

    dust_mass: float
    dust_error: float
    dust_common_error: float
    temperature: float
    temperature_error: float

    def __repr__(self) -> str:
        named = self._asdict() | vars(self)
        return f"Mass({', '.join(f'{name}={value:.4g}' for name, value in named.items())})"


class Luminosity(NamedTuple):
    """Of the dust, over all wavelengths."""

    luminosity: u.Quantity
    error: u.Quantity  # the standard deviation over the kept draws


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
        In K, and weighted by column within that Gaussian; NaN on empty sky. The error leaves out
        ``diagnostics["common_temperature_error_k"]``.
    residuals : dict of (ny, nx) arrays
        By band: its data less the dust and the background as it would see them, in MJy/sr.
    bands : astropy.table.Table
        A row per band: name, wavelength; gain and level, with errors, such that data = gain x sky
        + level; zero_level, which says whence that level comes; on_planck_level; shift_north,
        shift_east and shift_error; beam and its fwhm; residual, the rms over the noise; and
        at_peak, its dust in the common beam at the peak.
    draws, temperature_draws : (n, ny, nx) array or None
        Posterior draws of `column` and `temperature`, without the common error.
    settings, diagnostics : dict
        How the fit was asked for, and how it went. The `opacity` of the former is at 300 um and
        per gram of gas and dust, however it was stated. The latter has `beta` and `beta_error`;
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
        refused = self.settings.get("refused_levels", "")
        return dust_verdict.judged(self.bands, self.diagnostics, refused)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a FITS file that `load` reads back whole; a name ending in .gz is compressed."""
        write_result(path, DUST, vars(self), (self.verdict.grade, str(self.verdict)), overwrite)

    def summary(self) -> str:
        """Return the maps' typical values and errors, the bands and the verdict, as plain text."""
        said, table = self.diagnostics, self.bands[list(_SHOWN)]
        for name, style in _SHOWN.items():
            table[name].format = style or None
        error = f" +- {said['beta_error']:.2f}" * bool(said["beta_error"])
        dusty = np.isfinite(self.temperature)  # the medians leave out empty sky
        share = _median(self.column_error[dusty] / self.column[dusty])
        stated_um = self.settings.get("opacity_wavelength", OPACITY_AT_UM)
        opacity = self._opacity_cm2_g(stated_um)
        prose = [
            f"column: median {_median(self.column[dusty]):.3g} H2/cm2, peak "
            f"{np.nanmax(self.column):.3g}; error {share:.1%} in a pixel, and "
            f"{said['common_column_error']:.1%} common to the map",
            f"temperature: median {_median(self.temperature):.1f} K; error "
            f"{_median(self.temperature_error):.2f} K in a pixel, and "
            f"{said['common_temperature_error_k']:.2f} K common to the map",
            f"opacity: {opacity:g} cm2/g of gas and dust, or {opacity * self._gas_to_dust:g} of "
            f"dust, at {stated_um:g} um, with beta {said['beta']:.3g}{error}; its own error is in "
            "none of these",
        ]
        if not dusty.any():
            prose[:2] = ["no dust is bright enough to have a temperature"]
        if "zero_level" in self.bands.colnames:  # the first format has none
            groups = self.bands.group_by("zero_level").groups
            levels = (f"{listed(g['name'])} {_LEVELS[g['zero_level'][0]]}" for g in groups)
            prose.append(f"zero levels: {'; '.join(levels)}")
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
        self,
        centre: SkyCoord | Region,
        radius: Angle | None = None,
        distance: float | u.Quantity | None = None,
        annulus: Annulus = None,
    ) -> Mass:
        """Measure the mass and the mean temperature in a circle or any other shape.

        Parameters
        ----------
        centre : SkyCoord or shape
            The centre of a circle, or a shape as in `Result.aperture`.
        radius : angle, or float in arcsec
            Of a circle. A shape takes none: ``mass(ellipse, distance=9.6 * u.Mpc)``.
        distance : length, or float in parsec
            Always needed.
        annulus : (inner, outer) angles or shape, optional
            The mean column in it is subtracted.

        Returns
        -------
        mass, error, common_error : float
            Of gas and dust, in solar masses. `error` is the pixels', with their correlations.
            `common_error` is the calibration's, and cancels in a ratio of masses in one map. The
            errors of the distance and of the opacity are in neither.
        .dust_mass, .dust_error, .dust_common_error : float
            Attributes of those three: the same, of the dust alone.
        .temperature, .temperature_error : float
            Likewise, in K: the mean weighted by column, with no annulus subtracted. The error
            leaves out ``diagnostics["common_temperature_error_k"]``.
        """
        region = Aperture.of(self.wcs, self.column.shape, centre, radius, annulus)
        per_column = (GRAMS_PER_H2 * u.g / u.cm**2 * _arcsec2_at(distance)).to_value(u.solMass)
        masses = per_column * region.sum_of(lambda pixels: self._with_draws(pixels)[0])
        mass, error = _with_error(masses)
        found = Mass(mass, error, abs(mass) * self.diagnostics["common_column_error"])
        found.dust_mass, found.dust_error, found.dust_common_error = (
            each / self._gas_to_dust for each in found
        )
        (columns, temperatures), areas = self._with_draws(region.inside), region.inside.areas
        with np.errstate(invalid="ignore"):  # no dust at all has no temperature
            means = (columns * temperatures) @ areas / (columns @ areas)
        found.temperature, found.temperature_error = _with_error(means)
        return found

    def luminosity(
        self,
        centre: SkyCoord | Region,
        radius: Angle | None = None,
        distance: float | u.Quantity | None = None,
        annulus: Annulus = None,
    ) -> Luminosity:
        """Measure what the dust radiates at all wavelengths. The arguments are those of `mass`.

        It is 4 pi distance^2 times the integral of B_nu(T) (1 - exp(-tau_nu)) over frequency and
        over the shape. Warmer dust, which shines below 100 um, is not in the fit and not in this.

        Returns
        -------
        luminosity, error : Quantity
            In solar luminosities. The error is the pixels', and leaves out the calibration's.
        """
        region = Aperture.of(self.wcs, self.column.shape, centre, radius, annulus)
        per_brightness = (4 * np.pi * u.W / u.m**2 * _arcsec2_at(distance)).to(u.solLum)
        sums = region.sum_of(lambda pixels: self._bolometric(*self._with_draws(pixels)))
        return Luminosity(*_with_error(sums) * per_brightness)

    def surface_density(self) -> u.Quantity:
        """Return the map of the dust's own mass, without the gas, in solar masses per pc^2.

        It is as seen on the sky, with no allowance for a disc's inclination. Its relative errors
        are those of `column`, as are those of `optical_depth`.
        """
        return (GRAMS_PER_H2 / self._gas_to_dust * self.column * u.g / u.cm**2).to("solMass/pc2")

    def optical_depth(self, wavelength: str | float | u.Quantity) -> u.Quantity:
        """Return the map of the dust's optical depth, which no choice of opacity changes.

        Parameters
        ----------
        wavelength : str, Quantity, or float in microns
            Any wavelength or frequency, or a band's name for its nominal one.
        """
        curve = _passband("wavelength", wavelength)
        wavelength_um = curve.wavelength_um if len(curve.weights) > 1 else curve.wavelengths_um[0]
        return GRAMS_PER_H2 * self._opacity_cm2_g(wavelength_um) * self.column * u.one

    def predict(self, band: str | float | u.Quantity) -> np.ndarray:
        """Return the dust's emission in MJy/sr, on the maps' grid and at their resolution.

        Parameters
        ----------
        band : str, Quantity, or float in microns
            One of Herschel's, such as "PSW" or "160um", as its pipeline quotes it; or any
            wavelength or frequency.
        """
        curve = _passband("band", band)
        beta, opacity = self.diagnostics["beta"], self.settings["opacity"]
        column, log_t = self.column / COLUMN_UNIT_CM2, np.log(filled_temperature(self))
        return column * np.asarray(curve.emission(log_t, beta, opacity, column)[0])

    @property
    def _gas_to_dust(self) -> float:
        return self.settings.get("gas_to_dust", GAS_TO_DUST)

    def _opacity_cm2_g(self, wavelength_um: Any) -> Any:
        """Per gram of gas and dust."""
        return (
            self.settings["opacity"] * (OPACITY_AT_UM / wavelength_um) ** self.diagnostics["beta"]
        )

    def _bolometric(self, column: np.ndarray, temperature: np.ndarray) -> np.ndarray:
        """The dust's brightness over all frequencies, in W/m^2/sr. With x = h nu / k T, it is

        sigma T^4 / pi  15 / pi^4  integral of x^4 / (e^x - 1) (1 - exp(-tau)) d ln x
        """
        thermal_um = (constants.h * constants.c / constants.k_B).to_value("um K") / temperature
        # At x = 1. An old result's draws may be below zero, and then count against the sum.
        depth = GRAMS_PER_H2 * abs(column) * self._opacity_cm2_g(thermal_um)
        beta, x_nodes = self.diagnostics["beta"], np.exp(_LOG_X)
        integral = sum(x**4 / np.expm1(x) * -np.expm1(-depth * x**beta) for x in x_nodes)
        black = constants.sigma_sb.value * temperature**4 / np.pi
        return np.sign(column) * black * 15 / np.pi**4 * integral * _LOG_X_STEP

    def _with_draws(self, pixels: Pixels) -> tuple[np.ndarray, np.ndarray]:
        """The column and the temperature, each (1 + draws, n): the maps' own, then each draw's."""
        if self.draws is None or self.temperature_draws is None or len(self.draws) < 2:
            raise InputError("the error of a sum needs draws; fit again with --keep-draws 32")
        temperatures = pixels.values(self.temperature_draws)
        temperature = _filled(pixels.values(self.temperature), temperatures)
        columns = np.vstack([pixels.values(self.column), pixels.values(self.draws)])
        return columns, np.vstack([temperature, temperatures])

    def _headline(self) -> str:
        (rows, columns), fwhm = self.column.shape, self.settings["resolution"]
        grid = f"{columns} x {rows} pixels of {angle(pixel_arcsec(self.wcs))}"
        beam = f", at a resolution of {angle(fwhm)}" if fwhm else ""
        return printable(f"dust from {', '.join(self.bands['name'])}: {grid}{beam}")


def filled_temperature(result: DustResult) -> np.ndarray:
    """The temperature, also where none is stated: the draws' mean, or else the map's median."""
    if result.temperature_draws is not None:
        return _filled(result.temperature, result.temperature_draws)
    return np.nan_to_num(result.temperature, nan=_median(result.temperature))


def _filled(temperature: np.ndarray, draws: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(temperature), draws.mean(axis=0), temperature)


def _median(values: np.ndarray) -> float:
    """Of those that are finite; NaN, with no warning, if none is."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def _with_error(values: np.ndarray) -> tuple[float, float]:
    """The first, and the rms about it of the others, which are its draws."""
    return float(values[0]), float(np.sqrt(np.mean((values[1:] - values[0]) ** 2)))


def _arcsec2_at(distance: float | u.Quantity | None) -> u.Quantity:
    """The area that a square arcsecond covers there."""
    return (positive("distance", distance, "pc") * u.pc * u.arcsec.to(u.rad)) ** 2


def _passband(name: str, band: str | float | u.Quantity) -> Passband:
    if isinstance(band, str):
        return passband(band_label(band))
    with u.set_enabled_equivalencies(u.spectral()):
        return Passband.of([positive(name, band, "um")])
