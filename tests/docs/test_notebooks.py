"""The notebooks run as they are, at a small size."""

import ast
import importlib.util
import subprocess

import matplotlib
import nbformat
import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from spiremap import figures, load
from spiremap.results import verdict
from tests.helpers import ROOT

FIRST, CALIBRATION, YOUR_OWN, DUST = NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def code(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


def execute(path):
    """Run the cells in this process, which has compiled much of what they need, and draw them."""
    matplotlib.use("agg")
    names = {}
    for source in code(path):
        tree = ast.parse(source)
        last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
        exec(compile(tree, path.name, "exec"), names)
        shown = last and eval(compile(ast.Expression(last.value), path.name, "eval"), names)
        if hasattr(shown, "_repr_png_"):
            assert shown._repr_png_().startswith(b"\x89PNG")
    return names


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    monkeypatch.setenv("SPIREMAP_SMALL", "1")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_are_valid_hold_no_output_and_install_alike(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert code(path)[:2] == code(FIRST)[:2]


def test_the_package_is_installed_from_its_source_and_never_by_name(monkeypatch):
    calls, setup = [], code(FIRST)[1]
    monkeypatch.setattr(subprocess, "run", lambda words, **_: calls.append(words[5:]))
    exec(setup, {"SOURCE": "./already-installed"})
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None if name != "numpy" else np)
    for source in ("", "spiremap"):
        with pytest.raises(RuntimeError, match="Set SOURCE"):
            exec(setup, {"SOURCE": source})
    exec(setup, {"SOURCE": "./checkout"})
    assert calls == [[f"numpy=={np.__version__}", "./checkout"]]


@pytest.mark.slow
def test_first_map(tmp_path):
    names = execute(FIRST)
    assert load(tmp_path / "first_map.fits").draws is not None and names["error_jy"] > 0
    assert names["from_map"].settings["input"] == "maps"


@pytest.mark.slow
def test_sources_beam_and_time_constant_are_found_together():
    names = execute(CALIBRATION)
    result, sources = names["result"], names["simulation"].sources
    for name, sharpness in (("eta", 0.1), ("time_constant", 0.2)):
        chain, true = result.chains[name], names["true"][name]
        assert abs(chain.mean() - true) < 4 * chain.std() < sharpness * true
    brightest, found = sources[np.argmax(sources["flux"])], result.sources[0]
    one, other = (SkyCoord(row["ra"], row["dec"], unit="deg") for row in (brightest, found))
    assert one.separation(other).arcsec < 1
    assert abs(found["flux"] - brightest["flux"]) < 4 * found["flux_error"] < 0.3 * found["flux"]
    assert verdict.convergence(result).grade == verdict.fit(result).grade == "good"
    assert not any("Poorly fitted" in line for line in verdict.fit(result).findings)
    assert figures.profile(result).axes[0].get_ylim()[1] < 2 * np.nanmax(result.naive)
    # The sources must not leave the diffuse sky black.
    shown = figures.maps(result).axes[1].images[0].norm
    assert np.ptp(shown(np.nanpercentile(result.diffuse, [25, 75]))) > 0.15


@pytest.mark.slow
def test_your_data_and_instrument():
    width = execute(YOUR_OWN)["width"]
    assert abs(width.mean() - 1.5) < 4 * width.std() < 0.5


@pytest.mark.slow
def test_dust(tmp_path):
    mass = execute(DUST)["mass"]
    assert 0 < mass.error < 0.2 * mass.mass and load(tmp_path / "dust.fits").draws is not None
