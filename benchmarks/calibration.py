"""Simulation-based calibration of the sampler, with the beam's width free.

Each problem draws its parameters and sky from the prior and its data from the model, then runs the
warm start and the chains. If the posterior is right, the rank of the truth among the draws is
uniform (Talts et al. 2018). Run ``python -m benchmarks.calibration [--default-model]``.
"""

import argparse
import dataclasses
import functools

import jax
import numpy as np
from scipy import stats

from benchmarks.cases import OUT
from spiremap.core.grid import Fourier, Grid, hartley
from spiremap.core.parameters import Parameter, Space
from spiremap.core.plane import TangentPlane
from spiremap.core.pytrees import take
from spiremap.core.threads import numerics
from spiremap.imaging import warm_start
from spiremap.imaging.problem import ImageProblem, sky_model
from spiremap.imaging.workspace import ImageWorkspace
from spiremap.observations.base import Plan
from spiremap.observations.timelines.drift import one_over_f
from spiremap.observations.timelines.lines import LegLabel, Lines
from spiremap.observations.timelines.noise import LineNoise
from spiremap.observations.timelines.observation import TimelineObservation
from spiremap.observations.timelines.planning import resampler_for
from spiremap.observations.timelines.scanner import Scanner, TimeResponse
from spiremap.priors.adaptive.prior import Adaptive
from spiremap.priors.power_law import PowerLaw
from spiremap.sample.chains import Sampler, StoppingRule
from spiremap.sample.devices import Devices
from spiremap.spire.bands import BANDS, BEAMS_PER_S, NOMINAL_ETA, PIVOT_PER_ARCSEC
from spiremap.spire.beams import gaussian_beam
from spiremap.spire.time_response import time_transfer

BEAM = gaussian_beam(BANDS["PMW"])
PARAMETERS = {
    "gamma_x": Parameter(1e-4, 1e-2, start=1e-3, log=True),
    "slope": Parameter(-3.5, -1.5, start=-2.5),
    "beam_scale": Parameter(2.0e4, 4.0e4, start=NOMINAL_ETA, std=4e3).over(NOMINAL_ETA),
}
NOISE_PRIOR = (5.0, 5.0)  # shape and rate of each detector's precision
NAMES = (*PARAMETERS, "gamma_n", "pixel", "energy")
_STEP_ARCSEC = 7.0
_CHAINS = 2


class GlitchFree(TimelineObservation):
    """Flagging the largest residuals would be a step outside the model that is calibrated."""

    def refit(self, plan, likelihood, nuisances, sky):
        return nuisances


def crossed_lines(grid, count, samples):
    """Tilted scans of two detectors across the grid, half in each direction, 5% flagged."""
    random = np.random.default_rng(0)
    along = np.linspace(0.05, 0.9, samples) + np.zeros((count, 1))
    across = np.linspace(0.1, 0.8, count)[:, None] + 0.1 * along
    down = np.arange(count)[:, None] % 2 == 0
    y, x = grid.to_arcsec(
        grid.shape[0] * np.where(down, along, across), grid.shape[1] * np.where(down, across, along)
    )
    good = random.random((count, samples)) > 0.05
    detector = np.arange(count, dtype=np.int32) // 2 % 2
    rate_hz = np.full(count, 10.0)
    plane, one_leg = TangentPlane(0.0, 0.0), (0 * detector, 0 * detector, (LegLabel("", None),))
    return Lines(0.0 * good, good, y, x, rate_hz, detector, ("a", "b"), plane, *one_leg)


def small_problem(
    shape, count, samples, parameters=PARAMETERS, offsets="leg", drift=None, memory_s=0.0
):
    """A problem with proper priors and no data yet, and its observation."""
    grid = Grid(shape, _STEP_ARCSEC)
    lines, scale = crossed_lines(grid, count, samples), None if "beam_scale" in parameters else 1.0
    resampler = resampler_for(lines, BEAM, 0.8, 2, memory_s)[0]
    response = TimeResponse(time_transfer, lambda _: memory_s) if memory_s else None
    noise = LineNoise.build(lines, np.ones(2), offsets, drift, {})
    problem = ImageProblem(
        data=lines.signal,
        forward=Scanner.build(lines, grid, BEAM, resampler, scale, response),
        noise=dataclasses.replace(noise, gamma_prior=np.array(NOISE_PRIOR)),
        sky=sky_model(PowerLaw(PIVOT_PER_ARCSEC), Fourier.of(grid), None),
        space=Space.of(parameters),
    )
    return problem, GlitchFree(lines=lines, beam=BEAM)


def workspace_of(problem, observation, dtype=np.float64):
    """For a `small_problem`, on one device."""
    grid = Grid(problem.fourier.frequency.shape, _STEP_ARCSEC)
    plan = Plan(grid, PARAMETERS["gamma_x"].start, precision=np.dtype(dtype).name)
    return ImageWorkspace(observation, plan, problem, Devices(_CHAINS, jax.devices()[:1]))


def from_prior(parameter, random):
    low, high, start, std, log = parameter
    if log:
        return np.exp(random.uniform(np.log(low), np.log(high)))
    if np.isinf(std):
        return random.uniform(low, high)
    bounds = (low - start) / std, (high - start) / std
    return stats.truncnorm.rvs(*bounds, start, std, random_state=random)


@jax.jit
def _observe(forward, values, modes):
    return forward.operator(values)(modes)


def simulate(problem, random):
    """The problem with data from its own model, and the truth by name."""
    truth = {name: np.float64(from_prior(p, random)) for name, p in PARAMETERS.items()}
    root, noise = problem.prior.root(truth, problem.fourier), problem.noise
    modes = random.normal(size=root.shape) / np.where(root > 0, root, np.inf)
    gamma = random.gamma(NOISE_PRIOR[0], 1 / NOISE_PRIOR[1], len(noise.freedom))
    data = np.array(_observe(problem.forward, truth, modes))
    errors = random.normal(size=data.shape)
    if noise.drift is not None:
        spectrum = noise.space.values(random.logistic(size=len(noise.space.names)))
        deviation = np.asarray(noise.drift.deviation(spectrum))
        errors += (deviation * random.normal(size=deviation.shape)) @ noise.drift.cosines.T
    data += errors / np.sqrt(gamma[noise.detector, None])
    data += 30 * random.normal(size=(len(data), 1))
    truth |= {"gamma_n": gamma.mean(), "modes": modes}
    return problem._replace(data=noise.good * data), truth


def _central_pixel(modes):
    """Less the mean of the sky, which the offsets hide."""
    image = hartley(modes)
    return image[..., image.shape[-2] // 2, image.shape[-1] // 2] - image.mean(axis=(-2, -1))


def started(problem, observation, seed):
    """The sampler of a problem, after its warm start."""
    workspace = workspace_of(problem, observation)
    start = warm_start.WarmStart(workspace, workspace.first_fit(), seed, lambda _: None)
    if prior := start.fit_stationary():
        start.update_prior(prior, lambda *_: None, lambda _: None)
    return Sampler(workspace, start.fit, seed)


@functools.cache
def _sampled(problems, size, draws, seed, default_model):
    """A blank problem, and for each one made from it the truth and the (chain, draw) values."""
    blank, observation = small_problem(
        *size, drift=one_over_f(BEAMS_PER_S) if default_model else None
    )
    prior = Adaptive(blank.prior) if default_model else blank.prior
    rule, runs = StoppingRule(np.inf, draws, _CHAINS * draws), []
    with numerics():
        for number in range(problems):
            problem, truth = simulate(blank, np.random.default_rng([seed, number]))
            sampler = started(problem.under(prior, None), observation, seed * problems + number)
            *_, run = sampler.advance(sampler.begin(), rule)
            modes = np.empty((_CHAINS, draws, *size[0]))
            modes[tuple(run.kept_index.T)] = run.kept.modes
            runs.append((truth, sampler.parameters(run) | {"modes": modes}))
    return blank, runs


def _quantities(problem, values):
    """`NAMES` of one draw. The prior's energy sums every mode, so it shows a small fault."""
    energy = np.sum((problem.prior.root(values, problem.fourier) * values["modes"]) ** 2)
    values = values | {"pixel": _central_pixel(values["modes"]), "energy": energy}
    return [values[name] for name in NAMES]


def calibrate(
    problems, size=((18, 20), 16, 32), draws=300, thin=25, seed=0, default_model=False, variance=1.0
):
    """Ranks (problems, names) of the truths, their largest value, and two checks on them.

    The checks, by name, are the correlation between successive thinned draws and the posterior's
    variance over the prior's. The `default_model` has the adaptive prior and a drift. A `variance`
    other than 1 spoils the skies drawn by that factor, to show what the ranks can detect.
    """
    blank, runs = _sampled(problems, size, draws, seed, default_model)
    thinned, kept = [], range(thin - 1, draws, thin)
    for _, found in runs:
        mean = found["modes"].mean(axis=(0, 1))
        found = found | {"modes": mean + np.sqrt(variance) * (found["modes"] - mean)}
        each = [[_quantities(blank, take(found, (c, d))) for d in kept] for c in range(_CHAINS)]
        thinned.append(np.moveaxis(each, -1, 0))
    thinned, truths = np.array(thinned), np.array([_quantities(blank, truth) for truth, _ in runs])
    ranks = np.sum(thinned < truths[..., None, None], axis=(2, 3))
    thinned[:, 0], truths[:, 0] = np.log(thinned[:, 0]), np.log(truths[:, 0])
    spread = thinned.var(axis=(2, 3), keepdims=True, ddof=1)
    moving = np.where(spread > 0, spread, np.nan)  # the adaptive prior may hold a parameter
    scores = (thinned - thinned.mean(axis=(2, 3), keepdims=True)) / np.sqrt(moving)
    correlation = np.nanmean(scores[..., 1:] * scores[..., :-1], axis=(0, 2, 3))
    return ranks, thinned[0, 0].size, correlation, spread.mean(axis=(0, 2, 3)) / truths.var(0)


def uniformity(ranks, most):
    """Kolmogorov-Smirnov p-values by name: of the ranks, and of their distance from the middle.

    The first finds a shifted posterior, the second one that is too narrow or too wide.
    """
    spread = (ranks + np.random.default_rng(0).random(ranks.shape)) / (most + 1)
    return [stats.kstest(u, "uniform", axis=0).pvalue for u in (spread, abs(2 * spread - 1))]


def plot(ranks, most, path, bins=5):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 2.6), layout="constrained")
    band = stats.binom.interval(0.99, len(ranks), 1 / bins)
    panels = figure.subplots(1, len(NAMES), sharey=True)
    for axes, name, column in zip(panels, NAMES, ranks.T, strict=True):
        axes.axhspan(*band, color="0.88")
        axes.hist(column, np.linspace(-0.5, most + 0.5, bins + 1), histtype="step", linewidth=2)
        axes.set(title=name, xlabel="rank of the truth")
    panels[0].set_ylabel("problems")
    figure.suptitle("Simulated problems; grey holds 99% of the counts if the ranks are uniform")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--draws", type=int, default=300, help="per chain")
    parser.add_argument("--thin", type=int, default=25)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--default-model", action="store_true")
    ranks, most, *checks = calibrate(**vars(parser.parse_args()))
    print(f"{len(ranks)} simulated problems, {most} thinned draws of each\n")
    print("| | p, ranks | p, spread | correlation of draws | variance over the prior's |")
    print("|---|---|---|---|---|")
    for name, *row in zip(NAMES, *uniformity(ranks, most), *checks, strict=True):
        print(f"| {name} | " + " | ".join(f"{value:.3f}" for value in row) + " |")
    OUT.mkdir(exist_ok=True)
    plot(ranks, most, OUT / "calibration.png")


if __name__ == "__main__":
    main()
