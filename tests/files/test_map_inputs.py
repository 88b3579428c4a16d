"""Maps from files and objects: their noise, their bands, and which of them are used."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy import nddata
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.cli.describe import describe
from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.data.cutouts import Cutter
from spiremap.data.maps import Maps
from spiremap.files.images.objects import as_maps
from spiremap.files.inputs import read, read_bands
from tests.helpers.level1_files import put, tar_of
from tests.helpers.map_files import SHAPE, archive_map, header, pixels, plain

pytestmark = pytest.mark.filterwarnings("error::spiremap.SpiremapWarning")
SIGMA = pixels(9) / 10
GRID = WCS(header())


def seeds(maps):
    """Which of the seeded images the maps are."""
    return [next(i for i in range(9) if (pixels(i) == each.image).all()) for each in maps.maps]


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("error", SIGMA, None),
        ("ERR", 1e3 * SIGMA, "kJy/sr"),
        ("NOISE", SIGMA * 36 / 42545.17, "Jy/pixel"),
        ("VARIANCE", SIGMA**2, "MJy/sr"),
        ("VAR", 1e6 * SIGMA**2, "kJy2 sr-2"),
        ("IVAR", SIGMA**-2, None),
    ],
)
def test_noise_extensions(name, values, unit, tmp_path):
    weight = np.arange(SIGMA.size).reshape(SHAPE)
    others = fits.ImageHDU(values, header(BUNIT=unit), name), fits.ImageHDU(weight, name="WEIGHT")
    (found,) = read(put(tmp_path, {"a.fits": plain(None, *others)})).maps
    np.testing.assert_allclose(found.error, SIGMA, rtol=1e-6)
    np.testing.assert_array_equal(found.coverage, weight)
    np.testing.assert_array_equal(np.isnan(found.image), weight == 0)


def test_error_files(tmp_path):
    files = {"a.fits": plain(pixels(0)), "b.fits": plain(pixels(1)), "one.fits": plain(SIGMA)}
    put(tmp_path, files | {"two.fits": plain(2 * SIGMA), "off.fits": plain(SIGMA, CRPIX1=3.0)})
    a, b, one, two, off = (tmp_path / f"{name}.fits" for name in "a b one two off".split())
    maps = read([a, b], error=[one, two])
    for seed, each in zip(seeds(maps), maps.maps, strict=True):
        np.testing.assert_array_equal(each.error, (seed + 1) * SIGMA)
    with pytest.raises(InputError, match=r"off\.fits: is not on the grid"):
        read(a, error=off)
    with pytest.raises(InputError, match="2 error images for 1 maps"):
        read(a, error=[one, two])


@pytest.mark.parametrize(
    ("cards", "band"),
    [
        ({"DETECTOR": "PMW      / Name of the array"}, "PMW"),
        ({"INSTRUME": "SPIRE", "WAVELNTH": 500.0}, "PLW"),
        ({"TELESCOP": "Herschel", "FILTER": "SPIRE_250"}, "PSW"),
        ({"WAVELNTH": 350.0}, "350um"),
        ({"INSTRUME": "SHARC", "DETECTOR": "PMW"}, "SHARC-PMW"),
        ({"INSTRUME": "PACS", "WAVELNTH": 160.0}, "160um"),
        ({"INSTRMNT": "PACS", "DETECTOR": "GREEN"}, "100um"),
        ({"DETECTOR": "../a b"}, "a_b"),
        ({}, ""),
    ],
)
def test_band(cards, band, tmp_path):
    assert read(put(tmp_path, {"a.fits": plain(**cards)})).band == band


def test_band_selects_and_names(tmp_path):
    files = {"a.fits": archive_map(0, DETECTOR="PLW"), "b.fits": archive_map(1)}
    put(tmp_path, files | {"c.fits": plain(pixels(2), WAVELNTH=160.0)})
    assert list(read_bands(tmp_path)) == ["PSW", "PLW", "160um"]
    assert seeds(read(tmp_path, "plw")) == [0] and read(tmp_path, "160UM").band == "160um"
    with pytest.raises(InputError, match="PSW, PLW, 160um; choose one"):
        read(tmp_path)
    with pytest.raises(InputError, match="no PMW data"):
        read(tmp_path, "PMW")
    assert read(put(tmp_path, {"d.fits": plain()}), "pmw").band == "PMW"


def test_order_and_repeats_do_not_matter(tmp_path):
    first, second = archive_map(0), archive_map(1, OBS_ID=2)
    one = read(put(tmp_path / "one", {"a.fits": first, "b.fits": second}))
    files = {"x.tar": tar_of({"a.fits": second, "b": gzip.compress(first)}), "y.fits": second}
    assert seeds(read(put(tmp_path / "two", files))) == seeds(one)
    assert (sorted(seeds(one)), one.obs_ids, one.target) == ([0, 1], (1, 2), "star")


BOTH = {"META_0": 1, "HIERARCH key.META_0": "obsid001", "OBSID002": 2}
DOWNLOAD = {
    "1/level2/extdPSW/a.fits": archive_map(0),
    "1/level2/psrcPSW/a.fits": archive_map(1, "Jy/beam", TYPE="PMP"),
    "2/level2/extdPSW/a.fits": archive_map(2, OBS_ID=2),
    "1/level2/hiresPSW/a.fits": archive_map(3),
    "result.fits": plain(SPMAPFMT=1),
}


@pytest.mark.parametrize(
    ("more", "used"),
    [
        ({}, [0, 2]),
        ({"b.fits": archive_map(4, LEVEL="25", **BOTH)}, [4]),
        ({"b.fits": archive_map(4, LEVEL="25")}, [4]),
        ({"b.fits": archive_map(4, OBS_ID=3, LEVEL="25", OBSID002=4)}, [0, 2, 4]),
        ({"b.fits": archive_map(4, grid={"CRPIX1": 35.0})}, [0, 2, 4]),
    ],
)
def test_no_sample_counts_twice(more, used, tmp_path):
    with pytest.warns(SpiremapWarning) as said:
        maps = read(put(tmp_path, {"download.tar": tar_of(DOWNLOAD | more)}))
    assert sorted(seeds(maps)) == used
    assert len(said) == len(DOWNLOAD | more) - len(used)


@pytest.mark.parametrize(
    ("name", "other"),
    [("b.fits", plain(pixels() / 7 + 1, BUNIT="Jy/beam")), ("a_error.fits", plain(SIGMA))],
    ids=["rescaled", "error"],
)
def test_what_is_derived_from_a_map_is_no_second_map(name, other, tmp_path):
    with pytest.warns(SpiremapWarning, match=f"{name}: (left out|taken as the error)"):
        assert seeds(read(put(tmp_path, {"a.fits": plain(), name: other}))) == [0]


@pytest.mark.parametrize(
    ("cards", "cause"), [({"CRVAL2": 31.0}, "far apart"), ({"BUNIT": "K"}, "one unit")]
)
def test_maps_that_do_not_belong_together(cards, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        read(put(tmp_path, {"a.fits": plain(), "b.fits": plain(pixels(1), **cards)}))


def test_describe(tmp_path):
    content = plain(None, fits.ImageHDU(SIGMA, name="error"), BMAJ=0.01, BMIN=0.005, BPA=10.0)
    text = describe(read(put(tmp_path, {"a.fits": content})))
    for part in (
        "24 x 20",
        "6 arcsec",
        "MJy/sr (BUNIT)",
        "36 x 18 arcsec at 10.0 deg (BMAJ",
        "error",
    ):
        assert part in text


def test_from_array():
    masked = np.ma.array(pixels(), mask=pixels() > 6)
    (found,) = Maps.from_array(masked, GRID, error=0.5).maps
    np.testing.assert_array_equal(found.image, masked.filled(np.nan))
    assert (found.unit, found.error.shape, found.wcs.array_shape) == ("", SHAPE, SHAPE)
    maps = Maps.from_array(pixels()[None] * u.K, GRID, band="psw", error=1e3 * SIGMA * u.mK)
    assert (maps.band, maps.maps[0].unit) == ("PSW", "K")
    np.testing.assert_allclose(maps.maps[0].error, SIGMA)
    with pytest.raises(InputError, match="error has shape"):
        Maps.from_array(pixels(), GRID, error=SIGMA.T)


@pytest.mark.parametrize(
    "uncertainty",
    [
        nddata.StdDevUncertainty(SIGMA),
        nddata.StdDevUncertainty(1e3 * SIGMA, unit="mJy/beam"),
        nddata.VarianceUncertainty(SIGMA**2),
        nddata.InverseVariance(SIGMA**-2),
    ],
)
def test_ccddata_in_memory_and_on_disk(uncertainty, tmp_path):
    meta, mask = {"DETECTOR": "PMW", "BMAJ": 0.01}, pixels() > 6
    data = nddata.CCDData(
        pixels(), unit="Jy/beam", wcs=GRID, mask=mask, uncertainty=uncertainty, meta=meta
    )
    both = [as_maps(data)]
    if data.uncertainty.unit != "mJy/beam":  # which astropy cannot write
        data.write(tmp_path / "a.fits")
        both.append(read(tmp_path))
    for maps in both:
        (found,) = maps.maps
        assert (maps.band, found.unit, found.beam.major_arcsec) == ("PMW", "Jy/beam", 36)
        np.testing.assert_array_equal(np.isnan(found.image), mask)
        np.testing.assert_allclose(found.error, SIGMA)


def test_lists_of_maps():
    named = Maps.from_array(pixels(2), GRID, band="PSW")
    maps = as_maps([(pixels(0), GRID), nddata.NDData(pixels(1), wcs=GRID), named, named])
    assert (maps.band, sorted(seeds(maps))) == ("PSW", [0, 1, 2])
    with pytest.raises(InputError, match="several bands"):
        as_maps([named, Maps.from_array(pixels(), GRID, band="PLW")])


@pytest.mark.parametrize("value", [pixels(), "a.fits", [], None, (pixels(), header())])
def test_other_objects_are_refused(value):
    with pytest.raises(InputError, match=r"NDData, an \(array, WCS\) pair"):
        as_maps(value)


@pytest.mark.parametrize("mark", [-999, -32768, 9999, 1e30, -np.finfo("f4").max, -1, 5])
@pytest.mark.parametrize("kind", ["plain", "counts", "enlarged"])
def test_a_block_of_a_mark_is_blank(mark, kind):
    image = pixels()
    if kind == "counts":
        image, mark = np.rint(10 * image) + 100, round(mark)
    if kind == "enlarged":
        image = np.kron(image[:10, :12], np.ones((2, 2)))
    marked = np.zeros(SHAPE, bool)
    marked[4 : 8 if kind == "enlarged" else 6, 6:10] = True
    (found,) = Maps.from_array(np.where(marked, float(mark), image), GRID).maps
    np.testing.assert_array_equal(np.isnan(found.image), marked)


def test_a_clipped_core_and_a_pair_of_marks_are_blank():
    peak = 100 * np.exp(-np.sum((np.indices(SHAPE).T - (9.3, 12.1)).T ** 2, axis=0) / 18)
    image = np.minimum(pixels() + peak, 80)
    image[1, 2:4] = -999
    (found,) = Maps.from_array(image, GRID).maps
    np.testing.assert_array_equal(np.isnan(found.image), np.isin(image, (80, -999)))


@pytest.mark.parametrize("kind", ["few counts", "coarse steps", "enlarged", "no noise"])
def test_values_that_repeat_of_themselves_are_no_marks(kind):
    peak = 1000 * np.exp(-np.sum((np.indices(SHAPE).T - (9.5, 11.5)).T ** 2, axis=0) / 2)
    image = {
        "few counts": 1.0 + np.random.default_rng(0).poisson(0.1 + peak),
        "coarse steps": 0.25 * np.rint(0.4 * pixels() + peak),
        "enlarged": np.kron(pixels()[:5, :6], np.ones((4, 4))),
        "no noise": (7 + peak).astype("f4"),
    }[kind]
    assert np.isfinite(Maps.from_array(image, GRID).maps[0].image).all()


@pytest.mark.parametrize(
    "blue, red, kept",
    [
        (["HPFMAP", "UNIMAP", "JSMAP", "PMAP"], ["PMAP", "JSMAP", "UNIMAP"], ["JSMAP", "JSMAP"]),
        (["JSMAP", "UNIMAP"], ["HPFMAP", "UNIMAP"], ["UNIMAP", "UNIMAP"]),
        (["HPFMAP", "JSMAP"], ["HPFMAP"], ["JSMAP", "HPFMAP"]),
    ],
)
def test_pacs_bands_come_from_one_map_maker_that_keeps_extended_emission(blue, red, kept, tmp_path):
    files = {
        f"{um}-{kind}.fits": archive_map(
            um + seed, INSTRUME="PACS", DETECTOR="", WAVELNTH=um, TYPE=f"HPP{kind}{letter}"
        )
        for um, letter, kinds in ((70, "B", blue), (160, "R", red))
        for seed, kind in enumerate(kinds)
    }
    with pytest.warns(SpiremapWarning, match="another reduction"):
        bands = read_bands(put(tmp_path, files))
    found = [each.origin.rpartition("-")[2] for band in bands.values() for each in band.maps]
    assert found == [f"{kind}.fits" for kind in kept]


@pytest.mark.parametrize(
    "cards, absolute",
    [
        ({"TYPE": "PXMP"}, True),
        ({"TYPE": "PMP"}, False),
        ({"TYPE": "", "META_7": 1.2, "HIERARCH key.META_7": "zPointOffset"}, True),
    ],
)
def test_plancks_zero_level_is_known_by_the_header(cards, absolute, tmp_path):
    (found,) = read(put(tmp_path, {"map.fits": archive_map(**cards)})).maps
    assert found.provenance.on_planck_level == absolute


@pytest.mark.parametrize(
    "name, kind, high_pass",
    [
        ("map.fits", "HPPPMAPR", True),
        ("map.fits", "HPPHPFMAPR", True),
        ("hpacs1342237160_20hpppmapr_00.fits", "", True),
        ("map.fits", "HPPJSMAPR", False),
        ("map.fits", "", False),
    ],
)
def test_a_high_pass_product_is_known_as_such_and_so_is_its_cutout(name, kind, high_pass, tmp_path):
    cards = {"INSTRUME": "PACS", "DETECTOR": "", "WAVELNTH": 160, "TYPE": kind, "POSANGLE": 249.4}
    whole = read(put(tmp_path, {name: archive_map(**cards)}))
    part = Cutter(whole, whole.maps[0].wcs).cut((slice(2, 14), slice(3, 15)))
    for each in (*whole.maps, *part.maps):
        assert each.provenance.high_pass is high_pass
        assert each.provenance.position_angle_deg == 249.4


@pytest.mark.parametrize("name", ["stDev", "stdev", "STDEV", "StDev", "stdDev", "st_dev"])
def test_a_standard_deviation_is_the_noise_however_it_is_spelt(name, tmp_path):
    noise = fits.ImageHDU(np.full(SHAPE, 0.25))
    noise.header["EXTNAME"] = name  # the argument `name` would put it in capitals
    (found,) = read(put(tmp_path, {"map.fits": plain(None, noise)})).maps
    np.testing.assert_array_equal(found.error, 0.25)
