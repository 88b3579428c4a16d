import pickle
import shutil
import sys
import types
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import example, given, settings
from hypothesis import strategies as st

from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning
from spiremap.files.atomic import atomic_write, check_writable
from spiremap.results.loading import load
from spiremap.results.record import per_mjy_sr
from tests.helpers.result_files import JY_PER_MJY_SR_ARCSEC2, assert_same, assert_verifies
from tests.helpers.results import DEC, RA, synthetic, with_sources

CENTRE = SkyCoord(RA, DEC, unit="deg")
FULL = with_sources(synthetic()[0])
SMALL = synthetic(size=8, kept=2)[0]


VARIANTS = {
    "full": lambda: FULL,
    "no sources found": lambda: with_sources(FULL, 0),
    "bare": lambda: replace(synthetic(quick=True, kept=0)[0], offsets=None, settings={}),
    "galactic": lambda: synthetic(frame="galactic", unit="Jy/pixel", kept=2)[0],
}


@pytest.mark.parametrize("name", ["map.fits", "carte d'été.FITS.GZ"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_loads_back_whole(tmp_path, variant, name):
    result = VARIANTS[variant]()
    result.save(tmp_path / name)
    assert_same(load(tmp_path / name), result)
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b" if "GZ" in name else b"SIMPLE")


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
@pytest.mark.parametrize("variant", VARIANTS)
def test_passes_fitsverify(tmp_path, variant):
    VARIANTS[variant]().save(tmp_path / "map.fits")
    assert_verifies(tmp_path / "map.fits")


texts = st.text(max_size=20) | st.text("a '&/=\\é\n", max_size=200)
scalars = st.none() | st.booleans() | st.integers() | st.floats() | texts
keys = st.sampled_from(["target", "seed", "beam", "obs_ids", "max_rhat", "min_ess"]) | texts
records = st.dictionaries(keys, scalars, max_size=8)
labels = st.text(st.characters(exclude_characters="\0", codec="utf-8"), min_size=1, max_size=9)


@settings(max_examples=25, derandomize=True, deadline=None, phases=["explicit", "generate"])
@given(records, records, labels, labels.filter(lambda name: name not in ("chain", "draw")))
@example({"seed": 2**63, "target": "'" * 99}, {"max_rhat": np.nan, "a": -np.inf}, "a ", "GAMMA_X")
@example({"target": "x" * 68, "k" * 90: -1.2345678901234567e-300}, {"a": 1, "A": None}, "é", "η")
def test_any_record_loads_back(tmp_path_factory, options, diagnostics, detector, parameter):
    detectors = SMALL.detectors.copy()
    detectors["name"] = [detector, *detectors["name"][1:]]
    chains = SMALL.chains | {parameter: SMALL.chains["eta"]}
    result = replace(
        SMALL, settings=options, diagnostics=diagnostics, detectors=detectors, chains=chains
    )
    path = tmp_path_factory.mktemp("record") / "map.fits"
    result.save(path)
    assert_same(load(path), result)
    if shutil.which("fitsverify"):
        assert_verifies(path)


def test_numpy_scalars_are_saved_as_numbers(tmp_path):
    diagnostics = {"converged": np.True_, "min_ess": np.float32(1.5), "draws": np.array(3)}
    replace(SMALL, diagnostics=diagnostics).save(tmp_path / "map.fits")
    assert load(tmp_path / "map.fits").diagnostics == diagnostics
    assert fits.getval(tmp_path / "map.fits", "CONVERGD") is True


def test_reads_like_an_archive_map(tmp_path):
    FULL.save(tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        header = hdus[0].header
        assert (header["DETECTOR"], header["WAVELNTH"], header["SPMAPFMT"]) == ("PMW", 350, 1)
        assert (header["OBJECT"], header["OBS_ID"]) == ("Synthetic field", 1342000001)
        assert (header["SEED"], header["SET MIN_ESS"], header["MINESS"]) == (0, 100, 212.4)
        assert header["ZEROLEV"] == FULL.settings["zero_level"]
        assert [hdu.header["EXTNAME"] for hdu in hdus[1:4]] == ["image", "error", "coverage"]
        for name in ("image", "error", "coverage", "naive", "diffuse"):
            assert hdus[name].header["BUNIT"] == ("1" if name == "coverage" else "MJy/sr")
            assert hdus[name].header["LONPOLE"] == 180
            assert hdus[name].header["CDELT1"] == pytest.approx(-4 / 3600)
            assert WCS(hdus[name].header).footprint_contains(CENTRE)
        chains = Table.read(hdus["chains"])
        assert chains["gamma_x"].unit == (u.sr / u.MJy) ** 2
        assert chains["gamma_n"].unit == (u.beam / u.Jy) ** 2
        row = chains[(chains["chain"] == 1) & (chains["draw"] == 7)]
        assert row["eta"][0] == FULL.chains["eta"][1, 7]


def test_foreign_newer_and_cut_files_are_refused(tmp_path):
    def refused(path, cause):
        with pytest.raises(InputError, match=f"{path.name}: .*{cause}") as caught:
            load(path)
        assert "\n" not in str(caught.value)

    refused(tmp_path / "absent.fits", "no such file")
    fits.writeto(tmp_path / "other.fits", np.zeros((2, 2)))
    refused(tmp_path / "other.fits", "not a spiremap result")
    for name in ("map.fits.gz", "map.fits"):
        SMALL.save(tmp_path / name)
        whole = (tmp_path / name).read_bytes()
        for length in np.linspace(0, len(whole) - 2880, 12).astype(int):
            (tmp_path / "cut.fits").write_bytes(whole[:length])
            refused(tmp_path / "cut.fits", "cut")
    fits.setval(tmp_path / "map.fits", "SPMAPFMT", value=2)
    refused(tmp_path / "map.fits", "version 2.*upgrade")


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "map.fits"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        SMALL.save(path)
    assert path.read_text() == "mine"
    SMALL.save(path, overwrite=True)
    assert_same(load(path), SMALL)
    with pytest.raises(InputError, match="already exists"), atomic_write(tmp_path / "late"):
        (tmp_path / "late").write_text("written meanwhile")
    assert (tmp_path / "late").read_text() == "written meanwhile"


def test_check_writable_leaves_no_trace(tmp_path):
    check_writable(tmp_path / "map.fits", False)
    for path, cause in [("", "a folder"), ("no/map.fits", "no folder"), ("x" * 300, "too long")]:
        with pytest.raises(InputError, match=cause):
            check_writable(tmp_path / path, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
@pytest.mark.parametrize("room", [100, 50_000])
def test_a_full_disk_loses_nothing(tmp_path, name, room):
    resource = pytest.importorskip("resource")
    path = tmp_path / name
    path.write_text("old")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(SpiremapError, match=f"^.*{name}: could not be written: .+$"):
            FULL.save(path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interrupt_leaves_no_litter(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "map.fits") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_summary():
    text = FULL.summary()
    row = next(line.split() for line in text.splitlines() if line.startswith("eta"))
    eta = FULL.chains["eta"]
    assert list(map(float, row[1:5])) == pytest.approx([eta.mean(), eta.std(), 212, 1.004], 0.01)
    assert "14.2 arcsec" in text and "57,600 samples" in text
    assert "fixed" in synthetic(quick=True, kept=0)[0].summary()
    assert "NOT converged" in replace(FULL, diagnostics={"ess_eta": None}).summary()
    assert len(repr(FULL)) < 80


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_to_arviz():
    pytest.importorskip("arviz")
    data = FULL.to_arviz()
    np.testing.assert_array_equal(data.posterior["eta"], FULL.chains["eta"])
    np.testing.assert_array_equal(
        data.posterior["offset"].sel(detector="PMWA2"), FULL.offsets[..., 1]
    )
    assert "cg_steps" in data.sample_stats


def test_to_arviz_with_version_one_and_without(monkeypatch):
    one = types.SimpleNamespace(__version__="1.0.0", from_dict=lambda data, *, coords, dims: data)
    monkeypatch.setitem(sys.modules, "arviz", one)
    assert FULL.to_arviz()["posterior"]["eta"] is FULL.chains["eta"]
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(SpiremapError, match="pip install arviz"):
        FULL.to_arviz()


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize("unit", ["MJy/sr", "mJy/beam", "Jy/pixel"])
def test_aperture_of_a_flat_sky_is_its_area(frame, unit):
    result = synthetic(frame=frame, unit=unit, kept=0)[0]
    flat = np.full(result.image.shape, per_mjy_sr(result))
    result = replace(result, image=3 * flat, draws=np.array([2 * flat, 3 * flat, 4 * flat]))
    corner = result.wcs.pixel_to_world(30.5, 30.5)
    for centre, radius in [(CENTRE, 0.7), (CENTRE.galactic, 9.3), (corner, 4), (CENTRE.fk4, 60)]:
        expected = np.pi * radius**2 * JY_PER_MJY_SR_ARCSEC2
        assert result.aperture(centre, radius) == pytest.approx((3 * expected, expected), 1e-5)
    assert result.aperture(CENTRE, 20, (30, 45)) == pytest.approx((0, 0), abs=1e-9)


def test_aperture_finds_a_source_above_its_background():
    y, x = np.indices(FULL.image.shape)
    source = np.exp(-((x - 55.3) ** 2 + (y - 41.8) ** 2) / 8) / (8 * np.pi)
    result = replace(FULL, image=50 + 0.3 * x + 2.5 * source / (16 * JY_PER_MJY_SR_ARCSEC2))
    where = FULL.wcs.pixel_to_world(55.3, 41.8)
    flux, error = result.aperture(where, 0.7 * u.arcmin, [45, 60] * u.arcsec)
    assert flux == pytest.approx(2.5, rel=1e-4)
    as_if_independent = np.nanmin(FULL.error) * 4 * np.sqrt(np.pi) * 42 * JY_PER_MJY_SR_ARCSEC2
    assert error > 3 * as_if_independent


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((SkyCoord(RA + 1, DEC, unit="deg"), 10), "off the map"),
        ((SkyCoord(RA + 180, -DEC, unit="deg"), 10), "off the map"),
        ((CENTRE, 1 * u.deg), "off the map"),
        ((CENTRE, 175), "off the observed area"),
        ((CENTRE, 10, (20, 175)), "off the observed area"),
        ((CENTRE, -1), "positive"),
        ((CENTRE, 3 * u.m), "of arcsec, not 3.0 m"),
        ((CENTRE, 30, (20, 40)), "inner"),
        ((CENTRE, 30, 40), "pair"),
        (((RA, DEC), 30), "SkyCoord"),
    ],
)
def test_bad_apertures(arguments, cause):
    with pytest.raises(InputError, match=cause):
        FULL.aperture(*arguments)


def test_correlation_pairs_draws_with_their_parameters():
    draws = FULL.draws.copy()
    draws[:, 40, 50] = [-FULL.chains["slope"][chain, draw] for chain, draw in FULL.draw_index]
    result = replace(FULL, draws=draws)
    matrix = result.correlation("slope", (40, 50), FULL.wcs.pixel_to_world(50, 40).galactic)
    np.testing.assert_allclose(matrix, [[1, -1, -1], [-1, 1, 1], [-1, 1, 1]], atol=1e-6)
    assert FULL.correlation((48, 48), (48, 49))[0, 1] > 0.7
    assert np.isnan(synthetic(quick=True)[0].correlation("eta", (48, 48))[0, 1])
    for item, cause in [("beta", "no parameter"), ((-1, 3), "off the map"), ((0, 0), "observed")]:
        with pytest.raises(InputError, match=cause):
            FULL.correlation("eta", item)


def test_without_draws_the_error_names_the_flag():
    result = replace(FULL, draws=None, draw_index=None)
    assert result.correlation("eta", "slope").shape == (2, 2)
    with pytest.raises(InputError, match="--keep-draws"):
        result.aperture(CENTRE, 30)
    with pytest.raises(InputError, match="--keep-draws"):
        result.correlation("eta", CENTRE)


@pytest.mark.parametrize(
    "band, beam, wings, calibration",
    [
        ("PLW", "spire", 0.062, 0.044),
        ("PLW", "gaussian", 0, 0.044),
        ("160um", "pacs", 0.068, 0.054),
    ],
)
def test_aperture_states_the_wings_and_the_calibration_apart(band, beam, wings, calibration):
    y, x = np.indices(FULL.image.shape)
    source = np.exp(-((x - 55.3) ** 2 + (y - 41.8) ** 2) / 8) / (
        128 * np.pi * JY_PER_MJY_SR_ARCSEC2
    )
    result = replace(FULL, band=band, image=50 + source, settings=FULL.settings | {"beam": beam})
    where = FULL.wcs.pixel_to_world(55.3, 41.8)
    found = result.aperture(where, 40, (45, 60))
    assert (found.wing_error, found.calibration_error) == pytest.approx((wings, calibration), 0.01)
    assert tuple(found) == (found.flux, pytest.approx(np.hypot(found.map_error, wings), 0.01))
    assert vars(pickle.loads(pickle.dumps(found))) == vars(found)
    # The wings take nothing from a level.
    assert replace(result, image=0 * source + 50).aperture(where, 40).wing_error < 1e-9


def test_aperture_says_how_much_was_not_observed():
    coverage = np.ones(FULL.image.shape)
    coverage[:, :50] = 0
    result, where = replace(FULL, coverage=coverage), FULL.wcs.pixel_to_world(49.5, 45)
    with pytest.warns(SpiremapWarning, match="50% of the aperture was not observed"):
        assert result.aperture(where, 20).unobserved == pytest.approx(0.5, abs=1e-3)
    assert result.aperture(FULL.wcs.pixel_to_world(60, 45), 20).unobserved == 0
