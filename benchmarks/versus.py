"""This checkout against an older commit, as whole commands with nothing cached.

    python -m benchmarks.versus COMMIT CASE... [--runs defaults quick paper] [--size ARCMIN]

A CASE is a preset or an image to simulate, or a folder that `spiremap simulate` wrote. Both
versions run in this environment, in turn.
"""

import argparse
import compileall
import io
import subprocess
import tarfile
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


def unpack(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "archive", commit, "spiremap"], cwd=CHECKOUT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def compare(folder: Path, run: str, older: Path) -> list[str]:
    """The ratios of speed, then each figure as a pair."""
    case, seconds, sizes, cells = load_case(folder), [], [], []
    for checkout in (older, CHECKOUT):
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch, "map.fits")
            words = [folder.resolve() / "level1", "--beam", case.beam, *RUNS[run]]
            took, peak_bytes = run_command([*words, "-o", output], checkout)
            result = spiremap.load(output)
        error = score(result.image, None, result.wcs, case).error
        seconds.append(took)
        sizes.append(ess := result.diagnostics.get("min_ess"))
        cells.append((f"{took:.0f}", f"{peak_bytes / GIB:.1f}", f"{error:#.3g}", f"{ess or 0:.0f}"))
    ratio, pairs = seconds[0] / seconds[1], [", ".join(pair) for pair in zip(*cells, strict=True)]
    if not all(sizes):
        return [f"{ratio:.2f}", "", *pairs[:-1], ""]
    return [f"{ratio:.2f}", f"{ratio * sizes[1] / sizes[0]:.2f}", *pairs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS)[:2])
    parser.add_argument("--size", type=float, help="side of a simulated field")
    given, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        unpack(given.commit, older := Path(scratch, "older"))
        for checkout in (older, CHECKOUT):  # as an installation would
            compileall.compile_dir(checkout / "spiremap", quiet=1)
        for source in given.cases:
            if not (folder := Path(source)).is_dir():
                folder = Path(scratch, "case")
                spiremap.simulate(source, size_arcmin=given.size).save(folder, overwrite=True)
            for run in given.runs:
                rows.append([Path(source).stem, run, *compare(folder, run, older)])
                print(*rows[-1], sep="; ", flush=True)
    print(f"\nEach pair is that of {given.commit}, then this checkout's.\n")
    header = ["Case", "Run", "Times as fast", "Per independent draw", "Seconds", "Peak GiB"]
    print(markdown([*header, "Error", "Least ESS"], rows))


if __name__ == "__main__":
    main()
