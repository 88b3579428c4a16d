"""Tables in text, as programs and spreadsheets write them: ECSV, CSV and their kin."""

import codecs
import re
import warnings
from collections.abc import Callable, Iterable

from astropy.table import Table

from spiremap.core.errors import InputError
from spiremap.files.discover import printable

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 200  # the names of the columns come within so many lines
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text_table(
    content: bytes, label: str, is_header: Callable[[Iterable[str]], bool]
) -> Table | None:
    """The table under the first line whose names satisfy `is_header`; None if none does."""
    lines = re.split("\r\n|\r|\n", _decode(content).rstrip("\x1a"))
    try:
        with warnings.catch_warnings(action="ignore"):
            if lines[0].startswith("# %ECSV"):
                return Table.read(lines, format="ascii.ecsv")
            for number, line in enumerate(lines[:_TITLE_LINES]):
                line = line.lstrip("# ")  # numpy.savetxt writes the names as a comment
                for delimiter in _DELIMITERS:
                    names = [name.strip().strip("\"'") for name in line.split(delimiter)]
                    if is_header(names):
                        return _parse(line, lines[number + 1 :], delimiter)
    except (ValueError, TypeError, KeyError) as error:
        cause = printable(str(error).strip().partition("\n")[0])
        raise InputError(
            f"{label}: its rows cannot be read ({cause}); mend or remove them"
        ) from None
    return None


def _decode(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if b"\0" in content[:2]:  # UTF-16 without a mark
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Only names can differ, and under any code page they stay distinct.
        return content.decode("latin-1")


def _parse(header: str, lines: list[str], delimiter: str) -> Table:
    # Files that were joined repeat their header.
    rows = [
        line
        for line in lines
        if line.strip(f' \t"{delimiter}') and line.lstrip()[0] != "#" and line != header
    ]
    table = Table.read([header, *rows], format="ascii.basic", delimiter=delimiter, guess=False)
    # In a file split at commas, a comma inside a number could as well mark thousands.
    table.meta["decimal comma"] = delimiter != ","
    return table
