"""Maps as an observation."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from spiremap.core.beams import Beam, FixedBeam, fwhm_arcsec
from spiremap.core.grid import Grid, convolve, hartley, smoothed
from spiremap.core.parameters import Parameter
from spiremap.core.pytrees import Array, Operator, Values
from spiremap.core.splines import Pointing, spline_prefilter
from spiremap.observations import planning
from spiremap.observations.base import (
    Likelihood,
    Nuisances,
    Observation,
    Plan,
    Response,
    SkyFit,
    Spectrum,
)
from spiremap.observations.maps.noise import PixelNoise
from spiremap.observations.maps.pixels import Pixels
from spiremap.observations.maps.shifts import Misfit, refit_shifts

# A grid finer than the data need gains little, so it is given only what fits in about 3 GiB.
_MOST_REFINED_PIXELS = 700_000


class Imager(NamedTuple):
    """For each map, ``A = P W(shift) B(beam_scale)``: beam, pixel window, and pixel centres."""

    frequencies: tuple[Array, Array]
    beams: tuple[Beam | FixedBeam, ...]
    windows: tuple[Array, ...]  # (ny, nx), with the shift and the spline's prefilter
    pointings: tuple[Pointing, ...]

    def operator(self, values: Values) -> Operator:
        """From (ny, nx) modes to (pixels,)."""
        scale = values.get("beam_scale", 1.0)
        transfers = [
            beam.transfer(*self.frequencies, scale) * window
            for beam, window in zip(self.beams, self.windows, strict=True)
        ]

        def forward(modes: Array) -> Array:
            maps = zip(self.pointings, transfers, strict=True)
            return jnp.concatenate(
                [at.read(hartley(convolve(modes, each)))[0] for at, each in maps]
            )

        return forward


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class MapObservation(Observation):
    """``y_k = P_k W_k B_k x + o_k + noise`` for each map k.

    Its nuisances are the squared gradient at each pixel, which sets part of the noise, and the
    maps' shifts.
    """

    maps: tuple[Pixels, ...]
    beam_scale: Parameter | float = 1.0
    zero_levels: bool = True
    gamma_n: float | None = None  # of a typical pixel in the maps' unit, if it is fixed
    point_sources: bool = False  # they are modelled, so the diffuse sky's level leaves them out

    @property
    def parameters(self) -> Mapping[str, Parameter | float]:
        return {"beam_scale": self.beam_scale} if isinstance(self.beam_scale, Parameter) else {}

    @functools.cached_property
    def beam(self) -> Beam:
        """The narrowest."""
        return min(
            (each.image for each in self.maps), key=lambda i: i.fwhm_pixels * i.pixel_arcsec
        ).beam

    @functools.cached_property
    def positions_arcsec(self) -> np.ndarray:
        """(2, pixels): y and x. The padding lies on each map's last pixel."""
        return np.hstack([each.padded(each.positions_arcsec.T, "edge").T for each in self.maps])

    @property
    def slices(self) -> list[slice]:
        """Each map's good pixels in the data."""
        firsts = np.cumsum([0, *(each.length for each in self.maps)])
        return [slice(i, i + each.count) for i, each in zip(firsts, self.maps, strict=False)]

    @functools.cached_property
    def baselines(self) -> np.ndarray:
        """(maps,): what is taken out of each before any rounding."""
        means = np.array([each.baseline for each in self.maps])
        return means if self.zero_levels else np.full_like(means, means.mean())

    def plan(
        self, spectrum: Spectrum, beam_scale: float | None = None, pixels_per_fwhm: float = 0.0
    ) -> Plan:
        scale, narrowest = planning.beam_scales(self.beam_scale, beam_scale)
        unit = float(np.sqrt(np.median([each.typical_variance for each in self.maps])))
        # A peak is flat, so the noise of its flanks is taken for it.
        variance = [
            each.flat(ndimage.uniform_filter(each.variance.total(each.image.square_slope), 3))
            for each in self.maps
        ]
        squares = self._signal() ** 2 / np.maximum(self._joined(variance), 1e-6 * unit**2)
        contrast = float(np.sqrt(squares.max()))
        largest = max(self.maps, key=lambda each: each.count)
        steps, noise = largest.steps(), largest.typical_variance
        square = steps.median / planning.MEDIAN_SQUARE if self.point_sources else steps.mean
        square = max(square - 2 * noise, planning.LEAST_SQUARE_STEP * noise) / unit**2
        y, x = self.positions_arcsec
        beams = np.ptp(y) * np.ptp(x) / (narrowest * fwhm_arcsec(self.beam)) ** 2
        pixels_per_fwhm = min(pixels_per_fwhm, np.sqrt(_MOST_REFINED_PIXELS / max(beams, 1)))
        return Plan(
            grid=planning.plan_grid(y, x, self.beam, narrowest, contrast, pixels_per_fwhm),
            gamma_x=planning.guess_gamma_x(
                spectrum, largest.image.beam, scale, steps.lag_arcsec, square
            ),
            unit=unit,
            precision=planning.precision_for(contrast, squares.sum()),
            narrowest=narrowest,
            contrast=contrast,
        )

    def likelihood(self, plan: Plan) -> Likelihood:
        grid, maps = plan.grid, self.maps
        beams = tuple(
            each.image.beam
            if isinstance(self.beam_scale, Parameter)
            else FixedBeam(each.image.beam.transfer(*grid.frequencies, self.beam_scale, np))
            for each in maps
        )
        sizes = tuple(each.length for each in maps)
        pointings = tuple(
            Pointing.at(*grid.to_pixels(*each), grid.shape)
            for each in np.split(self.positions_arcsec[:, None], np.cumsum(sizes)[:-1], axis=-1)
        )
        typical = np.array([each.typical_variance for each in maps])
        gamma = np.broadcast_to(self.gamma_n or 1 / typical, typical.shape)
        held = bool(self.gamma_n) or plan.inflation > 1
        neighbours, coefficients = PixelNoise.joined([each.padded_whitening for each in maps])
        noise = PixelNoise(
            white=self._joined(e.flat(e.variance.white) / e.typical_variance for e in maps),
            excess=self._excess(plan, {}),
            guess=(plan.unit / plan.inflation) ** 2 * gamma,
            neighbours=neighbours,
            coefficients=coefficients,
            sizes=sizes,
            free=tuple(each.variance.spectrum is None and not held for each in maps),
            zero_levels=self.zero_levels,
        )
        imager = Imager(grid.frequencies, beams, self._windows(grid, {}), pointings)
        return Likelihood(self._signal() / plan.unit, imager, noise)

    def response(self, plan: Plan) -> Response:
        grid, sizes = plan.grid, [each.length for each in self.maps]
        y, x = self.positions_arcsec
        cells, shape = planning.weight_cells(y, x, grid, self.beam)
        gains = [
            abs(each.image.window(*grid.frequencies))
            * each.whitening.gain(each.image.cycles_per_pixel(*grid.frequencies))
            for each in self.maps
        ]

        def response(
            values: Values, weights: np.ndarray, _: Nuisances
        ) -> tuple[np.ndarray, np.ndarray]:
            scale = values.get("beam_scale", self.beam_scale)
            weights = weights * np.repeat([gain[0, 0] ** 2 for gain in gains], sizes)
            totals = np.add.reduceat(weights, np.cumsum([0, *sizes[:-1]]))
            power = np.zeros(grid.shape)
            for each, gain, share in zip(self.maps, gains, totals / totals.sum(), strict=True):
                beam = np.asarray(each.image.beam.transfer(*grid.frequencies, scale, np))
                power += share * abs(beam * gain / gain[0, 0]) ** 2
            phase = np.exp(1j * np.angle(beam)) if np.iscomplexobj(beam) else 1
            weight = np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
            return weight, np.sqrt(power) * phase

        return response

    def refit(
        self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances, sky: SkyFit
    ) -> Nuisances:
        noise, grid, shifts = likelihood.noise, plan.grid, self.shifts_arcsec(nuisances)
        assert isinstance(noise, PixelNoise)
        if len(self.maps) == 1 and not self.maps[0].variance.centroid.any():
            return nuisances
        weights = noise.weights(np.asarray(sky.noise.gamma))
        residual, (fy, fx) = np.asarray(likelihood.data) - sky.model, grid.frequencies
        scale, squares, misfits = sky.values.get("beam_scale", self.beam_scale), [], []
        for each, own, shift in zip(self.maps, self.slices, shifts, strict=True):
            blurred = convolve(sky.modes, each.image.beam.transfer(fy, fx, scale, np))
            slopes = [hartley(convolve(blurred, 2j * np.pi * f)) for f in (fy[:, None], fx)]
            at = grid.to_pixels(*(each.positions_arcsec - shift[:, None]))
            # The mean over the pixel, which does not vanish on a peak.
            width = each.image.pixel_arcsec / np.sqrt(12) / grid.step_arcsec
            square = smoothed(np.sum(np.square(slopes), axis=0), width)
            squares.append(np.maximum(_read(square, at), 0) * plan.unit**2)
            weight = weights[own] * each.whitening.interior.sum() ** 2
            left = residual[own] - self.zero_levels * np.average(residual[own], weights=weight)
            gradient = np.stack([_read(slope, at) for slope in slopes])
            misfits.append(Misfit(each.positions_arcsec, gradient, left, weight))
        found = {"square_slope": np.concatenate(squares).astype(np.float32)}
        if len(self.maps) > 1:
            shifts, errors = refit_shifts(shifts, misfits, fwhm_arcsec(self.beam))
            found |= {"shifts_arcsec": shifts, "shift_errors_arcsec": errors}
        return found

    def pooled(self, nuisances: Nuisances) -> Nuisances:
        if not any(each.variance.centroid.any() for each in self.maps):
            return nuisances
        square = np.concatenate(self._square_slopes(nuisances))
        return {**nuisances, "square_slope": np.full_like(square, square.mean())}

    def holding(self, plan: Plan, likelihood: Likelihood, nuisances: Nuisances) -> Likelihood:
        data, imager, noise = likelihood
        assert isinstance(imager, Imager) and isinstance(noise, PixelNoise)
        if len(self.maps) > 1:
            imager = imager._replace(windows=self._windows(plan.grid, nuisances))
        return Likelihood(
            data, imager, dataclasses.replace(noise, excess=self._excess(plan, nuisances))
        )

    def shifts_arcsec(self, nuisances: Nuisances) -> np.ndarray:
        """(maps, 2): the (y, x) by which sources lie off the common sky in each map."""
        return nuisances.get("shifts_arcsec", np.zeros((len(self.maps), 2)))

    def _joined(self, by_map: Iterable[np.ndarray]) -> np.ndarray:
        """Shaped like the data, from each map's values at its good pixels."""
        return np.concatenate([e.padded(own) for e, own in zip(self.maps, by_map, strict=True)])

    def _signal(self) -> np.ndarray:
        maps = zip(self.maps, self.baselines, strict=True)
        return self._joined(each.flat(each.image.values) - level for each, level in maps)

    def _square_slopes(self, nuisances: Nuisances) -> list[np.ndarray]:
        """By map. They are stored without padding, so that a checkpoint does not depend on it."""
        if "square_slope" not in nuisances:
            return [each.flat(each.image.square_slope) for each in self.maps]
        return np.split(nuisances["square_slope"], np.cumsum([e.count for e in self.maps]))[:-1]

    def _excess(self, plan: Plan, nuisances: Nuisances) -> np.ndarray:
        maps = zip(self.maps, self._square_slopes(nuisances), strict=True)
        return self._joined(e.flat(e.variance.centroid) * own / plan.unit**2 for e, own in maps)

    def _windows(self, grid: Grid, nuisances: Nuisances) -> tuple[np.ndarray, ...]:
        (fy, fx), windows = grid.frequencies, []
        for each, (dy, dx) in zip(self.maps, self.shifts_arcsec(nuisances), strict=True):
            window = each.image.window(fy, fx) * spline_prefilter(grid.shape)
            if len(self.maps) > 1:
                window = window * np.exp(-2j * np.pi * (dy * fy[:, None] + dx * fx))
            windows.append(window)
        return tuple(windows)


def _read(image: Array, at: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return ndimage.map_coordinates(image, at, order=1, mode="grid-wrap")
