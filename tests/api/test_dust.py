"""Dust maps from end to end, on a simulated cloud."""

import dataclasses
import shutil

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits

import spiremap
from benchmarks.rivals.dust import Usual
from spiremap import InputError, Maps, SpiremapWarning, figures, fit_dust
from spiremap.core.errors import TooLargeError
from spiremap.core.wcs import pixel_arcsec
from spiremap.data.bands import passband
from spiremap.dust import field
from spiremap.dust.bands import inputs_of
from spiremap.dust.fit import Fitter
from spiremap.files.inputs import read_together
from spiremap.pipeline import memory
from spiremap.simulator.dust import _MAPS as SIMULATED_MAPS
from tests.helpers import STORED
from tests.helpers.commands import refusal, run
from tests.helpers.dust import QUICK, altered, cloud, fitted, scored
from tests.helpers.pages import Page, images
from tests.helpers.result_files import assert_verifies
from tests.helpers.saved_runs import DUST

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CENTRE = SkyCoord(150, 30, unit="deg")
MAPS = "column column_error temperature temperature_error draws temperature_draws".split()
SAVED = sorted(each.parent for each in STORED.glob("format-*/dust.npz"))


def moved(maps, arcmin):
    wcs = maps.maps[0].wcs.deepcopy()
    wcs.wcs.crval += [0, arcmin / 60]
    return altered(maps, wcs=wcs)


def cut(maps, side_arcsec):
    made = maps.maps[0]
    side = int(side_arcsec / pixel_arcsec(made.wcs))
    middle = (slice(first := (len(made.image) - side) // 2, first + side),) * 2
    return altered(maps, image=made.image[middle], wcs=made.wcs[middle])


def assert_same_maps(one, other):
    for name in MAPS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)


@pytest.mark.anyjax
def test_the_maps_beat_the_usual_method_and_their_errors_hold():
    result, sky = fitted(), cloud()
    told = {b: (t["zero_level_mjy_sr"], *t["shift_yx_arcsec"]) for b, t in sky.parameters.items()}
    column, warmth = Usual(
        inputs_of(sky.maps, {}), result.wcs, result.column.shape, told
    ).sharpened()
    ours = scored(result, sky)
    theirs = scored(dataclasses.replace(result, column=column, temperature=warmth), sky)
    assert ours["column"] < 0.7 * theirs["column"] and ours["temperature"] < theirs["temperature"]
    # The errors allow for wrong beams, and these are exact. test_model.py has the close check.
    assert 0.6 < ours["within_1"] < 0.99 and abs(ours["bias"]) < 2
    assert np.nanmin(result.column) > 0.5 * sky.column.min()
    assert result.verdict.grade == "good"


def test_the_bands_shifts_and_residuals_are_the_true_ones():
    bands, (north, west) = fitted().bands, cloud().parameters["160um"]["shift_yx_arcsec"]
    assert np.hypot(north, west) > 0.5
    assert abs(bands["shift_north"][0] - north) + abs(bands["shift_east"][0] + west) < 0.3
    assert 0.3 < min(bands["residual"]) <= max(bands["residual"]) < 1  # its beams are exact
    assert np.nanmedian(abs(fitted().residuals["160um"])) == pytest.approx(0.67 * 3, rel=0.3)


@pytest.mark.slow
def test_each_residual_is_what_the_true_noise_leaves(monkeypatch):
    """`residual` is over the noise that the fit assumes, which allows for errors of the beams.

    These beams are exact, so it is under 1. The true noise alone would give its sigma times the
    root of the fit's mean weight. A beam passes nothing beyond about 1 / FWHM, so the dust can take
    up only the share pi (pixel / FWHM)^2 of that noise's modes, and the rest must be left.
    """
    residuals, weights_sr2_mjy2 = Fitter.residuals, []

    def watched(fitter, fit):
        for band, weights in zip(
            fitter.bands, fitter.update(fit).noise.weights(None), strict=False
        ):
            weights_sr2_mjy2.append(np.asarray(weights) / band.mjy_sr_per_datum**2)
        return residuals(fitter, fit)

    monkeypatch.setattr(Fitter, "residuals", watched)
    for band, weights in zip(fit_dust(cloud().maps, **QUICK).bands, weights_sr2_mjy2, strict=True):
        pixel, noise_mjy_sr = SIMULATED_MAPS[band["name"]]
        left = 1 - np.pi * (pixel / band["fwhm"]) ** 2
        chance = 3 / np.sqrt(2 * left * weights.size)  # three deviations of an rms
        least = noise_mjy_sr * np.sqrt(left * weights.mean()) * (1 - chance)
        assert least < band["residual"] < 1, band["name"]


def test_a_mass_is_the_true_one_within_its_errors():
    sky, result = cloud(), fitted()
    true = dataclasses.replace(
        result, wcs=sky.wcs, column=sky.column, draws=np.array([sky.column] * 2)
    )
    true = dataclasses.replace(
        true, temperature=sky.temperature, temperature_draws=np.array([sky.temperature] * 2)
    )
    for annulus in (None, (80, 110)):
        mass, error, common = result.mass(CENTRE, 1 * u.arcmin, 0.5 * u.kpc, annulus)
        assert abs(mass - true.mass(CENTRE, 60, 500, annulus).mass) < 3 * np.hypot(error, common)
        assert common == pytest.approx(abs(mass) * result.diagnostics["common_column_error"])
    assert 0.001 < np.divide(*result.mass(CENTRE, 60, 500)[1::-1]) < 0.05
    # 1e21 molecules per cm2 are 22.4 solar masses per square parsec.
    even = dataclasses.replace(result, column=0 * result.column + 1e21)
    assert even.mass(CENTRE, 60, 3437.75).mass == pytest.approx(22.4 * np.pi, rel=0.005)
    with pytest.raises(InputError, match="keep-draws"):
        dataclasses.replace(result, draws=None).mass(CENTRE, 60, 500)


def test_a_band_is_predicted_as_it_was_seen():
    result, seen = fitted(), cloud().maps[2].maps[0].image
    assert np.nanmean(result.predict("PMW")) == pytest.approx(seen.mean(), rel=0.07)
    same = result.predict(850), result.predict("850um"), result.predict(352.697 * u.GHz)
    np.testing.assert_allclose(same[1:], [same[0]] * 2, rtol=1e-5)
    with pytest.raises(InputError, match="no wavelength"):
        result.predict("red")


def test_the_file_holds_everything(tmp_path):
    fitted().save(path := tmp_path / "dust.fits")
    again = spiremap.load(path)
    assert_same_maps(again, fitted())
    np.testing.assert_array_equal([*again.residuals.values()], [*fitted().residuals.values()])
    assert again.summary() == fitted().summary() and again.diagnostics == fitted().diagnostics
    assert again.bands["level"].unit == "MJy/sr"
    with fits.open(path) as hdus:
        header = hdus["column"].header
        assert u.Unit(header["BUNIT"]) == u.cm**-2 and hdus["temperature"].header["BUNIT"] == "K"
        assert header["BMAJ"] * 3600 == pytest.approx(12) and 0 < header["COMMERR"] < 0.3
    if shutil.which("fitsverify"):
        assert_verifies(path)
    with pytest.raises(InputError, match="is a spiremap result"):
        spiremap.read(path)


@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
def test_a_saved_result_opens_whole(folder, tmp_path):
    then = spiremap.load(folder / "dust.fits.gz")
    assert [*then.residuals] == [*then.bands["name"]] == ["PSW", "PMW", "PLW"]
    assert then.draws.shape == then.temperature_draws.shape == (2, *then.column.shape)
    assert then.mass(CENTRE, 60, 500).error > 0 and "verdict: good" in then.summary()
    # Whatever `load` left out would be missing from the copy.
    then.save(tmp_path / "copy.fits")
    with fits.open(folder / "dust.fits.gz") as old, fits.open(tmp_path / "copy.fits") as new:
        assert old[0].header["PRODUCT"] == "dust"
        difference = fits.FITSDiff(old, new, ignore_keywords=["CREATOR", "CHECKSUM"])
        assert difference.identical, difference.report()


@pytest.mark.slow
@pytest.mark.parametrize("folder", SAVED, ids=lambda folder: folder.name)
def test_a_saved_run_is_the_start_of_the_present_model(folder, tmp_path, monkeypatch):
    then, starts, refitted = spiremap.load(folder / "dust.fits.gz"), [], Fitter.refitted
    monkeypatch.setattr(Fitter, "refitted", lambda *a: starts.append(a[1]) or refitted(*a))
    options = DUST | {"checkpoint": shutil.copy(folder / "dust.npz", tmp_path), "resume": True}
    again = fit_dust(folder / "bands", **options)
    np.testing.assert_array_equal(
        starts[0].mean.modes, np.load(folder / "dust.npz")["fields.modes"]
    )
    assert again.settings["data_digest"] == then.settings["data_digest"]
    # The beams now follow the spectrum, which moves the whole map within its common error.
    ratio = np.log(again.column / then.column)
    assert abs(np.nanmedian(ratio)) < then.diagnostics["common_column_error"]
    assert np.nanstd(ratio) < np.nanmedian(then.column_error / then.column)


def test_the_report_shows_both_maps_and_the_spectrum(tmp_path):
    result = dataclasses.replace(fitted(), settings=fitted().settings | {"target": "<script>"})
    spiremap.write_report(result, path := tmp_path / "dust.html")
    page = Page(path)
    assert page.tags.count("img") == 4 and "script" not in page.tags and "<script>" in page.text
    drawn = [each.get_array().filled(np.nan) for each in images(figures.dust(result))]
    np.testing.assert_array_equal(drawn, [result.column, result.temperature])
    curve = np.log(figures.dust_spectrum(result).axes[0].lines[1].get_xydata().T)
    on_curve = np.exp(np.interp(np.log(result.bands["wavelength"]), *curve))
    np.testing.assert_allclose(result.bands["at_peak"], on_curve, rtol=0.06)


def test_input_that_gives_no_dust_is_refused_with_the_cause():
    pacs, psw, *_ = cloud().maps
    seventy, other = (
        altered(pacs, "70um"),
        altered(psw, "850um", provenance=type(psw.maps[0].provenance)()),
    )
    for maps, options, cause in [
        ([psw], {}, "two bands or more.*only PSW"),
        ([], {}, "two bands or more"),
        ([seventy, psw], {}, "only PSW; 70um is left out unless --with-70um"),
        ([pacs, moved(psw, 5.5)], {}, "overlaps no other band"),
        ([*cloud().maps[:3], moved(cloud().maps[3], -3000)], {}, "PLW overlaps no other band"),
        ([pacs, altered(psw, "")], {}, "states no band"),
        ([pacs, altered(psw, "red")], {}, "red, is no wavelength"),
        ([pacs, other], {}, "states no beam"),
        ([pacs, altered(psw, unit="K km/s")], {}, "is no brightness"),
        ([pacs, altered(psw, unit="")], {}, "is no brightness"),
        ({"PLW": psw, "160um": pacs}, {}, "state that they are PSW"),
        ([pacs, psw], {"beam": 12}, "must map bands to beams"),
        ([pacs, psw], {"beam": {"PLW": 36}}, "not among the bands"),
        ([pacs, psw], {"beta": "free"}, "unless it is 'fit'"),
        ([pacs, psw], {"zero_level": "iras"}, "planck, subtracted or unknown"),
        ([pacs, psw], {"zero_level": {"PSW": 3 * u.Jy}}, "MJy/sr"),
        ([pacs, psw], {"zero_level": {"PLW": 0}}, "a zero level is given for PLW"),
        ([pacs, psw], {"filtered": -60}, "filtered must be"),
        ([cut(pacs, 48), cut(psw, 48)], {}, "too small: .* covers about"),
        ([cut(each, 100) for each in cloud().maps], {}, "too small: .* covers about"),
        ([pacs, psw], {"opacity": 0}, "opacity must be"),
        ([pacs, psw], {"resolution": 2}, "ask for 5.2 or more"),
        ([pacs, psw], {"resume": True}, "needs the path"),
    ]:
        with pytest.raises(InputError, match=cause) as refused:
            fit_dust(maps, **options)
        assert "\n" not in str(refused.value)


def test_a_field_goes_to_tiles_only_if_it_does_not_fit_and_tiles_can_help(monkeypatch):
    def reached(self, inputs, output, run):
        raise LookupError(run.label)

    monkeypatch.setattr(memory, "dust_costs", lambda draws: memory.Costs(pixel=1, mode=1e15))
    monkeypatch.setattr(field.DustField, "_fit", reached)
    with pytest.raises(TooLargeError, match="GiB.*--tile"):
        fit_dust(cloud(10).maps, **QUICK)
    monkeypatch.setattr(field, "_USUAL_TILE_FWHM", 30)
    with pytest.raises(LookupError, match="^dust tile 1 of [4-9]$"):
        fit_dust(cloud(10).maps, **QUICK)


def test_timelines_are_read_beside_the_maps_of_other_bands(tmp_path):
    cloud().save(tmp_path)
    spiremap.simulate("small", size_arcmin=3, band="PLW").save(tmp_path / "scans")
    found = read_together([tmp_path / "maps", tmp_path / "scans/level1"], None, None)
    assert {each.band for each in found if isinstance(each, Maps)} == {"160um", "PSW", "PMW"}
    assert [each.band for each in found if not isinstance(each, Maps)] == ["PLW"]
    bare = cloud().maps[3].maps[0]
    fits.writeto(tmp_path / "maps/other.fits", bare.image, bare.wcs.to_header())
    assert len({each.band for each in read_together(tmp_path / "maps", "850um", None)} - {""}) == 5


@pytest.mark.slow
def test_the_command_resumes_to_the_same_maps_and_loses_no_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("simulate", "dust", "-o", "case", "--size", 5, "--seed", 21) == 0
    words = "dust case/maps -o dust.fits --resolution 12 --quick".split()

    def stop(self, message):
        if message.startswith("step 4"):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(field.Progress, "__call__", stop)
        assert run(*words) == 130
    assert "unfinished run" in refusal(capsys, *words)
    assert "was made with beta 2.0, not 1.8" in refusal(capsys, *words, "--resume", "--beta", 1.8)
    assert run(*words, "--resume") == 0 and "verdict: good" in capsys.readouterr().out
    assert_same_maps(spiremap.load("dust.fits"), fit_dust("case/maps", **QUICK))

    assert "exists" in refusal(capsys, *words)
    assert "is an input" in refusal(capsys, *words, "-o", "case/maps/PSW.fits.gz", "--overwrite")
    assert "zero_level None, not PSW -2.0" in refusal(
        capsys, *words, "--resume", "--zero-level", "PSW=-2"
    )
    assert "BAND=BEAM" in refusal(capsys, *words, "--beam", 12)
    assert run(*words, "--resume", "--keep-draws", 18) == run(*words, "--resume") == 0
    assert len(spiremap.load("dust.fits").draws) == 18
    assert "--resume --overwrite" in refusal(
        capsys, *words, "--resume", "--quiet", "--resolution", 20
    )
    assert run("report", "dust.fits") == 0


@pytest.mark.slow
def test_any_grid_and_opacity_give_the_same_dust():
    template = cloud().maps[1].maps[0]
    seventy = altered(cloud().maps[0], "70um")
    options = {"like": (template.wcs, template.image.shape), "opacity": 0.2, "resolution": None}
    with pytest.warns(SpiremapWarning, match="70um is left out"):
        result = fit_dust([seventy, *cloud().maps], **QUICK | options)
    assert pixel_arcsec(result.wcs) == pytest.approx(6) and "left out: 70um" in result.summary()
    ours, usual = (each.mass(CENTRE, 90, 500).mass for each in (result, fitted()))
    assert 2 * ours == pytest.approx(usual, rel=0.005) and np.nanmin(result.column) > 0


@pytest.mark.slow
def test_timelines_and_another_telescope_join_without_a_zero_level():
    sky = cloud()
    log_t, column = np.log(sky.temperature), sky.column / 1e21
    scans = spiremap.simulate(
        (column * passband("PSW").emission(log_t)[0], sky.wcs), band="PSW", knee=0.05
    )
    far = spiremap.simulate(
        (column * passband("850um").emission(log_t)[0], sky.wcs), beam="gaussian", noise=0.003
    )
    made = far.maps.maps[0]
    other = 51.18 * made.image * u.MJy / u.sr, made.wcs
    given = {"160um": sky.maps[0], "PSW": scans.timelines, "850um": other}
    result = fit_dust(given, beam={"850um": 24.4}, **QUICK)
    assert result.verdict.grade == "unknown" and "No band's zero level is known" in str(
        result.verdict
    )
    assert 0.7 < max(result.bands["residual"]) < 1.1
    assert np.nanstd(result.residuals["PSW"]) < 0.05 * np.nanstd(result.predict("PSW"))
    row, at = np.unravel_index(np.nanargmax(fitted().column), fitted().column.shape)
    peak = fitted().wcs.pixel_to_world(at, row), 15, 500, (15, 30)
    assert result.mass(*peak).mass == pytest.approx(fitted().mass(*peak).mass, rel=0.25)


@pytest.mark.slow
def test_tiles_give_the_whole_fields_maps():
    maps, options = cloud(16).maps[2:], QUICK | {"resolution": 24}
    whole, tiled = fit_dust(maps, **options), fit_dust(maps, tile=9, **options)
    assert tiled.settings["tiles"] == 4 and "Two bands" in str(tiled.verdict)
    assert 0 < tiled.diagnostics["seam"] < 1 / 3 and "seam" not in whole.diagnostics
    assert "tiles: 4, which differ by" in tiled.summary()
    assert np.isfinite(tiled.column[5:-5, 5:-5]).all()
    for name in ("column", "temperature"):
        error, other = (getattr(each, f"{name}_error") for each in (whole, tiled))
        assert np.nanstd((getattr(tiled, name) - getattr(whole, name)) / error) < 0.3
        assert np.nanmedian(other / error) == pytest.approx(1, abs=0.15)
