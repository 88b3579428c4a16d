"""Read whatever was given: SPIRE Level-1 timelines, tables of timelines, or maps."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from spiremap.core.errors import InputError, printable, warn
from spiremap.data.bands import band_label
from spiremap.data.likeness import difference
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.files.companions import skies_among
from spiremap.files.discover import (
    DataFile,
    Inputs,
    NotUsable,
    data_files,
    input_paths,
    source_label,
)
from spiremap.files.grouping import by_band
from spiremap.files.images.image import open_fits
from spiremap.files.images.maps import MapFile, read_map_files, with_error_file
from spiremap.files.level1.leg_file import read_leg_file
from spiremap.files.level1.reader import find_timelines, timelines_over_maps
from spiremap.files.reductions import independent_maps
from spiremap.files.table import REQUIRED, TableFile, read_fits_table, read_text, timelines_of

Bands = str | Sequence[str] | None


def read(inputs: Inputs, band: Bands = None, *, error: Inputs | None = None) -> Timelines | Maps:
    """Read one band of an observation.

    Parameters
    ----------
    inputs : path or iterable of paths
        SPIRE Level-1 files, FITS maps, or tables of timelines (FITS, ECSV, CSV); as files,
        folders, tars or zips, compressed or not. What is given twice counts once.
    band : str or list of str, optional
        Needed if the files hold more than one. It also names the band of a map or a table that
        states none. A list has one band for each input.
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
    inputs: Inputs, band: Bands = None, error: Inputs | None = None
) -> dict[str, Timelines | Maps]:
    """Like `read`, for every band present (or only `band`): SPIRE's in order, then the others."""
    return _read(inputs, band, error, only_one=False)


def read_together(inputs: Inputs, band: Bands, error: Inputs | None) -> list[Timelines | Maps]:
    """Every band, as timelines where it has them and else as maps.

    One `band` for many inputs names the map that states none, and leaves out no other.
    """
    paths = input_paths(inputs)
    given = [band] if isinstance(band, str) else list(band or ())
    label = band_label(given.pop()) if len(given) == 1 else ""
    found = _read(paths, given or None, error, only_one=False, beside=True, unnamed=bool(label))
    if label and "" in found:
        if label in found:
            raise InputError(
                f"{source_label(paths)}: holds {label} too; give one band for each input"
            )
        found[label] = replace(found.pop(""), band=label)
    return list(found.values())


def _read(
    inputs: Inputs,
    band: Bands,
    error: Inputs | None,
    only_one: bool,
    beside: bool = False,
    unnamed: bool = True,
) -> dict[str, Timelines | Maps]:
    """Timelines displace all maps; or, if `beside`, only the maps of their own bands.

    Maps that state no band, and are given none, are refused unless `unnamed`.
    """
    paths = input_paths(inputs)
    errors = [] if error is None else input_paths(error)
    given = [*map(band_label, band)] if isinstance(band, list | tuple) else [band_label(band)]
    if len(given) not in (1, len(paths)):
        raise InputError(f"{len(given)} bands for {len(paths)} inputs; give one, or one for each")
    source, asked = source_label(paths), given * (len(paths) // len(given))
    # Legs are looked for in a pass of their own, which holds no other file in memory.
    timelines, maps = find_timelines(paths, asked, only_one, beside), {}
    if beside or not timelines:
        found = _tables_and_maps(paths, errors, among_legs=bool(timelines))
        tables = {file: asked[n] for file, n in found.items() if isinstance(file, TableFile)}
        images = [file for file in found if isinstance(file, MapFile)]
        if tables and images and not beside:
            warn(timelines_over_maps([file.sky_map.origin for file in images]))
        for name, each in by_band(tables, only_one, source).items():
            timelines[name] = timelines_of(name, each, source)
        if images and (beside or not timelines):
            numbers = {sky: found[file] for file, sky in skies_among(images).items()}
            bands = by_band({file: asked[n] for file, n in numbers.items()}, only_one, source)
            if "" in bands and not unnamed:
                raise InputError(_no_band_message(bands[""]))
            inputs_used = list(numbers.values())
            named = {f for f, n in numbers.items() if len(given) > 1 == inputs_used.count(n)}
            for files in bands.values():
                _require_alike(files, named)
            maps = independent_maps(_with_errors(bands, list(numbers), errors))
    if errors and not maps:
        raise InputError(f"{source}: holds timelines, and an error image is for maps; leave it out")
    return {**maps, **timelines}


def _tables_and_maps(
    paths: Sequence[Path], errors: Sequence[Path], among_legs: bool
) -> dict[TableFile | MapFile, int]:
    """What the inputs hold besides Level-1 legs and `errors`, each with the number of its input.

    A file that is no map or timelines stops the reading only if it was named itself. A damaged
    one always does, since data would be lost.
    """
    found: dict[TableFile | MapFile, int] = {}
    passed_over, error_files = [], {path.resolve() for path in errors}
    for number, path in enumerate(paths):
        is_empty = True
        for file in data_files(path):
            is_named = file.label == printable(path)
            if among_legs and file.is_fits and read_leg_file(file, ()).bands:
                is_empty = False
            elif is_named or not errors or Path(file.label).resolve() not in error_files:
                try:
                    for each in _read_file(file):
                        found[each], is_empty = number, False
                except NotUsable as error:
                    if is_named:
                        raise
                    passed_over.append(str(error))
                    is_empty = False
        if is_empty:
            passed_over.append(
                f"{printable(path)}: holds no SPIRE Level-1 timelines, no map, and no table with "
                f"the columns {', '.join(REQUIRED)}"
            )
    if not (found or among_legs):
        raise InputError(passed_over[0])
    for message in passed_over:
        warn(f"passed over {message}")
    return found


def _read_file(file: DataFile) -> Sequence[TableFile | MapFile]:
    """Its table of timelines, or else its maps."""
    if not file.is_fits:
        return [table] if (table := read_text(file.content, file.label)) else []
    with open_fits(file.content, file.label) as hdus:
        if table := read_fits_table(hdus, file.label):
            return [table]
        try:
            return read_map_files(hdus, file.label)
        except InputError as error:
            raise NotUsable(str(error)) from None


def _no_band_message(files: Sequence[MapFile]) -> str:
    origins = ", ".join(file.sky_map.origin for file in files)
    return (
        f"{origins}: {'state' if len(files) > 1 else 'states'} no band; list the files, and name "
        "the band of each in that order with --band (band=[...]), such as PSW, 160um or 850um"
    )


def _require_alike(files: Sequence[MapFile], named: set[MapFile]) -> None:
    """A map that states no band, and was not `named` singly, must look like the others."""
    for pair in itertools.combinations(files, 2):
        one, other = (file.sky_map for file in pair)
        if not all(file.band or file in named for file in pair) and (how := difference(one, other)):
            raise InputError(
                f"{one.origin} and {other.origin}: are not known to be of one band, and {how}; "
                "list the files, and repeat --band (band=[...]) for each in that order"
            )


def _with_errors(
    bands: dict[str, list[MapFile]], files: list[MapFile], errors: Sequence[Path]
) -> dict[str, list[MapFile]]:
    """Errors may be given for all the maps, or only for those of the band that is wanted."""
    if not errors:
        return bands
    wanted = [file for file in files if any(file in each for each in bands.values())]
    paths = [errors[0]] * len(wanted) if len(errors) == 1 else list(errors)
    if len(paths) not in (len(wanted), len(files)):
        raise InputError(f"{len(errors)} error images for {len(wanted)} maps; give one for each")
    path_of = dict(zip(wanted if len(paths) == len(wanted) else files, paths, strict=True))
    return {band: [with_error_file(f, path_of[f]) for f in each] for band, each in bands.items()}
