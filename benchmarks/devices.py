"""Where a run's time goes, on the CPU and on any accelerator, and whether their maps agree.

    python -m benchmarks.devices [SKY] [--size ARCMIN | --map BAND] [--runs RUN...] [--no-cpu]

SKY is a preset or an image, to simulate as timelines; with --map it is a map to read. Each run is
made twice in a fresh process: cold, with nothing compiled, and then warm. The clock runs from the
input having been read to the result being ready.
"""

import argparse
import itertools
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
import jax.numpy as jnp
import numpy as np

Spans = list[tuple[float, float]]

# In errors. Once rounding has parted two runs their draws differ, and their means by about a tenth.
_MOST_DIFFERENCE = 0.2
_RUNS = ("quick", "defaults")
_LUCY_ITERATIONS = 1000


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


def timed_runs(source: str, band: str | None, output: str, quick: bool) -> dict[str, Any]:
    """Each compiled call is waited for, so that none of its time passes for the host's."""
    calls: Spans = []
    compiling: Spans = []
    programs, jit = [], jax.jit

    def timed_jit(*function: Callable, **options: Any) -> Callable:
        jitted = jit(*function, **options)
        if "compiler_options" not in options:  # not one of the package's calls from the host
            return jitted

        def call(*arguments: Any) -> Any:
            start, found = time.perf_counter(), jax.block_until_ready(jitted(*arguments))
            calls.append((start, time.perf_counter()))
            return found

        call.lower = jitted.lower
        return call

    def listen(event: str, seconds: float, **_: Any) -> None:
        if "/compile/" in event:
            compiling.append((time.perf_counter() - seconds, time.perf_counter()))
            programs.extend([event] * event.endswith("backend_compile_duration"))

    jax.jit = timed_jit
    jax.monitoring.register_event_duration_secs_listener(listen)
    import spiremap  # only now, so that its functions get the timed jit
    from benchmarks import floor
    from benchmarks.processes import watching

    data, runs, images = spiremap.read(source, band), {}, []
    for name in ("cold", "warm"):
        for each in (calls, compiling, programs):
            each.clear()
        start = time.perf_counter()
        with watching() as seen:
            result = spiremap.make_map(data, quick=quick, progress=False)
        split = split_s(time.perf_counter() - start, calls, compiling)
        runs[name] = [list(split.values()), len(programs), len(calls)]
        images.append(result.image)
    result.save(output, overwrite=True)
    found = {"runs": runs, "repeats": np.array_equal(*images, equal_nan=True)}
    if quick:
        found |= {"over_ffts": floor.step_over_ffts(seen.sampler)}
        precision = seen.sampler.workspace.precision(seen.sampler.fit)
        found |= {"lucy_s": lucy_seconds(precision, result.naive)}
    return found


def lucy_seconds(precision: Any, naive: np.ndarray) -> float:
    """Of plain Richardson-Lucy iterations, jitted, in float32, on a grid like the solver's."""
    shape = precision.blur.shape
    blur = jnp.asarray(precision.blur[:, : shape[1] // 2 + 1] / precision.blur.max(), "float32")
    data = jnp.asarray(np.resize(np.nan_to_num(naive - np.nanmin(naive)) + 1, shape), "float32")

    def convolved(image: jax.Array) -> jax.Array:
        return jnp.fft.irfft2(jnp.fft.rfft2(image) * blur, shape)

    @jax.jit
    def run(data: jax.Array) -> jax.Array:
        def step(_: int, sky: jax.Array) -> jax.Array:
            return sky * convolved(data / convolved(sky))

        return jax.lax.fori_loop(0, _LUCY_ITERATIONS, step, jnp.ones_like(data))

    run(data).block_until_ready()
    start = time.perf_counter()
    run(data).block_until_ready()
    return time.perf_counter() - start


def measured(
    source: Path, band: str | None, output: Path, run: str, platform: str
) -> dict[str, Any]:
    from benchmarks.processes import CHECKOUT

    order = [str(source.resolve()), band, str(output), run == "quick"]
    code = f"import json, benchmarks.devices as it; print(json.dumps(it.timed_runs(*{order})))"
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    environment |= {"JAX_PLATFORMS": "cpu"} if platform == "cpu" else {}
    said = subprocess.check_output([sys.executable, "-c", code], cwd=CHECKOUT, env=environment)
    return json.loads(said.splitlines()[-1])


def main() -> None:
    import spiremap
    from benchmarks.cases import markdown
    from benchmarks.processes import share_the_gpu

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sky", nargs="?", default="nebula")
    parser.add_argument("--size", type=float, default=20)
    parser.add_argument("--map", metavar="BAND")
    parser.add_argument("--runs", nargs="+", choices=_RUNS, default=_RUNS)
    parser.add_argument("--no-cpu", action="store_true")
    given, rows, notes, agree = parser.parse_args(), [], [], True
    share_the_gpu()
    platforms = dict.fromkeys(("cpu", jax.default_backend())[given.no_cpu :])
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(given.sky), Path(folder, "map.fits")
        if not given.map:
            spiremap.simulate(given.sky, size_arcmin=given.size).save(folder, overwrite=True)
            source = Path(folder, "level1")
        for run in given.runs:
            results = []
            for platform in platforms:
                found = measured(source, given.map, output, run, platform)
                results.append(spiremap.load(output))
                device = results[-1].diagnostics["device"]
                for name, (split, *counts) in found["runs"].items():
                    shares = (f"{each:.1f} s, {each / sum(split):.0%}" for each in split)
                    row = device, f"{run}, {name}", f"{sum(split):.1f} s", *shares
                    rows.append([*row, *map(str, counts)])
                agree &= found["repeats"]
                notes.append(f"{device}, {run}: one seed gave {2 - found['repeats']} map(s).")
                if "over_ffts" in found:
                    notes.append(
                        f"{device}: a CG step takes {found['over_ffts']:.1f} times its FFTs; "
                        f"{_LUCY_ITERATIONS} of Richardson-Lucy take {found['lucy_s']:.3f} s."
                    )
            for cpu, other in itertools.pairwise(results):
                difference = np.nanstd((other.image - cpu.image) / cpu.error)
                ratio = np.nanmedian(other.error / cpu.error)
                agree &= difference < _MOST_DIFFERENCE and abs(ratio - 1) < _MOST_DIFFERENCE
                notes.append(
                    f"{run}: the maps differ by {difference:.3f} errors (rms); "
                    f"the errors' ratio is {ratio:.3f}."
                )
    header = ["Device", "Run", "In all", "Host", "Compilation", "Compiled code", "Programs"]
    print(markdown([*header, "Calls"], rows), *notes, sep="\n")
    if jax.default_backend() == "cpu":
        print("JAX sees no accelerator, so there is nothing to compare the CPU with.")
    if not agree:
        sys.exit("The maps do not agree.")


if __name__ == "__main__":
    main()
