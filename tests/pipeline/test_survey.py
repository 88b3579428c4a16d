"""A field in tiles against the same field whole."""

import dataclasses
import shutil

import numpy as np
import pytest

from spiremap import InputError, load, make_map, simulate
from spiremap.cli import main
from spiremap.core.errors import TooLargeError
from spiremap.pipeline import memory
from spiremap.pipeline.survey import layout, mosaic
from tests.helpers.fields import PAPER, PAPER_FLAGS, assert_same_run

QUICK = PAPER | {"quick": True, "pixel": 6}


@pytest.fixture(scope="module")
def sky():
    return simulate("prior", band="PSW", size_arcmin=12, beam="gaussian", seed=3)


def strip(sky):
    """A grid through the middle of the field, two tiles of 6 arcmin long."""
    middle = np.array(sky.truth.shape) // 2
    wcs = sky.wcs[middle[0] - 80 :: 4, middle[1] - 200 :: 4]
    return {"like": (wcs, (40, 100)), "pixel": None}


@pytest.mark.parametrize("shape, side", [((90, 200), 50), ((64, 64), 64), ((31, 170), 40.5)])
def test_cores_cover_the_grid_once_and_weights_sum_to_one_between_them(shape, side):
    owners, weights = np.zeros(shape), np.zeros(shape)
    for tile in layout.lay_out(shape, side, fwhm_pixels=2.0):
        assert max(span.stop - span.start for span in tile.core) <= np.ceil(side)
        owners[tile.core] += 1
        weights[tile.drawn] += tile.weight()
    assert (owners == 1).all() and (weights > 0.25).all()
    np.testing.assert_allclose(weights[6:-6, 6:-6], 1, rtol=1e-6)


@pytest.mark.parametrize("free_level, levels, seam", [(False, [0, 0], 1.5), (True, [1.5, -1.5], 0)])
def test_a_step_between_tiles_is_a_seam_unless_their_levels_are_free(free_level, levels, seam):
    tiles = layout.lay_out((20, 40), 20, fwhm_pixels=1.0)
    images = [np.full(tile.shape, level) for tile, level in zip(tiles, (4.0, 7.0), strict=True)]
    errors = [np.full(tile.shape, 2.0) for tile in tiles]
    found = layout.levels_and_seams(tiles, images, errors, free_level)
    np.testing.assert_allclose(found, [levels, [seam, seam]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["maps", "timelines"])
def test_tiles_give_the_whole_fields_map_errors_and_draws(sky, kind, tmp_path):
    options = QUICK | strip(sky) | {"keep_draws": 16}
    whole, tiled = (make_map(getattr(sky, kind), tile=side, **options) for side in (None, 6))
    assert whole.tiles is None and len(tiled.tiles) == 2
    difference = tiled.image - whole.image
    assert np.max(abs(difference - difference.mean()) / whole.error) < 1 / 3
    assert 0 < tiled.diagnostics["seam"] < 1 / 3
    assert np.median(tiled.error / whole.error) == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(tiled.coverage, whole.coverage, rtol=0.05)
    # Averaging two tiles' draws would leave the border's 0.7 times too quiet.
    scatter = (tiled.draws - tiled.image) / tiled.error
    assert scatter[:, :, 47:53].std() == pytest.approx(scatter[:, :, :40].std(), rel=0.1)
    tiled.save(tmp_path / "map.fits")
    assert list(load(tmp_path / "map.fits").tiles["name"]) == ["0-0", "0-1"]
    assert "tiles: 2" in tiled.summary()


def test_only_timelines_can_be_shared_out_by_legs(sky):
    with pytest.raises(InputError, match="own_legs is for timelines"):
        make_map(sky.maps, own_legs=True)


@pytest.mark.slow
def test_a_run_resumes_tile_by_tile(sky, tmp_path, capsys):
    options = QUICK | strip(sky) | {"tile": 6, "checkpoint": tmp_path / "run.npz"}
    first = make_map(sky.maps, **options)
    (tmp_path / "run.tiles/0-1.npz").unlink()
    again = make_map(sky.maps, **options | {"resume": True, "progress": True})
    assert_same_run(first, again)
    log = capsys.readouterr().err
    assert "tile 2 of 2" in log and "tile 1 of 2" not in log
    shutil.copy(tmp_path / "run.tiles/0-1.npz", tmp_path / "run.tiles/0-0.npz")
    with pytest.raises(InputError, match="other data"):
        make_map(sky.maps, resume=True, **options)


@pytest.mark.slow
def test_a_resumed_command_replaces_only_the_map_of_its_own_data(sky, tmp_path, capsys):
    sky.save(tmp_path / "sky")
    (source,), output = (tmp_path / "sky").glob("level2*"), tmp_path / "map.fits"
    words = ["map", str(source), "-o", str(output), "--quick", "--tile", "9", *PAPER_FLAGS]
    assert main([*words, "--no-cache"]) == main([*words, "--no-cache", "--resume"]) == 0
    other = load(output)
    other.settings["data_digest"] = "of other data"
    other.save(output, overwrite=True)
    assert main([*words, "--no-cache", "--resume"]) == 1
    assert "exists" in capsys.readouterr().err
    assert load(output).settings["data_digest"] == "of other data"


def test_a_field_goes_to_tiles_only_if_it_does_not_fit_and_tiles_can_help(sky, monkeypatch):
    def reached(*arguments):
        raise LookupError(len(arguments[3]))

    monkeypatch.setattr(memory, "host_bytes", lambda: 1)
    monkeypatch.setattr("spiremap.api.mapmaking.map_in_tiles", reached)
    with pytest.raises(TooLargeError, match="GiB"):
        make_map(sky.maps, **QUICK)
    monkeypatch.setattr(layout, "USUAL_SIDE_FWHM", 30)
    with pytest.raises(LookupError, match="^[4-9]$"):
        make_map(sky.maps, **QUICK)


def test_tiles_without_data_are_left_out(sky, monkeypatch, tmp_path):
    (whole,), asked = sky.maps.maps, []
    image = whole.image.copy()
    image[:, : 2 * image.shape[1] // 3] = np.nan
    half = dataclasses.replace(sky.maps, maps=(dataclasses.replace(whole, image=image),))
    monkeypatch.setattr(mosaic, "map_whole", lambda *given: asked.append(given[2].run.checkpoint))
    monkeypatch.setattr(mosaic, "_compact", lambda nothing: None)
    with pytest.raises(InputError, match="no tile"):
        make_map(half, tile=6, checkpoint=tmp_path / "run.npz", **QUICK | strip(sky))
    assert asked == [tmp_path / "run.tiles/0-1.npz"]


@pytest.mark.parametrize("side", [0, -3, "wide", 0.5])
def test_bad_tiles_are_refused(sky, side):
    with pytest.raises(InputError, match="tile"):
        make_map(sky.maps, tile=side, **QUICK)
