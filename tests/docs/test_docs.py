"""The examples of the README and of docs/ run, on a small field and with the cheapest model."""

import inspect
import re
import shlex

import pytest

import spiremap
from spiremap.cli import commands as cli
from spiremap.cli.arguments import make_parser
from spiremap.pipeline.settings import Settings
from tests.helpers import ROOT
from tests.helpers.dust import cloud, fitted
from tests.helpers.fields import PAPER, cirrus

PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]
SLOW = ("README.md", "dust.md", "galaxies.md", "maps.md", "usage.md")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def commands(text):
    """The words after `spiremap` of each line that begins with it."""
    lines = re.findall(r"^[ $]*(?:\S*bin/)?spiremap (.+)$", text.replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def blocks(page):
    """(language, text) of the fenced blocks and of the indented ones."""
    pattern = r"^```(\w*)\n(.*?)^```|\n\n((?:    [^\n]*\n)+)"
    found = re.findall(pattern, text_of(page), re.MULTILINE | re.DOTALL)
    return [(language, fenced or indented) for language, fenced, indented in found]


def small_map(timelines, **options):
    """Check the arguments as they are given, then map with the model that compiles least."""
    inspect.signature(spiremap.api.mapmaking.make_map).bind(timelines, **options)
    Settings(**{k: v for k, v in options.items() if k in Settings.__dataclass_fields__})
    options = {
        k: v
        for k, v in options.items()
        if k not in ("fit_beam", "point_sources", "time_constant", "fixed")
    }
    kept = min(options.get("keep_draws", 0), 4)
    return spiremap.api.mapmaking.make_map(
        timelines, **options | PAPER | {"quick": True, "keep_draws": kept}
    )


def small_sky(*arguments, **options):
    inspect.signature(spiremap.simulator.simulation.simulate).bind(*arguments, **options)
    return (
        cloud()
        if any(sky in ("dust", "galaxy") for sky in (*arguments, options.get("sky")))
        else cirrus()
    )


def small_dust(*arguments, **options):
    inspect.signature(spiremap.api.dust.fit_dust).bind(*arguments, **options)
    return fitted()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for module in (spiremap, cli):
        monkeypatch.setattr(module, "make_map", small_map)
        monkeypatch.setattr(module, "simulate", small_sky)
        monkeypatch.setattr(module, "fit_dust", small_dust)
    return tmp_path


def provide(folder, text):
    """Make the inputs that an example takes for granted."""
    if re.search(r"case/level1", text) and not (folder / "case").exists():
        cirrus().save(folder / "case")
    if re.search(r"(?<![/\w])level1\b", text) and not (folder / "level1").exists():
        cirrus().save(folder)
    for name in re.findall(r"\b(?:NGC\w+\.fits\.gz|first\.fits|second\.fits|pacs160\.fits)", text):
        if not (folder / name).exists():
            cirrus(seed=len(name)).save(folder / "real", overwrite=True)
            (folder / "real/level2.fits.gz").rename(folder / name)
    if re.search(r'load\("map.fits|report map.fits', text) and not (folder / "map.fits").exists():
        orion = cirrus(centre=(83.6, -5.4))
        small_map(orion.timelines, keep_draws=4).save(folder / "map.fits")


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_examples_run(page, folder):
    names = {}
    for language, text in blocks(page):
        if language == "python":
            provide(folder, re.sub("#.*", "", text))
            exec(compile(text, page.name, "exec"), names)
            continue
        for words in commands(text):
            provide(folder, " ".join(words))
            assert cli.main(words) == 0, words


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", text_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_table_of_flags_is_the_commands(capsys):
    with pytest.raises(SystemExit):
        make_parser().parse_args(["map", "--help"])
    real = set(re.findall(r"^  (?:-o.*?)?(--[\w-]+)", capsys.readouterr().out, re.MULTILINE))
    listed = re.findall(
        r"^\| (?:`-o`, )?`(--[\w-]+)", text_of(ROOT / "docs/usage.md"), re.MULTILINE
    )
    assert set(listed) == real


def test_troubleshooting_quotes_real_messages():
    source = "".join(text_of(path) for path in ROOT.glob("spiremap/**/*.py"))
    messages = text_of(ROOT / "docs/troubleshooting.md").partition("## The map looks wrong")[0]
    quoted = re.findall(r"^\| `(.*?)` \|", messages, re.MULTILINE)
    assert quoted and not [message for message in quoted if message not in source]
