"""However a file is written it gives one map; however it is damaged, an `InputError` or data.

SPIREMAP_FUZZ_SECONDS makes each reader's fuzzing go on for that long, with further seeds.
"""

import gzip
import io
import itertools
import os
import time
import warnings
import zipfile

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from spiremap import InputError, SpiremapWarning, load, make_map, read
from spiremap.files.cards import iso_date
from spiremap.files.checkpoint import read_checkpoint
from spiremap.pipeline.output_grid import output_grid
from tests.helpers import STORED
from tests.helpers.fields import CENTRE, PAPER
from tests.helpers.level1_files import encode, make_tables, tar_of, to_bytes
from tests.helpers.map_files import PLATE, archive_map, header, pixels, plain
from tests.helpers.results import synthetic

FRAMES = [
    ("RA--", "DEC-", "icrs", {}),
    ("RA--", "DEC-", "fk4", {"EQUINOX": 1950.0}),
    ("GLON", "GLAT", "galactic", {}),
    ("ELON", "ELAT", "barycentricmeanecliptic", {"EQUINOX": 2000.0}),
]
SIDE, PIXEL_ARCSEC, BEAM_SIGMA_ARCSEC = 40, 6.0, 9.0
BEAM_AREA = 2 * np.pi * (BEAM_SIGMA_ARCSEC * u.arcsec) ** 2
PER_MJY_SR = {
    "MJy/sr": 1.0,
    "mJy/beam": (u.MJy / u.sr * BEAM_AREA).to_value("mJy"),
    "JY/PIXEL": (u.MJy / u.sr * (PIXEL_ARCSEC * u.arcsec) ** 2).to_value("Jy"),
    "Jy arcsec-2": (u.MJy / u.sr).to("Jy/arcsec2"),
}
BLOBS = [(20, -12, 300), (-25, 8, 200), (3, 30, 120)]  # arcsec east and north, MJy/sr


def blobs(where, sigma_arcsec):
    """Gaussians of 12 arcsec, through a beam of this sigma."""
    variance = 12.0**2 + sigma_arcsec**2
    return sum(
        peak * 12**2 / variance * np.exp(-0.5 * centre.separation(where).arcsec ** 2 / variance)
        for east, north, peak in BLOBS
        for centre in [CENTRE.spherical_offsets_by(east * u.arcsec, north * u.arcsec)]
    )


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def written_somehow(seed):
    """The name and the bytes of a file. Any four seeds in a row take each frame and unit."""
    random = np.random.default_rng(seed)
    (lon, lat, frame, cards), unit = FRAMES[seed % 4], list(PER_MJY_SR)[(seed + seed // 4) % 4]
    projection, angle = random.choice(["TAN", "SIN", "ZEA", "ARC", "STG"]), random.uniform(0, 7)
    matrix = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix *= np.array([(-1) ** seed, 1]) * PIXEL_ARCSEC / 3600
    middle = CENTRE.transform_to(frame).spherical
    stated = fits.Header(cards | {"BUNIT": unit, "BMAJ": 2.35482 * BEAM_SIGMA_ARCSEC / 3600})
    for i, (kind, value) in enumerate([(lon, middle.lon), (lat, middle.lat)], 1):
        stated.update({f"CTYPE{i}": f"{kind}-{projection}", f"CRVAL{i}": value.deg})
        stated.update({f"CRPIX{i}": SIDE / 2, f"CD{i}_1": matrix[i - 1, 0]})
        stated[f"CD{i}_2"] = matrix[i - 1, 1]
    world = WCS(stated).pixel_to_world_values(*np.indices((SIDE, SIDE))[::-1])
    sigma_arcsec = np.hypot(BEAM_SIGMA_ARCSEC, PIXEL_ARCSEC / 12**0.5)
    image = blobs(SkyCoord(*world, unit="deg", frame=frame).icrs, sigma_arcsec)
    image = PER_MJY_SR[unit] * (image + random.normal(0, 0.3, image.shape))
    content = [
        lambda: to_bytes(fits.PrimaryHDU(image[None, None], stated)),
        lambda: to_bytes(fits.PrimaryHDU(), fits.ImageHDU(np.float32(image), stated)),
        lambda: to_bytes(fits.PrimaryHDU(), fits.CompImageHDU(image, stated)),
    ][seed % 3]()
    packings = {"a.fits": content, "a.fits.gz": gzip.compress(content)}
    packings |= {"a.zip": zipped({"a.fits": content}), "a.tar": tar_of({"a.fits": content})}
    return list(packings.items())[random.integers(4)]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_one_sky_gives_one_map(seed, tmp_path):
    name, content = written_somehow(seed)
    (tmp_path / name).write_bytes(content)
    wcs, shape = output_grid([149.98, 150.02], [29.983, 30.017], pixel_arcsec=3)
    options = {"prior": "power-law", "noise": "white", "quick": True, "progress": False}
    result = make_map(read(tmp_path / name), like=(wcs, shape), resolution=20, **options)
    truth = blobs(wcs.array_index_to_world(*np.indices(shape)), 20 / 2.35482)
    # Three times the noise; a shift of half an arcsec, or a scale 2% off, would miss by twice this.
    assert np.std(result.image - truth) < 0.01 * truth.std()


def table_of_timelines(kind):
    times = np.arange(40.0)
    columns = {"time": times, "ra": 150 + times / 500, "dec": 30 + 0 * times}
    table = Table(columns | {"signal": np.sin(times), "leg": times // 20, "detector": ["a"] * 40})
    buffer = io.BytesIO() if kind == "fits" else io.StringIO()
    table.write(buffer, format=kind)
    return buffer.getvalue() if kind == "fits" else buffer.getvalue().encode()


def as_template(path):
    return output_grid([150], [30], pixel_arcsec=1, like=path)


SAVED = STORED / "format-1"
SIP = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-5, "AP_ORDER": 2, "BP_ORDER": 2, "AP_2_0": -1e-5}
SPECIMENS = {
    "leg": lambda: {"leg.fits": encode(make_tables())},
    "map": lambda: {
        "archive.fits": archive_map(),
        "plain.fits": plain(BMAJ=0.005),
        "plate.fits": plain(**PLATE),
        "sip.fits": plain(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", **SIP),
        "tpv.fits": plain(CTYPE1="RA---TPV", CTYPE2="DEC--TPV", PV1_1=1.0, PV2_1=1.0, PV1_4=0.01),
        "tiled.fits": to_bytes(fits.PrimaryHDU(), fits.CompImageHDU(pixels(), header())),
    },
    "table": lambda: {
        f"table.{kind.split('.')[-1]}": table_of_timelines(kind)
        for kind in ("ascii.csv", "ascii.ecsv", "fits")
    },
    "packing": lambda: {
        "legs.tar": tar_of({"leg.fits.gz": gzip.compress(encode(make_tables()))}),
        "maps.zip": zipped({"map.fits": plain()}),
    },
    "result": lambda: {"result.fits": gzip.decompress((SAVED / "adaptive.fits.gz").read_bytes())},
    "checkpoint": lambda: {"run.npz": (SAVED / "stationary.npz").read_bytes()},
}
SPECIMENS["template"] = SPECIMENS["map"]
OPENERS = {"template": as_template, "result": load, "checkpoint": read_checkpoint}
JUNK = [b"0", b"-1", b"999999999", b"1E308", b"1E-308", b"''", b"T", b"'nan'", b"2.5", b"'\xe9'"]
JUNK += [b"", b"1 2"]


def damaged(content, random):
    """Cut, overwritten, or with other values in a few cards or fields."""
    data = bytearray(content)
    cards = [at for at in range(0, len(data) - 80, 80) if data[at + 8 : at + 10] == b"= "]
    for _ in range(random.integers(1, 4)):
        at, junk = random.integers(len(data) + 1), JUNK[random.integers(len(JUNK))]
        how = random.choice(["cut", "byte", "insert", "card"], p=[0.05, 0.25, 0.15, 0.55])
        if how == "card" and cards:
            at = random.choice(cards)
            data[at + 10 : at + 80] = junk.rjust(20).ljust(70)
        elif how == "cut":
            del data[at:]
        else:
            data[at : at + int(how == "byte")] = random.bytes(1) if how == "byte" else junk
    return bytes(data)


@pytest.mark.parametrize("reader", SPECIMENS)
def test_a_damaged_file_is_read_or_refused_in_one_line(reader, tmp_path):
    specimens, refused = list(SPECIMENS[reader]().items()), 0
    until = time.monotonic() + float(os.environ.get("SPIREMAP_FUZZ_SECONDS", 0))
    for seed in itertools.takewhile(
        lambda n: n < 40 or time.monotonic() < until, itertools.count()
    ):
        name, content = specimens[seed % len(specimens)]
        (tmp_path / name).write_bytes(damaged(content, np.random.default_rng(seed)))
        try:
            with warnings.catch_warnings(action="ignore"):
                OPENERS.get(reader, read)(tmp_path / name)
        except InputError as error:
            refused += 1
            assert "\n" not in str(error), seed
    assert refused


def test_any_byte_of_a_zips_directory_may_be_wrong(tmp_path):
    content, refused = zipped({"caf\xe9.fits": b"not FITS"}), 0
    for at, byte in itertools.product(range(content.index(b"PK\1\2"), len(content)), (0, 155, 255)):
        (tmp_path / "a.zip").write_bytes(content[:at] + bytes([byte]) + content[at + 1 :])
        with pytest.raises(InputError) as caught:
            read(tmp_path / "a.zip")
        refused += "version" in str(caught.value)
    assert refused


@pytest.mark.parametrize(
    "card", ["GCOUNT  = -1", "NAXIS2  = -999", "TFIELDS = 999999999", "NAXIS   = 999999999"]
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_impossible_sizes_are_refused_and_not_followed(card, pack, tmp_path):
    synthetic()[0].save(tmp_path / "result.fits")
    result, table = (tmp_path / "result.fits").read_bytes(), table_of_timelines("fits")
    for reader, content in ((load, result), (as_template, result), (read, table)):
        at = content.rindex(card[:9].encode())
        (tmp_path / "a.fits").write_bytes(
            pack(content[:at] + card.ljust(80).encode() + content[at + 80 :])
        )
        with pytest.raises(InputError, match="corrupt"):
            reader(tmp_path / "a.fits")


@pytest.mark.parametrize(
    "text, date",
    [
        ("2010-12-31T04:05:06.500000", "2010-12-31T04:05:06.500000"),
        ("2010-12-31 04:05:06Z", "2010-12-31T04:05:06"),
        ("2011-01-01T00:30:00+01:00", "2010-12-31T23:30:00"),
        ("2010-12-31", "2010-12-31"),
        ("31/12/98", "1998-12-31"),
        ("2010-13-01", ""),
        ("soon", ""),
    ],
)
def test_dates(text, date):
    assert iso_date(text) == date


def test_the_earliest_date_of_the_data_reaches_the_result(tmp_path):
    for seed, date in enumerate(["2011-03-02T10:00:00", "2010-07-01T09:00:00"]):
        grid = {"OBS_ID": seed + 1, "DATE-OBS": date}
        (tmp_path / f"map{seed}.fits").write_bytes(archive_map(seed, **grid))
        (tmp_path / f"leg{seed}.fit").write_bytes(encode(make_tables(seed), header=grid))
    (tmp_path / "undated.fts").write_bytes(encode(make_tables()))
    assert read(tmp_path / "*.fit").date_obs == "2010-07-01T09:00:00"
    assert read(tmp_path / "undated.fts").date_obs == "2009-12-20T11:32:46"  # 1.64e9 s of TAI
    make_map(read(tmp_path / "*.fits"), quick=True, **PAPER).save(tmp_path / "out.fits")
    assert fits.getval(tmp_path / "out.fits", "DATE-OBS") == "2010-07-01T09:00:00"


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
def test_every_extension_of_a_result_has_true_checksums(name, tmp_path):
    synthetic()[0].save(tmp_path / name)
    with fits.open(tmp_path / name) as hdus:
        assert [(hdu.verify_checksum(), hdu.verify_datasum()) for hdu in hdus] == [(1, 1)] * len(
            hdus
        )
        assert "DATE-OBS" not in hdus[0].header


@pytest.mark.parametrize("name", ["image", "error", "chains", "record"])
@pytest.mark.anyjax
def test_a_result_is_checked_against_its_sums(name, tmp_path):
    synthetic()[0].save(path := tmp_path / "map.fits")
    with fits.open(path) as hdus:
        at = hdus[name].fileinfo()["datLoc"] + 3
    content = path.read_bytes()
    path.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
    with pytest.raises(InputError, match=f"{name} fails its checksum"):
        load(path)
    path.write_bytes(content.replace(b"CREATOR = 'spire", b"CREATOR = 'other"))
    with pytest.warns(SpiremapWarning, match="header of primary has changed"):
        load(path)
