"""Read SPIRE Level-1 timelines from files, folders and archives."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from spiremap.core.errors import InputError, printable, warn
from spiremap.core.units import is_surface_brightness
from spiremap.data.bands import same_band
from spiremap.data.maps import SkyMap, digest
from spiremap.data.timelines import Timelines, assemble, list_losses
from spiremap.files.cards import earliest
from spiremap.files.discover import DataFile, data_files, source_label
from spiremap.files.grouping import listed
from spiremap.files.images.image import open_fits
from spiremap.files.images.maps import MapFile, read_map_files
from spiremap.files.level1.leg_file import BandLeg, read_leg_file
from spiremap.spire.sampling import BAND_NAMES

MAX_SAMPLES = 500_000_000


def find_timelines(
    paths: Sequence[Path], asked: Sequence[str], only_one: bool, beside: bool
) -> dict[str, Timelines]:
    """The timelines of each band, shortest wavelength first; empty if there is no leg.

    `asked` is the band wanted of each path, or "" for all. If `beside`, the caller reads maps too.
    Other products among the legs are passed over, and a leg given twice counts once. Legs come
    in order of time and detectors in order of name, however the files were arranged.

    Raises
    ------
    InputError
        If a leg is cut or corrupt, the legs are not of one field, no sample is usable, or
        `only_one` band is wanted and there are several.
    """
    source = source_label(paths)
    found: dict[str, dict[bytes, BandLeg]] = {name: {} for name in BAND_NAMES}
    present: set[str] = set()
    maps: list[str] = []
    planck_maps: dict[str, DataFile] = {}
    without_legs = []
    samples = 0
    for path, band in zip(paths, asked, strict=True):
        is_known, wanted = False, [name for name in BAND_NAMES if not band or same_band(name, band)]
        for each in filter(lambda each: each.is_fits, data_files(path)):
            file = read_leg_file(each, wanted)
            is_known = is_known or bool(file.bands) or file.is_map
            maps += [each.label] * file.is_map
            if file.on_planck_level:
                planck_maps[each.label] = each
            present |= file.bands
            if only_one and len(present if not band else set(asked)) > 1 and present:
                raise InputError(f"{source}: holds {listed(present)}; choose one band")
            for new in file.legs:
                old = found[new.band].get(new.digest)
                samples += new.leg.good.size if old is None else 0
                found[new.band][new.digest] = min(old or new, new, key=_order)
            if samples > MAX_SAMPLES:
                raise InputError(f"{each.label}: passes the limit of {MAX_SAMPLES:,} samples")
        if not is_known:
            without_legs.append(path)
    if not present:
        return {}
    if not beside:
        for band in filter(None, asked):
            if not any(legs and same_band(name, band) for name, legs in found.items()):
                raise InputError(f"{source}: holds no {band} data, only {listed(present)}")
        for path in without_legs:
            warn(f"{printable(path)}: holds no SPIRE Level-1 timelines")
        if maps:
            warn(timelines_over_maps(maps))
    assembled = {
        name: _assemble(name, sorted(legs.values(), key=_order), source)
        for name, legs in found.items()
        if legs
    }
    files = _read_maps(planck_maps.values())
    return {
        name: replace(each, planck_map=_map_of(each, files)) for name, each in assembled.items()
    }


def _read_maps(found: Iterable[DataFile]) -> list[MapFile]:
    """These maps only set a zero level, so one that cannot be used does not stop the timelines."""
    files = []
    for label, content in found:
        try:
            with open_fits(content, label) as hdus:
                files += read_map_files(hdus, label)
        except InputError as error:
            warn(f"{error}; its zero level is not used")
    return [file for file in files if is_surface_brightness(file.sky_map.unit)]


def _map_of(timelines: Timelines, files: Sequence[MapFile]) -> SkyMap | None:
    """The deepest map of this band that is fixed on the sky; of these observations if possible."""

    def rank(file: MapFile) -> tuple[bool, int, bytes]:
        return file.obs_ids.isdisjoint(timelines.obs_ids), -file.product.level, digest(file.sky_map)

    own = [file for file in files if file.band == timelines.band and not file.product.is_moving]
    return min(own, key=rank).sky_map if own else None


def timelines_over_maps(maps: Sequence[str]) -> str:
    """The warning that these maps were found beside timelines."""
    more = f" and {len(maps) - 1} more" if len(maps) > 1 else ""
    return (
        f"the inputs hold both timelines and maps; the timelines are used, and not {maps[0]}"
        f"{more}; to use a map, give it alone"
    )


def _order(item: BandLeg) -> tuple[list[float], int, int, bytes, str]:
    """A sort key drawn from the content alone."""
    start_s = item.leg.time_s[:1].tolist()
    return start_s, item.leg.obs_id or 0, item.block_id or 0, item.digest, item.target


def _assemble(band: str, items: Sequence[BandLeg], source: str) -> Timelines:
    if not any(item.leg.time_s.size for item in items):
        raise InputError(f"{source}: the tables have no rows")
    timelines = assemble(
        band,
        [item.leg for item in items],
        source=source,
        target=", ".join(sorted({item.target for item in items} - {""})),
        obs_ids=tuple(sorted({item.leg.obs_id for item in items if item.leg.obs_id is not None})),
    )
    for item in items:
        if not item.leg.good.any():
            losses = list_losses(item.leg.dropped) or "no rows"
            warn(f"{item.leg.origin}: left out, with no usable {band} sample ({losses})")
    for one, other in pairwise(items):
        if one.leg.obs_id and one.block_id and _order(one)[:3] == _order(other)[:3]:
            warn(
                f"{other.leg.origin}: the same scan as {one.leg.origin} with other {band} "
                "values; both are used, so remove one if they are two reductions of it"
            )
    return replace(timelines, date_obs=earliest(item.date_obs for item in items))
