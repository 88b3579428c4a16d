"""Sort files into bands, and join only what is known to be of one."""

from collections.abc import Mapping
from typing import TypeVar

from spiremap.core.errors import InputError
from spiremap.data.bands import same_band, spelt, wavelength_um
from spiremap.files.images.maps import MapFile
from spiremap.files.table import TableFile
from spiremap.spire.bands import BANDS

File = TypeVar("File", MapFile, TableFile)


def by_band(asked: Mapping[File, str], only_one: bool, source: str) -> dict[str, list[File]]:
    """The files of each band: SPIRE's in order, then the others.

    `asked` gives for each file the band that the user wants of it, or "" for any. That also
    names the band of a file that states none.
    """
    names = {file: _name(file, list(asked)) for file in asked}
    bands: dict[str, list[File]] = {}
    for wanted in set(asked.values()):
        files = [file for file in asked if asked[file] == wanted]
        chosen = {file: names[file] for file in files}
        if wanted:
            chosen = {file: name for file, name in chosen.items() if name.lower() == wanted.lower()}
            chosen = chosen or _by_wavelength(files, names, wanted)
            usual = max(chosen.values(), default=wanted)
            chosen |= {file: spelt(usual, file.instrument) for file in files if not file.band}
        if not chosen:
            stated = listed({names[file] for file in files})
            raise InputError(f"{source}: holds no {wanted} data, only {stated}")
        for file, name in chosen.items():
            bands.setdefault(name, []).append(file)
    if only_one and len(bands) > 1:
        raise InputError(f"{source}: holds {listed(set(bands))}; choose one band")
    return {name: bands[name] for name in sorted(bands, key=_order)}


def _by_wavelength(files: list[File], names: dict[File, str], wanted: str) -> dict[File, str]:
    """The files at the wanted wavelength. For a SPIRE band, only those that name no instrument."""
    alike = [file for file in files if same_band(file.band, wanted)]
    if wanted in BANDS:
        return {file: wanted for file in alike if not file.instrument}
    return {file: names[file] for file in alike}


def _name(file: File, files: list[File]) -> str:
    """The file's band, spelt alike in all `files`; with its instrument, if several share it."""
    if not file.band or file.band in BANDS:
        return file.band
    alike = [each for each in files if same_band(each.band, file.band) and each.band not in BANDS]
    label = max((each.band for each in alike), key=lambda name: (len(name), name))
    makers = {"PACS" if each.instrument == "HERSCHEL" else each.instrument for each in alike}
    # PACS's bands are known by their wavelengths alone.
    is_plain = len(makers - {""}) < 2 or file.instrument in ("", "PACS", "HERSCHEL")
    return label if is_plain else f"{file.instrument}-{label}"


def _order(name: str) -> tuple[bool, float, str]:
    return name not in BANDS, wavelength_um(name) or 0, name


def listed(names: set[str]) -> str:
    """Bands in order, for a message."""
    return ", ".join(name or "data that state no band" for name in sorted(names, key=_order))
