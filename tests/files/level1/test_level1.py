"""What the reader makes of the samples in a leg, and the writer's round trip."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from spiremap.cli.describe import describe
from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.files.inputs import read, read_bands
from spiremap.files.level1.writer import write_legs
from tests.helpers.level1_files import SKY, assert_same, encode, make_tables, put

THREE_BANDS = ("PLWA1", "PSWD1", "PSWDP1", "PSWT1", "PMWR1", "PMWA1")


@pytest.fixture
def load(tmp_path):
    return lambda tables, **kwargs: read(put(tmp_path, {"leg.fits": encode(tables, **kwargs)}))


def test_values_arrive_under_their_names(load):
    tables = make_tables()
    tables["ra"] = dict(reversed(tables["ra"].items()))
    tables["signal"]["corrTime"] = np.zeros(60)
    del tables["mask"]["sampleTime"]
    timelines = load(tables)
    (leg,) = timelines.legs
    assert (timelines.target, timelines.obs_ids, timelines.dropped) == ("simulated", (7,), {})
    assert leg.names == SKY and leg.good.all()
    np.testing.assert_array_equal(leg.time_s, tables["signal"]["sampleTime"])
    for name, rows in {"signal": leg.signal_jy_beam, "ra": leg.ra_deg, "dec": leg.dec_deg}.items():
        assert rows.dtype == np.float64
        np.testing.assert_array_equal(rows, [tables[name][channel] for channel in SKY])


def test_bands(tmp_path):
    put(tmp_path, {"leg.fits": encode(make_tables(names=THREE_BANDS))})
    names = [(band, one.legs[0].names) for band, one in read_bands(tmp_path).items()]
    assert names == [("PSW", ("PSWD1",)), ("PMW", ("PMWA1",)), ("PLW", ("PLWA1",))]
    assert list(read_bands(tmp_path, "plw")) == ["PLW"]
    with pytest.raises(InputError, match="PSW, PMW, PLW; choose one"):
        read(tmp_path)
    put(tmp_path, {"leg.fits": encode(make_tables())})
    with pytest.raises(InputError, match="no PSW data, only PMW"):
        read(tmp_path, "PSW")


@pytest.mark.parametrize(
    ("table", "unit", "factor"),
    [
        ("signal", "JY/BEAM", 1),
        ("signal", None, 1),
        ("signal", "mJy beam-1", 1e-3),
        ("signal", "beam-1 Jy", 1),
        ("signal", "10**-3 Jy/beam", 1e-3),
        ("ra", "arcmin", 1 / 60),
        ("signal", "MJY / BEAM", 1e-3),
        ("dec", "Radians", 180 / np.pi),
        ("ra", "DEGREE", 1),
    ],
)
def test_units(load, table, unit, factor):
    tables = make_tables()
    (expected,) = load(tables).legs
    tables[table] |= {name: tables[table][name].astype(float) / factor for name in SKY}
    (leg,) = load(tables, units={table: unit}).legs
    for field in ("signal_jy_beam", "ra_deg", "dec_deg"):
        np.testing.assert_allclose(getattr(leg, field), getattr(expected, field), rtol=1e-14)


@pytest.mark.parametrize("units", [{"signal": "V"}, {"signal": "MJy/sr"}, {"ra": "Jy"}])
def test_unknown_units_are_refused(load, units):
    with pytest.raises(InputError, match=r"leg\.fits: unknown \w+ unit"):
        load(make_tables(), units=units)


def test_times_in_microseconds(load):
    tables = make_tables()
    time_s = tables["signal"]["sampleTime"]
    tables["signal"]["sampleTime"] = (time_s * 1e6).astype(np.int64)
    np.testing.assert_allclose(load(tables).legs[0].time_s, time_s, rtol=0, atol=2e-6)


def define(name, value):
    return {"META_3": value, "HIERARCH key.META_3": name}


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "u4", "i4", "u8", "i8"])
def test_a_signal_of_any_integer_type(load, dtype):
    tables, counts = make_tables(), np.random.default_rng(0).integers(1, 100, 60)
    tables["signal"]["PMWA1"] = counts.astype(dtype)
    np.testing.assert_array_equal(load(tables).legs[0].signal_jy_beam[0], counts)


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.uint64])
@pytest.mark.parametrize(
    ("header", "rejected"),
    [
        ({}, 195473),
        (define("maskDead", 32), 195473 - 128 + 32),
        (define("MASKDEAD&", -(2**31)), 195473 - 128 + 2**31),
        (define("maskVoltageOol", 256), 195473 - 256),
        (define("maskedFraction", 0.5), 195473),
    ],
)
def test_mask_bits(load, header, rejected, dtype):
    tables = make_tables()
    tables["mask"]["PMWA1"] = np.append(1 << np.arange(32), np.zeros(28, int)).astype(dtype)
    good = load(tables, header=header).legs[0].good
    assert sum(1 << int(bit) for bit in np.flatnonzero(~good[0])) == rejected


def test_a_high_mask_bit_hides_no_low_one(load):
    tables = make_tables()
    tables["mask"]["PMWA1"] = 2**62 + np.arange(60) % 2
    assert load(tables).dropped == {"flagged": 30}


def test_each_lost_sample_counts_once(load):
    tables = make_tables(names=(*SKY, "PMWB1"))
    tables["signal"]["sampleTime"][30] = np.nan
    tables["mask"]["PMWA1"][29:32] = 1
    tables["signal"]["PMWA1"][31:34] = np.nan
    tables["dec"]["PMWA1"][33:35] = np.nan
    tables["signal"]["PMWA2"][:] = 0
    del tables["ra"]["PMWB1"]
    with pytest.warns(SpiremapWarning, match="left out PMWB1"):
        timelines = load(tables)
    assert timelines.dropped == {
        "bad time": 3,
        "channel missing from a table": 60,
        "constant signal": 59,
        "flagged": 2,
        "no position": 1,
        "no signal": 2,
    }
    assert timelines.legs[0].good.sum() + sum(timelines.dropped.values()) == 4 * 60


@pytest.mark.parametrize("at", [0, 20, 59])
@pytest.mark.parametrize("value", [np.nan, np.inf, 0, 1e30])
def test_a_wild_time_costs_one_sample(load, at, value):
    tables = make_tables()
    tables["signal"]["sampleTime"][at] = value
    assert load(tables).dropped == {"bad time": 3}


@pytest.mark.parametrize("copied", [3, 19, 50])
def test_a_time_out_of_order_costs_one_sample(load, copied):
    tables = make_tables()
    time_s = tables["signal"]["sampleTime"]
    expected = np.delete(time_s, 20)
    time_s[20] = time_s[copied]
    np.testing.assert_array_equal(load(tables).legs[0].time_s, expected)


@pytest.mark.parametrize(("speed", "slow"), [(0, 10), (4.5, 10), (5.5, 0), (60, 0)])
def test_slow_samples(load, speed, slow):
    tables = make_tables()
    steps = np.where(np.arange(60) <= 10, speed, 30) / 18.6 / 3600
    tables["dec"]["PMWA1"] = 20 + np.cumsum(steps)
    assert load(tables).dropped == ({"slower than 5 arcsec/s": slow} if slow else {})


@pytest.mark.parametrize("at", [[0], [1], [59], [20, 22], list(range(30, 42))])
@pytest.mark.parametrize("centre", [(150, 20), (0, 0.03), (10, 89.9)])
def test_stray_pointings(load, at, centre):
    tables = make_tables(ra_deg=centre[0], dec_deg=centre[1])
    tables["ra"]["PMWA1"][at] = tables["dec"]["PMWA1"][at] = 0
    timelines = load(tables)
    assert timelines.dropped == {"stray pointing": len(at)}
    assert np.flatnonzero(~timelines.legs[0].good[0]).tolist() == at


def test_a_gap_is_not_a_jump(load):
    tables = make_tables(samples=400)
    kept = np.r_[:5, 200:400]
    tables = {name: {c: v[kept] for c, v in table.items()} for name, table in tables.items()}
    assert load(tables).dropped == {}


def test_flagged_legs_are_never_lost_in_silence(tmp_path):
    tables = make_tables()
    tables["mask"] |= dict.fromkeys(SKY, np.ones(60, np.int32))
    with pytest.raises(InputError, match=r"no usable PMW sample \(flagged: 180\)"):
        read(put(tmp_path, {"dead.fits": encode(tables)}))
    with pytest.warns(SpiremapWarning, match=r"dead\.fits: left out"):
        timelines = read(put(tmp_path, {"live.fits": encode(make_tables(1))}))
    assert (len(timelines.legs), timelines.dropped) == (1, {"flagged": 180})


def test_describe(load):
    tables = make_tables(samples=101, rate_hz=10, dec_deg=0)
    tables["mask"]["PMWA1"][5] = 1
    text = describe(load(tables))
    for part in ("10.0 Hz", "302 of 303", "1 flagged", "RA 150.0000, Dec +0.04", "1.0 x 5.0"):
        assert part in text


@pytest.fixture
def bands(tmp_path):
    legs = [make_tables(seed, samples=40 + seed, names=THREE_BANDS) for seed in range(2)]
    legs[0]["mask"]["PMWA1"][3] = 1
    files = {f"{i}.fits": encode(tables) for i, tables in enumerate(legs)}
    return read_bands(put(tmp_path / "in", files))


def test_written_legs_read_back_exactly(bands, tmp_path):
    for band in bands:
        paths = write_legs(bands[band], tmp_path / band)
        assert len(paths) == 2 and sorted((tmp_path / band).iterdir()) == paths
        timelines = read(paths)
        assert_same(timelines, bands[band])
        assert (timelines.target, timelines.obs_ids) == ("simulated", (7,))
    expected = bands["PLW"].legs[1].dec_deg[0]
    np.testing.assert_array_equal(fits.getdata(paths[1], "dec")["PLWA1"], expected)


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_written_legs_pass_fitsverify(bands, tmp_path):
    paths = write_legs(replace(bands["PMW"], target="Nébuleuse d'Orion\n" * 9), tmp_path)
    assert subprocess.run(["fitsverify", "-q", *paths], check=False).returncode == 0


def test_overwriting_is_asked_for_and_leaves_no_old_leg(bands, tmp_path):
    out = put(tmp_path / "out", {"notes.txt": b"mine"})
    write_legs(bands["PMW"], out)
    shorter = replace(bands["PSW"], legs=bands["PSW"].legs[:1])
    with pytest.raises(InputError, match="already exists"):
        write_legs(shorter, out)
    assert_same(read(out), bands["PMW"])
    write_legs(shorter, out, overwrite=True)
    assert_same(read(out), shorter)
    assert (out / "notes.txt").read_bytes() == b"mine"


def test_names_that_would_not_read_back_are_refused(bands, tmp_path):
    leg = replace(bands["PMW"].legs[0], names=("left",))
    with pytest.raises(InputError, match="names like PMWA1"):
        write_legs(replace(bands["PMW"], legs=(leg,)), tmp_path)
