"""One round of inferring every flaw, given the sky.

The sampler keeps the ideal instrument. What the real one adds to the timelines of the current sky
is taken out of the data, which is exact but for the flaws times the sky's own small error.
"""

from typing import Any, NamedTuple

import numpy as np

from spiremap.core.beams import Beam, fwhm_arcsec
from spiremap.core.grid import Grid
from spiremap.core.pytrees import to_host
from spiremap.core.threads import in_thread
from spiremap.observations.base import Nuisances, SkyFit
from spiremap.observations.ellipticity import Ellipticity, beam_falloff
from spiremap.observations.model_error import ModelError, Relief
from spiremap.observations.timelines.flaws.calibration import Calibration, Estimates
from spiremap.observations.timelines.flaws.derivatives import Derivatives
from spiremap.observations.timelines.flaws.excess import (
    crossing_pairs,
    fit_excess,
    without_drift,
)
from spiremap.observations.timelines.flaws.outliers import Stretches, find_outliers
from spiremap.observations.timelines.flaws.ramps import shared_ramps
from spiremap.observations.timelines.flaws.spectra import colour, common_drift
from spiremap.observations.timelines.glitches import find_glitches
from spiremap.observations.timelines.lines import Lines, levelled
from spiremap.observations.timelines.noise import LineNoise, weigh
from spiremap.observations.timelines.scanner import Scanner


class Flaws(NamedTuple):
    """All that a round finds. The first four are (lines, samples), in the sampler's unit."""

    glitches: np.ndarray
    outliers: np.ndarray
    correction: np.ndarray  # to take out of the data
    weight: np.ndarray  # the white noise's share of each sample's variance
    calibration: Estimates
    ellipticity: Ellipticity
    excess: ModelError
    ramp_rms: float
    common_rms: float
    colour: np.ndarray  # the noise's power in bands beyond the beam, over that in the first
    change: float  # by this round, of the calibration: chi-square per parameter

    def nuisances(self) -> Nuisances:
        """As named arrays."""
        arrays = self._asdict()
        for kind, by_family in arrays.pop("calibration")._asdict().items():
            arrays |= {f"{name}_{kind}": each for name, each in by_family.items()}
        return {name: np.asarray(each) for name, each in arrays.items()}

    @classmethod
    def of(cls, nuisances: Nuisances) -> "Flaws | None":
        """From `nuisances`; None if they hold none."""
        if "correction" not in nuisances:
            return None
        families = [k.removesuffix("_values") for k in nuisances if k.endswith("_values")]
        estimates = ({k: nuisances[f"{k}_{kind}"] for k in families} for kind in Estimates._fields)
        found: dict[str, Any] = {**nuisances, "calibration": Estimates._make(estimates)}
        found["ellipticity"] = Ellipticity(*nuisances["ellipticity"])
        found["excess"] = ModelError(*nuisances["excess"])
        return cls(*(found[name] for name in cls._fields))


class Inspector:
    """Holds the geometry of the scans, which every round needs."""

    def __init__(self, lines: Lines, beam: Beam) -> None:
        self.lines, self.beam, self.fwhm = lines, beam, fwhm_arcsec(beam)
        self.calibration = Calibration(lines, self.fwhm)
        self.pairs = crossing_pairs(lines, self.fwhm)
        self.stretches = Stretches.of(lines, self.fwhm)

    def refit(
        self, old: Flaws | None, signal: np.ndarray, sky: SkyFit, grid: Grid, scale: float
    ) -> Flaws:
        """`signal` is the data as recorded, and `scale` the beam's; `sky` was fitted with `old`."""
        lines, fwhm, (_, scanner, noise) = self.lines, self.fwhm, sky.likelihood
        assert isinstance(scanner, Scanner) and isinstance(noise, LineNoise)
        ellipticity = in_thread(
            (Ellipticity() if old is None else old.ellipticity).refit,
            *(np.asarray(sky.modes, float), sky.precision, beam_falloff(self.beam, grid, scale)),
        )
        m = Derivatives.of(scanner, grid, self.beam, scale, sky.values, sky.modes)
        found = self.calibration.zeros() if old is None else old.calibration
        departure = self.calibration.departure(found, m)
        residual = signal - sky.model - departure
        gamma = np.asarray(sky.noise.gamma, signal.dtype)[lines.detector, None]

        rise = fwhm * np.sqrt(m.square_slope)
        glitches = find_glitches(residual, sky.model, lines.good, lines.detector, rise)
        trusted = gamma * to_host(noise.weight) * ~glitches
        ramps, tilt = shared_ramps(lines, residual, sky.model, trusted)
        common = common_drift(lines, residual - ramps, trusted, fwhm)
        residual -= ramps + common
        outliers = find_outliers(lines, self.stretches, residual, sky.model, lines.good & ~glitches)
        trusted *= ~outliers

        # The noise model on the devices still weighs the new outliers, so `levelled` zeroes them.
        change = np.inf
        if old is not None:  # the first round has no weights yet to calibrate with
            found, change = self._calibrate(found, m, levelled(residual, trusted), sky)
            residual += departure
            departure = self.calibration.departure(found, m)
            residual -= departure
        residual = levelled(residual, trusted)

        fast = without_drift(residual, trusted, lines.samples_per(fwhm))
        relief = Relief.of(m.square_curvature, m.square_slope, fwhm)
        excess = fit_excess(self.pairs, fast, 1 / gamma[:, 0], relief)
        excess = excess._replace(epsilon=max(excess.epsilon, sky.beam_error))
        weight = (1 / (1 + excess.variance(relief) * gamma)).astype(np.float32)
        root = np.sqrt(gamma * weight)
        white = _weighed(sky, residual) / np.where(trusted > 0, trusted, np.inf)
        coloured, powers = colour(lines, white * root, fwhm)
        return Flaws(
            glitches=glitches,
            outliers=outliers,
            correction=lines.good * (departure + ramps + tilt + common + coloured / root),
            weight=weight,
            calibration=found,
            ellipticity=ellipticity.result(),
            excess=excess,
            ramp_rms=float(np.std((ramps + tilt)[lines.good])),
            common_rms=float(np.std(common[lines.good])),
            colour=powers,
            change=change,
        )

    def _calibrate(
        self, old: Estimates, m: Derivatives, residual: np.ndarray, sky: SkyFit
    ) -> tuple[Estimates, float]:
        """A step of the calibration, and its size as `Flaws.change`."""
        templates = self.calibration.templates(m)
        targets = (_weighed(sky, each) for each in [*templates, residual])
        products = [[np.einsum("ls,ls->l", a, b) for a in templates] for b in targets]
        gram, score = np.split(np.transpose(products, (2, 0, 1)).astype(float), [-1], axis=1)
        new = self.calibration.refit(old, gram, score[:, 0])
        step = self.calibration.by_line(new) - self.calibration.by_line(old)
        count = sum(each.size for each in new.values.values())
        return new, float(np.einsum("il,lij,jl", step, gram, step)) / count


def _weighed(sky: SkyFit, samples: np.ndarray) -> np.ndarray:
    """N^-1 times (lines, samples)."""
    assert isinstance(sky.likelihood.noise, LineNoise)
    return to_host(weigh(sky.likelihood.noise, sky.factors, samples.astype(sky.model.dtype)))
