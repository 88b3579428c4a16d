"""Open a result of either kind."""

import os

from spiremap.files.result_file import DUST, read_result
from spiremap.results.dust import DustResult
from spiremap.results.result import Result


def load(path: str | os.PathLike[str]) -> Result | DustResult:
    """Read a result written by its `save`, by ``spiremap map`` or by ``spiremap dust``."""
    layout, fields = read_result(path)
    return DustResult(**fields) if layout is DUST else Result(**fields)
