"""The Level-2 map of a simulation."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.errors import InputError
from spiremap.core.wcs import pixel_arcsec
from spiremap.files.level1.writer import write_legs
from spiremap.simulator.simulation import simulate
from spiremap.spire.bands import BANDS
from tests.helpers.result_files import assert_verifies
from tests.helpers.samples import pointing, samples


@pytest.mark.parametrize("band", BANDS)
def test_a_pixel_is_the_mean_of_its_samples_without_their_offsets(band):
    made, bare = (simulate(size_arcmin=3, band=band, offsets=kind) for kind in ("leg", "none"))
    (binned,) = made.maps.maps
    assert (made.maps.band, binned.unit) == (band, "Jy/beam") and made.maps is made.maps
    assert pixel_arcsec(binned.wcs) == pytest.approx(BANDS[band].archive_pixel_arcsec)
    signal, (rows, columns) = samples(bare), binned.wcs.world_to_array_index(pointing(bare))
    assert binned.coverage.sum() == len(signal)
    for row, column in np.ndindex(binned.image.shape):
        inside = signal[(rows == row) & (columns == column)]
        count, expected = len(inside), (np.nan, np.nan, 0)
        if count:
            expected = inside.mean(), inside.std(ddof=1) / count**0.5 if count > 1 else 0, count
        found = [layer[row, column] for layer in (binned.image, binned.error, binned.coverage)]
        assert found == pytest.approx(expected, abs=1e-12, nan_ok=True)


def test_the_saved_map_is_laid_out_as_the_archives(tmp_path):
    made, path = simulate(size_arcmin=3, centre=(0.01, -70)), tmp_path / "level2.fits.gz"
    path.write_text("mine")
    with pytest.raises(InputError, match="level2.fits.gz: already exists"):
        made.save(tmp_path)
    assert list(tmp_path.iterdir()) == [path]
    made.save(tmp_path, overwrite=True)
    (binned,) = made.maps.maps
    with fits.open(path) as hdus:
        assert (hdus[0].header["DETECTOR"], hdus[0].header["WAVELNTH"]) == ("PMW", 350)
        for name, unit in (("image", "Jy/beam"), ("error", "Jy/beam"), ("coverage", "1")):
            np.testing.assert_array_equal(hdus[name].data, getattr(binned, name))
            assert hdus[name].header["BUNIT"] == unit
            corner = WCS(hdus[name].header).pixel_to_world(0, 5)
            assert corner.separation(binned.wcs.pixel_to_world(0, 5)).arcsec < 1e-6
    if shutil.which("fitsverify"):
        assert_verifies(path)


@pytest.mark.parametrize("change", [{"band": ""}, {"unit": "K"}])
def test_other_timelines_are_not_written_as_spire_legs(tmp_path, change):
    with pytest.raises(InputError, match="SPIRE bands in Jy/beam"):
        write_legs(replace(simulate(size_arcmin=3).timelines, **change), tmp_path)
