"""Read whatever was given: SPIRE Level-1 timelines, tables of timelines, or maps."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.data.bands import band_label
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.describe import describe
from spiremap.files.discover import (
    Inputs,
    Stream,
    data_streams,
    input_paths,
    printable,
    source_label,
)
from spiremap.files.images.image import open_fits
from spiremap.files.images.maps import MapFile, read_map_file, with_error_file
from spiremap.files.level1.reader import find_timelines, timelines_over_maps
from spiremap.files.reductions import independent_maps, without_noise_files
from spiremap.files.table import (
    REQUIRED,
    NotTimelines,
    TableFile,
    read_fits_table,
    read_text,
    timelines_of,
)
from spiremap.spire.sampling import BAND_NAMES

__all__ = ["describe", "read", "read_bands"]

_File = TypeVar("_File", MapFile, TableFile)


def read(
    inputs: Inputs, band: str | None = None, *, error: Inputs | None = None
) -> Timelines | Maps:
    """Read one band of an observation.

    Parameters
    ----------
    inputs : path or iterable of paths
        SPIRE Level-1 files, FITS maps, or tables of timelines (FITS, ECSV, CSV); as files,
        folders, tars or zips, compressed or not. What is given twice counts once.
    band : str, optional
        Needed if the files hold more than one. It also names the band of a map or a table that
        states none.
    error : path or iterable of paths, optional
        A FITS image of one sigma on the map's grid, or one for each map in the order given.

    Returns
    -------
    Timelines or Maps
        Timelines if there are any. The order within depends only on the content of the files.

    Raises
    ------
    InputError
        If a file is cut or corrupt, the data are not of one field, or nothing is usable.
    """
    (data,) = _read(inputs, band, error, only_one=True).values()
    return data


def read_bands(
    inputs: Inputs, band: str | None = None, error: Inputs | None = None
) -> dict[str, Timelines | Maps]:
    """Like `read`, for every band present (or only `band`): SPIRE's in order, then the others."""
    return _read(inputs, band, error, only_one=False)


@dataclass
class _Found:
    """What the inputs hold besides Level-1 legs, and why the rest was passed over."""

    tables: list[TableFile] = field(default_factory=list)
    maps: list[MapFile] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.tables) + len(self.maps) + len(self.passed_over)


def _read(
    inputs: Inputs, band: str | None, error: Inputs | None, only_one: bool
) -> dict[str, Timelines | Maps]:
    paths = input_paths(inputs)
    errors = [] if error is None else input_paths(error)
    source, label = source_label(paths), band_label(band)
    # Legs are looked for in a pass of their own, which holds no other file in memory.
    timelines = find_timelines(paths, label or None, only_one)
    if not timelines:
        found = _find(paths, errors)
        if not found.tables:
            files = _with_errors(without_noise_files(found.maps), errors, label)
            bands = _by_band(files, label, only_one, source)
            return dict(independent_maps(bands))
        if found.maps:
            _warn(timelines_over_maps([file.sky_map.origin for file in found.maps]))
        tables = _by_band(found.tables, label, only_one, source)
        timelines = {name: timelines_of(name, each, source) for name, each in tables.items()}
    if errors:
        raise InputError(f"{source}: holds timelines, and an error image is for maps; leave it out")
    return dict(timelines)


def _find(paths: Sequence[Path], errors: Sequence[Path]) -> _Found:
    found = _Found()
    error_files = {path.resolve() for path in errors}
    for path in paths:
        before = len(found)
        for stream in data_streams(path):
            is_named = stream.label == printable(path)
            if is_named or not errors or Path(stream.label).resolve() not in error_files:
                _add(found, stream, is_named)
        if len(found) == before:
            found.passed_over.append(
                f"{printable(path)}: holds no SPIRE Level-1 timelines, no map, and no table with "
                f"the columns {', '.join(REQUIRED)}"
            )
    if not found.tables and not found.maps:
        raise InputError(found.passed_over[0])
    for message in found.passed_over:
        _warn(f"passed over {message}")
    return found


def _add(found: _Found, stream: Stream, is_named: bool) -> None:
    """A file that is no map or timelines stops the reading only if it was named itself.

    A damaged one always does, since data would be lost.
    """
    content, label = stream.read_whole(), stream.label
    table = image = None
    try:
        if not stream.is_fits:
            table = read_text(content, label)
        else:
            with open_fits(content, label) as hdus:
                table = read_fits_table(hdus, label)
                try:
                    image = None if table else read_map_file(hdus, label)
                except InputError as error:
                    if is_named:
                        raise
                    found.passed_over.append(str(error))
    except NotTimelines as error:
        if is_named:
            raise InputError(str(error)) from None
        found.passed_over.append(str(error))
    found.tables += [table] if table else []
    found.maps += [image] if image else []


def _with_errors(files: list[MapFile], errors: Sequence[Path], band: str) -> list[MapFile]:
    """Errors may be given for all the maps, or only for those of the band that is wanted."""
    if not errors:
        return files
    wanted = [file for file in files if _is_of(file, band)]
    paths = [errors[0]] * len(wanted) if len(errors) == 1 else list(errors)
    if len(paths) not in (len(wanted), len(files)):
        raise InputError(f"{len(errors)} error images for {len(wanted)} maps; give one for each")
    path_of = dict(zip(wanted if len(paths) == len(wanted) else files, paths, strict=True))
    return [with_error_file(file, path_of[file]) if file in wanted else file for file in files]


def _is_of(file: MapFile | TableFile, band: str) -> bool:
    return not band or file.band.lower() in ("", band.lower())


def _by_band(files: list[_File], band: str, only_one: bool, source: str) -> dict[str, list[_File]]:
    stated = {file.band for file in files}
    names = [name for name in BAND_NAMES if name in stated]
    names += sorted(stated - set(names), key=lambda name: (len(name), name))  # 70um, then 160um
    listed = ", ".join(name or "data that state no band" for name in names)
    if band:
        if not (chosen := [file for file in files if _is_of(file, band)]):
            raise InputError(f"{source}: holds no {band} data, only {listed}")
        return {max(file.band for file in chosen) or band: chosen}
    if only_one and len(names) > 1:
        raise InputError(f"{source}: holds {listed}; choose one band")
    return {name: [file for file in files if file.band == name] for name in names}


def _warn(message: str) -> None:
    warnings.warn(message, SpiremapWarning, stacklevel=4)
