"""What a run gives back: maps, chains and diagnostics, and what can be asked of them."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from astropy.wcs import WCS

from spiremap.core.checks import positive
from spiremap.core.errors import InputError, SpiremapError
from spiremap.core.units import unit_factor
from spiremap.core.wcs import pixel_arcsec
from spiremap.files.result_file import CHAIN_UNITS, read_map, write_map
from spiremap.results.photometry import disc_areas, nearest_pixel
from spiremap.spire.bands import BANDS

Scalar = str | int | float | bool | None

# Columns of `chains` that describe the sampler and not the posterior.
_SAMPLER_STATISTICS = ("cg_steps", "acceptance")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """A map of one band with its uncertainty.

    Attributes
    ----------
    band : str
        "PSW", "PMW" or "PLW".
    wcs : astropy.wcs.WCS
        The grid of every map.
    unit : str
        FITS unit of `image`, `error`, `naive`, `diffuse` and `draws`.
    image, error : (ny, nx) array
        Posterior mean and standard deviation of the sky; NaN far from any data.
    coverage : (ny, nx) array
        Samples per pixel; 0 far from any data.
    naive : (ny, nx) array
        The map without deconvolution.
    diffuse : (ny, nx) array or None
        `image` without its point sources, if they were modelled.
    sources : astropy.table.Table or None
        ra, dec (deg), flux, flux_error (Jy), ra_error, dec_error (arcsec).
    chains : dict of (n_chains, n_draws) arrays
        gamma_x, gamma_n, cg_steps and the other parameters of the model.
    offsets : (n_chains, n_draws, n_detectors) array or None
        Each detector's mean offset in Jy/beam.
    detectors : astropy.table.Table
        name, noise, noise_error, offset (Jy/beam), samples, glitches, residual (rms of the
        residuals over the noise) and residual_correlation (of neighbouring residuals).
    draws : (n, ny, nx) array or None
        Posterior draws of `image`.
    draw_index : (n, 2) array or None
        The (chain, draw) of each of `draws`.
    settings, diagnostics : dict
        How the run was asked for, and how it went.
    """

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

    def __repr__(self) -> str:
        rows, columns = self.image.shape
        return (
            f"<Result {self.band}: {columns} x {rows} pixels of {pixel_arcsec(self.wcs):.3g} "
            f"arcsec in {self.unit}, {_status(self)}>"
        )

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a FITS file that `load` reads back whole; a name ending in .gz is compressed."""
        write_map(path, vars(self), overwrite)

    def summary(self) -> str:
        """Return the parameters' means and deviations and the main diagnostics, as plain text."""
        n_chains, n_draws = next(iter(self.chains.values())).shape
        lines = [
            repr(self).removeprefix("<Result ").removesuffix(">"),
            f"{n_chains} x {n_draws} draws (chains x length), {len(self.detectors)} detectors",
            "",
            f"{'parameter':<14}{'mean':>12}{'deviation':>12}{'ESS':>8}{'R-hat':>8}  unit",
        ]
        for name, values in parameters(self).items():
            deviation = f"{values.std(ddof=1):.3g}" if varies(values) else "fixed"
            ess, rhat = _shown(self, f"ess_{name}", ".0f"), _shown(self, f"rhat_{name}", ".3f")
            row = f"{name:<14}{values.mean():>12.5g}{deviation:>12}{ess:>8}{rhat:>8}"
            lines.append(f"{row}  {CHAIN_UNITS.get(name, '')}".rstrip())
        lines.append("")
        if math.isfinite(diagnostic(self, "resolution_arcsec")):
            lines.append(
                f"resolution: {_shown(self, 'resolution_arcsec', '.1f')} arcsec "
                f"(beam: {_shown(self, 'beam_fwhm_arcsec', '.1f')})"
            )
        if len(self.detectors):
            noise = np.nanmedian(np.asarray(self.detectors["noise"]))
            lines.append(f"noise: {noise:.3g} Jy/beam per sample (median detector)")
        if math.isfinite(diagnostic(self, "glitches")):
            lines.append(
                f"glitches: {_shown(self, 'glitches', ',.0f')} "
                f"in {_shown(self, 'samples', ',.0f')} samples"
            )
        if self.sources is not None:
            lines.append(f"point sources: {len(self.sources)}")
        return "\n".join(lines)

    def to_arviz(self) -> Any:
        """Return the chains and offsets as ArviZ data (`InferenceData`; `DataTree` in 1.x)."""
        try:
            import arviz
        except ImportError as error:
            raise SpiremapError("to_arviz needs ArviZ: pip install arviz") from error
        groups = {"posterior": parameters(self)}
        statistics = {k: v for k, v in self.chains.items() if k in _SAMPLER_STATISTICS}
        if statistics:
            groups["sample_stats"] = statistics
        labels: dict[str, Any] = {}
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
        centre: SkyCoord,
        radius: float | u.Quantity,
        annulus: tuple[float | u.Quantity, float | u.Quantity] | None = None,
    ) -> tuple[float, float]:
        """Measure the flux in a circle, with an error that holds the pixels' correlations.

        Parameters
        ----------
        centre : SkyCoord
            In any frame.
        radius : angle, or float in arcsec
        annulus : (inner, outer) angles, optional
            The mean brightness between them is subtracted. Without it the flux depends on the
            map's zero level, which the data do not set.

        Returns
        -------
        flux_jy, error_jy : float
            The flux of `image`, and its standard deviation over the kept draws.
        """
        draws = self._kept_draws("an aperture's error")
        if not isinstance(centre, SkyCoord) or not centre.isscalar:
            raise InputError("the centre of an aperture must be one SkyCoord")
        radii = [positive("radius", radius, "arcsec")]
        if annulus is not None:
            if not np.iterable(annulus) or len(annulus) != 2:
                raise InputError("annulus must be a pair of radii, (inner, outer)")
            radii += [positive("annulus", edge, "arcsec") for edge in annulus]
            if not radii[0] <= radii[1] < radii[2]:
                raise InputError("an annulus needs radius <= inner < outer")
        window, areas = disc_areas(self.wcs, self.image.shape, centre, radii)
        weights, used = areas[0], areas[0] > 0
        if annulus is not None:
            ring = areas[2] - areas[1]
            weights, used = weights - ring * weights.sum() / ring.sum(), areas[2] > 0
        to_jy = (u.MJy / u.sr * u.arcsec**2).to(u.Jy) / per_mjy_sr(self)
        weights = weights[used] * to_jy
        flux = self.image[window][used] @ weights
        fluxes = draws[:, window[0], window[1]][:, used] @ weights
        if not (np.isfinite(flux) and np.isfinite(fluxes).all()):
            raise InputError(f"a radius of {max(radii):g} arcsec reaches off the observed area")
        return float(flux), float(fluxes.std(ddof=1))

    def correlation(self, *items: str | SkyCoord | tuple[int, int]) -> np.ndarray:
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
        kept: Any = slice(None)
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

    def _series(self, item: str | SkyCoord | tuple[int, int], kept: Any) -> np.ndarray:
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


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result written by `Result.save` or by ``spiremap map``."""
    return Result(**read_map(path))


def parameters(result: Result) -> dict[str, np.ndarray]:
    """Return the chains of the model's parameters, without the sampler's own statistics."""
    return {k: v for k, v in result.chains.items() if k not in _SAMPLER_STATISTICS}


def varies(values: np.ndarray) -> bool:
    """Whether a chain was sampled rather than held at one value."""
    return bool(np.ptp(values) > 0)


def diagnostic(result: Result, name: str) -> float:
    """Return a numerical diagnostic, or NaN if the run has none of that name."""
    value = result.diagnostics.get(name)
    return math.nan if value is None or isinstance(value, str) else float(value)


def per_mjy_sr(result: Result) -> float:
    """Return the value of 1 MJy/sr in the result's unit."""
    band = BANDS[result.band]
    return unit_factor(result.unit, result.wcs, band.beam_area_arcsec2, band.wavelength_um)[0]


def _shown(result: Result, name: str, style: str) -> str:
    value = diagnostic(result, name)
    return "-" if math.isnan(value) else format(value, style)


def _status(result: Result) -> str:
    if result.settings.get("quick"):
        return "quick run"
    return "converged" if result.diagnostics.get("converged") else "NOT converged"
