"""Write timelines as Level-1 files, one per leg."""

import gzip
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits

from spiremap._version import __version__
from spiremap.core.errors import InputError
from spiremap.data.timelines import Leg, Timelines
from spiremap.files.level1.hipe import BLOCK_BYTES
from spiremap.files.level1.leg_file import SKY_CHANNEL
from spiremap.spire.bands import BANDS
from spiremap.spire.masks import REJECTED

SCAN_BLOCK_ID = 0xA103_0000
MAX_CHANNELS = 998  # FITS allows 999 columns, and one is the time

_OWN_NAME = re.compile(r"leg_a1[0-9a-f]{6}_10psp\.fits\.gz")


def write_legs(
    timelines: Timelines | Iterable[Timelines],
    folder: str | os.PathLike[str],
    overwrite: bool = False,
) -> list[Path]:
    """Write gzipped Level-1 files that `read_bands` reads back without loss of precision.

    Parameters
    ----------
    timelines : Timelines or iterable of Timelines
        Usually one per band. Legs of different bands with the same times share a file.
    folder : path
        Made if missing.
    overwrite : bool
        Replace the legs written there before. All of them go: one left over would be read
        as part of the new observation.

    Returns
    -------
    list of Path
    """
    bands = [timelines] if isinstance(timelines, Timelines) else list(timelines)
    groups = _group_by_time(bands)
    folder = Path(folder)
    paths = [folder / f"leg_{SCAN_BLOCK_ID + n + 1:x}_10psp.fits.gz" for n in range(len(groups))]
    drafts = [path.with_name(f"._{path.name}") for path in paths]  # a name the reader skips
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = sorted(path for path in folder.iterdir() if _OWN_NAME.fullmatch(path.name))
        if earlier and not overwrite:
            raise InputError(f"{earlier[0]}: already exists, and overwriting was not asked for")
        try:
            for number, (draft, (owner, legs)) in enumerate(zip(drafts, groups, strict=True)):
                content = _encode(owner, legs, SCAN_BLOCK_ID + number + 1)
                draft.write_bytes(gzip.compress(content, compresslevel=1, mtime=0))
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
        finally:
            for draft in drafts:
                draft.unlink(missing_ok=True)
        for path in set(earlier) - set(paths):
            path.unlink()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror})") from None
    return paths


def _group_by_time(bands: Sequence[Timelines]) -> list[tuple[Timelines, list[Leg]]]:
    """The legs of each file, with the timelines that lend it their header."""
    groups: dict[tuple[bytes, int], tuple[Timelines, list[Leg]]] = {}
    seen: Counter[tuple[str, bytes]] = Counter()
    for timelines in bands:
        if timelines.band not in BANDS or timelines.unit != "Jy/beam":
            raise InputError(
                f"Level-1 files hold SPIRE bands in Jy/beam, not {timelines.band!r} in "
                f"{timelines.unit!r}"
            )
        for leg in timelines.legs:
            for name in leg.names:
                if not (SKY_CHANNEL.fullmatch(name) and name.startswith(timelines.band)):
                    raise InputError(
                        f"{leg.origin}: Level-1 files need detector names like "
                        f"{timelines.band}A1, not {name!r}"
                    )
            clock = leg.time_s.tobytes()
            seen[timelines.band, clock] += 1
            _, legs = groups.setdefault((clock, seen[timelines.band, clock]), (timelines, []))
            legs.append(leg)
            if sum(len(one.names) for one in legs) > MAX_CHANNELS:
                raise InputError(f"{leg.origin}: a file holds at most {MAX_CHANNELS} detectors")
    if not groups:
        raise InputError("no legs to write")
    return list(groups.values())


def _encode(owner: Timelines, legs: Sequence[Leg], block_id: int) -> bytes:
    header = fits.PrimaryHDU().header
    header["LONGSTRN"] = "OGIP 1.0"
    header["TELESCOP"] = "Herschel Space Observatory"
    header["INSTRUME"] = "SPIRE"
    header["CREATOR"] = f"spiremap {__version__}"
    header["OBJECT"] = "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in owner.target)
    if legs[0].obs_id is not None or len(owner.obs_ids) == 1:
        header["OBS_ID"] = owner.obs_ids[0] if legs[0].obs_id is None else legs[0].obs_id
    if legs[0].angle_deg is not None:
        header["POSANGLE"] = legs[0].angle_deg
    header["BBID"] = block_id
    header["META_0"] = REJECTED["maskMaster"]
    header["HIERARCH key.META_0"] = "maskMaster"

    def table(name: str, unit: str, arrays: Iterable[np.ndarray]) -> bytes:
        columns = {
            channel: row
            for leg, array in zip(legs, arrays, strict=True)
            for channel, row in zip(leg.names, array, strict=True)
        }
        return _encode_table(name, unit, legs[0].time_s, columns)

    return b"".join(
        [
            header.tostring().encode(),
            table("signal", "Jy/beam", (leg.signal_jy_beam for leg in legs)),
            table("mask", "", (~leg.good * REJECTED["maskMaster"] for leg in legs)),
            table("ra", "deg", (leg.ra_deg for leg in legs)),
            table("dec", "deg", (leg.dec_deg for leg in legs)),
        ]
    )


def _encode_table(
    name: str, unit: str, time_s: np.ndarray, columns: Mapping[str, np.ndarray]
) -> bytes:
    """One extension, from raw records: astropy's own writer is slow with this many columns."""
    form, dtype = ("J", ">i4") if name == "mask" else ("D", ">f8")
    records = np.rec.fromarrays(
        [time_s, *columns.values()], dtype=[("sampleTime", ">f8"), *((c, dtype) for c in columns)]
    )
    header = fits.BinTableHDU().header
    header.update(NAXIS1=records.itemsize, NAXIS2=len(records), TFIELDS=len(columns) + 1)
    cards = [("EXTNAME", name), ("TTYPE1", "sampleTime"), ("TFORM1", "D"), ("TUNIT1", "s")]
    for number, channel in enumerate(columns, start=2):
        cards += [(f"TTYPE{number}", channel), (f"TFORM{number}", form)]
        cards += [(f"TUNIT{number}", unit)] if unit else []
    text = fits.Header([*header.cards, *cards]).tostring()
    return text.encode() + records.tobytes() + bytes(-records.nbytes % BLOCK_BYTES)
