"""Split the inputs into fields that are each mapped on their own."""

import re
from collections.abc import Sequence
from pathlib import Path

from spiremap.core.errors import InputError, printable
from spiremap.files.discover import data_files
from spiremap.files.images.vocabulary import meaning
from spiremap.files.level1.leg_file import read_leg_file

_SUFFIX = re.compile(r"(\.(fits?|fts|tar|tgz|zip|e?csv|tsv|txt|dat|gz|bz2|xz))+$", re.IGNORECASE)


def fields_of(paths: Sequence[Path], but: Path) -> dict[str, list[Path]]:
    """The paths of each field, under its name.

    A field is a file given, or a file or folder in a folder given, except `but`. The Level-1 legs
    of one folder are one field, and a map's noise and weight images go with that map.
    """
    fields: dict[str, list[Path]] = {}
    for path in paths:
        for each in sorted(path.iterdir()) if path.is_dir() else [path]:
            if each.resolve() != but.resolve() and (name := _name(each)):
                fields.setdefault(name, []).append(each)
    for name, files in fields.items():
        if len({file.resolve().parent for file in files}) > 1:
            raise InputError(f"{printable(files[0])} and {files[-1]}: two fields are named {name}")
    skies = {meaning(name).suffix: name for name in fields if meaning(name).may_be_sky}
    for name in [name for name in fields if not meaning(name).may_be_sky]:
        if sky := skies.get(meaning(name).suffix):
            fields[sky] += fields.pop(name)
    if not fields:
        raise InputError(f"{printable(paths[0])}: holds no map and no timelines")
    return fields


def _name(path: Path) -> str:
    """The field's name, or "" if it has no data. A damaged file is refused only when mapped."""
    try:
        if (first := next(data_files(path), None)) is None:
            return ""
        if first.label == printable(path) and first.is_fits and read_leg_file(first, ()).bands:
            return path.absolute().parent.name
    except InputError:
        pass
    return _SUFFIX.sub("", path.name)
