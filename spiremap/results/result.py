"""What a run gives back: maps, chains and diagnostics, and what can be asked of them."""

import math
import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord

from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning
from spiremap.files.result_file import MAP, write_result
from spiremap.results.photometry import (
    Angle,
    Annulus,
    Aperture,
    Flux,
    Position,
    Region,
    calibration_share,
    far_wings,
    nearest_pixel,
    surroundings,
)
from spiremap.results.record import SAMPLER_STATISTICS, Record, flux_per_arcsec2, parameters, varies
from spiremap.results.summary import headline, summary
from spiremap.results.verdict import Verdict, overall

_MOST_UNOBSERVED = 0.1  # of an aperture, without a warning; scans leave that much between them


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Record):
    """A map of one band with its uncertainty.

    Attributes
    ----------
    band : str
        "PSW", "PMW" or "PLW"; for another instrument a label such as "160um", or empty.
    wcs : astropy.wcs.WCS
        The grid of every map.
    unit : str
        Of `image`, `error`, `naive`, `diffuse` and `draws`: a FITS surface brightness, or the
        input's own unit where that cannot become MJy/sr (a carried unit, which may be empty).
    image, error : (ny, nx) array
        Posterior mean and standard deviation of the sky; NaN far from any data. With
        ``settings["resolution"]``, of the sky through a round Gaussian of that FWHM in arcsec.
    resolution : (ny, nx) array or None
        The FWHM in arcsec at which a faint point comes out in `image`; bright ones are sharper.
    coverage : (ny, nx) array
        Samples, or weighted input pixels, per pixel; 0 far from any data.
    naive : (ny, nx) array
        The map without deconvolution: the samples binned, or the input maps regridded.
    diffuse : (ny, nx) array or None
        `image` without its point sources, if they were modelled.
    sources : astropy.table.Table or None
        ra, dec (deg), flux, flux_error (Jy, or a carried unit times arcsec^2),
        ra_error, dec_error (arcsec).
    chains : dict of (n_chains, n_draws) arrays
        gamma_x, gamma_n, cg_steps and the other parameters of the model.
    offsets : (n_chains, n_draws, n_detectors) array or None
        Each detector's mean offset, or each map's zero level, in ``settings["data_unit"]``
        (Jy/beam if absent).
    detectors : astropy.table.Table
        A row per detector or input map: name, noise, noise_error, offset (in the unit of
        `offsets`), samples, glitches, residual (rms of the residuals over the noise) and
        residual_correlation (of neighbouring residuals). Maps also have shift_north, shift_east,
        shift_error (arcsec), noise_correlation (of adjacent pixels), excess_shift and excess_share;
        if calibrated, gain, gain_error, axis_ratio and major_axis; for PACS, smear and
        position_angle. Calibrated detectors have those shifts and gains, and width and width_error.
    draws : (n, ny, nx) array or None
        Posterior draws of `image`.
    draw_index : (n, 2) array or None
        The (chain, draw) of each of `draws`.
    settings, diagnostics : dict
        How the run was asked for, and how it went.
    residual, half_difference : (ny, nx) array or None
        Binned like `naive`: the data less a draw's model, in `unit`; and for timelines that of
        one half of the data less the other's, over its expected error.
    legs : astropy.table.Table or None
        A row per leg: name, obs_id, samples, dropped, chi_square (per degree of freedom) and, if
        calibrated, its shift within its observation.
    observations : astropy.table.Table or None
        If calibrated: obs_id, the shift, and the axis_ratio and major_axis (deg east of north) by
        which the beam given was stretched.
    dropped : astropy.table.Table or None
        If calibrated, the stretches that crossing scans denied: leg, detector, start and end (s
        into the leg), samples, ra and dec.
    tiles : astropy.table.Table or None
        If mapped in tiles, a row for each: name, ra, dec, the level added to it, its worst seam
        (the rms difference from a neighbour over `error`), samples, the grade of its fit, min_ess
        and its parameters' means.
        `chains`, `offsets` and `detectors` are then those of the tile with most samples.
    """

    def __repr__(self) -> str:
        return f"<Result {headline(self)}>"

    @property
    def verdict(self) -> Verdict:
        """Whether to trust the map: a `grade`, and a `headline` with `findings` and `advice`.

        The grade is "poor" if the fit is poor anywhere, or the chains did not converge;
        "unknown" if there are no residuals; and else "good".
        """
        return overall(self)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a FITS file that `load` reads back whole; a name ending in .gz is compressed."""
        write_result(path, MAP, vars(self), (self.verdict.grade, str(self.verdict)), overwrite)

    def summary(self) -> str:
        """Return the parameters' means and deviations and the main diagnostics, as plain text."""
        return summary(self)

    def to_arviz(self) -> Any:
        """Return the chains and offsets as ArviZ data (`InferenceData`; `DataTree` in 1.x)."""
        try:
            import arviz
        except ImportError as error:
            raise SpiremapError("to_arviz needs ArviZ: pip install arviz") from error
        groups = {"posterior": parameters(self)}
        statistics = {k: v for k, v in self.chains.items() if k in SAMPLER_STATISTICS}
        if statistics:
            groups["sample_stats"] = statistics
        labels: dict[str, dict[str, list[str]]] = {}
        if self.offsets is not None:
            groups["posterior"]["offset"] = self.offsets
            names = [str(name) for name in self.detectors["name"]]
            labels = {"coords": {"detector": names}, "dims": {"offset": ["detector"]}}
        from_dict: Any = arviz.from_dict
        if arviz.__version__.startswith("0."):
            return from_dict(**groups, **labels)
        return from_dict(groups, **labels)

    def aperture(
        self,
        centre: SkyCoord | Region,
        radius: Angle | None = None,
        annulus: Annulus = None,
    ) -> Flux:
        """Measure the flux in an aperture, with an error that holds the pixels' correlations.

        Parameters
        ----------
        centre : SkyCoord or shape
            The centre of a circle, in any frame. Or a shape: an aperture of photutils or a region
            of regions, on the sky or in pixels; or a boolean array on the map's grid.
        radius : angle, or float in arcsec
            Of a circle. A shape takes none.
        annulus : (inner, outer) angles or shape, optional
            The mean brightness in it is subtracted. Without it the flux depends on the
            map's zero level; see ``settings["zero_level"]``.

        Returns
        -------
        flux, error : float
            In Jy, or in `unit` times arcsec^2 if that is no surface brightness. The error is
            `map_error`, the standard deviation over the kept draws, and `wing_error`, from the
            beam's far wings, in quadrature. The pair has those two as attributes; also
            `calibration_error`, of the instrument's flux scale, which is not in the error; and
            `unobserved`, the share of the aperture without data.
        """
        draws = self._kept_draws("an aperture's error")
        region = Aperture.of(self.wcs, self.image.shape, centre, radius, annulus)
        flux, fluxes = (flux_per_arcsec2(self) * region.sum(each) for each in (self.image, draws))
        unobserved = float(
            np.average(region.inside.values(self.coverage) <= 0, weights=region.inside.areas)
        )
        if unobserved > _MOST_UNOBSERVED:
            message = (
                f"{unobserved:.0%} of the aperture was not observed; its flux there is inferred"
            )
            warnings.warn(message, SpiremapWarning, stacklevel=2)
        # Wings move flux only between a place and its surroundings.
        share, sigma = far_wings(self.band, self.settings)
        reach = math.hypot(sigma, math.sqrt(region.area_arcsec2 / math.pi) / 2)
        level = surroundings(self.image, self.wcs, region.inside.middle, reach)
        even = region.sum_of(lambda pixels: np.full_like(pixels.areas, level))
        wings = share * abs(flux - flux_per_arcsec2(self) * even)
        calibration = abs(flux) * calibration_share(self.band, self.settings)
        return Flux(*map(float, (flux, fluxes.std(ddof=1), wings, calibration, unobserved)))

    def correlation(self, *items: str | Position) -> np.ndarray:
        """Return the posterior correlations between parameters and pixels.

        Parameters
        ----------
        *items
            Each a name in `chains`, a `SkyCoord` (its nearest pixel) or a (row, column).

        Returns
        -------
        (n, n) array
            In the order given; NaN for a parameter held fixed. With a pixel among the items it
            rests on the kept draws, and is uncertain by about one over the root of their number.
        """
        if len(items) < 2:
            raise InputError("a correlation needs two or more parameters or positions")
        kept: slice | tuple[np.ndarray, ...] = slice(None)
        if len({isinstance(item, str) for item in items}) == 2:
            self._kept_draws("a correlation with a pixel")
            if self.draw_index is None:
                raise InputError("the draws have no draw_index to match them with the chains")
            kept = tuple(self.draw_index.T)
        series = np.array([self._series(item, kept) for item in items], dtype=float)
        moving = np.array([varies(values) for values in series])
        matrix = np.full((len(items), len(items)), np.nan)
        if moving.any():
            matrix[np.ix_(moving, moving)] = np.corrcoef(series[moving])
        return matrix

    def _series(self, item: str | Position, kept: slice | tuple[np.ndarray, ...]) -> np.ndarray:
        if isinstance(item, str):
            if item not in self.chains:
                raise InputError(f"no parameter {item!r}; there are {', '.join(self.chains)}")
            return self.chains[item][kept].ravel()
        row, column = nearest_pixel(self.wcs, self.image.shape, item)
        values = self._kept_draws("a correlation with a pixel")[:, row, column]
        if not np.isfinite(values).all():
            raise InputError(f"pixel ({row}, {column}) is off the observed area")
        return values

    def _kept_draws(self, purpose: str) -> np.ndarray:
        if self.draws is None or len(self.draws) < 2:
            raise InputError(
                f"{purpose} needs posterior draws; map again with --keep-draws 100 (keep_draws=100)"
            )
        return self.draws
