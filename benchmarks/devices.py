"""Where a run's time goes, on the CPU and on any accelerator, and whether their maps agree.

    python -m benchmarks.devices [SKY] [--size ARCMIN] [--quick]

SKY is a preset or an image. The clock runs from the input being read to the result being ready.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

Spans = list[tuple[float, float]]

# In errors. Once rounding has parted two runs their draws differ, and their means by about a tenth.
_MOST_DIFFERENCE = 0.2


def covered_s(spans: Spans) -> float:
    """The time during which any of them ran."""
    total, reached = 0.0, -np.inf
    for start, end in sorted(spans):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total


def split_s(total_s: float, calls: Spans, compiling: Spans) -> dict[str, float]:
    """Compilation happens within calls too, and is not counted twice."""
    busy, compilation = covered_s(calls + compiling), covered_s(compiling)
    return {"host": total_s - busy, "compilation": compilation, "device": busy - compilation}


def timed_run(level1: str, output: str, quick: bool) -> dict[str, float]:
    """Each compiled call is waited for, so that none of its time passes for the host's."""
    calls: Spans = []
    compiling: Spans = []
    jit = jax.jit

    def timed_jit(*function: Callable, **options: Any) -> Callable:
        jitted = jit(*function, **options)
        if "compiler_options" not in options:  # not one of the package's calls from the host
            return jitted

        def call(*arguments: Any) -> Any:
            start, found = time.perf_counter(), jax.block_until_ready(jitted(*arguments))
            calls.append((start, time.perf_counter()))
            return found

        return call

    def listen(event: str, seconds: float, **_: Any) -> None:
        if "/compile/" in event:
            compiling.append((time.perf_counter() - seconds, time.perf_counter()))

    jax.jit = timed_jit
    jax.monitoring.register_event_duration_secs_listener(listen)
    import spiremap  # only now, so that its functions get the timed jit

    data, start = spiremap.read(level1), time.perf_counter()
    result = spiremap.make_map(data, quick=quick, progress=False)
    total_s = time.perf_counter() - start
    result.save(output)
    return split_s(total_s, calls, compiling)


def main() -> None:
    import spiremap
    from benchmarks.cases import markdown
    from benchmarks.processes import CHECKOUT, share_the_gpu

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sky", nargs="?", default="nebula")
    parser.add_argument("--size", type=float, default=35)
    parser.add_argument("--quick", action="store_true")
    given, rows, results = parser.parse_args(), [], []
    share_the_gpu()
    with tempfile.TemporaryDirectory() as folder:
        spiremap.simulate(given.sky, size_arcmin=given.size).save(folder, overwrite=True)
        for platform in dict.fromkeys(("cpu", jax.default_backend())):
            output = str(Path(folder, f"{platform}.fits"))
            order = [str(Path(folder, "level1")), output, given.quick]
            code = (
                f"import json, benchmarks.devices as it; print(json.dumps(it.timed_run(*{order})))"
            )
            environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
            environment |= {"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {}
            said = subprocess.check_output(
                [sys.executable, "-c", code], cwd=CHECKOUT, env=environment
            )
            split = json.loads(said.splitlines()[-1])
            results.append(spiremap.load(output))
            total = sum(split.values())
            shares = (f"{each:.0f} s, {each / total:.0%}" for each in split.values())
            rows.append([results[-1].diagnostics["device"], f"{total:.0f} s", *shares])
    print(markdown(["Device", "In all", "Host", "Compilation", "Compiled code"], rows))
    if len(results) == 1:
        print("JAX sees no accelerator, so there is nothing to compare the CPU with.")
        return
    cpu, other = results
    difference = np.nanstd((other.image - cpu.image) / cpu.error)
    ratio = np.nanmedian(other.error / cpu.error)
    print(f"The maps differ by {difference:.3f} errors (rms); the errors' ratio is {ratio:.3f}.")
    if not (difference < _MOST_DIFFERENCE and abs(ratio - 1) < _MOST_DIFFERENCE):
        sys.exit("They do not agree.")


if __name__ == "__main__":
    main()
