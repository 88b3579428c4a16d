"""This checkout against another, such as an older release, as whole commands with nothing cached.

    python -m benchmarks.versus CHECKOUT CASE... [--runs defaults quick paper]

A CASE is a folder that `spiremap simulate` wrote. Both checkouts run in this environment.
"""

import argparse
import tempfile
from pathlib import Path

import spiremap
from benchmarks.cases import load_case, markdown
from benchmarks.processes import CHECKOUT, run_command
from spiremap.pipeline.memory import GIB
from spiremap.simulator.scoring import score

RUNS = {
    "defaults": [],
    "quick": ["--quick"],
    "paper": ["--beam", "gaussian", "--prior", "gradient", "--noise", "white"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS)[:2])
    given, rows = parser.parse_args(), []
    for folder in given.cases:
        case = load_case(folder)
        for run in given.runs:
            seconds, cells = [], []
            for checkout in (given.checkout, CHECKOUT):
                with tempfile.TemporaryDirectory() as scratch:
                    output = Path(scratch, "map.fits")
                    words = [folder.resolve() / "level1", "--beam", case.beam, *RUNS[run]]
                    took, peak_bytes = run_command([*words, "-o", output], checkout)
                    result = spiremap.load(output)
                error = score(result.image, None, result.wcs, case).error
                ess = result.diagnostics.get("min_ess")
                seconds.append(took)
                cells.append(
                    (f"{took:.0f}", f"{peak_bytes / GIB:.1f}", f"{error:.4f}", f"{ess or 0:.0f}")
                )
            pairs = [", ".join(pair) for pair in zip(*cells, strict=True)]
            rows.append([folder.name, run, f"{seconds[0] / seconds[1]:.2f}", *pairs])
            print(*rows[-1], sep="; ", flush=True)
    print("\nEach pair is the other checkout's, then this one's.\n")
    header = ["Case", "Run", "Times as fast", "Seconds", "Peak GiB", "Error", "Least ESS"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
