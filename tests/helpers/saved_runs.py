"""The runs kept in tests/data/, which every later version must open and resume.

``python -m tests.helpers.saved_runs FOLDER`` writes them, for a new format into a new folder. The
files of a released format are never written again.
"""

import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

import spiremap
from tests.helpers.fields import CENTRE, with_source

_COMMON = {"beam": "gaussian", "pixel": 10, "progress": False}
# Each run's input and options. Format 1 has only those from timelines.
RUNS = {
    "stationary": ("timelines", _COMMON | {"prior": "power-law", "noise": "white"}),
    "adaptive": ("timelines", _COMMON | {"point_sources": True, "quick": True}),
    "map": (["level2.fits.gz"], _COMMON),
    "maps": (["level2.fits.gz", "smoothed.fits.gz"], _COMMON | {"quick": True}),
}
DUST = {"quick": True, "keep_draws": 2, "pixel": 12, "progress": False}  # from format 3 on


def read_input(folder, given):
    if given != "timelines":
        return spiremap.read([folder / name for name in given], band="PLW")
    with np.load(folder / "timelines.npz") as file:
        signal, ra, dec = file["signal"], file["ra_offset"], file["dec_offset"]
    ra, dec = 150 + ra.astype(float), 30 + dec.astype(float)
    return spiremap.Timelines.from_arrays(signal, ra, dec, band="PLW", sample_rate=9.3)


def write_timelines(folder):
    sky = spiremap.simulate("nebula", size_arcmin=3, band="PLW", beam="gaussian", seed=3)
    legs = with_source(sky.timelines, CENTRE, 3.0, sigma_arcsec=14.9).legs
    arrays = np.full((3, len(legs), *np.max([leg.good[:, ::2].shape for leg in legs], 0)), np.nan)
    for i, leg in enumerate(legs):
        values = np.where(
            leg.good, [leg.signal_jy_beam, leg.ra_deg - 150, leg.dec_deg - 30], np.nan
        )
        values = values[..., ::2]
        arrays[:, i, : values.shape[1], : values.shape[2]] = values
    signal, ra, dec = arrays.astype(np.float32)
    np.savez_compressed(folder / "timelines.npz", signal=signal, ra_offset=ra, dec_offset=dec)


def write_maps(folder):
    """One with its coverage, and a bare one whose noise is correlated."""
    sky = spiremap.simulate("nebula", size_arcmin=6, band="PLW", beam="gaussian", seed=3)
    (made,) = sky.maps.maps
    header = made.wcs.to_header()
    header["BUNIT"] = made.unit
    layers = {"image": made.image, "coverage": made.coverage}
    hdus = [fits.ImageHDU(each.astype("f4"), header, name) for name, each in layers.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / "level2.fits.gz")
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=made.image.shape), 0.7)
    fits.writeto(folder / "smoothed.fits.gz", (made.image + 0.5 * noise).astype("f4"), header)


def write_dust(folder):
    """A finished run of three bands, whose maps are kept in `folder/bands`."""
    sky = spiremap.simulate("dust", size_arcmin=4, seed=3)
    sky.save(folder / "simulated")
    (folder / "bands").mkdir()
    for band in ("PSW", "PMW", "PLW"):
        shutil.move(folder / f"simulated/maps/{band}.fits.gz", folder / "bands")
    shutil.rmtree(folder / "simulated")
    result = spiremap.fit_dust(folder / "bands", **DUST, checkpoint=folder / "dust.npz")
    result.save(folder / "dust.fits.gz")
    compress(folder / "dust.npz")


def compress(path):
    with np.load(path) as file:
        arrays = dict(file)
    np.savez_compressed(path, **arrays)


def write(folder):
    folder.mkdir(parents=True)
    write_timelines(folder)
    write_maps(folder)
    for name, (given, options) in RUNS.items():
        path = folder / f"{name}.npz"
        with warnings.catch_warnings(action="ignore", category=spiremap.SpiremapWarning):
            result = spiremap.make_map(
                read_input(folder, given), **options, max_draws=20, keep_draws=2, checkpoint=path
            )
        result.save(folder / f"{name}.fits.gz")
        compress(path)
    write_dust(folder)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
