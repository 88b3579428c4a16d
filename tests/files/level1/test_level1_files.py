"""Files as people hold them give the clean data, or one line on what is wrong."""

import bz2
import gzip
import io
import lzma
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.files.inputs import read
from tests.helpers.level1_files import (
    SKY,
    assert_same,
    encode,
    level2_map,
    make_tables,
    put,
    tar_of,
    to_bytes,
)

TABLES = [make_tables(0), make_tables(1, samples=45, rate_hz=10)]
LEGS = [encode(tables) for tables in TABLES]
PACKINGS = [bytes, gzip.compress, bz2.compress, lzma.compress]
CLUTTER = {
    "level2/map.fits.gz": gzip.compress(level2_map()),
    "level0_5/volts.fits": encode(
        {name: TABLES[0][name] for name in ("signal", "mask")}, units={"signal": "V"}
    ),
    "level1/context.fits": to_bytes(fits.PrimaryHDU(), fits.BinTableHDU(name="bridges")),
    "calibration/channels.fits": encode({"mask": {"isDead": np.zeros(3, bool)}}),
    "level1/._leg.fits.gz": b"\0\5\26\7Mac OS X",
    "README": b"Thank you for your request",
}


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


def read_files(files):
    with tempfile.TemporaryDirectory() as folder:
        return read(put(Path(folder), files))


def assert_refused(files, name, cause=""):
    with pytest.raises(InputError, match=cause) as caught:
        read_files(files)
    assert name in str(caught.value) and "\n" not in str(caught.value)


@pytest.fixture(scope="module")
def clean():
    return read_files({"a.fits": LEGS[0], "b.fits": LEGS[1]})


def shuffled(data, mapping):
    return dict(data.draw(st.permutations(list(mapping.items()))))


@pytest.mark.filterwarnings("ignore:the inputs hold both")
@seeded(25)
@given(data=st.data())
def test_any_arrangement_gives_the_same_timelines(clean, data):
    files = dict(CLUTTER)
    for number, leg in enumerate(data.draw(st.permutations([0, 1, 1]))):
        tables = {name: shuffled(data, columns) for name, columns in TABLES[leg].items()}
        tables["temperature"] = {"PMWT1": np.zeros(5)}
        case = data.draw(st.sampled_from([str, str.upper, str.lower]))
        folder = data.draw(st.sampled_from(["", "level1/", "mes données/été 2011/"]))
        suffix = data.draw(st.sampled_from([".fits", ".FITS.GZ", ""]))
        pack = data.draw(st.sampled_from(PACKINGS))
        files[f"{folder}{number}{suffix}"] = pack(encode(shuffled(data, tables), case=case))
    if data.draw(st.booleans()):
        files = {"download": data.draw(st.sampled_from(PACKINGS))(tar_of(shuffled(data, files)))}
    assert_same(read_files(files), clean)


@seeded(100)
@given(pack=st.sampled_from(PACKINGS), data=st.data())
def test_a_leg_cut_anywhere_is_refused(pack, data):
    content = pack(LEGS[1])
    cut = content[: data.draw(st.integers(0, len(content) - 1))]
    assert_refused({"good.fits": LEGS[0], "bad.fits": cut}, "bad.fits", "cut or corrupt")


def test_a_leg_cut_between_blocks_is_refused():
    for size in range(0, len(LEGS[1]), 2880):
        assert_refused({"good.fits": LEGS[0], "bad.fits": LEGS[1][:size]}, "bad.fits", "cut or")


def test_a_tar_cut_or_blanked_between_members_is_refused():
    first, second = map(gzip.compress, LEGS)
    archive = tar_of({"a.fits.gz": first, "b.fits.gz": second})
    boundary = archive.index(b"b.fits.gz")
    for size in range(0, boundary + 512 + len(second), 256):
        assert_refused({"obs.tar": archive[:size]}, "obs.tar", "cut or corrupt")
    for filler in (b"\0", b"x"):
        damaged = archive[:boundary] + filler * 512 + archive[boundary + 512 :]
        assert_refused({"obs.tar": damaged}, "obs.tar", "cut or corrupt")


@seeded(60)
@given(in_tar=st.booleans(), data=st.data())
def test_a_flipped_bit_in_gzip_never_changes_the_data(clean, in_tar, data):
    content = bytearray(gzip.compress(tar_of({"b.fits": LEGS[1]}) if in_tar else LEGS[1], mtime=0))
    content[data.draw(st.integers(0, len(content) - 1))] ^= 1 << data.draw(st.integers(0, 7))
    name = "b.tar.gz" if in_tar else "b.fits.gz"
    try:
        timelines = read_files({"a.fits": LEGS[0], name: content})
    except InputError as error:
        assert name in str(error)
    else:
        assert_same(timelines, clean)


CARDS = [at for at in range(0, len(LEGS[1]), 80) if LEGS[1][at + 8 : at + 10] == b"= "]


@pytest.mark.filterwarnings("ignore::spiremap.SpiremapWarning")
@seeded(250)
@given(
    card=st.sampled_from(CARDS),
    column=st.integers(0, 29),
    junk=st.binary(min_size=1, max_size=3) | st.text("019-.'EJT ", min_size=1).map(str.encode),
)
def test_a_damaged_header_is_refused_or_every_sample_is_accounted_for(card, column, junk):
    content = bytearray(LEGS[1])
    content[card + column : card + column + len(junk)] = junk
    try:
        timelines = read_files({"a.fits": LEGS[0], "b.fits": content})
    except InputError as error:
        assert "b.fits" in str(error) and "\n" not in str(error)
    else:
        kept = sum(leg.good.sum() for leg in timelines.legs)
        assert kept + sum(timelines.dropped.values()) >= len(SKY) * (60 + 45)


def changed(table, **columns):
    return TABLES[1] | {table: TABLES[1][table] | columns}


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({k: v for k, v in TABLES[1].items() if k != "mask"}, "named mask"),
        (TABLES[1] | {"ra": TABLES[0]["ra"]}, "differ in length"),
        (changed("ra", sampleTime=np.arange(45.0)), "different sample times"),
        (changed("signal", sampleTime=np.full(45, np.nan)), "sample times are invalid"),
        (changed("signal", PMWA1=np.full(45, "text")), "not one number per row"),
        (make_tables(1, ra_deg=152), "far apart"),
    ],
)
def test_legs_that_do_not_fit_are_refused(tables, cause):
    assert_refused({"a.fits": LEGS[0], "odd\nname.fits": encode(tables)}, r"odd\nname", cause)


def test_inputs_without_legs(tmp_path, clean):
    put(tmp_path, CLUTTER | {"a.fits": LEGS[0], "b.fits": LEGS[1]})
    legs = [tmp_path / "b.fits", str(tmp_path / "a.fits")]
    for inputs, cause in [
        (tmp_path / "level2", r"map\.fits\.gz: has no celestial WCS"),
        (tmp_path / "README", "README: holds no SPIRE Level-1"),
        ([*legs, tmp_path / "typo"], "typo: no such file"),
        ([], "no input"),
        ("", "no input"),
        (None, "must be a path"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(inputs)
    with pytest.warns(SpiremapWarning, match="README"):
        assert_same(read([*legs, tmp_path / "README"]), clean)


def test_timelines_are_preferred_to_maps(tmp_path, clean):
    put(tmp_path, CLUTTER | {"a.fits": LEGS[0], "b.fits": LEGS[1]})
    for inputs in (tmp_path, [tmp_path / "*.fits", tmp_path / "level2/map.fits.gz"]):
        with pytest.warns(SpiremapWarning, match=r"timelines are used, and not .*map\.fits"):
            assert_same(read(inputs), clean)


def test_zip_files(clean):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("obs/a.fits", LEGS[0])
        archive.writestr("obs/b.fits.gz", gzip.compress(LEGS[1]))
    content = buffer.getvalue()
    assert_same(read_files({"obs.zip": content}), clean)
    assert_same(read_files({"obs.tar": tar_of({"obs.zip": content})}), clean)
    assert_refused({"obs.zip": content[:-100]}, "obs.zip", "cut or corrupt")


@pytest.mark.parametrize(
    "cards",
    [
        [b"NOTE    = 'caf\xe9'"],
        [b"META_9  = 3 / a long &", b"CONTINUE  '' / comment"],
        [b"X       = 1 2"],
    ],
)
def test_an_odd_card_that_is_not_used_stops_nothing(clean, cards):
    end, extra = LEGS[1].index(b"END" + b" " * 77), b"".join(card.ljust(80) for card in cards)
    odd = LEGS[1][:end] + extra + LEGS[1][end : end + 80] + LEGS[1][end + 80 + len(extra) :]
    assert_same(read_files({"a.fits": LEGS[0], "b.fits": odd}), clean)


def test_links(tmp_path, clean):
    put(tmp_path, {"store/a.fits": LEGS[0], "obs/b.fits": LEGS[1]})
    (tmp_path / "obs/more").symlink_to(tmp_path / "store")
    (tmp_path / "obs/loop").symlink_to(tmp_path / "obs")
    assert_same(read(tmp_path / "obs"), clean)
    (tmp_path / "obs/c.fits").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match=r"c\.fits: a broken link"):
        read(tmp_path / "obs")


def test_two_reductions_of_one_scan_are_pointed_out():
    other = encode(changed("signal", PMWA1=np.arange(45.0)))
    with pytest.warns(SpiremapWarning, match="the same scan"):
        assert len(read_files({"a.fits": LEGS[1], "b.fits": other}).legs) == 2


@pytest.mark.parametrize(
    ("limit", "value"),
    [
        ("discover.MAX_UNPACKED_BYTES", 50_000),
        ("discover.MAX_MEMBERS", 1),
        ("discover.MAX_LAYERS", 1),
        ("discover.MAX_FILE_BYTES", 100),
        ("level1.reader.MAX_SAMPLES", 200),
    ],
)
def test_size_limits(monkeypatch, limit, value):
    monkeypatch.setattr(f"spiremap.files.{limit}", value)
    archive = gzip.compress(tar_of({"a.fits": LEGS[0], "b.fits": LEGS[1]}))
    assert_refused({"obs.tgz": archive}, "obs.tgz", "limit|layers")
