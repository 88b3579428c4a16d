"""What the docs show, on which programs written against a release rely; and the layers beneath it.

An entry of these tables changes only with an upgrade step in CHANGELOG.md.
"""

import ast
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

import spiremap
from spiremap import DustResult, Maps, Result, Simulation, Timelines, figures
from spiremap.cli.arguments import make_parser
from spiremap.data.timelines import Leg
from spiremap.pipeline.settings import Settings
from tests.helpers import ROOT

CALLS = {
    spiremap.read: "inputs, band=None, *, error=None",
    spiremap.make_map: (
        "timelines, *, beam=None, prior='adaptive', noise='one-over-f', offsets='leg', "
        "fit_beam=False, time_constant=None, point_sources=False, fixed=None, pixel=None, "
        "frame='icrs', like=None, unit=None, quick=False, min_ess=100, max_draws=2000, "
        "keep_draws=0, chains=2, seed=0, precision='auto', devices=None, checkpoint=None, "
        "resume=False, overwrite=False, progress=True, resolution=None, calibrate=True, "
        "turn_beam=False, tile=None, own_legs=False"
    ),
    spiremap.fit_dust: (
        "maps, *, band=None, beam=None, error=None, zero_level=None, filtered=None, "
        "resolution=None, beta=2.0, opacity=0.1, "
        "dust_opacity=None, opacity_wavelength=None, gas_to_dust=100.0, "
        "with_70um=False, pixel=None, frame='icrs', like=None, quick=False, keep_draws=None, "
        "seed=0, tile=None, devices=None, checkpoint=None, resume=False, overwrite=False, "
        "progress=True"
    ),
    spiremap.naive_map: (
        "timelines, *, offsets='leg', pixel=None, frame='icrs', like=None, beam=None"
    ),
    spiremap.invert: (
        "forward, data, shape, *, parameters=None, prior='power-law', min_ess=100, "
        "max_draws=2000, chains=2, seed=0, progress=True, devices=None, checkpoint=None, "
        "resume=False, overwrite=False"
    ),
    spiremap.simulate: (
        "sky='cirrus', *, setup=None, band='PMW', size_arcmin=None, centre=None, brightness=None, "
        "beam=None, eta=29600.0, time_constant=None, noise=None, knee=0.0, noise_slope=-1.5, "
        "glitches=0.0, offsets=None, seed=0, flaws=None"
    ),
    spiremap.inject: "data, fluxes, *, points=10, **options",
    spiremap.load: "path",
    spiremap.write_report: "result, path, overwrite=False",
    spiremap.Gaussian: "mean, std",
    spiremap.Uniform: "low, high",
    Timelines.from_arrays: (
        "signal, ra, dec, *, band=None, time=None, sample_rate=None, flags=None, names=None, "
        "target='', beam=None, unit=None"
    ),
    Maps.from_array: "image, wcs, *, band=None, unit=None, error=None, coverage=None, target=''",
    Simulation.save: "self, folder, overwrite=False",
    Result.save: "self, path, overwrite=False",
    Result.summary: "self",
    Result.to_arviz: "self",
    Result.aperture: "self, centre, radius=None, annulus=None",
    Result.correlation: "self, *items",
    DustResult.save: "self, path, overwrite=False",
    DustResult.summary: "self",
    DustResult.mass: "self, centre, radius=None, distance=None, annulus=None",
    DustResult.luminosity: "self, centre, radius=None, distance=None, annulus=None",
    DustResult.surface_density: "self",
    DustResult.optical_depth: "self, wavelength",
    DustResult.predict: "self, band",
    spiremap.DustSimulation.save: "self, folder, overwrite=False",
    figures.dust: "result, errors=False",
    figures.dust_spectrum: "result",
    figures.maps: "result, truth=None",
    figures.error: "result",
    figures.coverage: "result",
    figures.residuals: "result, truth",
    figures.profile: "result, truth=None, *, start=None, end=None",
    figures.spectra: "result, truth=None",
    figures.chains: "result, names=None",
    figures.offsets: "result, names=None",
    figures.detectors: "result",
    figures.correlations: "result, *items",
}
ATTRIBUTES = {
    Result: (
        "band wcs unit image error coverage naive chains detectors diffuse sources offsets draws "
        "draw_index settings diagnostics residual half_difference legs observations dropped tiles "
        "resolution"
    ),
    DustResult: (
        "wcs column column_error temperature temperature_error residuals bands draws "
        "temperature_draws settings diagnostics"
    ),
    spiremap.DustSimulation: "maps column temperature wcs scored parameters",
    spiremap.Inversion: "image error chains diagnostics",
    Simulation: "timelines truth wcs scored sources noise offsets parameters",
    Timelines: "band legs dropped target obs_ids beam unit date_obs planck_map",
    Maps: "band maps target obs_ids date_obs",
}
OTHER_NAMES = "InputError SolverError SpiremapError SpiremapWarning __version__ figures"
FLAGS = {
    "map": (
        "output band overwrite beam prior noise offsets point-sources fit-beam eta-prior eta-range "
        "time-constant time-constant-range fix pixel frame like unit keep-draws quick min-ess "
        "max-draws chains seed precision resume no-checkpoint quiet error resolution "
        "no-calibration turn-beam tile no-cache"
    ),
    "dust": (
        "output band beam error overwrite resolution beta opacity with-70um pixel frame like "
        "zero-level filtered "
        "keep-draws quick seed tile no-cache resume no-checkpoint quiet dust-opacity "
        "opacity-wavelength gas-to-dust"
    ),
    "inject": (
        "output band overwrite beam prior noise offsets point-sources fit-beam eta-prior eta-range "
        "time-constant time-constant-range fix seed quiet error resolution no-calibration "
        "turn-beam flux points"
    ),
    "info": "band beam error",
    "report": "output overwrite",
    "simulate": (
        "output band overwrite size beam eta time-constant brightness noise knee glitches seed flaw"
    ),
    "demo": "output overwrite",
}
LAYERS = [
    "__init__ __main__ figures",
    "cli",
    "report",
    "api",
    "dust",
    "pipeline",
    "simulator",
    "results",
    "files",
    "data",
    "spire",
    "imaging",
    "sample",
    "solve",
    "observations",
    "priors",
    "core _version",
]
PACKAGE = Path(spiremap.__file__).parent
PARTICULAR = re.compile(
    r"spiremap\.(priors\.(gradient|power_law|adaptive|point_sources|PRIORS|Gradient|PowerLaw|Adaptive)"
    r"|observations\.(timelines|maps|function)|spire)\b"
)
OF_SPIRE = re.compile(r"(?<![a-z])(spire|herschel|psw|pmw|plw|eta)(?![a-z])", re.IGNORECASE)


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_arguments(call):
    given = inspect.signature(call).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in given])
    assert str(bare) == f"({CALLS[call]})"


@pytest.mark.parametrize("kind", ATTRIBUTES, ids=lambda kind: kind.__name__)
def test_attributes(kind):
    assert [field.name for field in dataclasses.fields(kind)] == ATTRIBUTES[kind].split()


def test_the_reference_shows_every_name_in_the_tables():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    names = [call.__name__ for call in CALLS] + " ".join(ATTRIBUTES.values()).split()
    assert not [name for name in names if not re.search(rf"\b{name}\b", page)]


def test_a_leg_has_what_the_notebooks_use():
    used = re.findall(
        r"\bleg\.(\w+)", "".join(p.read_text() for p in ROOT.glob("notebooks/*.ipynb"))
    )
    assert used and set(used) <= {field.name for field in dataclasses.fields(Leg)}


def test_attributes_that_are_no_dataclass_fields():
    assert isinstance(Simulation.maps, property) and isinstance(Result.verdict, property)


def test_figures_stay_importable():
    assert importlib.import_module("spiremap.figures") is figures


def test_no_public_name_is_missing_from_the_tables():
    listed = {each.__qualname__ for each in (*CALLS, *ATTRIBUTES)} | set(OTHER_NAMES.split())
    methods = {
        f"{kind.__name__}.{name}"
        for kind in ATTRIBUTES
        for name, _ in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_")
    }
    assert {*spiremap.__all__, *figures.__all__, *methods} == listed


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command, capsys):
    with pytest.raises(SystemExit):
        make_parser().parse_args([command, "--help"])
    found = re.findall(r"^  (?:-o.*?)?--([\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert set(found) == set(FLAGS[command].split())


def test_settings_have_the_defaults_of_make_map():
    defaults = inspect.signature(spiremap.make_map).parameters
    for name, value in vars(Settings()).items():
        assert defaults[name].default == (None if name == "fixed" else value)


def modules(*folders):
    """The path within the package and the syntax tree of each module of these folders."""
    paths = [path for folder in folders for path in (PACKAGE / folder).rglob("*.py")]
    assert paths
    return [(p.relative_to(PACKAGE), ast.parse(p.read_text(encoding="utf-8"))) for p in paths]


def imported(tree):
    """The full names of all that a module takes from the package."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
    return [name for name in names if name.startswith("spiremap.")]


def test_imports_run_one_way():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    for path, tree in modules("."):
        own = path.parts[0].removesuffix(".py")
        for name in imported(tree):
            assert depth[name.split(".")[1]] >= depth[own], f"{path} imports {name}"


def particulars(*folders):
    found = [(path, name) for path, tree in modules(*folders) for name in imported(tree)]
    return [f"{path} imports {name}" for path, name in found if PARTICULAR.match(name)]


def test_the_sampler_and_the_solver_name_no_particular_prior_or_observation():
    assert not particulars("sample", "solve")
    assert all("point_sources" in each for each in particulars("imaging"))
    assert particulars("pipeline")


def mentions_of_spire(*folders):
    """In names and in strings; comments and docstrings may give it as an example."""
    found = []
    for path, tree in modules(*folders):
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value.value = ""
        code = re.sub("(?<=[a-z])(?=[A-Z])", " ", ast.unparse(tree))
        found += [f"{path}: {word}" for word in OF_SPIRE.findall(code)]
    return found


def test_the_lower_layers_know_nothing_of_spire():
    assert not mentions_of_spire("imaging", "sample", "solve", "observations", "priors", "core")
    assert mentions_of_spire("pipeline")
