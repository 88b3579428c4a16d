"""The reference follows the docstrings, and the docs name only code that exists."""

import pkgutil
import re
import runpy

import pytest

import spiremap
from tests.helpers import ROOT

LAYERS = [each.name for each in pkgutil.iter_modules(spiremap.__path__) if each.ispkg]


def text_of(name):
    return (ROOT / name).read_text(encoding="utf-8")


def exists(dotted):
    try:
        pkgutil.resolve_name(f"spiremap.{dotted}")
    except (AttributeError, ImportError):
        return False
    return True


def test_the_reference_is_up_to_date():
    page = runpy.run_path(str(ROOT / "docs/make_api.py"))["page"]()
    assert text_of("docs/api.md") == page, "run python docs/make_api.py"


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^(?:#+ |\| `)([\w.]+)", text_of("docs/api.md"), re.MULTILINE)
    figures = [f"figures.{name}" for name in spiremap.figures.__all__]
    assert {*spiremap.__all__, *figures} - set(listed) == {"__version__", "figures"}


@pytest.mark.parametrize("page", ["docs/method.md", "CONTRIBUTING.md"])
def test_the_code_that_a_page_names_exists(page):
    named = re.findall(rf"`((?:{'|'.join(LAYERS)})\.[\w.]+)`", text_of(page))
    assert named and not [name for name in named if not exists(name)]


def test_the_protocols_have_the_methods_that_method_md_lists():
    rows = re.findall(r"^\| (?:Defines|Has|Tells).*", text_of("docs/method.md"), re.MULTILINE)
    assert rows
    for row in rows:
        cells = row.split("|")[2:4]
        for protocol, cell in zip(
            ("observations.base.Observation", "priors.base.Prior"), cells, strict=True
        ):
            for method in re.findall(r"`(\w+)`", cell):
                assert exists(f"{protocol}.{method}"), method
