"""Memory limits, exhausted devices, and the command's cache of compiled code."""

import os
import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax._src.lru_cache import LRUCache

import spiremap
from spiremap.cli import cache
from spiremap.core import compilation
from spiremap.imaging.workspace import ImageWorkspace
from spiremap.pipeline import memory
from spiremap.pipeline.output_grid import output_grid
from tests.helpers.fields import PAPER, PAPER_FLAGS, cirrus


@pytest.mark.parametrize(
    "groups, files",
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 5000, "slurm/job/step/memory.max": "max"}),
        ("0::/a/b", {"memory.max": 9000, "a/b/memory.max": 5000, "a/other/memory.max": 10}),
        ("5:cpu:/x\n4:cpuset,memory:/job", {"memory/job/memory.limit_in_bytes": 5000}),
        ("0::/not/mounted/here", {"memory.max": 5000}),
        ("garbled", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_the_lowest_limit_over_the_process_counts(tmp_path, groups, files):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory.host_bytes(tmp_path) == 5000


@pytest.mark.parametrize("count, refused", [(1, True), (4, False)])
def test_a_devices_own_limit_counts(count, refused):
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2e8})
    devices = SimpleNamespace(
        line_shards=1, local=[device] * count, mesh=SimpleNamespace(size=count)
    )
    complaint = memory.shortage({"chains": 3e8, "solver": 1e8}, devices)
    assert ("each device has" in (complaint or "")) == refused


@pytest.mark.parametrize("cause, ours", [("RESOURCE_EXHAUSTED: 9GiB", True), ("INTERNAL", False)])
def test_an_exhausted_device_gets_one_line(monkeypatch, cause, ours):
    def fail(*_):
        raise jax.errors.JaxRuntimeError(f"{cause}\nand a page of buffers")

    monkeypatch.setattr(ImageWorkspace, "update", fail)
    data = np.random.default_rng(0).normal(size=(8, 8))
    expected = (spiremap.SpiremapError, "^the device ran out of memory; .*chains.*$")
    kind, text = expected if ours else (jax.errors.JaxRuntimeError, cause)
    with pytest.raises(kind, match=text):
        spiremap.make_map(cirrus().timelines, **PAPER)
    with pytest.raises(kind, match=text):
        spiremap.invert(lambda image: image, data, data.shape, progress=False)


def test_a_fine_template_costs_only_its_own_pixels():
    like = output_grid([150, 150.002], [30, 30.002], pixel_arcsec=0.05)
    timelines = cirrus().timelines
    tracemalloc.start()
    try:
        image, _ = spiremap.naive_map(timelines, like=like)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert image.shape == like[1]
    assert peak_bytes < 1e8  # the whole field at this pixel is a gigabyte an array


@pytest.mark.parametrize("side", [360, 640])
def test_a_transform_large_enough_for_threads_repeats_bit_for_bit(side):
    image = np.random.default_rng(0).normal(size=(side, side)).astype(np.float32)
    transform = compilation.jit(lambda x: jax.numpy.fft.rfft2(jax.numpy.sin(x) * jax.numpy.exp(x)))
    assert len({hash(np.asarray(transform(image)).tobytes()) for _ in range(200)}) == 1


def test_an_option_that_the_compiler_lacks_is_left_out():
    assert compilation._are_known({"xla_backend_optimization_level": 1})
    assert not compilation._are_known({"xla_no_such_option": 1})


@pytest.mark.slow
def test_the_command_keeps_its_compilations_unless_told_not_to(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path / "cache")

    def solvers_kept(seed, *flags):
        cirrus(seed=seed).save(tmp_path / "case", overwrite=True)
        words = ["map", "case/level1", "-o", "map.fits", "--quick", "--overwrite", *PAPER_FLAGS]
        command = [sys.executable, "-m", "spiremap", *words, *flags]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        return sorted((tmp_path / "cache").glob("spiremap/jit_solve*"))

    assert not solvers_kept(0, "--no-cache") and not (tmp_path / "cache/spiremap").exists()
    assert (kept := solvers_kept(0)) and solvers_kept(0) == kept


def test_entries_of_an_unbounded_cache_do_not_stop_the_caching(tmp_path, monkeypatch):
    folder, settings = tmp_path / "spiremap", {"jax_compilation_cache_dir": None}
    LRUCache(str(folder), max_size=-1).put("old", bytes(600))
    LRUCache(str(folder), max_size=-1).put("older", bytes(600))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    config = SimpleNamespace(values=settings, update=settings.__setitem__)
    monkeypatch.setattr(cache, "jax", SimpleNamespace(config=config))
    cache.keep_compilations()
    LRUCache(settings["jax_compilation_cache_dir"], max_size=1000).put("new", bytes(600))
    assert [each.name for each in folder.glob("*-cache")] == ["new-cache"]
