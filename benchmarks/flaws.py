"""What calibration gains on a flawed instrument, and what a bright field costs.

python -m benchmarks.flaws [SKY] [--size ARCMIN] [--brightness MJY_SR...]

SKY is a preset or an image. Each run is a whole process with --quick, on simulated timelines.
"""

import argparse
import tempfile

import numpy as np

import spiremap
from benchmarks.cases import OUT
from benchmarks.processes import machine, print_table, run_fresh, share_the_gpu
from spiremap.files.level1.writer import write_legs
from spiremap.simulator.scoring import score

RUNS = ((None, True), ("flight", True), ("flight", False))  # flaws, and whether to calibrate


def miss_over_scatter(result: spiremap.Result, made: spiremap.Simulation, name: str) -> str:
    """Of the detectors' gains or widths."""
    if name not in result.detectors.colnames or name not in made.parameters:
        return ""
    true = np.array([made.parameters[name][each] for each in result.detectors["name"]])
    return f"{np.std(result.detectors[name] - true) / np.std(true):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sky", nargs="?", default="nebula")
    parser.add_argument("--size", type=float, default=20)
    parser.add_argument("--brightness", type=float, nargs="+", default=[64, 2130])
    given, rows = parser.parse_args(), []
    share_the_gpu()
    for brightness in given.brightness:
        for flaws, calibrate in RUNS:
            made = spiremap.simulate(
                given.sky, size_arcmin=given.size, brightness=brightness, flaws=flaws
            )
            with tempfile.TemporaryDirectory() as folder:
                write_legs(made.timelines, folder)
                options = {"quick": True, "calibrate": calibrate}
                result, measured = run_fresh(folder, "PMW", OUT / "flaws.fits", options)
            error, _, within_2 = score(result.image, result.error, result.wcs, made)
            rows.append([f"{brightness:g}", flaws or "none", calibrate, f"{error:.4f}"])
            rows[-1] += [f"{within_2:.2f}", f"{measured['seconds']:.0f}"]
            rows[-1] += [miss_over_scatter(result, made, name) for name in ("gain", "width")]
            print(*rows[-1], flush=True)
    print(machine(result))
    header = ["Brightness", "Flaws", "Calibrated", "Error", "Within 2", "Seconds"]
    print_table([*header, "Gains' miss", "Widths' miss"], rows)


if __name__ == "__main__":
    main()
