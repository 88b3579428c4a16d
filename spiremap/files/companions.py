"""Among files given together, tell the maps from their noise, weight and S/N images."""

import os
import re
from collections.abc import Sequence

from spiremap.core.errors import InputError, warn
from spiremap.files.discover import FITS_NAME
from spiremap.files.images.maps import POWERS, MapFile, with_layer_if_usable
from spiremap.files.images.vocabulary import Meaning, meaning


def skies_among(files: Sequence[MapFile]) -> dict[MapFile, MapFile]:
    """Each file that is a map of the sky, and that map with the noise and weights beside it."""
    roles = {file: file.layer.role for file in files}
    for file in files:
        if not roles[file] and not meaning(file.sky_map.origin).may_be_sky:
            roles[file] = next(filter(None, (_role(file, other) for other in files)), "")
    skies = {file: file for file in files if not roles[file]}
    for file, role in roles.items():
        origin = file.sky_map.origin
        if not role:
            if not meaning(_words(origin)[-1]).may_be_sky:
                warn(f"{origin}: is taken for sky, though named as a map's noise or weights are")
            continue
        if not skies:
            raise InputError(f"{origin}: its header says that it is no sky; give the map itself")
        owners = [sky for sky in skies if _is_pair(file, sky) and file.same_grid(sky)]
        part = "coverage" if role == "coverage" else "error" if role in POWERS else ""
        owners = [sky for sky in owners if part and getattr(skies[sky].sky_map, part) is None]
        for sky in owners:
            warn(f"{origin}: taken as the {role} of {sky.sky_map.origin}")
            skies[sky] = with_layer_if_usable(skies[sky], file.layer._replace(role=role))
        if not owners:
            warn(f"{origin}: left out, as it is no sky; give an image of one sigma with --error")
    return skies


def _role(file: MapFile, other: MapFile) -> str:
    """The role, such as "error", that the two names give `file` beside the map `other`; or ""."""
    paths = file.sky_map.origin, other.sky_map.origin
    own, their = _differences(*paths)
    if own.suffix != their.suffix:  # then a folder's name says nothing
        own, their = _differences(*map(os.path.basename, paths))
    if own.may_be_sky or not their.may_be_sky:
        return ""
    return own.role if own.suffix == their.suffix or file.same_grid(other) else ""


def _is_pair(file: MapFile, sky: MapFile) -> bool:
    own, their = _differences(file.sky_map.origin, sky.sky_map.origin)
    return own.suffix == their.suffix


def _differences(one: str, other: str) -> tuple[Meaning, Meaning]:
    """The meaning of each name, without the words that both start or end with.

    So "sigma_ori" is not taken for a noise image when it stands beside "sigma_ori_rms".
    """
    a, b = _words(one), _words(other)
    for end in (0, -1):
        while a and b and a[end] == b[end]:
            del a[end], b[end]
    return meaning(" ".join(a)), meaning(" ".join(b))


def _words(origin: str) -> list[str]:
    return re.findall(r"[^\W_]+", FITS_NAME.sub("", origin)) or [""]
