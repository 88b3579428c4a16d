"""No run is lost: checkpoints, resuming, and the files of earlier versions."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import jax
import numpy as np
import pytest
from astropy.io import fits

import spiremap
from spiremap import Gaussian, InputError, SpiremapWarning, make_map
from spiremap.cli import commands as cli
from spiremap.core.grid import hartley
from spiremap.files.checkpoint import read_arrays, read_checkpoint
from spiremap.imaging.warm_start import WarmStart
from spiremap.pipeline import rendering
from spiremap.pipeline.settings import Settings
from spiremap.sample.chains import Sampler
from tests.helpers import STORED
from tests.helpers.commands import interrupt
from tests.helpers.fields import PAPER, PAPER_FLAGS, assert_same_run, cirrus, with_signal
from tests.helpers.saved_runs import RUNS, read_input

OPTIONS = PAPER | {"min_ess": 40, "keep_draws": 30}
SAVED = sorted(STORED.glob("format-*"))


def interrupted(path, after, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        interrupt(patch, after)
        make_map(cirrus().timelines, **OPTIONS | options, checkpoint=path)
    return path


def resumed(path, timelines=None, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(WarmStart, "__init__", lambda *_: pytest.fail("the run began afresh"))
        timelines = timelines or cirrus().timelines
        return make_map(timelines, **OPTIONS | options, checkpoint=path, resume=True)


def rewrite(path, change):
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | change(arrays))


def disk_full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(scope="module")
def unbroken():
    return make_map(cirrus().timelines, **OPTIONS)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return interrupted(tmp_path_factory.mktemp("resume") / "run.npz", after=2)


@pytest.fixture
def unfinished(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The command without its output, and what it gives when nothing goes wrong."""
    folder = tmp_path_factory.mktemp("command")
    cirrus().save(folder)
    words = ["map", str(folder / "level1"), *PAPER_FLAGS, "--min-ess", "120", "--quiet", "-o"]
    assert cli.main([*words, str(folder / "map.fits")]) == 0
    return words, spiremap.load(folder / "map.fits")


@pytest.mark.parametrize("after", [1, 3])
@pytest.mark.anyjax
def test_an_interrupted_run_gives_the_very_same_map(unbroken, tmp_path, after):
    assert_same_run(resumed(interrupted(tmp_path / "run.npz", after)), unbroken)


def test_an_interrupted_quick_run_too(tmp_path):
    path = interrupted(tmp_path / "run.npz", 1, quick=True)
    assert_same_run(resumed(path, quick=True), make_map(cirrus().timelines, **OPTIONS, quick=True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the chains reached their cap")
def test_a_run_interrupted_among_sweeps_that_keep_the_sky_too(tmp_path, monkeypatch):
    monkeypatch.setattr(Sampler, "finished", lambda _, chains, rule: chains.draws >= 80)
    options = {"fixed": {"gamma_x": 1.0}}
    unbroken = make_map(cirrus().timelines, **OPTIONS | options)
    assert not unbroken.chains["cg_steps"][:, 50:60].all()
    assert_same_run(resumed(interrupted(tmp_path / "run.npz", 6, **options), **options), unbroken)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_command_gives_the_very_same_map(command, tmp_path):
    (words, unbroken), output = command, tmp_path / "map.fits"
    checkpoint = tmp_path / "map.checkpoint.npz"
    environment = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")} | dict(os.environ)
    # A goal out of reach, so that the process cannot finish before it is killed.
    endless = [sys.executable, "-m", "spiremap", *words, output, "--min-ess", "1e9"]
    with subprocess.Popen(endless, env=environment) as process:
        try:
            while not (checkpoint.exists() and read_checkpoint(checkpoint).chains.draws):
                assert process.poll() is None
                time.sleep(0.01)
        finally:
            process.kill()
    assert process.returncode == -signal.SIGKILL and not output.exists()
    assert read_checkpoint(checkpoint).chains.draws < unbroken.chains["gamma_x"].shape[1]
    assert cli.main([*words, str(output), "--resume"]) == 0
    assert_same_run(spiremap.load(output), unbroken)


@pytest.mark.slow
def test_ctrl_c_then_resume_then_extend(command, tmp_path, capsys):
    words, output = [*command[0], str(tmp_path / "map.fits")], tmp_path / "map.fits"
    with pytest.MonkeyPatch.context() as patch:
        interrupt(patch, 1)
        assert cli.main(words) == 130
        assert "add --resume" in capsys.readouterr().err
        interrupt(patch, 1)
        assert cli.main([*words, "--no-checkpoint"]) == 130
        assert "--resume" not in capsys.readouterr().err
    assert cli.main([*words, "--resume", "--min-ess", "5"]) == 0
    assert spiremap.load(output).diagnostics["draws"] < command[1].diagnostics["draws"]
    assert cli.main([*words, "--resume"]) == 0
    assert_same_run(spiremap.load(output), command[1])


@pytest.mark.parametrize(
    "options",
    [
        {"seed": 1},
        {"beam": "spire"},
        {"chains": 4},
        {"pixel": 5},
        {"quick": True},
        {"fit_beam": True},
    ],
    ids=str,
)
def test_other_settings_are_refused(unfinished, original, options):
    with pytest.raises(InputError, match=f"run.npz: was made with {next(iter(options))} "):
        resumed(unfinished, **options)
    assert unfinished.read_bytes() == original.read_bytes()


def test_other_data_are_refused(unfinished):
    other = with_signal(cirrus().timelines, lambda leg: leg.signal_jy_beam + 1e-9)
    with pytest.raises(InputError, match="run.npz: was made from other data"):
        resumed(unfinished, other)


def test_equal_settings_are_equal_however_they_were_typed():
    one = Settings(seed=np.int64(1), chains=np.int32(2), fit_beam=Gaussian(30000, np.float64(100)))
    other = Settings(seed=1, fit_beam=Gaussian(3e4, 100.0))
    assert json.dumps(one.record()) == json.dumps(other.record())


def test_a_checkpoint_older_than_a_setting_had_its_default(unfinished, unbroken):
    def forget(arrays):
        record = json.loads(str(arrays["record"]))
        del record["identity"]["offsets"]
        return {"record": json.dumps(record)}

    rewrite(unfinished, forget)
    assert_same_run(resumed(unfinished), unbroken)


def test_a_run_goes_on_with_the_lines_laid_out_for_other_devices(unfinished, unbroken):
    def pad(arrays):
        return {
            "fit.nuisances.glitches": np.pad(arrays["fit.nuisances.glitches"], [(0, 3), (0, 0)]),
            "chains.state.noise.offsets": np.pad(
                arrays["chains.state.noise.offsets"], [(0, 0), (0, 3)]
            ),
        }

    rewrite(unfinished, pad)
    assert_same_run(resumed(unfinished), unbroken)


def test_an_unfinished_run_is_discarded_only_if_asked(unfinished, original):
    options = PAPER | {"quick": True, "checkpoint": unfinished}
    with pytest.raises(InputError, match="unfinished run"):
        make_map(cirrus().timelines, **options)
    assert unfinished.read_bytes() == original.read_bytes()
    make_map(cirrus().timelines, **options, overwrite=True)
    assert read_checkpoint(unfinished).record["identity"]["quick"]


def test_a_damaged_checkpoint_is_named(unfinished):
    whole, random = unfinished.read_bytes(), np.random.default_rng(0)
    cut = [whole[:size] for size in (0, 3, 100, len(whole) // 2, len(whole) - 30)]
    holed = [whole[:at] + random.bytes(2000) + whole[at + 2000 :] for at in range(0, 9000, 450)]
    for content in cut + holed:
        unfinished.write_bytes(content)
        with pytest.raises(InputError, match="run.npz: is damaged"):
            read_checkpoint(unfinished)


def test_a_later_format_is_refused(unfinished):
    rewrite(unfinished, lambda _: {"spiremap_checkpoint": 99})
    with pytest.raises(InputError, match="format 99; upgrade"):
        resumed(unfinished)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run(
    unfinished, original, unbroken, monkeypatch
):
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.warns(SpiremapWarning, match="No space left"):
        assert_same_run(resumed(unfinished), unbroken)
    assert list(unfinished.parent.iterdir()) == [unfinished]
    assert unfinished.read_bytes() == original.read_bytes()


def test_a_full_disk_at_the_final_save_loses_nothing(command, tmp_path, monkeypatch, capsys):
    words = [*command[0], str(tmp_path / "map.fits")]
    with monkeypatch.context() as patch:
        patch.setattr(fits.HDUList, "writeto", lambda *_, **__: disk_full())
        assert cli.main(words) == 1
    assert "make room and add --resume" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["map.checkpoint.npz"]
    monkeypatch.setattr(Sampler, "_chunk", lambda *_: pytest.fail("it sampled again"))
    assert cli.main([*words, "--resume"]) == 0
    assert_same_run(spiremap.load(tmp_path / "map.fits"), command[1])


def test_a_nan_diagnostic_loses_nothing(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("numpyro.diagnostics.effective_sample_size", lambda _: np.nan)
    monkeypatch.setattr("spiremap.sample.progress._LOG_INTERVAL_S", 0)
    draws = command[1].chains["gamma_x"].shape[1]
    words = [word for word in command[0] if word != "--quiet"]
    assert cli.main([*words, str(tmp_path / "map.fits"), "--max-draws", str(draws)]) == 0
    progress, warning, _ = capsys.readouterr().err.partition("warning: the chains reached their")
    assert warning and "not yet mixing" in progress and " nan" not in progress
    result = spiremap.load(tmp_path / "map.fits")
    assert np.isnan(result.diagnostics["min_ess"]) and not result.diagnostics["converged"]
    assert_same_run(result, command[1])


@pytest.mark.parametrize("name", ["stationary", "adaptive"])
def test_the_migration_from_format_1_loses_no_array(name):
    path = SAVED[0] / f"{name}.npz"
    with np.load(path) as file:
        old = dict(file)
    then = json.loads(str(old.pop("record")))
    del old["spiremap_checkpoint"]
    old = {k: v for k, v in old.items() if ".tiling." not in k}  # the beam now decides the tiles
    record, fit, chains = read_checkpoint(path)

    def contents(arrays):
        return Counter((a.dtype.str, a.shape, a.tobytes()) for a in map(np.asarray, arrays))

    added = np.zeros(0), np.True_  # by format 2: the fit's offsets, and that it had settled
    added += 0, np.inf  # by format 4: it took no step to a mode
    assert contents(jax.tree.leaves((fit, chains))) == contents([*old.values(), *added])
    assert record["identity"] == then["identity"]
    assert record["plan"].pop("unit") == then["plan"].pop("unit_jy_beam")
    assert record["plan"] == then["plan"]
    moved = {
        "fit.gamma": fit.noise.gamma,
        "fit.drift_theta": fit.noise.theta,
        "fit.glitches": fit.nuisances["glitches"],
        "fit.tuning.drift_scale": fit.tuning.noise_scale,
        "fit.tuning.tighten": fit.tuning.tolerance_factor,
        "run.state.gamma": chains.state.noise.gamma,
        "run.state.drift_theta": chains.state.noise.theta,
        "run.state.offsets": chains.state.noise.offsets,
        "run.state.reach": chains.state.step_size,
        "run.traces.drift_theta": chains.traces["noise_theta"],
    }
    if name == "adaptive":
        moved["fit.adapted.roughness.size"] = fit.prior["scale"]
    for key, array in moved.items():
        np.testing.assert_array_equal(array, old[key], err_msg=key)


@pytest.mark.parametrize("drawn, kept", [(0, 0), (16, 16), (18, 16)])
def test_a_dust_run_of_format_3_keeps_its_mode_and_its_whole_chunks(drawn, kept, tmp_path):
    path = shutil.copy(STORED / "format-3/dust.npz", tmp_path)
    rewrite(path, lambda old: {k: old[k][np.arange(drawn) % 16] for k in ("draws", "shift_draws")})
    with np.load(path) as file:
        old, new = dict(file), read_arrays(path)[1]
    np.testing.assert_array_equal(new["fit.mean.modes"], old["fields.modes"])
    assert any(name.startswith("chains.") for name in new) == bool(kept)
    if kept:
        steps = hartley(new["chains.kept.modes"] - new["fit.mean.modes"])
        np.testing.assert_allclose(steps, old["draws"][:kept], atol=1e-5)


@pytest.mark.filterwarnings("ignore:the chains reached their cap")
@pytest.mark.parametrize(
    "folder, name",
    [(folder, name) for folder in SAVED for name in RUNS if (folder / f"{name}.npz").exists()],
    ids=lambda each: getattr(each, "name", each),
)
@pytest.mark.slow
def test_saved_runs_open_and_go_on(folder, name, tmp_path, monkeypatch):
    def as_then(window, fy, fx):
        return np.outer(np.sinc(window.excess * fy), np.sinc(window.excess * fx))

    then = spiremap.load(folder / f"{name}.fits.gz")
    if folder.name in ("format-1", "format-2"):
        # These were drawn through another pixel window and spline.
        monkeypatch.setattr(rendering.Window, "transfer", as_then)
        monkeypatch.setattr(rendering, "_FINER", 2)
        monkeypatch.setattr(rendering, "_ORDER", 3)
        monkeypatch.setattr(rendering, "_spline_gain", lambda f: (2 + np.cos(2 * np.pi * f)) / 3)
    data = read_input(folder, RUNS[name][0])
    options = RUNS[name][1] | {"checkpoint": shutil.copy(folder / f"{name}.npz", tmp_path)}
    again = make_map(data, **options, resume=True, max_draws=20, keep_draws=2)
    change = abs(again.image - then.image) / then.error
    if folder.name == "format-3" and "roughness_contrast" in then.diagnostics:
        # These maps had their pits filled after sampling, with flux from round about.
        assert np.nanmedian(change) < 1e-4 and np.nanmax(change) < 1
        assert np.nansum(again.image) == pytest.approx(np.nansum(then.image), rel=1e-3)
    else:
        assert np.nanmax(change) < 0.01
    for key, values in then.chains.items():
        np.testing.assert_allclose(again.chains[key], values, rtol=1e-5, err_msg=key)
    if name == "adaptive":
        assert then.diagnostics["roughness_contrast"] > 1 and len(then.sources)
        np.testing.assert_allclose(again.sources["flux"], then.sources["flux"], rtol=1e-4)

    # New draws come from the problem as it is built today, so they show if it has shifted.
    more = make_map(data, **options, resume=True, max_draws=40, keep_draws=40)
    assert more.diagnostics["draws"] > then.diagnostics["draws"]
    assert np.nanmedian(abs(more.image - then.image) / then.error) < 0.1
    if folder.name == "format-3":
        assert np.nanmedian(again.error / then.error) == pytest.approx(1, abs=0.03)
        # A few long waves rule the errors of so small a field, and 16 draws give each to 18%.
        assert np.nanmedian(more.error / then.error) == pytest.approx(1, abs=0.2)
        stored = np.median(then.detectors["residual"])
        assert np.median(more.detectors["residual"]) == pytest.approx(stored, abs=0.1)
    else:
        assert np.nanmedian(more.error / then.error) == pytest.approx(1, abs=0.1)
        assert np.median(more.detectors["residual"]) == pytest.approx(1, abs=0.1)
