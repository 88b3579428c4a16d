"""The flaws of a real instrument, made without the map-maker's approximations."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from spiremap.core.beams import Beam, host_transfer
from spiremap.core.checks import choice, number
from spiremap.core.errors import InputError
from spiremap.simulator import observing
from spiremap.simulator.skies import PeriodicGrid
from spiremap.spire.bands import Band
from spiremap.spire.scan import Scan

_BAD_SIGMAS = (30, 300)  # heights of bursts, jumps and wanders: up to a bright source's
_BURST_S = (0.3, 2.0)  # from half a beam to a few
_WANDER_HZ = 0.1  # a few swings along a leg
_PROFILE_NODES = 8000  # of the beam's transfer function, across the grid's frequencies


class Flaws(NamedTuple):
    """Sizes of the flaws. Scatters are standard deviations, per axis where there are two."""

    gain: float = 0.0  # scatter between detectors
    width: float = 0.0  # of the beam between detectors, at unit peak
    axis_ratio: float = 1.0  # of the mean beam, whose area is kept
    major_axis_deg: float = 0.0  # east of north
    observation_shift_arcsec: float = 0.0  # between the two scan directions
    leg_shift_arcsec: float = 0.0
    detector_shift_arcsec: float = 0.0
    jitter_arcsec: float = 0.0  # of each sample
    common_knee_hz: float = 0.0  # of a drift that all detectors share
    colour: float = 0.0  # rise of the noise's power at the Nyquist frequency
    bursts: float = 0.0  # each of these three is a share of the lines
    jumps: float = 0.0
    wanders: float = 0.0

    @classmethod
    def of(cls, given: str | Mapping[str, float] | None) -> "Flaws":
        """From the name of a set, or from sizes by name."""
        if isinstance(given, str):
            return NAMED[choice("flaws", given, NAMED)]
        if not isinstance(given, Mapping | None):
            raise InputError(f"flaws must be 'flight' or map names to sizes, not {given!r}")
        sizes = {choice("a flaw", name, _RANGES): size for name, size in (given or {}).items()}
        return cls(**{k: number(k, size, "", *_RANGES[k]) for k, size in sizes.items()})


_RANGES = dict.fromkeys(Flaws._fields, (0.0, 1.0)) | {
    "gain": (0.0, 0.3),
    "width": (0.0, 0.1),
    "axis_ratio": (1.0, 2.0),
    "major_axis_deg": (-360.0, 360.0),
    "colour": (-1.0, 10.0),
    **{name: (0.0, 30.0) for name in Flaws._fields if name.endswith("_arcsec")},
}

NAMED = {"flight": Flaws(0.01, 0.02, 1.08, 125.0, 2.0, 0.4, 0.3, 0.2, 0.04, 0.5)}
"""About the sizes that SPIRE had in flight."""


class Instrument(NamedTuple):
    """One draw of the flaws. Shifts are the (y, x) in arcsec by which sources seem to lie off."""

    flaws: Flaws
    gain: np.ndarray  # (detectors,)
    width: np.ndarray  # (detectors,)
    detector_shift: np.ndarray  # (detectors, 2)
    leg_shift: np.ndarray  # (legs, 2), with that of the leg's observation

    @classmethod
    def draw(
        cls, flaws: Flaws, detectors: int, legs: int, rng: np.random.Generator
    ) -> "Instrument":
        """Each scatter has a mean of 0, so the truth keeps its flux scale and its astrometry."""

        def scatter(size: float, *shape: int) -> np.ndarray:
            values = rng.normal(0, 1, shape)
            return size * (values - values.mean(axis=0))

        gain, width = (np.exp(scatter(size, detectors)) for size in (flaws.gain, flaws.width))
        angle = rng.uniform(0, 2 * np.pi)
        half = flaws.observation_shift_arcsec / 2 * np.array([np.cos(angle), np.sin(angle)])
        by_leg = [sign * half + scatter(flaws.leg_shift_arcsec, legs // 2, 2) for sign in (1, -1)]
        by_detector = scatter(flaws.detector_shift_arcsec, detectors, 2)
        return cls(flaws, gain, width, by_detector, np.concatenate(by_leg))

    def blur(
        self, sky: np.ndarray, sources: np.ndarray, grid: PeriodicGrid, beam: Beam, scale: float
    ) -> list[np.ndarray]:
        """`observing.blur` at each of the widths between which `read` interpolates."""
        return [
            observing.blur(sky, sources, grid, self._transfer(grid, beam, scale * np.exp(node)))
            for node in self._nodes
        ]

    def read(
        self,
        blurred: list[np.ndarray],
        grid: PeriodicGrid,
        scan: Scan,
        band: Band,
        leg: int,
        time_constant_s: float,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The noise-free signal of a leg in Jy/beam, shape (detectors, T)."""
        extra = observing.settling_samples(scan.rate_hz, time_constant_s)
        path = np.array(scan.path(band, leg, extra))
        path -= (self.detector_shift + self.leg_shift[leg]).T[..., None]
        path += self.flaws.jitter_arcsec * rng.standard_normal((2, 1, path.shape[-1]))
        powers = len(self._nodes)
        shares = np.vander(np.log(self.width), powers) @ np.linalg.inv(np.vander(self._nodes))
        signal = sum(
            share[:, None] * observing.read(each, grid, path, scan.rate_hz, time_constant_s)
            for each, share in zip(blurred, shares.T, strict=True)
        )
        return (self.gain * self.width**2)[:, None] * signal / band.mjy_sr_per_jy_beam

    def truth(self, names: list[str], seen: set[str]) -> dict[str, Any]:
        """As plain numbers; shifts are (north, east)."""
        by_detector = {
            "gain": self.gain,
            "width": self.width,
            "detector_shift_arcsec": self.detector_shift * [1, -1],
        }
        return {
            key: {name: v for name, v in zip(names, values.tolist(), strict=True) if name in seen}
            for key, values in by_detector.items()
        } | {"leg_shift_arcsec": (self.leg_shift * [1, -1]).tolist(), "flaws": self.flaws._asdict()}

    @property
    def _nodes(self) -> np.ndarray:
        """Logarithms of widths; a cubic through them errs by 1e-5 at a scatter of 2%."""
        low, high = np.log([self.width.min(), self.width.max()])
        return np.linspace(low, high, 4 if self.flaws.width else 1)

    def _transfer(self, grid: PeriodicGrid, beam: Beam, scale: float) -> np.ndarray:
        """The beam's, with its round part stretched."""
        fy, fx = grid.frequencies
        transfer, ratio = host_transfer(beam, fy, fx, scale), self.flaws.axis_ratio
        if ratio == 1:
            return transfer
        angle = np.radians(self.flaws.major_axis_deg)
        along = fy[:, None] * np.cos(angle) - fx * np.sin(angle)  # x points west
        across = fy[:, None] * np.sin(angle) + fx * np.cos(angle)
        f = np.linspace(0, 1 / grid.step_arcsec, _PROFILE_NODES)
        profile = host_transfer(beam, f, np.zeros(1), scale)[:, 0].real
        stretched, round_ = (
            np.interp(np.sqrt(r * along**2 + across**2 / r), f, profile) for r in (ratio, 1)
        )
        return transfer + stretched - round_


def coloured(white: np.ndarray, rise: float) -> np.ndarray:
    """White noise given the power ``1 + rise (f / Nyquist)^2``."""
    if not rise:
        return white
    share = 2 * fft.rfftfreq(white.shape[1])
    return fft.irfft(fft.rfft(white) * np.sqrt(1 + rise * share**2), white.shape[1])


def bad_data(
    rng: np.random.Generator, shape: tuple[int, ...], rate_hz: float, flaws: Flaws
) -> np.ndarray:
    """Bursts, jumps and wandering baselines, in units of the white noise."""
    time_s, lines = np.arange(shape[1]) / rate_hz, (shape[0], 1)

    def since_s() -> np.ndarray:
        return time_s - rng.uniform(0, time_s[-1], lines)

    def heights(share: float) -> np.ndarray:
        low, high = np.log(_BAD_SIGMAS)
        return (rng.random(lines) < share) * np.exp(rng.uniform(low, high, lines))

    total = heights(flaws.bursts) * (abs(since_s()) < rng.uniform(*_BURST_S, lines) / 2)
    total += heights(flaws.jumps) * rng.choice([-1, 1], lines) * (since_s() > 0)
    return total + heights(flaws.wanders) * np.sin(2 * np.pi * _WANDER_HZ * since_s())
