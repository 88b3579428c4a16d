"""One round of inferring every flaw, given the sky.

The sampler keeps the ideal instrument. What the real one adds to the timelines of the current sky
is taken out of the data, which is exact but for the flaws times the sky's own small error.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from spiremap.core.beams import Beam, fwhm_arcsec
from spiremap.core.grid import Grid
from spiremap.core.pytrees import Array, to_host
from spiremap.observations.base import Nuisances, SkyFit
from spiremap.observations.noise import Factors, Noise
from spiremap.observations.timelines.flaws.calibration import Calibration, Estimates
from spiremap.observations.timelines.flaws.derivatives import Derivatives
from spiremap.observations.timelines.flaws.ellipticity import Ellipticity, beam_falloff
from spiremap.observations.timelines.flaws.excess import (
    Excess,
    crossing_pairs,
    fit_excess,
    without_drift,
)
from spiremap.observations.timelines.flaws.outliers import Stretches, find_outliers
from spiremap.observations.timelines.flaws.spectra import colour, common_drift
from spiremap.observations.timelines.glitches import find_glitches
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.noise import LineNoise
from spiremap.observations.timelines.scanner import Scanner


class Flaws(NamedTuple):
    """All that a round finds. The first four are (lines, samples), in the sampler's unit."""

    glitches: np.ndarray
    outliers: np.ndarray
    correction: np.ndarray  # to take out of the data
    weight: np.ndarray  # the white noise's share of each sample's variance
    calibration: Estimates
    ellipticity: Ellipticity
    excess: Excess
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
        found = {**nuisances, "calibration": Estimates(*estimates)}
        found["ellipticity"] = Ellipticity(*nuisances["ellipticity"])
        found["excess"] = Excess(*nuisances["excess"])
        return cls(*(found[name] for name in cls._fields))


class Inspector:
    """Holds the geometry of the scans, which every round needs."""

    def __init__(self, lines: Lines, beam: Beam) -> None:
        self.lines, self.beam, self.fwhm = lines, beam, fwhm_arcsec(beam)
        self.calibration = Calibration(lines, self.fwhm)

    @functools.cached_property
    def pairs(self) -> np.ndarray:
        return crossing_pairs(self.lines, self.fwhm)

    @functools.cached_property
    def stretches(self) -> Stretches:
        return Stretches.of(self.lines, self.fwhm)

    def refit(
        self, old: Flaws | None, signal: np.ndarray, sky: SkyFit, grid: Grid, scale: float
    ) -> Flaws:
        """`signal` is the data as recorded, and `scale` the beam's. `sky` was fitted under `old`."""
        lines, fwhm, (_, scanner, noise) = self.lines, self.fwhm, sky.likelihood
        assert isinstance(scanner, Scanner) and isinstance(noise, LineNoise)
        m = Derivatives.of(scanner, grid, self.beam, scale, sky.values, sky.modes)
        found = self.calibration.zeros() if old is None else old.calibration
        misfit = signal - sky.model
        residual = misfit - self.calibration.departure(found, m)

        gamma = np.asarray(sky.noise.gamma, signal.dtype)[lines.detector, None]
        held = gamma * to_host(noise.weight)
        glitches = find_glitches(residual, sky.model, lines.good, lines.detector)
        common = common_drift(lines, residual, held * ~glitches, fwhm)
        residual -= common
        outliers = find_outliers(lines, self.stretches, residual, sky.model, lines.good & ~glitches)
        used = (held > 0) & ~glitches & ~outliers

        def weighed(samples: np.ndarray) -> np.ndarray:
            return to_host(_weighed(noise, sky.factors, samples))

        def without_flagged(residual: np.ndarray) -> np.ndarray:
            """The noise on the devices still trusts new outliers, so they are made harmless."""
            level = np.sum(used * residual, axis=1) / np.maximum(used.sum(axis=1), 1)
            return np.where(used, residual - level[:, None].astype(residual.dtype), 0)

        change = np.inf
        if old is not None:  # before, nothing was known of how far each sample can be trusted
            templates = self.calibration.templates(m)
            targets = (weighed(each) for each in [*templates, without_flagged(residual)])
            products = [[np.einsum("ls,ls->l", a, b) for a in templates] for b in targets]
            gram, score = np.split(np.transpose(products, (2, 0, 1)).astype(float), [-1], axis=1)
            before, found = found, self.calibration.refit(found, gram, score[:, 0])
            step = self.calibration.by_line(found) - self.calibration.by_line(before)
            count = sum(each.size for each in found.values.values())
            change = float(np.einsum("il,lij,jl", step, gram, step)) / count
        departure = self.calibration.departure(found, m)

        left = without_flagged(misfit - departure - common)
        fast = without_drift(left, used * held, lines.samples_per(fwhm))
        excess = fit_excess(self.pairs, fast, 1 / gamma[:, 0], m, fwhm)
        weight = (1 / (1 + excess.variance(m, fwhm) * gamma)).astype(np.float32)
        clean = weighed(left) / np.where(used, held, np.nan)
        root = np.sqrt(gamma * weight)
        removed, powers = colour(lines, np.nan_to_num(clean) * root, fwhm)
        correction = lines.good * (departure + common + removed / root)
        common_rms = float(np.std(common[lines.good]))
        ellipticity = Ellipticity() if old is None else old.ellipticity
        falloff = beam_falloff(self.beam, grid, scale)
        ellipticity = ellipticity.refit(np.asarray(sky.modes, float), sky.precision, falloff)
        import os

        if os.environ.get("DBG"):
            print(
                f"chg {change:.2f} eps {excess.epsilon:.4f} del {excess.delta_arcsec:.3f}  gl {glitches.sum()} out {outliers.sum()} com {common_rms:.2f} col {powers[-1]:.2f}",
                {k[:5] + k[-3:]: round(float(v), 4) for k, v in found.scales.items()},
                found.values["observation_shift"][0].round(2),

                np.round(sky.noise.theta, 2),
                np.median(sky.noise.gamma).round(3),
                round(__import__("time").time() % 1000),
                flush=True,
            )
        return Flaws(
            glitches,
            outliers,
            correction,
            weight,
            found,
            ellipticity,
            excess,
            common_rms,
            powers,
            change,
        )


@jax.jit
def _weighed(noise: Noise, factors: Factors, samples: Array) -> Array:
    return noise.weigh(factors, samples)
