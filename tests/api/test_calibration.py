"""Each flaw that the simulator can make is found again, and none is found where there is none."""

import dataclasses
import functools

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits

from spiremap import (
    InputError,
    SolverError,
    SpiremapWarning,
    Timelines,
    load,
    make_map,
    read,
    simulate,
    write_report,
)
from spiremap.cli.commands import main
from spiremap.core.beams import EllipticalBeam, host_transfer
from spiremap.imaging import warm_start
from spiremap.pipeline.from_timelines import TimelineDataset
from spiremap.pipeline.packing import pack
from spiremap.pipeline.settings import Settings
from spiremap.results import verdict
from spiremap.results.checks import bad_legs, flaws_found
from spiremap.simulator.flaws import NAMED
from spiremap.simulator.scoring import score
from spiremap.spire.bands import BEAMS_PER_S
from tests.helpers.fields import CENTRE, PAPER, PMW_SIGMA_ARCSEC, cirrus, with_signal, with_source

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# One field and one model, so that the runs share most of their compilations.
FIELD = {"size_arcmin": 5, "beam": "gaussian", "seed": 3}
QUICK = {"beam": "gaussian", "prior": "power-law", "quick": True, "progress": False}
ARRAY = {"gain": 0.02, "width": 0.02, "detector_shift_arcsec": 0.4}
POINTING = {"observation_shift_arcsec": 2.0, "leg_shift_arcsec": 0.5}
BAD = {"bursts": 0.05, "jumps": 0.03, "wanders": 0.03}


@functools.cache
def mapped(brightness=None, **flaws):
    sky = simulate("cirrus", **FIELD, brightness=brightness, flaws=flaws)
    return sky, make_map(sky.timelines, **QUICK)


def error_of(sky, result):
    return score(result.image, None, result.wcs, sky).error


def shifts(table):
    return np.column_stack([table["shift_north"], table["shift_east"]])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.slow
def test_an_ideal_instrument_shows_no_flaw_and_loses_nothing():
    sky, result = mapped()
    assert np.std(result.detectors["gain"]) < 0.003 and np.std(result.detectors["width"]) < 0.003
    assert abs(shifts(result.legs)).max() < 0.1 and not len(result.dropped)
    found = result.diagnostics
    assert found["beam_axis_ratio"] == found["noise_colour"] == 1
    assert found["common_drift_rms"] == found["shared_ramp_rms"] == 0
    assert found["half_difference_rms"] == pytest.approx(1, abs=0.12)
    np.testing.assert_allclose(result.legs["chi_square"], 1, atol=0.08)
    assert verdict.fit(result).grade == "good"
    plain = make_map(sky.timelines, **QUICK, calibrate=False)
    assert "gain" not in plain.detectors.colnames and plain.observations is None
    assert error_of(sky, result) == pytest.approx(error_of(sky, plain), rel=0.02)


@pytest.mark.parametrize("name", ["gain", "width"])
@pytest.mark.slow
def test_gains_and_widths_are_found_within_their_errors(name):
    sky, result = mapped(1000, **ARRAY, **POINTING)
    table = result.detectors
    true = np.log([sky.parameters[name][each] for each in table["name"]])
    miss = np.log(table[name]) - true + np.average(true, weights=table["samples"])
    assert rms(miss) < 0.5 * true.std()
    assert 0.5 < rms(miss / table[f"{name}_error"]) < 2
    assert np.average(np.log(table[name]), weights=table["samples"]) == pytest.approx(0, abs=1e-4)
    assert result.diagnostics[f"{name}_scatter"] == pytest.approx(true.std(), rel=0.3)


@pytest.mark.slow
def test_shifts_are_found_and_the_map_keeps_its_place_and_its_flux():
    sky, result = mapped(1000, **ARRAY, **POINTING)
    assert list(result.observations["obs_id"]) == [1, 2]
    by_leg = shifts(result.legs) + shifts(result.observations)[result.legs["obs_id"] - 1]
    np.testing.assert_allclose(by_leg, sky.parameters["leg_shift_arcsec"], atol=0.15)
    true = np.array([sky.parameters["detector_shift_arcsec"][n] for n in result.detectors["name"]])
    assert rms(shifts(result.detectors) - true + true.mean(axis=0)) < 0.6 * true.std()
    assert error_of(sky, result) < 1.15 * error_of(*mapped(1000))
    assert verdict.fit(result).grade == "good"
    assert len(flaws_found(result)) >= 5


@pytest.mark.slow
def test_without_calibration_the_checks_see_the_flaws(monkeypatch):
    sky = mapped(1000, **ARRAY, **POINTING)[0]
    # Until the noise is refitted, the misfit drives the prior to where solves take 1000 steps.
    monkeypatch.setattr(warm_start, "_EARLY_ROUNDS", 2)
    calibrated, result = (
        make_map(sky.timelines, **QUICK, noise="white", calibrate=on) for on in (True, False)
    )
    assert error_of(sky, result) > 1.3 * error_of(sky, calibrated)
    assert np.nanstd(result.residual) > 3 * np.nanstd(calibrated.residual)
    assert result.diagnostics["half_difference_rms"] > 1.25
    assert verdict.fit(result).grade == "poor"


@pytest.mark.slow
def test_jitter_goes_into_the_variance():
    result = mapped(1000, jitter_arcsec=0.5)[1]
    assert result.diagnostics["excess_shift_arcsec"] == pytest.approx(0.5, rel=0.2)
    assert mapped(1000)[1].diagnostics["excess_shift_arcsec"] < 0.05


@pytest.mark.slow
def test_the_mean_beams_ellipse_is_found():
    flaws = {"axis_ratio": 1.12, "major_axis_deg": 30}
    sky = simulate("cirrus", size_arcmin=12, brightness=500, flaws=flaws)
    result = make_map(sky.timelines, **QUICK | {"beam": "spire"})
    assert result.diagnostics["beam_axis_ratio"] == pytest.approx(1.12, abs=0.04)
    assert result.diagnostics["beam_major_axis_deg"] == pytest.approx(30, abs=10)
    np.testing.assert_allclose(result.observations["major_axis"], 30, atol=10)


@pytest.mark.slow
def test_a_common_drift_is_taken_out():
    sky, result = mapped(common_knee_hz=0.5)
    lines = pack(sky.timelines)
    made = np.ma.array(lines.signal - pack(mapped()[0].timelines).signal, mask=~lines.good)
    # Each line's offset takes its mean, and what is faster than a cycle in four beams is left in.
    cut_hz, nyquist_hz = BEAMS_PER_S / 4, 18.6 / 2
    fast = 2 * 0.5**1.5 * (cut_hz**-0.5 - nyquist_hz**-0.5) / nyquist_hz
    slow = (made - made.mean(axis=1, keepdims=True)).var() - fast * sky.parameters["noise"] ** 2
    # Where two scans cross, the sky takes up at most half of either's drift.
    assert 0.5 < result.diagnostics["common_drift_rms"] / slow**0.5 < 1
    plain = make_map(sky.timelines, **QUICK, calibrate=False)
    assert error_of(sky, result) < error_of(sky, plain)


@pytest.mark.slow
def test_coloured_noise_gets_the_level_that_it_has_where_the_sky_is():
    sky, result = mapped(colour=1.0)
    # The made power in the last band beyond the beam, over that in the first.
    assert result.diagnostics["noise_colour"] == pytest.approx(1.9 / 1.05, abs=0.15)
    ratio = [noise / sky.noise[name] for name, noise in result.detectors.iterrows("name", "noise")]
    assert np.median(ratio) == pytest.approx(1, abs=0.06)  # 1.15 with the colour left in


@pytest.mark.slow
def test_bursts_jumps_and_wandering_lines_are_dropped_and_listed():
    (sky, result), (calm, ideal) = mapped(**BAD), mapped()
    assert error_of(sky, result) < 1.3 * error_of(calm, ideal)
    lines = pack(sky.timelines)
    added = np.ma.array(lines.signal - pack(calm.timelines).signal, mask=~lines.good)
    hit = added.ptp(axis=1).filled(0) > 20 * sky.parameters["noise"]
    off = abs(added - np.ma.median(added, axis=1, keepdims=True)) > 5 * sky.parameters["noise"]
    # A stretch is half a beam; what is shorter is taken out as glitches, which are not listed.
    is_long = off.sum(axis=1).filled(0) > 18.6 / BEAMS_PER_S / 2
    true, long = (
        {(lines.legs[lines.leg[i]].name, lines.names[lines.detector[i]]) for i in chosen}
        for chosen in map(np.flatnonzero, (hit, hit & is_long))
    )
    listed = set(result.dropped.iterrows("leg", "detector"))
    assert len(long & listed) > 0.85 * len(long) > 5
    assert len(listed - true) < 0.2 * len(true)


@pytest.mark.slow
def test_a_detector_that_no_other_agrees_with_is_dropped_whole():
    sky, ideal = mapped()
    name = ideal.detectors["name"][np.argmax(ideal.detectors["samples"])]

    def swinging(leg):
        return leg.signal_jy_beam + np.outer(np.equal(leg.names, name), 8 * np.sin(leg.time_s))

    result = make_map(with_signal(sky.timelines, swinging), **QUICK | {"quick": False}, min_ess=10)
    assert list(result.detectors["name"][result.detectors["samples"] == 0]) == [name]
    assert all(np.isfinite(values).all() for values in result.chains.values())
    assert f"Dropped whole: {name}." in verdict.fit(result).findings
    assert error_of(sky, result) < 1.1 * error_of(sky, ideal)


@pytest.mark.slow
def test_a_ruined_leg_is_named_in_the_file_and_the_report(tmp_path):
    sky, random = mapped()[0], np.random.default_rng(0)
    legs = list(sky.timelines.legs)
    legs[1] = dataclasses.replace(
        legs[1],
        signal_jy_beam=legs[1].signal_jy_beam + random.normal(0, 1, legs[1].good.shape),
        origin="<b>ruined</b>",
    )
    result = make_map(dataclasses.replace(sky.timelines, legs=tuple(legs)), **QUICK)
    assert error_of(sky, result) < 1.5 * error_of(*mapped())
    result.save(tmp_path / "map.fits")
    back = load(tmp_path / "map.fits")
    assert list(back.legs["name"][bad_legs(back)]) == ["<b>ruined</b>"]
    for name in ("legs", "observations", "dropped"):
        for column in getattr(result, name).itercols():
            np.testing.assert_array_equal(getattr(back, name)[column.name], column)
            assert getattr(back, name)[column.name].unit == column.unit
    np.testing.assert_array_equal(back.half_difference, result.half_difference)
    write_report(back, tmp_path / "map.html")
    page = (tmp_path / "map.html").read_text()
    assert "<td>&lt;b&gt;ruined" in page and "<b>ruined" not in page


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["adaptive", "power-law"])
@pytest.mark.parametrize("width", [0.95, 1.05])
@pytest.mark.filterwarnings("ignore:bright peaks have rings")
def test_no_source_is_taken_for_bad_data_under_a_wrong_beam(width, prior):
    sky = mapped()[0]
    timelines, places = sky.timelines, []
    for i, sigmas in enumerate([5, 30, 200, 1500, 10_000]):
        places.append(CENTRE.directional_offset_by(72 * i * u.deg, 85 * u.arcsec))
        timelines = with_source(
            timelines, places[-1], sigmas * sky.parameters["noise"], width * PMW_SIGMA_ARCSEC
        )
    result = make_map(timelines, **QUICK | {"prior": prior})
    assert not len(result.dropped) and not result.diagnostics["glitches"]
    for place in places:
        assert result.coverage[result.wcs.world_to_array_index(place)] > 0


@pytest.mark.slow
def test_the_papers_flags_leave_the_instrument_ideal():
    timelines = cirrus().timelines
    default, off = (make_map(timelines, **PAPER, quick=True, calibrate=on) for on in (True, False))
    np.testing.assert_array_equal(default.image, off.image)
    assert default.settings["calibrate"] is False and default.observations is None


def stalling(monkeypatch, stalls):
    """Let every solve of the warm start fail while `stalls(plan)`."""
    solve = warm_start.WarmStart._solve

    def patched(self, *arguments):
        if stalls(self.workspace.plan):
            raise SolverError("stalled")
        return solve(self, *arguments)

    monkeypatch.setattr(warm_start.WarmStart, "_solve", patched)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["timelines", "maps"])
def test_a_stalled_solve_falls_back_and_says_so(kind, monkeypatch, tmp_path):
    sky = cirrus(brightness=300 if kind == "timelines" else 100)
    data = getattr(sky, kind)
    if kind == "maps":  # with no coverage the noise does not follow the slopes, and peaks stand out
        image = data.maps[0]
        data = type(data).from_array(image.image, image.wcs, band="PMW", unit="Jy/beam")
    monkeypatch.setattr("spiremap.imaging.fit._LOWEST_CAP", 1.0)
    stalling(monkeypatch, lambda plan: plan.inflation == 1)
    options = PAPER | {"quick": True, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(SpiremapWarning, match="stalled") as caught:
        result = make_map(data, **options)
    assert "float64" in str(caught[0].message) and "more noise" in str(caught[1].message)
    assert result.diagnostics["noise_inflation"] == 10 and "WARNING" in result.summary()
    assert score(result.image, result.error, result.wcs, sky).within_2 > 0.9
    np.testing.assert_array_equal(make_map(data, **options, resume=True).image, result.image)


def test_when_nothing_helps_the_error_stands(monkeypatch):
    stalling(monkeypatch, lambda plan: True)
    with pytest.raises(SolverError), pytest.warns(SpiremapWarning, match="stalled"):
        make_map(cirrus().timelines, **PAPER)


@pytest.mark.parametrize("angles", [(35.0,), (-20.0, 50.0)])
def test_a_beam_in_the_arrays_frame_turns_with_the_legs(angles, tmp_path):
    north, west = np.indices((121, 121)) - 60.0
    image = np.exp(-np.log(16) * ((north / 28) ** 2 + (west / 22) ** 2))
    fits.writeto(tmp_path / "beam.fits", image, fits.Header({"PIXSCALE": 1.0}))
    leg = cirrus().timelines.legs[0]
    legs = tuple(dataclasses.replace(leg, angle_deg=angle) for angle in angles)
    timelines = dataclasses.replace(cirrus().timelines, legs=legs)
    settings = Settings(beam=str(tmp_path / "beam.fits"), turn_beam=True)
    beam, f = TimelineDataset(timelines, settings).telescope.beam, np.linspace(-0.04, 0.04, 9)
    expected = np.mean([host_transfer(EllipticalBeam.of(28, 22, a), f, f) for a in angles], axis=0)
    np.testing.assert_allclose(host_transfer(beam, f, f), expected, atol=1e-4)


def test_a_beam_that_cannot_be_turned_is_refused():
    with pytest.raises(InputError, match="needs a beam image"):
        make_map(cirrus().timelines, turn_beam=True)
    with pytest.raises(InputError, match="no array"):
        make_map(cirrus().maps, turn_beam=True)
    legs = tuple(dataclasses.replace(leg, angle_deg=None) for leg in cirrus().timelines.legs)
    with pytest.raises(InputError, match="POSANGLE"):
        make_map(dataclasses.replace(cirrus().timelines, legs=legs), turn_beam=True)


def test_simulated_flaws_reach_the_files(tmp_path):
    flags = "--size 3 --flaw flight --flaw Leg-Shift-Arcsec=0".split()
    assert main(["simulate", "-o", str(tmp_path / "case"), *flags]) == 0
    sizes = NAMED["flight"]._asdict() | {"leg_shift_arcsec": 0}
    made, back = simulate(size_arcmin=3, flaws=sizes).timelines, read(tmp_path / "case/level1")
    assert [(leg.obs_id, leg.angle_deg) for leg in back.legs] == [(1, 35)] * 2 + [(2, 35)] * 2
    np.testing.assert_allclose(pack(back).signal.std(), pack(made).signal.std(), rtol=1e-3)


@pytest.mark.parametrize("flaws", ["ground", {"gian": 0.1}, {"gain": -1}, {"gain": "1"}, 3])
def test_bad_flaws(flaws):
    with pytest.raises(InputError, match="flaw|gain"):
        simulate(size_arcmin=3, flaws=flaws)


def raster(ramp):
    """One detector's back-and-forth legs in two directions; `ramp(leg)` is a slope on the sky."""
    random, along = np.random.default_rng(0), np.linspace(-600, 600, 200)
    sky, legs = lambda y, x: 5 * np.exp(-(y**2 + x**2) / 2e4), []
    for leg in range(120):
        path = along[:: (-1) ** leg], np.full(200, 20.0 * (leg % 60) - 590)
        y, x = path if leg < 60 else path[::-1]
        signal = sky(y, x) + ramp(leg) * path[0] / 600 + random.normal(0, 0.1, 200)
        legs.append(np.array([[signal], [150 + x / 3600], [y / 3600]]))
    return Timelines.from_arrays(*map(list, np.swapaxes(legs, 0, 1)), beam=60)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [True, False])
def test_ramps_are_taken_out_only_if_successive_legs_share_them(shared):
    timelines = raster(lambda leg: 1 + 0.3 * np.sin(leg / 6) if shared else 1 + 0.3 * (-1) ** leg)
    result = make_map(timelines, prior="power-law", quick=True, progress=False)
    assert (result.diagnostics["shared_ramp_rms"] > 0) == shared
    corners = SkyCoord(150 + np.array([-500, 500]) / 3600, np.array([-500, 500]) / 3600, unit="deg")
    tilt = np.diff(result.image[result.wcs.world_to_array_index(corners)])[0]
    assert tilt == pytest.approx(0 if shared else 10 / 3, abs=0.4)
