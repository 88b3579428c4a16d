"""Small simulated Level-1 files, written by astropy and so independent of our own writer."""

import io
import tarfile

import numpy as np
from astropy.io import fits

SKY = ("PMWA1", "PMWA2", "PMWA10")
UNITS = {"signal": "Jy", "ra": "deg", "dec": "deg", "mask": None}


def make_tables(seed=0, samples=60, rate_hz=18.6, names=SKY, ra_deg=150.0, dec_deg=20.0):
    """{table: {column: values}} for a leg that scans north at 30 arcsec/s."""
    rng = np.random.default_rng(seed)
    time_s = np.arange(samples) / rate_hz
    tables = {name: {"sampleTime": 1.64e9 + 100 * seed + time_s} for name in UNITS}
    for row, name in enumerate(names):
        tables["signal"][name] = rng.normal(size=samples).astype(np.float32)
        tables["ra"][name] = np.full(samples, (ra_deg + (row - 1 + seed) * 30 / 3600) % 360)
        tables["dec"][name] = dec_deg + 30 * time_s / 3600
        tables["mask"][name] = np.zeros(samples, np.int32)
    return tables


def encode(tables, units=None, header=None, case=str):
    """The bytes of a FITS file holding `tables` in their order."""
    units = UNITS | (units or {})
    hdus = [fits.PrimaryHDU()]
    hdus[0].header.update({"OBJECT": "simulated", "OBS_ID": 7, "BBID": 0xA1030001} | (header or {}))
    for name, columns in tables.items():
        records = np.rec.fromarrays(list(columns.values()), names=list(map(case, columns)))
        hdu = fits.BinTableHDU(records)
        hdu.header["EXTNAME"] = case(name)
        for column in hdu.columns:
            if units.get(name) and column.name.lower() != "sampletime":
                column.unit = case(units[name])
        hdus.append(hdu)
    return to_bytes(*hdus)


def to_bytes(*hdus):
    buffer = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(buffer)
    return buffer.getvalue()


def with_card(content, card, old=None):
    """A file's bytes with this text, however malformed, for the card `old` or of its own name."""
    at = content.index(f"{old or card[:8]:8}=".encode())
    return content[:at] + card.ljust(80).encode("latin-1") + content[at + 80 :]


def level2_map():
    return to_bytes(fits.PrimaryHDU(), fits.ImageHDU(np.ones((4, 4)), name="image"))


def tar_of(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return buffer.getvalue()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return folder


def assert_same(one, other):
    assert (one.band, one.dropped) == (other.band, other.dropped)
    for a, b in zip(one.legs, other.legs, strict=True):
        assert a.names == b.names
        for field in ("time_s", "signal_jy_beam", "ra_deg", "dec_deg", "good"):
            np.testing.assert_array_equal(getattr(a, field), getattr(b, field))
