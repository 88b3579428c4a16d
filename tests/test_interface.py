"""What programs written against a release rely on, and the layers beneath it.

An entry of these tables may gain an optional argument or a flag; none may ever go or change.
"""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import spiremap
from spiremap import Result, Simulation, Timelines, figures
from spiremap.cli.arguments import make_parser
from spiremap.pipeline.settings import Settings

CALLS = {
    spiremap.read: "inputs, band=None",
    spiremap.make_map: (
        "timelines, *, beam='spire', prior='adaptive', noise='one-over-f', offsets='leg', "
        "fit_beam=False, time_constant=None, point_sources=False, fixed=None, pixel=None, "
        "frame='icrs', like=None, unit='MJy/sr', quick=False, min_ess=100, max_draws=2000, "
        "keep_draws=0, chains=2, seed=0, precision='auto', devices=None, checkpoint=None, "
        "resume=False, overwrite=False, progress=True"
    ),
    spiremap.naive_map: "timelines, *, offsets='leg', pixel=None, frame='icrs', like=None",
    spiremap.invert: (
        "forward, data, shape, *, parameters=None, prior='power-law', min_ess=100, "
        "max_draws=2000, chains=2, seed=0, progress=True"
    ),
    spiremap.simulate: (
        "sky='cirrus', *, setup=None, band='PMW', size_arcmin=None, centre=None, brightness=None, "
        "beam=None, eta=29600.0, time_constant=None, noise=None, knee=0.0, noise_slope=-1.5, "
        "glitches=0.0, offsets=None, seed=0"
    ),
    spiremap.load: "path",
    spiremap.write_report: "result, path, overwrite=False",
    spiremap.Gaussian: "mean, std",
    spiremap.Uniform: "low, high",
    Timelines.from_arrays: (
        "signal, ra, dec, *, band, time=None, sample_rate=None, flags=None, names=None, target=''"
    ),
    Simulation.save: "self, folder, overwrite=False",
    Result.save: "self, path, overwrite=False",
    Result.summary: "self",
    Result.to_arviz: "self",
    Result.aperture: "self, centre, radius, annulus=None",
    Result.correlation: "self, *items",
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
        "draw_index settings diagnostics"
    ),
    spiremap.Inversion: "image error chains diagnostics",
    Simulation: "timelines truth wcs scored sources noise offsets parameters",
    Timelines: "band legs dropped target obs_ids",
    spiremap.timelines.Leg: "names time_s signal_jy_beam ra_deg dec_deg good origin",
}
OTHER_NAMES = "InputError SolverError SpiremapError SpiremapWarning __version__ figures"
FLAGS = {
    "map": (
        "output band overwrite beam prior noise offsets point-sources fit-beam eta-prior eta-range "
        "time-constant time-constant-range fix pixel frame like unit keep-draws quick min-ess "
        "max-draws chains seed precision resume no-checkpoint quiet"
    ),
    "info": "band",
    "report": "output overwrite",
    "simulate": (
        "output band overwrite size beam eta time-constant brightness noise knee glitches seed"
    ),
    "demo": "output overwrite",
}
LAYERS = [
    "__init__ __main__",
    "cli arguments report figures scoring",
    "mapmaking inversion simulation",
    "run simulator",
    "result verdict photometry",
    "io",
    "inference",
    "model",
    "instrument",
    "timelines screening checks pytrees errors _version",
]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call.__qualname__)
def test_arguments(call):
    given = inspect.signature(call).parameters.values()
    bare = inspect.Signature([each.replace(annotation=each.empty) for each in given])
    assert str(bare) == f"({CALLS[call]})"


@pytest.mark.parametrize("kind", ATTRIBUTES, ids=lambda kind: kind.__name__)
def test_attributes(kind):
    assert [field.name for field in dataclasses.fields(kind)] == ATTRIBUTES[kind].split()


def test_no_public_name_is_missing_from_the_tables():
    listed = {each.__qualname__ for each in (*CALLS, *ATTRIBUTES)} | set(OTHER_NAMES.split())
    methods = {
        f"{kind.__name__}.{name}"
        for kind in ATTRIBUTES
        for name, _ in inspect.getmembers(kind, inspect.isroutine)
        if not name.startswith("_")
    }
    assert {*spiremap.__all__, *figures.__all__, *methods} == listed - {"Leg"}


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


def test_imports_run_one_way():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    package = Path(spiremap.__file__).parent
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("spiremap"):
                for name in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert depth[name] >= depth[own], f"{path.name} imports {name}"
