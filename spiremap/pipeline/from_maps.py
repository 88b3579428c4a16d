"""Maps as a `Dataset`."""

import os
from collections.abc import Iterable

import numpy as np
from scipy import ndimage

from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.core.units import unit_ratio
from spiremap.core.wcs import pixel_arcsec, pixel_positions, world_to_pixel
from spiremap.data.maps import Maps, SkyMap
from spiremap.files.cards import Scalar
from spiremap.imaging.posterior import Posterior
from spiremap.observations.maps.calibration import GAIN, SHIFT
from spiremap.observations.maps.checks import Checks
from spiremap.observations.maps.defects import blank_cores
from spiremap.observations.maps.image import Image
from spiremap.observations.maps.noise import PixelNoise
from spiremap.observations.maps.observation import MapObservation
from spiremap.observations.maps.pixels import Pixels
from spiremap.pipeline import instrument
from spiremap.pipeline.dataset import (
    SURFACE_BRIGHTNESS,
    Channels,
    Dataset,
    Inspection,
    channel_table,
    digest,
)
from spiremap.pipeline.rendering import Footprint, OutputGrid
from spiremap.pipeline.settings import Settings
from spiremap.pipeline.telescope import Telescope, require_wider_than_beam
from spiremap.results.record import PLANCK_LEVEL

_FEWEST_PIXELS = 25  # fewer say nothing once a zero level and a noise level are taken out
_WIDEST_FIELD_DEG = 30.0  # from its centre; the plane's scale is then a third off


class MapDataset(Dataset):
    """All the maps are brought to one unit and laid on one plane."""

    observation: MapObservation

    def __init__(self, data: Maps, settings: Settings, plane: TangentPlane | None = None) -> None:
        if settings.time_constant is not None:
            raise InputError("a map has no time response; leave out --time-constant")
        if settings.turn_beam:
            raise InputError(
                "a map has no array to turn with; give a beam image in the sky's frame"
            )
        if drift := {"knee", "noise_slope"} & settings.fixed.keys():
            raise InputError(f"a map has no drift, so {min(drift)} cannot be fixed")
        self.data, self.band, maps = data, data.band, data.maps
        self.telescopes = [
            Telescope.of(data.band, settings.beam, m.beam, m.origin, provenance=m.provenance)
            for m in maps
        ]
        self.telescope = min(self.telescopes, key=lambda each: each.fwhm_arcsec)
        self.sky_unit, self.factors = _common_unit(maps, self.telescopes)
        self.sky_per_data = 1.0

        positions = [pixel_positions(each.wcs, each.image.shape) for each in maps]
        seen = [
            [a[np.isfinite(m.image)] for a in at] for m, at in zip(maps, positions, strict=True)
        ]
        plane = plane or TangentPlane.around(*np.hstack(seen))
        parts = zip(maps, positions, self.telescopes, self.factors, strict=True)
        images = [_on_plane(plane, *part) for part in parts]
        self.observation = observation = MapObservation(
            maps=tuple(
                Pixels.of(image, settings.noise == "white", settings.calibrating)
                for image in images
            ),
            beam_scale=settings.beam_scale,
            zero_levels=settings.offsets != "none",
            gamma_n=settings.fixed.get("gamma_n"),
            point_sources=settings.point_sources,
            calibrate=settings.calibrating,
        )
        self.telescope = self.telescope._replace(beam=observation.beam)
        self.cores = [
            core for m in observation.maps for core in blank_cores(m.image, m.typical_variance**0.5)
        ]
        y, x = np.hstack(
            [each.positions_arcsec for each in self.cores] + [observation.positions_arcsec]
        )
        coarsest = max(each.image.pixel_arcsec for each in observation.maps)
        self.footprint = Footprint(plane, y, x, max(self.telescope.fwhm_arcsec, coarsest))
        self.sample_positions_arcsec = tuple(observation.positions_arcsec)
        self.samples = observation.positions_arcsec.shape[1]
        self.on_planck_level = np.array([each.provenance.on_planck_level for each in maps])

    def identity(self) -> dict[str, str]:
        def arrays(each: SkyMap) -> Iterable[np.ndarray]:
            rows, columns = (np.array([0, size - 1]) for size in each.image.shape)
            corners = each.wcs.pixel_to_world_values(*np.meshgrid(columns, rows))
            yield np.round(corners, 9)
            yield np.frombuffer(each.unit.encode(), np.uint8)
            for layer in (each.image, each.error, each.coverage):
                yield np.zeros(1) if layer is None else np.nan_to_num(layer, nan=np.inf)

        return {
            "beam": _listed(each.identity for each in self.telescopes),
            "data": digest(array for each in self.data.maps for array in arrays(each)),
        }

    def record(self) -> dict[str, str]:
        data, observation, level = self.data, self.observation, "as in the maps"
        if observation.zero_levels and len(data.maps) > 1:
            level = "the maps' zero levels average to zero"
        if (any if observation.zero_levels else all)(self.on_planck_level):
            level = PLANCK_LEVEL
        return {
            "input": "maps",
            "beam": _listed(each.label for each in self.telescopes),
            "beam_source": _listed(each.source for each in self.telescopes),
            "input_unit": _listed(each.unit for each in data.maps),
            "unit_source": _listed(each.unit_source for each in data.maps),
            "noise_source": _listed(each.image.noise_source for each in observation.maps),
            "data_unit": self.sky_unit,
            "target": data.target,
            "date_obs": data.date_obs,
            "obs_ids": " ".join(map(str, data.obs_ids)),
            "zero_level": level,
        }

    def channels(self, posterior: Posterior) -> Channels:
        observation, noise, maps = self.observation, posterior.problem.noise, self.observation.maps
        assert isinstance(noise, PixelNoise)
        samples, spikes = np.transpose([(each.count, each.spikes) for each in maps])
        nuisances = posterior.fit.nuisances
        found = observation.calibration(nuisances)
        gains = np.exp(found[:, GAIN].ravel())
        # What was taken out of the data goes back to the sky, so that the maps on Planck's level,
        # or else all, have no offset on average.
        offsets = posterior.plan.unit * posterior.chains.traces["offsets"] + observation.baselines
        weights = samples * (self.on_planck_level | ~self.on_planck_level.any())
        drawn = offsets.mean(axis=(0, 1))
        drawn -= np.average(drawn - observation.baselines, weights=samples)  # Monte-Carlo error
        level = float(drawn @ weights / (gains @ weights))
        offsets = offsets - gains * level
        self._checks, self._residuals = self._examined(posterior)  # `inspection` needs them too
        size, likeness = np.transpose([each[:2] for each in self._checks])
        names = [os.path.basename(each.origin) for each in self.data.maps]
        table = channel_table(posterior, names, offsets, samples, spikes, (size, likeness))
        errors = nuisances.get("calibration_errors", 0 * found)
        table.update(instrument.shift_columns(found[:, SHIFT], errors[:, SHIFT]))
        if observation.calibrate:
            table["gain"] = gains
            table["gain_error"] = gains * errors[:, GAIN].ravel()
            ovals = instrument.ellipse(*observation.ellipticities(nuisances).T)
            table["axis_ratio"], table["major_axis"] = ovals
        first = [(each.variance.delta_arcsec, each.variance.epsilon) for each in maps]
        table["excess_shift"], table["excess_share"] = np.transpose(
            nuisances.get("coefficients", first)
        )
        table["noise_correlation"] = [each.spectrum.neighbours for each in maps]
        if any(each.smear_arcsec for each in maps):
            table["smear"] = [each.smear_arcsec for each in maps]
            table["position_angle"] = [each.position_angle_deg for each in maps]
        table["binning"] = [each.image.binning for each in maps]
        return Channels(table, offsets if noise.free_level else None, level)

    def inspection(
        self, posterior: Posterior, channels: Channels, output: OutputGrid, seed: int
    ) -> Inspection:
        """`naive` and `residual` are weighted means of the maps' nearest pixels.

        The maps' zero levels and gains are taken out of both.
        """
        observation, sums = self.observation, np.zeros((5, *output.near.shape))
        gains = np.exp(observation.calibration(posterior.fit.nuisances)[:, GAIN])
        ra, dec = pixel_positions(output.wcs, output.near.shape)
        for k, (each, pixels) in enumerate(zip(self.data.maps, observation.maps, strict=True)):
            seen, side, found = np.isfinite(each.image), pixels.image.binning, channels.table[k]
            relative = pixels.typical_variance / pixels.variance.white
            index = np.minimum(np.indices(seen.shape).T // side, np.array(relative.shape) - 1).T
            exposure = seen * relative[tuple(index)]
            weight = exposure / (found["noise"] * side) ** 2
            if pixels.image.noise_source == "coverage" and each.coverage is not None:
                exposure = seen * np.nan_to_num(each.coverage)
            exposure = exposure * (output.pixel / pixel_arcsec(each.wcs)) ** 2
            values = np.where(seen, self.factors[k] * each.image - found["offset"], 0) / gains[k]
            left = pixels.on_grid(self._residuals[k])[tuple(index)] / gains[k]
            fitted = weight * pixels.image.good[tuple(index)]
            layers = weight * values, weight, fitted * left, fitted, exposure
            for rows in output.blocks:
                at = np.nan_to_num(world_to_pixel(each.wcs, ra[rows], dec[rows]), nan=-9)
                for total, layer in zip(sums, layers, strict=True):
                    total[rows] += ndimage.map_coordinates(layer, at, order=0, mode="grid-constant")
        naive, residual = (a / np.where(b > 0, b, np.nan) for a, b in (sums[:2], sums[2:4]))

        worst = max(self._checks, key=lambda each: each.worst_misfit)
        diagnostics: dict[str, Scalar] = {
            "worst_misfit": worst.worst_misfit,
            "worst_misfit_at": self.footprint.place(*worst.worst_place_arcsec),
        }
        if observation.calibrate:
            mean = observation.ellipticities(posterior.fit.nuisances).mean(axis=0)
            ratio, angle_deg = instrument.ellipse(*mean)
            diagnostics |= {
                "beam_axis_ratio": float(ratio),
                "beam_major_axis_deg": float(angle_deg),
            }
        if self.cores:
            places = (
                self.footprint.place(*core.positions_arcsec.mean(axis=1)) for core in self.cores
            )
            diagnostics["blank_cores"] = _listed(places)
        fields = {"naive": naive, "residual": residual, "coverage": sums[4].copy()}
        return Inspection(fields, diagnostics)

    def _examined(self, posterior: Posterior) -> tuple[list[Checks], list[np.ndarray]]:
        """By map; and its (n,) pixels less the last draw's model and zero level."""
        noise, observation = posterior.problem.noise, self.observation
        assert isinstance(noise, PixelNoise)
        _, left, whitened = noise.examine(*posterior.last_residual)
        parts = list(zip(observation.maps, observation.slices, strict=True))
        checks = [Checks.of(each, whitened[own]) for each, own in parts]
        return checks, [posterior.plan.unit * left[own] for _, own in parts]


def _common_unit(maps: tuple[SkyMap, ...], telescopes: list[Telescope]) -> tuple[str, list[float]]:
    """MJy/sr, or else the first map's unit; and the factor that takes each map to it."""
    factors = [t.to_mjy_sr(each.unit, each.wcs) for each, t in zip(maps, telescopes, strict=True)]
    unit = SURFACE_BRIGHTNESS
    if None in factors:
        unit = maps[0].unit
        factors = [1.0 if each.unit == unit else unit_ratio(each.unit, unit) for each in maps]
    for each, factor in zip(maps, factors, strict=True):
        if factor is None:
            raise InputError(
                f"{each.origin}: is in {each.unit!r} and {maps[0].origin} in {unit!r}; "
                "give them one unit, or map them separately"
            )
    return unit, [factor or 1.0 for factor in factors]


def _on_plane(
    plane: TangentPlane,
    each: SkyMap,
    positions_deg: tuple[np.ndarray, np.ndarray],
    telescope: Telescope,
    factor: float,
) -> Image:
    y, x = plane.project(*positions_deg)
    good = np.isfinite(each.image) & np.isfinite(positions_deg[0])
    if not np.all(np.hypot(y, x)[good] < 3600 * np.degrees(np.tan(np.radians(_WIDEST_FIELD_DEG)))):
        raise InputError(
            f"{each.origin}: reaches over {_WIDEST_FIELD_DEG:g} deg from the field's centre, too "
            "far for one tangent plane; cut out a smaller area"
        )
    if good.sum() < _FEWEST_PIXELS or min(good.shape) < 2 or not np.ptp(each.image[good]):
        raise InputError(
            f"{each.origin}: has under {_FEWEST_PIXELS} usable pixels, or all of one value, so "
            "there is nothing to deconvolve; check the file and its extension"
        )
    side_arcsec = max(good.shape) * pixel_arcsec(each.wcs)
    require_wider_than_beam(side_arcsec, telescope, each.origin)
    return Image(
        values=np.where(good, factor * each.image, np.nan),
        y_arcsec=y,
        x_arcsec=x,
        beam=telescope.beam,
        error=None if each.error is None else factor * each.error,
        coverage=each.coverage,
        scanning=telescope.scanning,
    )


def _listed(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts))
