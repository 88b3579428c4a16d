"""Tables in text, as programs and spreadsheets write them: ECSV, CSV and their kin."""

import re
import warnings
from collections.abc import Callable, Iterable

import numpy as np
from astropy.table import Table
from charset_normalizer import from_bytes

from spiremap.core.errors import InputError, printable

_DELIMITERS = (",", ";", "\t", "|", " ")
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")  # not a spreadsheet's #DIV/0! in a row
_TITLE_LINES = 200  # the names of the columns come within so many lines
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_text_table(
    content: bytes, label: str, is_header: Callable[[Iterable[str]], bool]
) -> Table | None:
    """The table under the first line whose names satisfy `is_header`; None if none does."""
    # Numbers are no language, so no text is turned down for how it looks.
    text = str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=np.inf).best())
    lines = re.split("\r\n|\r|\n", text.rstrip("\x1a"))
    try:
        with warnings.catch_warnings(action="ignore"):
            if lines[0].startswith("# %ECSV"):
                return Table.read(lines, format="ascii.ecsv")
            # numpy.savetxt writes the names as the last comment, but a title may list them too.
            top = list(enumerate(lines[:_TITLE_LINES]))
            comments = [item for item in reversed(top) if item[1].startswith("#")]
            for number, line in [item for item in top if item not in comments] + comments:
                line = line.lstrip("# ")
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


def _split(lines: list[str], delimiter: str) -> Table:
    return Table.read(lines, format="ascii.basic", delimiter=delimiter, comment=None, guess=False)


def _units_row(first: Table) -> list[str] | None:
    """The names with their units, as "time [s]", if the first row holds units and no number."""
    if any(column.dtype.kind != "U" and not np.ma.is_masked(column) for column in first.itercols()):
        return None
    cells = ["" if np.ma.is_masked(cell) else str(cell).strip(" -[]()") for cell in first[0]]
    if any(re.match(r"[+.,]?[0-9]", cell) for cell in cells):
        return None
    return [
        f"{name} [{cell}]" if cell else name
        for name, cell in zip(first.colnames, cells, strict=True)
    ]


def _parse(header: str, lines: list[str], delimiter: str) -> Table:
    # Files that were joined repeat their header.
    rows = [
        line
        for line in lines
        if line.strip(f' \t"{delimiter}') and not _COMMENT.match(line) and line != header
    ]
    table = _split([header, *rows], delimiter)
    if rows and (units := _units_row(_split([header, rows[0]], delimiter))) is not None:
        table = _split([header, *rows[1:]], delimiter)
        table.rename_columns(table.colnames, units)
    # In a file split at commas, a comma inside a number could as well mark thousands.
    table.meta["decimal comma"] = delimiter != ","
    return table
