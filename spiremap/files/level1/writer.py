"""Write timelines as Level-1 files, one per leg."""

import gzip
import os
import re
from pathlib import Path

import numpy as np
from astropy.io import fits

from spiremap._version import __version__
from spiremap.core.errors import InputError
from spiremap.data.timelines import Leg, Timelines
from spiremap.files.level1.leg_file import SKY_CHANNEL
from spiremap.spire.masks import REJECTED

SCAN_BLOCK_ID = 0xA103_0000

_OWN_NAME = re.compile(r"leg_a1[0-9a-f]{6}_10psp\.fits\.gz")


def write_legs(
    timelines: Timelines, folder: str | os.PathLike[str], overwrite: bool = False
) -> list[Path]:
    """Write SPIRE timelines as gzipped files that `read` gives back without loss of precision.

    `overwrite` replaces all the legs written there before: one left over would be read as part of
    the new observation.
    """
    names = {name for leg in timelines.legs for name in leg.names}
    is_spires = all(SKY_CHANNEL.fullmatch(name) and name[:3] == timelines.band for name in names)
    if not is_spires or timelines.unit != "Jy/beam":
        raise InputError("Level-1 files hold SPIRE bands in Jy/beam, with names like PMWA1")
    folder = Path(folder)
    paths = [
        folder / f"leg_{SCAN_BLOCK_ID + n + 1:x}_10psp.fits.gz" for n in range(len(timelines.legs))
    ]
    drafts = [path.with_name(f"._{path.name}") for path in paths]  # a name the reader skips
    try:
        folder.mkdir(parents=True, exist_ok=True)
        earlier = sorted(path for path in folder.iterdir() if _OWN_NAME.fullmatch(path.name))
        if earlier and not overwrite:
            raise InputError(f"{earlier[0]}: already exists, and overwriting was not asked for")
        try:
            for number, (draft, leg) in enumerate(zip(drafts, timelines.legs, strict=True)):
                content = _encode(timelines, leg, SCAN_BLOCK_ID + number + 1)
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


def _encode(owner: Timelines, leg: Leg, block_id: int) -> bytes:
    header = fits.PrimaryHDU().header
    header["LONGSTRN"] = "OGIP 1.0"
    header["TELESCOP"] = "Herschel Space Observatory"
    header["INSTRUME"] = "SPIRE"
    header["CREATOR"] = f"spiremap {__version__}"
    header["OBJECT"] = "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in owner.target)
    if leg.obs_id is not None or len(owner.obs_ids) == 1:
        header["OBS_ID"] = owner.obs_ids[0] if leg.obs_id is None else leg.obs_id
    if leg.angle_deg is not None:
        header["POSANGLE"] = leg.angle_deg
    header["BBID"] = block_id
    header["META_0"] = REJECTED["maskMaster"]
    header["HIERARCH key.META_0"] = "maskMaster"

    tables = [
        _table("signal", "Jy/beam", leg, leg.signal_jy_beam),
        _table("mask", "", leg, ~leg.good * REJECTED["maskMaster"]),
        _table("ra", "deg", leg, leg.ra_deg),
        _table("dec", "deg", leg, leg.dec_deg),
    ]
    return b"".join([header.tostring().encode(), *tables])


def _table(name: str, unit: str, leg: Leg, rows: np.ndarray) -> bytes:
    """One extension, from raw records; see `hipe` for why."""
    form, dtype = ("J", ">i4") if name == "mask" else ("D", ">f8")
    row = [("sampleTime", ">f8"), *((channel, dtype) for channel in leg.names)]
    records = np.rec.fromarrays([leg.time_s, *rows], dtype=row)
    header = fits.BinTableHDU().header
    header.update(NAXIS1=records.itemsize, NAXIS2=len(records), TFIELDS=len(row))
    cards = [("EXTNAME", name), ("TTYPE1", "sampleTime"), ("TFORM1", "D"), ("TUNIT1", "s")]
    for number, channel in enumerate(leg.names, start=2):
        cards += [(f"TTYPE{number}", channel), (f"TFORM{number}", form)]
        cards += [(f"TUNIT{number}", unit)] if unit else []
    text = fits.Header([*header.cards, *cards]).tostring()
    return text.encode() + records.tobytes().ljust(header.data_size_padded, b"\0")
