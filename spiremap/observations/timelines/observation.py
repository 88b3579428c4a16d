"""From packed timelines and settings to the sampler's problem, in the sampler's units."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from spiremap.core.beams import Beam, fwhm_arcsec
from spiremap.core.grid import Grid
from spiremap.core.parameters import Parameter, Space
from spiremap.observations.timelines.lines import Lines
from spiremap.observations.timelines.noise import DRIFTS, Noise, offset_groups
from spiremap.observations.timelines.planning import Survey, plan_grid, plan_stride, resampler_for
from spiremap.observations.timelines.scanner import Scanner, Sketch, sketch_scanner
from spiremap.pipeline.settings import Settings
from spiremap.priors.base import SPECTRA, Prior
from spiremap.priors.point_sources import Sources
from spiremap.sample.problem import Problem
from spiremap.spire.bands import NOMINAL_ETA, Band

BEAM_ALLOWANCE = 0.85
"""When eta is fitted, the grid serves a beam this much narrower than the current estimate."""

_PIXELS_PER_SOURCE_SLOT = 64
# Beyond these, rounding in float32 comes near the solver's tolerance.
_FLOAT32_CONTRAST = 2000.0
_FLOAT32_SUM_OF_SQUARES = 5e9


class Plan(NamedTuple):
    """The numerical choices of a run. They are stored with a checkpoint."""

    grid: Grid
    stride: int
    narrowest: float  # smallest scale of the beam that the grid serves
    unit_jy_beam: float  # the sampler's unit of signal and of sky
    gamma_x: float  # first guess, in that unit
    precision: str


def make_plan(
    lines: Lines,
    beam: Beam,
    settings: Settings,
    look: Survey,
    narrowest: float | None = None,
    pixels_per_fwhm: float = 0.0,
) -> Plan:
    eta = settings.eta
    scale = (eta.start if isinstance(eta, Parameter) else eta) / NOMINAL_ETA
    narrowest = narrowest or scale * (BEAM_ALLOWANCE if settings.fit_beam else 1)
    grid = plan_grid(lines, beam, narrowest, look.contrast, pixels_per_fwhm)
    unit = float(np.median(look.noise_jy_beam))

    # Match the mean square step along the lines, which offsets do not touch.
    start = Space.of(settings.sky_parameters(1.0))
    f = np.geomspace(0.03, 2, 200) / (scale * fwhm_arcsec(beam))
    power = abs(beam.transfer(f, np.zeros(1), scale, np)[:, 0]) ** 2
    power /= SPECTRA[settings.spectrum].precision(start.values(start.start()), f)
    steps = 2 * (1 - special.j0(2 * np.pi * f * look.lag_arcsec))
    square = look.quiet_square_step if settings.point_sources else look.mean_square_step
    gamma_x = np.trapezoid(2 * np.pi * f * power * steps, f) * unit**2 / square

    precision = settings.precision
    if precision == "auto":
        signal = lines.good * (lines.signal_jy_beam - baselines(lines, settings.offsets)[:, None])
        squares = np.sum(np.sum(signal**2, axis=1) / look.noise_jy_beam[lines.detector] ** 2)
        bright = look.contrast > _FLOAT32_CONTRAST or squares > _FLOAT32_SUM_OF_SQUARES
        precision = "float64" if bright else "float32"
    stride = plan_stride(lines, beam, narrowest, look.contrast)
    return Plan(grid, stride, narrowest, unit, float(gamma_x), precision)


def baselines(lines: Lines, offsets: str) -> np.ndarray:
    """The mean signal of each line's offset group in Jy/beam, taken out before any rounding."""
    group = offset_groups(lines.detector, offsets)
    group = np.zeros_like(lines.detector) if group is None else group
    counts = np.maximum(np.bincount(group, lines.good.sum(axis=1)), 1)
    return (np.bincount(group, lines.signal_jy_beam.sum(axis=1)) / counts)[group]


def internal_factors(plan: Plan, band: Band) -> dict[str, float]:
    """What multiplies a parameter in the user's units to give it in the sampler's."""
    sky_mjy_sr = plan.unit_jy_beam * band.mjy_sr_per_jy_beam
    return {"gamma_x": sky_mjy_sr**2, "gamma_n": plan.unit_jy_beam**2}


def assemble(
    lines: Lines, band: Band, beam: Beam, settings: Settings, plan: Plan
) -> tuple[Problem, Sketch]:
    """The problem as NumPy float64 arrays."""
    grid, factors = plan.grid, internal_factors(plan, band)
    fixed = {name: value * factors.get(name, 1) for name, value in settings.fixed.items()}
    parameters, drift_parameters = (
        {name: fixed.get(name, parameter) for name, parameter in group.items()}
        for group in (settings.sky_parameters(plan.gamma_x), settings.drift_parameters())
    )

    # After ten time constants, and the 0.3 s in which the filter rings down, nothing is left.
    longest = parameters.get("time_constant")
    longest = longest.high if isinstance(longest, Parameter) else longest
    memory_s = 0.0 if longest is None else 0.3 + 10 * longest
    resampler = resampler_for(lines, beam, plan.narrowest, plan.stride, memory_s)[0]
    eta = settings.eta
    scale = None if isinstance(eta, Parameter) else eta / NOMINAL_ETA
    noise = Noise.build(
        lines.good, lines.detector, lines.rate_hz, settings.offsets, DRIFTS[settings.noise]
    )
    slots = grid.shape[0] * grid.shape[1] // _PIXELS_PER_SOURCE_SLOT
    signal = lines.signal_jy_beam - baselines(lines, settings.offsets)[:, None]
    problem = Problem(
        data=lines.good * signal / plan.unit_jy_beam,
        instrument=Scanner.build(lines, grid, beam, resampler, scale),
        prior=Prior.on(grid, SPECTRA[settings.spectrum]),
        noise=dataclasses.replace(noise, sampled="gamma_n" not in fixed),
        sources=Sources.at(np.zeros((0, 2)), slots, grid.shape) if settings.point_sources else None,
        space=Space.of(parameters),
        drift_space=Space.of(drift_parameters),
    )
    return problem, sketch_scanner(lines, grid, beam, scale)
