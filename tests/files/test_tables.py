"""Any telescope's timelines, from tables."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.time import Time

from spiremap.core.errors import InputError
from spiremap.files.inputs import read
from tests.helpers.level1_files import assert_same, put, to_bytes, with_card


def scans(legs=4, samples=30):
    """Two detectors on legs 0.1 deg long, at 10 Hz with a pause between legs."""
    leg, detector, step = np.indices((legs, 2, samples)).reshape(3, -1)
    return Table(
        {
            "time": (leg * 2 * samples + step) / 10,
            "ra": 150 + 0.01 * leg + 0.002 * detector,
            "dec": 0.1 * step / samples,
            "signal": np.random.default_rng(0).normal(size=leg.size),
            "leg": leg,
            "detector": np.array(["ch2", "ch10"])[detector],
        }
    )


@pytest.fixture
def load(tmp_path):
    def load(table, suffix="csv", **options):
        table.write(tmp_path / f"t.{suffix}", overwrite=True)
        return read(tmp_path / f"t.{suffix}", **options)

    return load


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
@pytest.mark.parametrize("has_legs", [True, False])
def test_values_arrive_in_any_order_and_case(suffix, has_legs, load):
    table = scans()
    given = table[np.random.default_rng(1).permutation(len(table))]
    given.remove_columns([] if has_legs else ["leg"])
    given.rename_columns(given.colnames, [name.upper() for name in given.colnames])
    found = load(given, suffix)
    assert (found.band, found.unit, found.beam, found.dropped) == ("", "", None, {})
    assert [leg.names for leg in found.legs] == [("ch2", "ch10")] * 4
    for name, field in {"signal": "signal_jy_beam", "ra": "ra_deg", "dec": "dec_deg"}.items():
        np.testing.assert_array_equal(
            np.ravel([getattr(x, field) for x in found.legs]), table[name]
        )


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
@pytest.mark.parametrize(
    ("given", "unit", "factor"),
    [("mJy/beam", "Jy/beam", 1e-3), ("ct", "count", 1), ("MJy/sr", "MJy/sr", 1)],
)
def test_units(suffix, given, unit, factor, load):
    table = scans()
    table["signal"].unit = given
    table["time"], table["ra"] = (table["time"] * u.s).to("d"), (table["ra"] * u.deg).to("rad")
    found = load(table, suffix)
    assert found.unit == unit
    np.testing.assert_allclose(found.legs[0].signal_jy_beam[0], factor * table["signal"][:30])
    np.testing.assert_allclose(np.diff(found.legs[0].time_s), 0.1)
    np.testing.assert_allclose(found.legs[0].ra_deg[0], 150)


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv"])
def test_dates(suffix, load):
    table = scans()
    table["time"] = Time("2011-01-01", scale="tai") + table["time"] * u.s
    table["time"].format = "isot"
    np.testing.assert_allclose(np.diff(load(table, suffix).legs[0].time_s), 0.1, atol=1e-6)


def test_a_spire_band_brings_its_unit(load):
    found = load(scans(), band="psw")
    assert (found.band, found.unit) == ("PSW", "Jy/beam")


def test_detectors_with_their_own_times(load):
    table = scans()
    table["time"][table["detector"] == "ch10"] += 0.03
    assert [leg.names for leg in load(table).legs] == [("ch2",), ("ch10",)] * 4


def test_an_unbroken_stream_is_cut_evenly(load):
    table = scans(legs=1, samples=5000)["time", "ra", "dec", "signal"][:5000]
    assert [leg.good.size for leg in load(table).legs] == [1667, 1667, 1666]


@pytest.mark.parametrize(("angle", "time"), [(1, 1), (100, 0.01), (0.01, 100)])
def test_losses_do_not_depend_on_the_scale(angle, time, load):
    table = scans()
    table["flag"] = np.arange(len(table)) < 3
    table["signal"][5] = table["time"][40] = np.nan
    table["dec"][70] = 0.8
    table = vstack([table, table[100:101]])
    table["ra"], table["dec"] = 150 + (table["ra"] - 150) * angle, table["dec"] * angle
    table["time"] *= time
    table.remove_column("leg")
    assert load(table).dropped == {"bad time": 2, "flagged": 3, "no signal": 1, "stray pointing": 1}
    table["dec"][120:] += 0.7 * angle
    with pytest.raises(InputError, match="far apart"):
        load(table)


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: text.replace(",", "\t").encode(),
        lambda text: ("# " + text.replace(",", " ")).encode(),
        lambda text: ("Scans of Andromède\n\n" + text + ",,,,,\n").encode("latin-1"),
        lambda text: ("# columns: time ra dec signal\n" + text).encode(),
        lambda text: text.replace("detector\n", "detector\ns,deg,deg,-,,\n").encode(),
        lambda text: text.replace("time,ra", "Time (s), RA [deg]").encode(),
    ],
)
def test_text_as_people_save_it(retype, load, tmp_path):
    clean = load(scans())
    (tmp_path / "other.csv").write_bytes(retype((tmp_path / "t.csv").read_text()))
    assert_same(read(tmp_path / "other.csv"), clean)
    assert_same(read(tmp_path), clean)


def test_a_spreadsheets_error_is_a_missing_value(load, tmp_path):
    load(scans())
    path = tmp_path / "t.csv"
    path.write_text(path.read_text().replace("\n0.1,", "\n#DIV/0!,", 1))
    assert read(path).dropped == {"bad time": 1}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda table: table.remove_column("signal"), "has no column signal"),
        (lambda table: table.remove_column("detector"), "add a detector or leg column"),
        (lambda table: table.replace_column("ra", table["ra"] * u.K), "ra is in 'K'"),
        (lambda table: table.replace_column("signal", ["1,234"] * 240), "'1,234' in row 1"),
        (lambda table: table.add_column(table["ra"], name="RA"), "two columns named ra"),
        (lambda table: table.remove_rows(slice(None)), "no rows"),
    ],
)
def test_unusable_tables_get_one_line(change, cause, load):
    table = scans()
    change(table)
    with pytest.raises(InputError, match=rf"^.*t\.ecsv: .*{cause}.*\Z"):
        load(table, "ecsv")


@pytest.mark.parametrize("key", ["NOTE", "OBJECT", "TDISP1", "TLMIN1", "DATE-OBS", "MJDREF"])
@pytest.mark.parametrize("value", ["", "1 2", "NAN", "'caf\xe9'"])
def test_an_odd_card_that_is_not_used_stops_nothing(key, value, load, tmp_path):
    hdu = fits.table_to_hdu(scans())
    hdu.header["ODD"] = 1
    content = with_card(to_bytes(fits.PrimaryHDU(), hdu), f"{key:8}= {value}", "ODD")
    assert_same(read(put(tmp_path, {"odd.fits": content})), load(scans(), "fits"))


def test_any_bit_of_an_array_of_bits_is_a_flag(load, tmp_path):
    table, bits = scans(), np.eye(len(scans()), 11, -40, bool)
    columns = fits.table_to_hdu(table).columns + fits.Column("flag", "11X", array=bits)
    content = to_bytes(fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns))
    found = read(put(tmp_path, {"bits.fits": content}))
    assert found.dropped == {"flagged": 11}
    table["flag"] = bits.any(axis=1)
    assert_same(found, load(table, "fits"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_names_that_differ_in_case_or_form_are_one_detector(encoding, load, tmp_path):
    table = scans()
    load(table)
    rows = (tmp_path / "t.csv").read_text().splitlines()
    forms = ["d\xe9t", "de\u0301t", "D\xc9T"]
    rows = [row.replace("ch2", forms[n % 3]) for n, row in enumerate(rows)]
    (tmp_path / "t.csv").write_text("\n".join(rows), encoding)
    assert [leg.names for leg in read(tmp_path).legs] == [("D\xc9T", "ch10")] * 4
