"""Timing spiremap as a user meets it: a fresh process that reads, compiles, samples and saves."""

import contextlib
import inspect
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np

import spiremap
from spiremap.pipeline import memory
from spiremap.sample.chains import Sampler

CHECKOUT = Path(__file__).resolve().parent.parent
PAPER_MODEL = {"beam": "gaussian", "prior": "gradient", "noise": "white"}


def run_fresh(level1, band, output, options, floor=False):
    """Map a folder of legs in a new process. Returns the saved `Result` and the measurements.

    `options` are those of `make_map`. The clock runs from before the process starts until the map
    is on disk, with JAX's persistent cache off.
    """
    output = Path(output).resolve()
    output.parent.mkdir(parents=True, exist_ok=True)
    order = json.dumps([str(Path(level1).resolve()), band, str(output), options, floor])
    command = [sys.executable, "-m", "benchmarks.processes", order]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    began = time.time()
    done = subprocess.run(command, cwd=CHECKOUT, env=environment, stdout=subprocess.PIPE)
    if done.returncode:
        raise spiremap.SpiremapError(f"the run for {output.name} ended with {done.returncode}")
    measured = json.loads(done.stdout.splitlines()[-1])
    measured["seconds"] = measured.pop("saved_at") - began
    return spiremap.load(output), measured


def run_command(words: list, checkout: Path = CHECKOUT) -> tuple[float, float]:
    """Seconds and peak bytes of a checkout's ``spiremap map``, with nothing cached."""
    code = "\n".join(
        [
            "import sys; from pathlib import Path; from spiremap.cli import main",
            inspect.getsource(_peak_bytes),
            "sys.exit(main(sys.argv[1:]) or print(_peak_bytes()))",
        ]
    )
    command = [sys.executable, "-c", code, "map", "--quiet", *map(str, words)]
    environment, began = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, time.time()
    said = subprocess.check_output(command, cwd=checkout, env=environment)
    return time.time() - began, float(said.splitlines()[-1])


@contextlib.contextmanager
def watching():
    """Keep the sampler of a `make_map`, its memory estimate and each chunk's seconds per sweep."""
    seen = SimpleNamespace(sampler=None, estimate_bytes=None, sweep_seconds=[])
    advance, estimate = Sampler.advance, memory.estimate_bytes

    def timed_advance(sampler, chains, rule):
        seen.sampler, began, before = sampler, time.perf_counter(), chains.sweeps
        for later in advance(sampler, chains, rule):
            sweeps = int(later.sweeps - before) * len(sampler.keys)
            seen.sweep_seconds.append((time.perf_counter() - began) / sweeps)
            yield later
            began, before = time.perf_counter(), later.sweeps

    def kept_estimate(*arguments):
        parts = estimate(*arguments)
        seen.estimate_bytes = memory.total_bytes(parts)
        return parts

    with (
        mock.patch.object(Sampler, "advance", timed_advance),
        mock.patch.object(memory, "estimate_bytes", kept_estimate),
    ):
        yield seen


def share_the_gpu():
    """Stop JAX from reserving most of a GPU in this process, which would starve the timed ones."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def machine(result):
    """The device that a result was computed on, and the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"Device: {result.diagnostics['device']}; CPU cores: {cores}."


def print_table(header, rows):
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header))]
    lines += ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    print("\n".join(lines) + "\n", flush=True)


def _peak_bytes():
    """Of resident memory. On Linux `getrusage` would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _work(level1, band, output, options, floor):
    with watching() as seen:
        result = spiremap.make_map(spiremap.read(level1, band=band), progress=False, **options)
    result.save(output, overwrite=True)
    measured = {"saved_at": time.time(), "peak_bytes": _peak_bytes()}
    measured["estimate_bytes"] = seen.estimate_bytes
    if len(seen.sweep_seconds) > 1:  # the first chunk compiles
        measured["sweep_seconds"] = float(np.mean(seen.sweep_seconds[1:]))
    if floor:
        from benchmarks.floor import time_ffts

        measured["ffts_per_step"], measured["fft_seconds_per_step"] = time_ffts(seen.sampler)
    print(json.dumps(measured))


if __name__ == "__main__":
    _work(*json.loads(sys.argv[1]))
