"""Several devices and processes against one device.

JAX fixes its devices at start-up, so device_run.py makes the maps in processes of its own.
"""

import os
import platform
import re
import socket
import subprocess
import sys
import types

import jax
import numpy as np
import pytest

from benchmarks.devices import split_s
from spiremap import InputError, make_map
from spiremap.sample.devices import Devices
from tests.helpers import ROOT
from tests.helpers.fields import PAPER, cirrus

SCRIPT = ROOT / "tests/helpers/device_run.py"
# Compiling takes nearly all the time of so small a map.
ENVIRONMENT = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "no_proxy": "127.0.0.1"}


# Other kernels in BLAS and in XLA change the last bit, as on a cluster of unlike machines.
OLDER_MACHINE = {"OPENBLAS_CORETYPE": "Nehalem", "XLA_FLAGS": "--xla_cpu_max_isa=AVX"}
OLDER_MACHINE = OLDER_MACHINE if platform.machine() == "x86_64" else {}


def run_together(*commands):
    """Standard error of each command. All but the first run as on an older machine."""
    processes = [
        subprocess.Popen(
            [sys.executable, *map(str, command)],
            env=ENVIRONMENT | (OLDER_MACHINE if number else {}),
            stderr=subprocess.PIPE,
            text=True,
        )
        for number, command in enumerate(commands)
    ]
    try:
        logs = [process.communicate(timeout=900)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert not any(process.returncode for process in processes), "\n".join(logs)
    return logs


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("devices")
    run_together([SCRIPT, folder, "1x1", "2x1", "1x2", "2x2"])
    return folder


def check(folder, name, rows, columns):
    """Random numbers do not depend on the layout, so chains agree up to the solver's error."""
    single, found = np.load(folder / "1x1.npz"), np.load(folder / f"{name}.npz")
    assert np.nanmax(abs(found["image"] - single["image"]) / single["error"]) < 0.02
    np.testing.assert_allclose(found["error"], single["error"], rtol=0.02)
    for chain in ("gamma_x", "gamma_n", "knee", "offsets"):
        spread = single[chain].std(axis=(0, 1))
        assert np.max(abs(found[chain] - single[chain]) / spread) < 0.1, chain
    assert found["chains_share"] == 1 / rows
    assert found["data_share"] == found["pointing_share"] == found["gram_share"] == 1 / columns


@pytest.mark.parametrize("rows, columns", [(2, 1), (1, 2), (2, 2)])
@pytest.mark.slow
def test_chains_and_lines_spread_over_devices(folder, rows, columns):
    check(folder, f"{rows}x{columns}", rows, columns)


def in_two_processes(folder, task):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    return run_together(*([SCRIPT, folder, "process", number, port, task] for number in (0, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("split", ["lines", "chains"])
def test_unlike_processes_agree_and_only_the_first_speaks_or_writes(folder, split):
    logs = in_two_processes(folder, split)
    for number, log in enumerate(logs):
        check(folder, f"{split}{number}", 2, 2)
        assert ("fitting the hyperparameters" in log) == (number == 0)
        assert (folder / f"{split}{number}.run.npz").exists() == (number == 0)


@pytest.mark.slow
def test_unlike_processes_share_one_adaptive_prior_in_float32(tmp_path):
    in_two_processes(tmp_path, "adaptive")
    first, second = (np.load(tmp_path / f"adaptive{number}.npz") for number in (0, 1))
    assert first["contrast"] > 10
    assert np.nanmax(abs(first["image"] - second["image"]) / first["error"]) < 1e-3


@pytest.mark.slow
def test_processes_share_out_the_tiles_and_each_gets_the_mosaic(tmp_path):
    in_two_processes(tmp_path, "tiles")
    first, second = (np.load(tmp_path / f"tiles{number}.npz") for number in (0, 1))
    np.testing.assert_allclose(first["image"], second["image"], atol=1e-3 * first["error"].min())
    assert np.isfinite(first["image"]).all()
    for number in (0, 1):
        kept = [path.stem for path in tmp_path.glob(f"run{number}.tiles/*")]
        assert kept == [f"0-{number}"]


@pytest.mark.slow
def test_processes_that_hold_their_own_legs_make_the_map_of_them_all(tmp_path):
    in_two_processes(tmp_path, "legs")
    found = [np.load(tmp_path / f"legs{number}.npz") for number in (0, 1)]
    assert found[0]["digest"] == found[1]["digest"]
    for each in found:
        np.testing.assert_array_equal(*each["samples"])
        assert np.max(np.ptp(each["images"], axis=0) / each["error"]) < 0.02
        assert each["span_arcsec"] == pytest.approx(3600 + 120, abs=9)
        assert "given to two processes" in each["refusals"][0]
        assert "PSW in Jy/beam; PSW in K" in each["refusals"][1]


@pytest.mark.slow
@pytest.mark.anyjax
def test_an_inversion_spreads_its_chains_over_devices(tmp_path):
    run_together([SCRIPT, tmp_path, "invert"])
    single, found = (np.load(tmp_path / f"invert{count}.npz") for count in (1, 2))
    assert found["device"] == f"{single['device']} x 2"
    assert np.max(abs(found["image"] - single["image"]) / single["error"]) < 0.02
    np.testing.assert_allclose(found["error"], single["error"], rtol=0.02)
    for chain in ("gamma_x", "gamma_n"):
        assert np.max(abs(found[chain] - single[chain])) < 0.1 * single[chain].std(), chain


def test_the_benchmark_splits_a_run_into_three_parts():
    calls, compiling = [(1, 4), (3, 6), (8, 9)], [(0, 0.5), (1, 2), (1.5, 3)]
    assert split_s(10, calls, compiling) == {"host": 3.5, "compilation": 2.5, "device": 4}


@pytest.mark.slow
def test_the_benchmark_sees_all_three_parts_of_a_run():
    command = [sys.executable, "-m", "benchmarks.devices", "prior", "--size", "3"]
    command += ["--runs", "quick"]
    said = subprocess.check_output(command, cwd=ROOT, env=ENVIRONMENT, text=True)
    shares = [int(each) for each in re.findall(r"(\d+)%", said)[:3]]
    assert len(shares) == 3 and min(shares) > 0


@pytest.mark.anyjax
def test_importing_changes_no_jax_setting():
    code = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ); import spiremap.cli; "
        "assert before[0].items() <= jax.config.values.items() and before[1] == dict(os.environ); "
        "jax.config.update('jax_num_cpu_devices', 3)"  # refused once a backend has started
    )
    run_together(["-c", code])


def test_the_command_imports_no_slow_library_before_it_is_needed():
    code = (
        "import sys, spiremap.cli; "
        "assert not {'matplotlib', 'numpyro', 'scipy.stats'} & set(sys.modules); "
        "assert set(spiremap.__all__) <= set(dir(spiremap)); from spiremap import *"
    )
    run_together(["-c", code])


def test_unusable_devices_are_refused():
    device = jax.devices()[0]
    for devices in ([], device, "cpu", ["cpu"], [[device], []], [device, device], [[device]] * 3):
        with pytest.raises(InputError, match="devices"):
            Devices(2, devices)


@pytest.mark.slow
def test_draws_made_in_batches_are_those_made_singly(monkeypatch):
    options = PAPER | {"quick": True, "keep_draws": 16}
    single = make_map(cirrus().timelines, **options)
    monkeypatch.setattr(Devices, "batch", lambda *_: 6)
    batched = make_map(cirrus().timelines, **options)
    assert np.nanmax(abs(batched.draws - single.draws) / single.error) < 0.02
    np.testing.assert_allclose(batched.offsets, single.offsets, atol=0.02 * single.offsets.std())


@pytest.mark.parametrize("numbers, size", [(10**4, 16), (10**6, 4), (10**7, 1)])
def test_a_batch_fits_an_accelerator(numbers, size):
    devices = Devices(2, jax.devices()[:1])
    for platform_name, expected in (("cpu", 1), ("gpu", size)):
        devices.first = types.SimpleNamespace(platform=platform_name)
        assert devices.batch(numbers) == expected
