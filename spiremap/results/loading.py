"""Open a result of either kind."""

import os

from spiremap.files.dust_file import dust_fields, is_dust
from spiremap.files.result_file import map_fields
from spiremap.files.stored import open_stored
from spiremap.results.dust import DustResult
from spiremap.results.result import Result


def load(path: str | os.PathLike[str]) -> Result | DustResult:
    """Read a result written by its `save`, by ``spiremap map`` or by ``spiremap dust``."""
    with open_stored(path) as hdus:
        if is_dust(hdus):
            return DustResult(**dust_fields(path, hdus))
        return Result(**map_fields(path, hdus))
