"""Results that come from maps, from other telescopes, in carried units or at a stated beam."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

from spiremap import figures
from spiremap.core.errors import InputError
from spiremap.files.result_file import CHAIN_UNITS, chain_units
from spiremap.report.page import write_report
from spiremap.report.plots.common import truth_on_grid, well_covered
from spiremap.results import verdict
from spiremap.results.loading import load
from spiremap.results.resolution import too_fine
from tests.helpers import STORED
from tests.helpers.pages import Page, images, lines
from tests.helpers.result_files import JY_PER_MJY_SR_ARCSEC2, assert_same, assert_verifies
from tests.helpers.results import from_maps, synthetic, with_sources

ODD_TEXT = "<em>d'é$\\b_$ / s\n"
UNITS = [None, "K", "count", "", "K km/s", "DN/s", ODD_TEXT, "x'" * 50]
NOT_OF_MAPS = "detector|sample|glitch|timeline|drifts|time-constant|spire\\b|herschel|naive"


def middle(result):
    return result.wcs.pixel_to_world(31.3, 32.1)


def changed(result, **settings):
    return replace(result, settings=result.settings | settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("carried", UNITS)
def test_any_unit_loads_back_and_verifies(tmp_path, carried):
    result = with_sources(from_maps(band="", carried=carried, resolution=9.0, size=16)[0])
    result.save(tmp_path / "map.fits")
    loaded = load(tmp_path / "map.fits")
    assert_same(loaded, result)
    loaded.save(tmp_path / "again.fits")
    assert "\n" not in repr(loaded) and loaded.summary() == result.summary()
    if shutil.which("fitsverify"):
        assert_verifies(tmp_path / "map.fits")
        assert_verifies(tmp_path / "again.fits")


@pytest.mark.parametrize(
    "carried, unit, flux",
    [(None, u.MJy / u.sr, u.Jy), ("K", u.K, None), ("count/s", u.ct / u.s, None)],
)
def test_the_tables_have_the_units_of_the_data(tmp_path, carried, unit, flux):
    with_sources(from_maps(carried=carried, size=16)[0]).save(tmp_path / "map.fits")
    with fits.open(tmp_path / "map.fits") as hdus:
        chains, maps, sources = (Table.read(hdus[n]) for n in ("chains", "detectors", "sources"))
        assert u.Unit(hdus["offsets"].header["BUNIT"]) == unit
    assert chains["gamma_x"].unit == chains["gamma_n"].unit == unit**-2
    assert (maps["noise"].unit, maps["shift_east"].unit) == (unit, u.arcsec)
    assert sources["flux"].unit == (flux or unit * u.arcsec**2)
    assert chain_units({}) == CHAIN_UNITS


def test_the_header_says_what_was_taken_and_names_no_other_telescope(tmp_path):
    from_maps(size=16)[0].save(tmp_path / "pacs.fits")
    header = fits.getheader(tmp_path / "pacs.fits")
    expected = {
        "DETECTOR": "160um",
        "WAVELNTH": 160,
        "INPUT": "maps",
        "INUNIT": "Jy/pixel",
        "UNITSRC": "SIGUNIT",
        "BEAMSRC": "BMAJ, BMIN, BPA",
        "NOISESRC": "image",
        "BEAMAREA": pytest.approx(163.165, rel=1e-5),
        "RESOLUTN": pytest.approx(7.2),
        "DATARES": pytest.approx(7.2),
        "FAINTRES": 9,
    }
    assert {key: header[key] for key in expected} == expected
    assert "TELESCOP" not in header and "INSTRUME" not in header
    with fits.open(tmp_path / "pacs.fits") as hdus:
        assert not any("BMAJ" in hdu.header for hdu in hdus)
    from_maps(band="PSW", size=16)[0].save(tmp_path / "spire.fits")
    header = fits.getheader(tmp_path / "spire.fits")
    assert (header["INSTRUME"], header["WAVELNTH"]) == ("SPIRE", 250)
    assert header["BEAMAREA"] == expected["BEAMAREA"]


@pytest.mark.parametrize("beam", [0.004, 12.0, 1800.0])
def test_apertures_use_the_recorded_beam_area_or_the_carried_unit(beam):
    result = from_maps(beam=beam)[0]
    flat = np.ones(result.image.shape)
    result = replace(result, image=3 * flat, draws=np.array([2 * flat, 3 * flat, 4 * flat]))
    area = np.pi * beam**2
    for unit, sky_unit, expected in [
        ("MJy/sr", "MJy/sr", area * JY_PER_MJY_SR_ARCSEC2),
        ("Jy/beam", "MJy/sr", np.log(16)),
        ("K", "K", area),
        ("", "", area),
    ]:
        found = changed(replace(result, unit=unit), sky_unit=sky_unit).aperture(
            middle(result), beam
        )
        assert found == pytest.approx((3 * expected, expected), rel=1e-4, abs=0)
    with pytest.raises(InputError, match="beam_area_arcsec2"):
        replace(result, unit="Jy/beam", settings={}).aperture(middle(result), beam)


def test_the_summary_speaks_of_maps_and_of_what_was_assumed():
    text = " ".join(from_maps(carried="K", beam=0.02)[0].summary().split())
    for part in (
        "pixels of 3.33 mas in K",
        "2 maps",
        "1/K2",
        "The input's beam is 20 mas.",
        "all sources have one beam, of 12 mas",
        "comes out 15 mas wide",
        "beam: Gaussian of 0.02 arcsec (from BMAJ, BMIN, BPA)",
        "input unit: K (from SIGUNIT), carried through",
        "K per pixel (median map, from image)",
        "shift 1 north, -0.5 east (+- 0.2) mas",
    ):
        assert part in text
    assert "Jy" not in text and not re.search(NOT_OF_MAPS, text.lower())


@pytest.mark.parametrize("asked, finer", [(None, False), (9.0, False), (7.17, False), (5.0, True)])
def test_a_beam_that_only_bright_sources_have_is_called_so(asked, finer):
    result = from_maps(resolution=asked, size=16)[0]
    judged = verdict.resolution(result)
    assert too_fine(result) == ("Only bright sources" in result.summary()) == finer
    assert judged.headline.startswith("A faint point comes out 9 arcsec wide")
    assert result.verdict.grade == "good"


def test_a_measure_that_an_older_result_has_under_that_name_is_not_quoted():
    result = replace(from_maps(resolution=5.0, size=16)[0], resolution=None)
    assert not too_fine(result) and "7.2" not in result.summary()
    old = load(STORED / "format-1/adaptive.fits.gz")
    assert verdict.resolution(old) is None
    assert not re.search("decide|faint|input unit", old.summary())


@pytest.mark.parametrize("count", [1, 3])
def test_advice_suits_the_input(count):
    def advice(result):
        result.detectors["residual"] = 1.5
        judged = verdict.fit(result)
        assert judged.grade == "poor"
        return " ".join([judged.headline, *judged.findings, *judged.advice]).lower()

    result = from_maps(count=count, size=16)[0]
    assert verdict.fit(result).grade == "good"
    text = advice(changed(result, beam="gaussian"))
    assert not re.search(NOT_OF_MAPS, text) and "--error" in text
    assert ("each one alone" in text) == ("median" in text) == (count > 1)
    assert "--beam spire" in advice(
        changed(replace(result, band="PSW"), beam="gaussian", beam_source="--beam")
    )
    stated = changed(replace(result, band="PSW"), beam="gaussian")
    assert "--beam" not in advice(stated)
    text = advice(replace(synthetic(size=16)[0], band=""))
    assert "one-over-f" in text and "--time-constant" in text and "spire" not in text
    # The archive has corrected SPIRE's time response, so it would count twice.
    assert "--time-constant" not in advice(synthetic(size=16)[0])


@pytest.mark.filterwarnings("error")
def test_the_page_of_one_map_in_a_strange_unit(tmp_path):
    text = ODD_TEXT.strip()
    result = from_maps(band="", count=1, carried=text, resolution=5.0, size=24)[0]
    result.detectors["name"] = [text]
    write_report(changed(result, target="", beam_source=text), tmp_path / "report.html")
    page = Page(tmp_path / "report.html")
    assert "em" not in page.tags and f"(from {text})" in page.text
    assert "one beam, of 7.2 arcsec" in page.text and "Only bright sources" in page.text
    assert not re.search(NOT_OF_MAPS, page.text.partition("Settings")[0].lower())
    assert f"noise ({text})" in page.text and f"{text}2,400" in page.text
    assert figures.offsets(result)._repr_png_()


@pytest.mark.parametrize(
    "beam, name, size", [(0.024, "mas", 1e-3), (2400, "arcmin", 60), (7200, "deg", 3600)]
)
def test_the_figures_scales_follow_the_beam(beam, name, size):
    result, usual = from_maps(beam=beam, carried="K")[0], from_maps(beam=24.0)[0]
    assert np.mean(well_covered(result) != well_covered(usual)) < 1e-3
    figure = figures.profile(result, start=(32, 26), end=(32, 38))
    assert lines(figure)["input"][0, -1] == pytest.approx(2 * beam / size, rel=2e-3)
    assert figure.axes[0].get_xlabel().startswith(name) and figure.axes[0].get_ylabel() == "K"
    figure = figures.spectra(result)
    assert lines(figure)["band limit"][0, 0] == pytest.approx(1.44 * size / beam)
    scale = beam / size / 24
    expected = lines(figures.spectra(usual))["deconvolved"] * [[1 / scale], [scale**2]]
    np.testing.assert_allclose(lines(figure)["deconvolved"][:, :8], expected[:, :8], rtol=0.02)


def test_a_truth_is_seen_through_the_stated_beam_and_in_the_carried_unit():
    result, (sky, wcs) = from_maps(carried="K", resolution=10.0)
    point = np.zeros_like(sky)
    point[32, 32] = 1
    seen = truth_on_grid(result, (point, wcs))
    assert seen[32, 32] - seen[32, 44] == pytest.approx(2**2 / (np.pi / np.log(16) * 100), 1e-3)
    assert images(figures.maps(result))[1].axes.get_title() == "Deconvolved to 10 arcsec"


def test_shifts_are_drawn_for_several_maps():
    shifts = figures.detectors(from_maps(count=3, size=16)[0]).axes[-1]
    np.testing.assert_allclose(shifts.containers[0][0].get_ydata().astype(float), [0, 0.6, 1.2])
    assert len(figures.detectors(from_maps(count=1, size=16)[0]).axes) == 4
