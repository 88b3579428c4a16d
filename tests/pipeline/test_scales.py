"""Every scale of the pipeline follows the beam and the sampling, and none is SPIRE's."""

import functools

import numpy as np
import pytest
from astropy.table import Table, vstack
from scipy import ndimage

from spiremap import Timelines, load, make_map, simulate
from spiremap.cli import commands as cli
from spiremap.core.images import fill_from_nearest
from spiremap.core.plane import ARCSEC_PER_RADIAN
from spiremap.pipeline.packing import pack

pytestmark = pytest.mark.slow

FWHM, KELVIN_PER_JY_BEAM = 25.0, 3e-4
MJY_SR_PER_JY_BEAM = ARCSEC_PER_RADIAN**2 / 1e6 / (np.pi / np.log(16) * FWHM**2)


@functools.cache
def sky():
    """Peaks, drifts and glitches, so that every part of the default model has work to do."""
    options = {"centre": (150, 0), "beam": "gaussian", "knee": 0.3, "glitches": 2e-3, "seed": 1}
    return simulate("small", size_arcmin=3, **options)


def scaled(angle=1.0, time=1.0, signal=1.0, unit="Jy/beam"):
    legs, plane = sky().timelines.legs, pack(sky().timelines).plane
    paths = [plane.deproject(*angle * np.array(plane.project(g.ra_deg, g.dec_deg))) for g in legs]
    return Timelines.from_arrays(
        [signal * leg.signal_jy_beam for leg in legs],
        *map(list, zip(*paths, strict=True)),
        time=[time * leg.time_s for leg in legs],
        flags=[~leg.good for leg in legs],
        names=[leg.names for leg in legs],
        beam=angle * FWHM,
        unit=unit,
    )


@pytest.fixture(scope="module")
def plain():
    result = make_map(scaled(), quick=True, progress=False)
    assert result.unit == "MJy/sr" and result.diagnostics["roughness_contrast"] > 1
    return result


def assert_same_sky(found, plain, angle, time):
    assert found.unit == "K" and found.image.shape == plain.image.shape
    assert found.settings["pixel"] == pytest.approx(angle * plain.settings["pixel"], 1e-4)
    # The two grids may be centred a small part of a pixel apart.
    plane = pack(sky().timelines).plane
    inside = ndimage.binary_erosion(np.isfinite(plain.image), iterations=3)
    offsets = np.array(plane.project(*plain.wcs.array_index_to_world_values(*np.nonzero(inside))))
    pixels = found.wcs.world_to_pixel_values(*plane.deproject(*angle * offsets))[::-1]
    image, error = (
        ndimage.map_coordinates(fill_from_nearest(each, np.isnan(each)), pixels)
        for each in MJY_SR_PER_JY_BEAM / KELVIN_PER_JY_BEAM * np.stack([found.image, found.error])
    )
    assert np.isfinite(found.image).sum() == pytest.approx(np.isfinite(plain.image).sum(), 0.01)
    assert np.max(abs(image - plain.image[inside]) / plain.error[inside]) < 0.1
    np.testing.assert_allclose(error, plain.error[inside], rtol=0.05)
    assert found.diagnostics["glitches"] == plain.diagnostics["glitches"] > 0
    assert time * found.chains["knee"].mean() == pytest.approx(plain.chains["knee"].mean(), 0.02)
    for name in ("grid_step_arcsec", "data_resolution_arcsec", "beam_fwhm_arcsec"):
        assert found.diagnostics[name] == pytest.approx(angle * plain.diagnostics[name], 0.01), name


@pytest.mark.parametrize("angle, time", [(100, 1e-3), (0.01, 300)])
def test_a_scaled_observation_gives_the_same_map(plain, angle, time):
    timelines = scaled(angle, time, KELVIN_PER_JY_BEAM, "K")
    assert_same_sky(make_map(timelines, quick=True, progress=False), plain, angle, time)


def test_a_csv_through_the_command_does_too(plain, tmp_path):
    angle, time, parts = 10, 40, []
    for number, leg in enumerate(scaled(angle, time, KELVIN_PER_JY_BEAM, "K").legs):
        columns = {"time": leg.time_s, "ra": leg.ra_deg, "dec": leg.dec_deg, "leg": number}
        columns |= {"signal [K]": leg.signal_jy_beam, "detector": np.c_[list(leg.names)]}
        columns["flag"] = 1 * ~leg.good
        parts.append(
            Table({k: np.broadcast_to(v, leg.good.shape).ravel() for k, v in columns.items()})
        )
    table, output = tmp_path / "scans.csv", tmp_path / "map.fits"
    vstack(parts).write(table)
    words = ["map", table, "--beam", angle * FWHM, "--quick", "-o", output]
    assert cli.main(list(map(str, words))) == 0
    assert_same_sky(load(output), plain, angle, time)
