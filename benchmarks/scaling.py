"""How the time and memory of a quick run grow with the area and with the number of samples.

    python -m benchmarks.scaling [--paper-model] [--sky PRESET]

The observations are simulated and saved first. Each run is then a whole process, compilation
included. A side of 63' is ten times the usual area.
"""

import argparse
import dataclasses
import json
import tempfile
from pathlib import Path

import numpy as np

import spiremap
from benchmarks.cases import OUT
from benchmarks.processes import PAPER_MODEL, machine, print_table, run_fresh, share_the_gpu
from spiremap.files.level1.writer import write_legs
from spiremap.pipeline.memory import GIB

_COLUMNS = {"samples": ".0f", "seconds": ".1f", "peak GiB": ".2f", "CG steps a draw": ".1f"}


def observation(sky, size_arcmin, repeats, beam):
    """Timelines of a preset, scanned `repeats` times over, each time with other noise."""
    noisy = spiremap.simulate(sky, size_arcmin=size_arcmin, beam=beam)
    legs = list(noisy.timelines.legs)
    if repeats == 1:
        return noisy.timelines
    clean = spiremap.simulate(sky, size_arcmin=size_arcmin, beam=beam, noise=0).timelines
    random, period_s = np.random.default_rng(1), np.ceil(legs[-1].time_s[-1]) + 100
    for repeat in range(1, repeats):
        for leg in clean.legs:
            sigma = np.array([[noisy.noise[name]] for name in leg.names])
            signal = random.normal(leg.signal_jy_beam, sigma)
            time_s = leg.time_s + repeat * period_s
            legs.append(dataclasses.replace(leg, signal_jy_beam=signal, time_s=time_s))
    return dataclasses.replace(clean, legs=tuple(legs))


def measure(sky, size_arcmin, repeats, model):
    with tempfile.TemporaryDirectory() as folder:
        level1 = Path(folder, "level1")
        write_legs(observation(sky, size_arcmin, repeats, model.get("beam")), level1)
        result, run = run_fresh(level1, "PMW", Path(folder, "map.fits"), model | {"quick": True})
    return {
        "side": size_arcmin,
        "repeats": repeats,
        "samples": result.diagnostics["samples"],
        "seconds": run["seconds"],
        "peak GiB": run["peak_bytes"] / GIB,
        "estimate GiB": run["estimate_bytes"] / GIB,
        "CG steps a draw": result.diagnostics["cg_steps"],
        "machine": machine(result),
    }


def print_series(runs):
    """In brackets, each figure over the first run's."""
    rows = [
        [
            f"{run['side']:g}'",
            run["repeats"],
            *(f"{run[k]:{style}} ({run[k] / runs[0][k]:.2f})" for k, style in _COLUMNS.items()),
            f"{run['estimate GiB']:.2f}",
        ]
        for run in runs
    ]
    print_table(["side", "passes", *_COLUMNS, "estimated GiB"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paper-model", action="store_true", help="in place of the default one")
    parser.add_argument("--sky", default="cirrus", help="a preset")
    parser.add_argument(
        "--sizes", nargs="+", type=float, default=[20, 30, 42, 60], help="sides, in arcmin"
    )
    parser.add_argument(
        "--repeats", nargs="*", type=int, default=[3, 10], help="passes over the smallest field"
    )
    options = parser.parse_args()
    share_the_gpu()
    name, model = ("paper", PAPER_MODEL) if options.paper_model else ("default", {})
    sizes, runs = sorted(options.sizes), []
    OUT.mkdir(exist_ok=True)

    def series(plan):
        for size, repeats in plan:
            runs.append(measure(options.sky, size, repeats, model))
            # After every run, since the largest may not fit.
            (OUT / f"scaling-{options.sky}-{name}.json").write_text(json.dumps(runs, indent=1))
            yield runs[-1]

    by_area = list(series((size, 1) for size in sizes))
    print(f"## Quick runs on simulated {options.sky}, {name} model\n")
    print(f"{runs[0]['machine']} In brackets: the ratio to the smallest run.\n")
    print_series(by_area)
    if more := sorted(set(options.repeats) - {1}):
        print_series([runs[0], *series((sizes[0], repeats) for repeats in more)])


if __name__ == "__main__":
    main()
