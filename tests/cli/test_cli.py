"""The `spiremap` command, as a user meets it."""

import gzip
import os
import re
import shutil
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

import spiremap
from spiremap.cli import commands as cli
from spiremap.files.level1.writer import write_legs
from spiremap.imaging.problem import ImageProblem
from tests.helpers.commands import refusal, run
from tests.helpers.fields import PAPER, PAPER_FLAGS, assert_same_run, cirrus
from tests.helpers.level1_files import encode, make_tables, put
from tests.helpers.map_files import pixels, plain


@pytest.fixture(scope="module")
def legs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "ciel simulé"
    assert run("simulate", "cirrus", "--size", 3, "--beam", "gaussian", "-o", folder) == 0
    return folder / "level1"


@pytest.fixture(scope="module")
def mapped(legs):
    path = legs.parent / "map.fits"
    assert run("map", legs, "-o", path, *PAPER_FLAGS, "--min-ess", 30, "--keep-draws", 4) == 0
    return path


@pytest.fixture
def no_run(monkeypatch):
    monkeypatch.setattr(ImageProblem, "of", lambda *_: pytest.fail("the run has begun"))


def test_info(legs, capsys):
    assert run("info", legs) == 0
    out = capsys.readouterr().out
    samples = sum(leg.good.sum() for leg in cirrus().timelines.legs)
    assert all(word in out for word in ("PMW", f"{samples:,} of", "flagged", "GiB"))


def test_the_command_gives_what_python_gives(legs, mapped):
    result = spiremap.make_map(spiremap.read(legs), **PAPER, min_ess=30, keep_draws=4)
    result.save(legs.parent / "python.fits")
    assert_same_run(spiremap.load(mapped), spiremap.load(legs.parent / "python.fits"))


def test_the_file_is_laid_out_like_the_archives(mapped):
    with fits.open(mapped) as hdus:
        for name in ("image", "error", "naive"):
            assert hdus[name].header["BUNIT"] == "MJy/sr"
            assert hdus[name].header["CTYPE1"] == hdus["coverage"].header["CTYPE1"] == "RA---TAN"
        assert {"chain", "draw", "gamma_x", "gamma_n"} <= set(hdus["chains"].columns.names)
        assert np.median(hdus["detectors"].data["noise"]) == pytest.approx(0.044, rel=0.1)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_fitsverify(mapped):
    verified = subprocess.run(["fitsverify", mapped.name], cwd=mapped.parent, capture_output=True)
    assert b"0 warning(s) and 0 error(s)" in verified.stdout


def test_report(mapped, capsys):
    assert run("report", mapped) == 0
    page = mapped.with_suffix(".html").read_text(encoding="utf-8")
    assert "The chains converged." in page and "The model fits the timelines." in page
    assert "already exists" in refusal(capsys, "report", mapped)
    assert run("report", mapped, "--overwrite") == 0


@pytest.mark.slow
def test_several_bands_go_to_a_file_each(tmp_path, capsys, request):
    write_legs(cirrus().timelines, tmp_path / "legs/a")
    write_legs(cirrus(band="PLW").timelines, tmp_path / "legs/b")
    command = "map", tmp_path / "legs", "-o", tmp_path / "m.fits.gz", *PAPER_FLAGS, "--quick"
    assert run(*command, "--quiet", "--no-checkpoint") == 0
    assert capsys.readouterr() == ("", "")
    assert {path.name for path in tmp_path.iterdir()} == {"legs", "m_PLW.fits.gz", "m_PMW.fits.gz"}
    assert spiremap.load(tmp_path / "m_PLW.fits.gz").band == "PLW"
    assert run(*command, "--band", "pmw") == 0
    assert spiremap.load(tmp_path / "m.fits.gz").band == "PMW"

    request.getfixturevalue("no_run")
    (tmp_path / "m_PMW.fits.gz").unlink()
    assert "m_PLW.fits.gz: already exists" in refusal(capsys, *command)
    assert "is a folder" in refusal(capsys, *command, "-o", tmp_path, "--error", "a.fits")


@pytest.mark.parametrize("flags", [[], ["--resume"]])
@pytest.mark.parametrize("content", ["notes", "another field's map"])
def test_nothing_is_overwritten_unasked(legs, mapped, tmp_path, capsys, no_run, flags, content):
    path = tmp_path / "map.fits"
    shutil.copy(mapped.with_suffix(".checkpoint.npz"), tmp_path)
    path.write_text(content)
    if content != "notes":
        other = spiremap.load(mapped)
        other.settings["data_digest"] = "0" * 16
        other.save(path, overwrite=True)
    before = path.read_bytes()
    assert "already exists" in refusal(capsys, "map", legs, "-o", path, *PAPER_FLAGS, *flags)
    assert path.read_bytes() == before


BAD_FLAGS = {
    "--prior smooth": "invalid choice",
    "--band PXW": "no PXW data, only PMW",
    "--band ../a": "unknown band",
    "--band PSW": "PSW",
    "--beam nowhere.fits": "nowhere.fits",
    "--pixel 2,5": "invalid float",
    "--pixel 0": "pixel must",
    "--pixel nan": "pixel must",
    "--pixel 1e-300": "pixel must",
    "--pixel 3600": "larger than the field",
    "--unit K": "not a surface brightness",
    "--like nowhere.fits": "nowhere.fits",
    "--like nowhere.fits --pixel 3": "cannot go with",
    "--fix gamma_x": "NAME=NUMBER",
    "--fix gamma=1": "must be one of eta, gamma_n, gamma_x",
    "--fix gamma_x=-1": "gamma_x must be from",
    "--fix gamma_n=1e300": "gamma_n must be from",
    "--fix eta=2.96": "eta must be from",
    "--fix knee=nan": "knee must be from",
    "--fix slope=-3 --prior gradient": "not 'slope'",
    "--fix eta=3e4 --fit-beam": "both fixed and fitted",
    "--eta-range 4e4 2e4": "low < high",
    "--eta-prior 2.96 1": "must centre between",
    "--time-constant 200": "from 0 to 2 s",
    "--time-constant-range 100 300": "must centre between",
    "--min-ess 0": "min_ess must",
    "--max-draws 0": "max_draws must",
    "--keep-draws -1": "keep_draws must",
    "--keep-draws 1000000000": "keep fewer draws",
    "--chains 1": "chains must",
    "--seed -1": "seed must",
    "--resume --no-checkpoint": "cannot go with",
    "--overwrit": "unrecognized",
    "-o nowhere/map.fits": "no folder",
}


@pytest.mark.parametrize("flags", BAD_FLAGS)
def test_bad_flags_get_one_line_before_the_run(legs, tmp_path, monkeypatch, capsys, no_run, flags):
    monkeypatch.chdir(tmp_path)
    assert BAD_FLAGS[flags] in refusal(capsys, "map", legs, "-o", "map.fits", *flags.split())
    assert not list(tmp_path.iterdir())


def test_a_tiny_pixel_is_refused_before_anything_large_is_made(legs, tmp_path, capsys, no_run):
    tracemalloc.start()
    try:
        line = refusal(capsys, "map", legs, "-o", tmp_path / "map.fits", "--pixel", 5e-4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "GiB" in line and "--pixel" in line and peak < 1e8


def test_files_of_the_wrong_kind_are_named(legs, mapped, tmp_path, capsys, no_run):
    leg, output = next(legs.iterdir()), tmp_path / "out.fits"
    assert mapped.name in refusal(capsys, "map", mapped, "-o", output)
    assert leg.name in refusal(capsys, "map", legs, "-o", output, "--like", leg)
    assert leg.name in refusal(capsys, "report", leg, "-o", output)
    assert "nowhere" in refusal(capsys, "info", tmp_path / "nowhere")
    assert "preset" in refusal(capsys, "simulate", "cirus", "-o", tmp_path / "sky")


def test_demo(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cli, "simulate", lambda _: cirrus())
    monkeypatch.setattr(cli, "make_map", lambda data, **kw: spiremap.make_map(data, **PAPER | kw))
    assert run("demo", "-o", tmp_path / "demo") == 0
    assert (tmp_path / "demo/demo.png").read_bytes().startswith(b"\x89PNG")
    assert spiremap.load(tmp_path / "demo/demo.fits").settings["quick"]
    assert "already exists" in refusal(capsys, "demo", "-o", tmp_path / "demo")


@pytest.mark.parametrize("alias", ["itself", "link", "hard link"])
@pytest.mark.parametrize(
    "words",
    [
        "map in/a.fits -o {}",
        "map in -o {}",
        "map b.fits --error in/a.fits -o {}",
        "map b.fits --like in/a.fits -o {}",
        "map b.fits --beam in/a.fits -o {}",
        "report in/a.fits -o {}",
    ],
)
def test_no_command_writes_over_its_input(words, alias, tmp_path, monkeypatch, capsys, no_run):
    monkeypatch.chdir(put(tmp_path, {"in/a.fits": plain(), "b.fits": plain()}))
    os.symlink("in/a.fits", "link")
    os.link("in/a.fits", "hard")
    output = {"itself": "in/a.fits", "link": "link", "hard link": "hard"}[alias]
    assert "is an input" in refusal(capsys, *words.format(output).split(), "--overwrite")
    assert (tmp_path / "in/a.fits").read_bytes() == plain()


def test_a_simulation_keeps_the_sky_that_it_is_made_from(legs, capsys):
    sky = legs.parent / "level2.fits.gz"
    assert "is an input" in refusal(capsys, "simulate", sky, "-o", legs.parent, "--overwrite")


def test_resuming_keeps_the_draws_of_a_finished_map(legs, mapped, tmp_path):
    for each in (mapped, mapped.with_suffix(".checkpoint.npz")):
        shutil.copy(each, tmp_path)
    command = "map", legs, "-o", tmp_path / "map.fits", *PAPER_FLAGS, "--min-ess", 30, "--resume"
    for flags in ([], ["--keep-draws", 2]):
        assert run(*command, *flags) == 0
        assert_same_run(spiremap.load(tmp_path / "map.fits"), spiremap.load(mapped))
    options = {"checkpoint": tmp_path / "map.checkpoint.npz", "resume": True, "min_ess": 30}
    assert len(spiremap.make_map(spiremap.read(legs), **PAPER, **options).draws) == 4


def test_the_loser_of_two_runs_is_told_so(legs, mapped, tmp_path, monkeypatch, capsys):
    def overtaken(*_, checkpoint, **__):
        checkpoint.touch()
        (tmp_path / "map.fits").write_text("the winner's")
        return spiremap.load(mapped)

    monkeypatch.setattr(cli, "make_map", overtaken)
    line = refusal(capsys, "map", legs, "-o", tmp_path / "map.fits")
    assert "another run wrote it" in line and "room" not in line
    assert (tmp_path / "map.fits").read_text() == "the winner's"


def test_a_closed_pipe_gives_no_traceback(legs):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "spiremap", "info", legs]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize(
    "cards, flags, cause",
    [
        ({"BMAJ": 18.0}, [], "BMAJ.*in degrees"),
        ({}, ["--beam", 1080], "--beam.*in arcsec"),
        ({}, ["--beam", "Kernel_PACS_100_to_PACS_160.fits"], "convolution kernel"),
        ({}, ["--beam", "k.fits"], "convolution kernel"),
    ],
)
def test_what_is_no_beam_gets_one_line(cards, flags, cause, tmp_path, monkeypatch, capsys, no_run):
    files = {"a.fits": plain(**cards), "Kernel_PACS_100_to_PACS_160.fits": plain()}
    monkeypatch.chdir(put(tmp_path, files | {"k.fits": plain(COMMENT="Kernel from 250 to 500")}))
    assert re.search(cause, refusal(capsys, "map", "a.fits", "-o", "out.fits", *flags))


def test_many_fields_go_to_a_file_each(mapped, tmp_path, monkeypatch, capsys):
    files = {
        "in/a.fits": plain(),
        "in/a_error.fits": plain(pixels(1)),
        "in/b+1.5.fits.gz": gzip.compress(plain(pixels(2), CRVAL1=10.0)),
        "in/broken.fits": plain()[:3000],
        "in/c/1.fits": plain(pixels(3)),
        "in/c/2.fits": plain(pixels(4)),
        "in/leg1.fits": encode(make_tables(0)),
        "in/leg2.fits": encode(make_tables(1)),
        "in/README": b"Thank you",
    }
    given = []
    monkeypatch.chdir(put(tmp_path, files))
    monkeypatch.setattr(
        cli, "make_map", lambda data, **_: given.append(data) or spiremap.load(mapped)
    )
    assert run("map", "in", "-o", "in/out/") == 1
    assert "1 of 5 fields were not mapped" in capsys.readouterr().err
    names = sorted(path.name for path in tmp_path.glob("in/out/*"))
    assert names == ["a.fits", "b+1.5.fits", "c.fits", "in.fits"]
    assert given[0].maps[0].error is not None and len(given[2].maps) == len(given[3].legs) == 2
    assert "is an input" in refusal(capsys, "map", "in", "-o", "in", "--overwrite")
