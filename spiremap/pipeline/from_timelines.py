"""Timelines as a `Dataset`."""

from collections import Counter

import numpy as np

from spiremap.core.checks import number
from spiremap.core.errors import InputError
from spiremap.core.plane import TangentPlane
from spiremap.core.wcs import Shape, square_wcs
from spiremap.data.timelines import Timelines
from spiremap.files.cards import Scalar
from spiremap.files.result_file import CHAIN_UNITS
from spiremap.imaging.posterior import Posterior
from spiremap.observations.timelines.checks import Residuals, second_half
from spiremap.observations.timelines.drift import DRIFTS
from spiremap.observations.timelines.flaws.refit import Flaws
from spiremap.observations.timelines.noise import LineNoise, offset_groups
from spiremap.observations.timelines.observation import TimelineObservation
from spiremap.observations.timelines.scanner import SINGLE_POLE, TimeResponse
from spiremap.pipeline import instrument
from spiremap.pipeline.dataset import (
    SURFACE_BRIGHTNESS,
    Channels,
    Dataset,
    Inspection,
    channel_table,
    digest,
)
from spiremap.pipeline.naive import Bins, coadd
from spiremap.pipeline.packing import pack, scan_speed_arcsec_s
from spiremap.pipeline.rendering import Footprint, OutputGrid
from spiremap.pipeline.settings import Settings, beam_name
from spiremap.pipeline.telescope import Telescope
from spiremap.sample.devices import Stream, key_for
from spiremap.spire.bands import BANDS, BEAMS_PER_S
from spiremap.spire.time_response import memory_s, time_transfer

_ZERO_LEVELS = {True: "offsets average to zero over the samples", False: "as in the timelines"}


class TimelineDataset(Dataset):
    """`shards` is the number of devices between which the lines are split."""

    def __init__(
        self,
        timelines: Timelines,
        settings: Settings,
        shards: int = 1,
        plane: TangentPlane | None = None,
    ) -> None:
        self.timelines, self.band, asked = timelines, timelines.band, settings.beam
        if asked is None:
            asked = beam_name(timelines.beam)
        angles_deg = _array_angles_deg(timelines) if settings.turn_beam else None
        telescope = Telescope.of(self.band, asked, None, timelines.legs[0].origin, angles_deg)
        self.telescope = telescope
        beams_per_s, response = BEAMS_PER_S, TimeResponse(time_transfer, memory_s)
        if self.band not in BANDS:
            beams_per_s = scan_speed_arcsec_s(timelines) / telescope.fwhm_arcsec
            response = SINGLE_POLE
            if not beams_per_s:
                raise InputError(f"{timelines.legs[0].origin}: the detectors never move")
        self.lines = lines = pack(timelines, beams_per_s, plane).padded(shards)
        self.samples = lines.good.size
        self.sample_positions_arcsec = lines.y_arcsec, lines.x_arcsec
        self.footprint = Footprint(lines.plane, *lines.positions_arcsec, telescope.fwhm_arcsec)

        # Timelines have no pixel, so a flux per pixel is carried through like any other unit.
        wcs = square_wcs(lines.plane, 1, telescope.pixel_arcsec)
        factor = None if "pix" in timelines.unit else telescope.to_mjy_sr(timelines.unit, wcs)
        self.sky_unit = timelines.unit if factor is None else SURFACE_BRIGHTNESS
        self.sky_per_data = factor or 1.0

        drift = DRIFTS[settings.noise](beams_per_s)
        for name, bounds in ({} if drift is None else drift.parameters).items():
            value, unit = settings.fixed.get(name, bounds.start), CHAIN_UNITS.get(name, "")
            number(f"fixed {name}", value, unit, bounds.low, bounds.high)
        self.observation: TimelineObservation = TimelineObservation(
            lines=lines,
            beam=telescope.beam,
            beam_scale=settings.beam_scale,
            time_response=response if settings.time_constant else None,
            time_constant=settings.time_constant_s,
            offsets=settings.offsets,
            drift=drift,
            fixed=settings.fixed,
            point_sources=settings.point_sources,
            calibrate=settings.calibrating,
        )

    def identity(self) -> dict[str, str]:
        arrays = (
            array
            for leg in self.timelines.legs
            for array in (
                leg.time_s,
                leg.good,
                *(a[leg.good] for a in (leg.signal_jy_beam, leg.ra_deg, leg.dec_deg)),
            )
        )
        return {"beam": self.telescope.identity, "data": digest(arrays)}

    def record(self) -> dict[str, str]:
        timelines = self.timelines
        return {
            "input": "timelines",
            "input_unit": timelines.unit,
            "unit_source": "signal",
            "data_unit": timelines.unit,
            "target": timelines.target,
            "date_obs": timelines.date_obs,
            "obs_ids": " ".join(map(str, timelines.obs_ids)),
            "zero_level": _ZERO_LEVELS[self.observation.offsets != "none"],
        }

    def channels(self, posterior: Posterior) -> Channels:
        lines, noise, nuisances = self.lines, posterior.problem.noise, posterior.fit.nuisances
        assert isinstance(noise, LineNoise)
        by_line = np.sum(lines.good & ~self.observation.flagged(nuisances), axis=1)
        samples = np.bincount(lines.detector, by_line)
        # What was taken out of the data goes back: its mean to the sky, the rest to the offsets.
        level = float(np.average(self.observation.baselines, weights=by_line))
        removed = np.bincount(lines.detector, by_line * (self.observation.baselines - level))
        drawn = posterior.plan.unit * posterior.chains.traces["offsets"]
        offsets = drawn + removed / np.maximum(samples, 1)
        residuals = noise.residual_statistics(*posterior.last_residual)
        hit = self.observation.by_sample(nuisances, "glitches", False)
        glitches = np.bincount(lines.detector, hit.sum(axis=1))
        table = channel_table(posterior, lines.names, offsets, samples, glitches, residuals)
        if flaws := Flaws.of(nuisances):
            table.update(instrument.detector_columns(flaws.calibration))
        return Channels(table, offsets if noise.free_level else None, level)

    def inspection(
        self, posterior: Posterior, channels: Channels, output: OutputGrid, seed: int
    ) -> Inspection:
        lines, noise, nuisances = self.lines, posterior.problem.noise, posterior.fit.nuisances
        assert isinstance(noise, LineNoise)
        residuals = Residuals.of(key_for(seed, Stream.CHECK), noise, *posterior.last_residual)
        good = lines.good & ~self.observation.flagged(nuisances)
        # Pixels finer than the usual bin would be mostly empty, so they are binned in blocks.
        block = max(1, round(self.telescope.bin_arcsec / output.pixel))
        bins, flaws = Bins.of(lines, good, output.wcs, block), Flaws.of(nuisances)
        mean, difference = residuals.binned(bins.good, bins.cell, bins.size, second_half(lines))
        naive, coverage = self.binned(bins, output.near.shape, np.asarray(channels.table["noise"]))
        fields = {
            "naive": naive,
            "coverage": coverage,
            "residual": bins.image(posterior.plan.unit * mean, output.near.shape),
            "half_difference": bins.image(difference, output.near.shape),
            "legs": instrument.leg_table(lines, bins.good, residuals.chi_square, flaws),
        }
        found: dict[str, Scalar] = {}
        if len(compared := difference[np.isfinite(difference)]):
            found["half_difference_rms"] = float(np.sqrt(np.mean(compared**2)))
            found["half_difference_bins"] = len(compared)
        if flaws is not None:
            outliers = self.observation.by_sample(nuisances, "outliers", False)
            fields["observations"] = instrument.observation_table(lines, flaws)
            fields["dropped"] = instrument.dropped_table(lines, outliers)
            found |= instrument.instrument_diagnostics(flaws, posterior.plan.unit)
        return Inspection(fields, found)

    def binned(self, bins: Bins, shape: Shape, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `coadd`."""
        group = offset_groups(self.lines.detector, self.observation.offsets)
        return coadd(self.lines, bins, noise, group, shape)


def _array_angles_deg(timelines: Timelines) -> dict[float, float]:
    """The array's position angles to a degree, each with its share of the samples."""
    samples: Counter[float] = Counter()
    for leg in timelines.legs:
        if leg.angle_deg is None:
            raise InputError(
                f"{leg.origin}: states no POSANGLE, so the beam cannot be turned; "
                "give a beam image in the sky's frame, without --turn-beam (turn_beam=)"
            )
        samples[round(leg.angle_deg)] += int(leg.good.sum())
    return {angle: count / samples.total() for angle, count in samples.items()}
