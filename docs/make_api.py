"""Write docs/api.md from the docstrings of the public names: ``python docs/make_api.py``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path

import spiremap

PAGE = Path(__file__).with_name("api.md")
_WIDTH = 96  # of a signature's lines
_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
# The others are made by the public calls, and their constructors may change.
_MADE_BY_USERS = (spiremap.Gaussian, spiremap.Uniform)
_INTRODUCTION = """\
# API reference

The public names of the package. [usage.md](usage.md) shows them at work. This page is made from
their docstrings by `python docs/make_api.py`, so edit those."""


def page() -> str:
    """The whole reference, in Markdown."""
    public = {name: getattr(spiremap, name) for name in spiremap.__all__}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    errors = {name: each for name, each in classes.items() if issubclass(each, Exception)}
    figures = spiremap.figures

    parts = [_INTRODUCTION, "## Functions"]
    for name, each in public.items():
        if inspect.isfunction(each):
            parts += _entry(name, each)
    parts.append("## Classes")
    for name, each in classes.items():
        if name not in errors:
            parts += _entry(name, each)
            for method, function in _methods(each):
                parts += _entry(f"{name}.{method}", function, level=4)
    parts += ["## Figures", *_docstring(figures)]
    for name in figures.__all__:
        parts += _entry(f"figures.{name}", getattr(figures, name))
    rows = [(f"`{name}`", _bases(each), inspect.getdoc(each)) for name, each in errors.items()]
    parts += ["## Errors and warnings", _table(("Name", "Is a", "Meaning"), rows)]
    return "\n\n".join(parts) + "\n"


def _entry(name: str, thing: object, level: int = 3) -> Iterator[str]:
    yield f"{'#' * level} {name}"
    if not inspect.isclass(thing) or thing in _MADE_BY_USERS:
        yield f"```text\n{_signature(name, thing)}\n```"
    yield from _docstring(thing)


def _methods(kind: type) -> Iterator[tuple[str, object]]:
    for name in vars(kind):
        if not name.startswith("_") and inspect.isroutine(method := getattr(kind, name)):
            yield name, method


def _bases(kind: type) -> str:
    return ", ".join(f"`{base.__name__}`" for base in kind.__bases__)


def _signature(name: str, function: object) -> str:
    """Without annotations: the docstring gives the types in the user's words."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    text = f"{name}{inspect.Signature(bare)}"
    return textwrap.fill(text, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _docstring(thing: object) -> Iterator[str]:
    """The opening text, then a table for each section of a NumPy-style docstring."""
    opening, *sections = _SECTION.split(inspect.getdoc(thing).replace("``", "`"))
    yield opening.strip()
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        rows = []
        for head, text in re.findall(r"^(\S.*)\n?((?: .*\n?)*)", body, re.MULTILINE):
            names, _, kind = head.partition(" : ")
            rows.append((f"`{names}`", kind, " ".join(text.split())))
        yield _table((title, "Type", "Meaning"), rows)


def _table(titles: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    """Columns that are empty throughout are left out."""
    used = [i for i in range(len(titles)) if any(row[i] for row in rows)]
    lines = [titles, ("---",) * len(titles), *rows]
    return "\n".join(
        "| " + " | ".join(line[i].replace("|", r"\|") for i in used) + " |" for line in lines
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
