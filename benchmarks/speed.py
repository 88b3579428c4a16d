"""Independent draws per second: spiremap against the paper's algorithm.

    python -m benchmarks.speed [CASE...]

A case is a preset or a folder. Each spiremap run is a whole process, compilation included. The
paper's algorithm is charged for its sweeps alone: no set-up and no burn-in. The first use also
counts its sweeps per draw, which takes a few minutes; see `benchmarks.literal`.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import literal
from benchmarks.cases import OUT, load_case
from benchmarks.processes import PAPER_MODEL, machine, print_table, run_fresh, share_the_gpu
from spiremap.files.level1.writer import write_legs
from spiremap.simulator.presets import PRESETS
from spiremap.simulator.scoring import score
from spiremap.spire.bands import BANDS

_PAPER = "paper's model"


def observing(case):
    """The offsets and the time constant that the data have; archive-like if not recorded."""
    true = case.parameters
    offsets = true.get("offsets")
    return {
        "offsets": offsets if isinstance(offsets, str) else "leg",
        "time_constant": true.get("time_constant") or None,
    }


def run_spiremap(case, level1, options):
    """The result of the paper's model, and the measurements of every run by name."""
    known = observing(case) | {"min_ess": options.min_ess}
    paper = PAPER_MODEL | known
    runs = {_PAPER: paper}
    if "fit-beam" not in options.skip:
        runs[f"{_PAPER}, beam fitted"] = paper | {"fit_beam": True}
    if "quick" not in options.skip:
        runs[f"{_PAPER}, quick"] = paper | {"quick": True}
    if options.defaults:
        runs["default model"] = known | {"beam": case.beam}
    if options.defaults and "quick" not in options.skip:
        runs["default model, quick"] = known | {"beam": case.beam, "quick": True}
    results, found = [], {}
    for number, (name, settings) in enumerate(runs.items()):
        output, sampled = OUT / "speed" / f"{case.name}-{number}.fits", "quick" not in settings
        result, measured = run_fresh(level1, case.timelines.band, output, settings, floor=sampled)
        measured["error"] = score(result.image, None, result.wcs, case).error
        found[name] = measured | {"diagnostics": result.diagnostics}
        results.append(result)
    return results[0], found


def run_literal(case, ours):
    """Seconds per sweep by name, sweeps per draw with their limits, and notes on both."""
    offsets, time_constant_s = observing(case).values()
    model = literal.build(case.timelines, offsets, time_constant_s)
    gamma_x = ours.chains["gamma_x"]
    noise = np.asarray(ours.detectors["noise"]) * BANDS[ours.band].mjy_sr_per_jy_beam
    informed = literal.informed_modes(model, gamma_x.mean(), noise**-2.0)
    count = literal.stored_count()
    per_draw = literal.scaled_count(count, model.modes, informed)
    notes = [
        f"{literal.describe(count)} Here there are {model.modes} modes, of which {informed:.0f} "
        f"are informed ({2 / np.log(gamma_x).var():.0f} by the spread of spiremap's gamma_x). "
        f"Scaled by modes / informed modes, a draw takes {per_draw[0]:.0f} sweeps "
        f"({per_draw[1]:.0f} to {per_draw[2]:.0f}). Every ratio to a Gibbs sampler shares that "
        "uncertainty. Theory alone, 2 modes / informed modes, gives "
        f"{2 * model.modes / informed:.0f}."
    ]
    seconds = {"literal": literal.timed_sweeps(model, gamma_x.mean())}
    if not time_constant_s:
        seconds["literal, merged"] = literal.timed_sweeps(model.merged(), gamma_x.mean())
        notes.append(
            f"These data have no time response, so the paper's {len(model.transfer)} "
            'convolutions are the same. "Merged" does only one.'
        )
    return seconds, per_draw.tolist(), notes


def print_runs(runs, draw_seconds):
    rows = []
    for name, run in runs.items():
        found, seconds = run["diagnostics"], run["seconds"]
        cells = ["-"] * (2 + len(draw_seconds))
        if ess := found.get("min_ess"):
            slowest = min((key for key in found if key.startswith("ess_")), key=found.get)[4:]
            state = "" if found["converged"] else ", not converged"
            cells[:2] = f"{ess:.0f} ({slowest}{state})", f"{ess / seconds:.2f}"
            if name == _PAPER:  # the paper's algorithm samples this posterior and no other
                cells[2:] = [f"{ess / seconds * each:.0f}" for each in draw_seconds.values()]
        ratio = seconds / runs[_PAPER]["seconds"]
        rows.append([name, f"{seconds:.1f}", f"{ratio:.2f}", f"{run['error']:.4f}", *cells])
    header = ["spiremap", "seconds", "over the first", "map error", "least ESS", "draws/s"]
    print_table(header + [f"times {name}" for name in draw_seconds], rows)


def print_gibbs(seconds, per_draw, fewest, most):
    rows = [
        [name, f"{s:.2f}", f"{s * per_draw:.0f} ({s * fewest:.0f} to {s * most:.0f})"]
        for name, s in seconds.items()
    ]
    print_table(["Gibbs sampler, on the CPU", "seconds a sweep", "seconds a draw (68%)"], rows)


def print_floor(runs):
    rows = []
    for name, run in runs.items():
        if "ffts_per_step" in run and "sweep_seconds" in run:
            steps, sweep = run["diagnostics"]["cg_steps_per_sweep"], run["sweep_seconds"]
            floor = steps * run["fft_seconds_per_step"]
            cells = f"{1e3 * floor:.1f}", f"{1e3 * sweep:.1f}", f"{sweep / floor:.1f}"
            rows.append([name, f"{steps:.1f}", run["ffts_per_step"], *cells])
    header = ["one sweep", "CG steps", "FFT calls a step", "FFTs alone, ms", "measured, ms"]
    print_table([*header, "over the floor"], rows)


def benchmark(source, options):
    case = load_case(source)
    with tempfile.TemporaryDirectory() as folder:
        level1 = Path(folder if source in PRESETS else source).expanduser() / "level1"
        if source in PRESETS:
            write_legs(case.timelines, level1)
        ours, runs = run_spiremap(case, level1, options)
    record, seconds, per_draw, notes = {"spiremap": runs}, {}, [np.nan], []
    if "literal" not in options.skip:
        seconds, per_draw, notes = run_literal(case, ours)
        record |= {"seconds_per_sweep": seconds, "sweeps_per_draw": per_draw}
    print(f"## {case.name}: {ours.diagnostics['samples']} samples\n\n{machine(ours)}\n")
    print_runs(runs, {name: sweep * per_draw[0] for name, sweep in seconds.items()})
    if seconds:
        print_gibbs(seconds, *per_draw)
    print("".join(f"{note}\n\n" for note in notes), end="")
    print_floor(runs)
    (OUT / "speed" / f"{case.name}.json").write_text(json.dumps(record, indent=1))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["paper"], metavar="CASE")
    parser.add_argument("--defaults", action="store_true", help="also run the default model")
    parser.add_argument("--min-ess", type=float, default=100)
    parser.add_argument(
        "--skip", nargs="+", default=[], choices=["literal", "fit-beam", "quick"], help="after CASE"
    )
    options = parser.parse_args()
    share_the_gpu()
    for source in options.cases:
        benchmark(source, options)


if __name__ == "__main__":
    main()
