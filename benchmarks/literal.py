"""What an independent draw of gamma_x costs with the paper's algorithm, followed to the letter.

    python -m benchmarks.literal [--sweeps N]

Seconds per sweep are measured at full size, by `benchmarks.speed`. An independent draw takes
hundreds of sweeps there, too many to count, so they are counted on the middle of the `paper` preset
and scaled in proportion to modes / informed modes. This command makes that count and stores it; it
does not depend on the machine.

The rule: a sweep moves log gamma_x with a variance of 4 / modes, across a posterior whose variance
is 2 / informed modes, so a draw takes about 2 modes / informed modes sweeps.
"""

import argparse
import json
import os
import time

import numpy as np
from scipy import fft, signal

import spiremap
from benchmarks.cases import OUT
from benchmarks.literal_gibbs import Gibbs, Model
from spiremap.core.grid import BASIS_WIDTH, Grid
from spiremap.observations.timelines.noise import offset_groups
from spiremap.pipeline.packing import pack
from spiremap.sample.diagnostics import Convergence
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import gaussian_beam
from spiremap.spire.time_response import time_transfer

COUNT_FILE = OUT / "literal_count.json"
_MARGIN_ARCSEC = 50.0  # the reach of the authors' kernels
_SMALL_FIELD_ARCSEC, _SMALL_MARGIN_ARCSEC = 112.0, 24.0
_SWEEPS, _BURN_IN = 24000, 1000
_FEWEST_SAMPLES = 16


def build(timelines, offsets, time_constant_s, field_arcsec=np.inf, margin_arcsec=_MARGIN_ARCSEC):
    """The paper's model of these timelines, or of a square in their middle."""
    band, lines = BANDS[timelines.band], pack(timelines)
    good = lines.good & (np.maximum(abs(lines.y_arcsec), abs(lines.x_arcsec)) < field_arcsec / 2)
    good &= good.sum(axis=1, keepdims=True) >= _FEWEST_SAMPLES
    line, y, x = np.nonzero(good)[0], lines.y_arcsec[good], lines.x_arcsec[good]
    grid = Grid.covering(y, x, band.basis_step_arcsec, margin_arcsec)
    direction, velocities = _directions(lines)
    pixel = np.rint(grid.to_pixels(y, x)).astype(int)

    half = np.s_[:, : grid.shape[1] // 2 + 1]
    fy, fx = grid.frequencies
    basis = np.exp(-2 * (np.pi * BASIS_WIDTH * grid.step_arcsec * grid.radial_frequency) ** 2)
    optics = basis * gaussian_beam(band).transfer(fy, fx, 1.0, np)
    transfer = np.stack([optics[half].astype(complex)] * len(velocities))
    if time_constant_s:
        for kernel, (vy, vx) in zip(transfer, velocities, strict=True):
            kernel *= time_transfer(vy * fy[:, None] + vx * fx, time_constant_s)[half]
    group = offset_groups(lines.detector, offsets)
    return Model(
        data=lines.signal[good] * band.mjy_sr_per_jy_beam,
        node=np.ravel_multi_index((direction[line], *pixel), (len(velocities), *grid.shape)),
        detector=_renumbered(lines.detector[line]),
        group=0 * line if group is None else _renumbered(group[line]),
        transfer=transfer,
        penalty=((2 * np.pi * grid.step_arcsec * grid.radial_frequency * basis) ** 2)[half],
        shape=grid.shape,
    )


def _directions(lines):
    """Each line's scan direction, as the nearest quarter turn, and their velocities in arcsec/s."""
    rows, last = np.arange(len(lines.good)), lines.good.sum(axis=1) - 1
    path = lines.y_arcsec + 1j * lines.x_arcsec
    velocity = (path[rows, last] - path[:, 0]) * lines.rate_hz / last
    direction = _renumbered(np.rint(np.angle(velocity / velocity[0]) / (np.pi / 2)) % 4)
    means = [velocity[direction == i].mean() for i in range(direction.max() + 1)]
    return direction, [(mean.real, mean.imag) for mean in means]


def _renumbered(labels):
    return np.unique(labels, return_inverse=True)[1]


def noise_precision(model):
    """A first gamma_n, from the differences of neighbouring samples."""
    return 2 * (0.6745 / np.median(abs(np.diff(model.data)))) ** 2


def informed_modes(model, gamma_x, gamma_n):
    """The sum over modes of (snr / (1 + snr))^2, with each place's own depth of coverage.

    It is twice the Fisher information on log gamma_x. `gamma_n` is by detector.
    """
    beam = abs(model.transfer[0])
    footprint = fft.rfft2(fft.irfft2(beam, model.shape) ** 2)
    hits = fft.rfft2(model.binned(gamma_n[model.detector]).sum(axis=0))
    depth = np.maximum(fft.irfft2(hits * footprint / footprint[0, 0], model.shape), 0)
    gain = np.mean(abs(model.transfer) ** 2, axis=0) / np.maximum(gamma_x * model.penalty, 1e-30)
    shares = (1 - 1 / (1 + d * gain) for d in np.quantile(depth, (np.arange(100) + 0.5) / 100))
    return float(np.mean([model.dot(share, share) for share in shares]))


def timed_sweeps(model, gamma_x, sweeps=3):
    """Seconds per sweep, with every core allowed to the FFTs if that helps."""
    chain, medians = Gibbs(model, gamma_x, noise_precision(model)), []
    chain.sweep()
    for workers in sorted({1, os.cpu_count()}):
        seconds = []
        with fft.set_workers(workers):
            for _ in range(sweeps):
                began = time.perf_counter()
                chain.sweep()
                seconds.append(time.perf_counter() - began)
        medians.append(np.median(seconds))
    return float(min(medians))


def count_sweeps(sweeps=_SWEEPS):
    """Run a long chain on the small field, store what it shows and return that."""
    simulation = spiremap.simulate("paper")
    true = simulation.parameters
    geometry = _SMALL_FIELD_ARCSEC, _SMALL_MARGIN_ARCSEC
    model = build(simulation.timelines, true["offsets"], true["time_constant"], *geometry)
    # Only a guess, from the steps of the true sky; the burn-in forgets it.
    start = 0.1 / np.mean(np.diff(simulation.truth) ** 2)
    # Single precision makes the chain longer for the same wait. Nothing here is timed.
    chain = Gibbs(model.in_float32(), start, noise_precision(model))
    trace = np.empty((_BURN_IN + sweeps, 2))
    for row in trace:
        chain.sweep()
        row[:] = np.log(chain.gamma_x), chain.cg_steps
    log_gamma, steps = trace[_BURN_IN:].T
    per_draw = _sweeps_per_draw(log_gamma)
    count = {
        "field_arcsec": _SMALL_FIELD_ARCSEC,
        "sweeps": sweeps,
        "cg_steps": steps.mean(),
        "gamma_x": np.exp(log_gamma.mean()),
        "modes": model.modes,
        "informed_modes": informed_modes(model, np.exp(log_gamma.mean()), chain.gamma_n),
        "informed_modes_by_chain": 2 / log_gamma.var(),
        "sweeps_per_draw": per_draw,
        "interval": _interval(per_draw, sweeps),
    }
    COUNT_FILE.parent.mkdir(exist_ok=True)
    COUNT_FILE.write_text(json.dumps(count, indent=1))
    np.save(COUNT_FILE.with_suffix(".npy"), trace)
    return count


def _sweeps_per_draw(trace):
    """By the estimator that spiremap uses on its own chains."""
    return len(trace) / Convergence.of({"trace": trace[None]}).min_ess


def _interval(per_draw, sweeps):
    """68% limits, from how that estimator scatters on autoregressive chains of the same kind."""
    white = np.random.default_rng(0).standard_normal((200, 2 * sweeps))
    chains = signal.lfilter([1], [1, -(per_draw - 1) / (per_draw + 1)], white)[:, sweeps:]
    found = np.quantile([_sweeps_per_draw(chain) for chain in chains], [0.84, 0.16])
    return (per_draw**2 / found).tolist()


def stored_count():
    if COUNT_FILE.exists():
        return json.loads(COUNT_FILE.read_text())
    print("Counting the literal algorithm's sweeps per draw, once: a few minutes.", flush=True)
    return count_sweeps()


def scaled_count(count, modes, informed):
    """Sweeps per independent draw on another field, then their 68% limits."""
    factor = (modes / informed) / (count["modes"] / count["informed_modes"])
    return factor * np.array([count["sweeps_per_draw"], *count["interval"]])


def describe(count):
    low, high = count["interval"]
    return (
        f'On a {count["field_arcsec"]:.0f}" field of the simulated `paper` preset, with '
        f"{count['modes']} modes of which {count['informed_modes']:.0f} are informed "
        f"({count['informed_modes_by_chain']:.0f} by the chain's own spread), a chain of "
        f"{count['sweeps']} sweeps took {count['sweeps_per_draw']:.0f} sweeps per independent draw "
        f"of gamma_x (68%: {low:.0f} to {high:.0f})."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sweeps", type=int, default=_SWEEPS, help="length of the chain")
    print(describe(count_sweeps(parser.parse_args().sweeps)))


if __name__ == "__main__":
    main()
