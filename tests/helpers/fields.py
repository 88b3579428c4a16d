"""The small observations that the end-to-end tests share, so that they share compilations too."""

import dataclasses
import functools

import numpy as np
from astropy.coordinates import SkyCoord

from spiremap import simulate

PAPER = {"beam": "gaussian", "prior": "gradient", "noise": "white", "progress": False}
PAPER_FLAGS = ["--beam", "gaussian", "--prior", "gradient", "--noise", "white"]
CENTRE = SkyCoord(150, 30, unit="deg")
PMW_SIGMA_ARCSEC = 10.3


@functools.cache
def cirrus(**options):
    return simulate("cirrus", size_arcmin=3, beam="gaussian", **options)


def with_signal(timelines, change):
    """The same scans, with the signal `change(leg)`."""
    legs = tuple(dataclasses.replace(leg, signal_jy_beam=change(leg)) for leg in timelines.legs)
    return dataclasses.replace(timelines, legs=legs)


def with_source(timelines, position, peak_jy_beam, sigma_arcsec=PMW_SIGMA_ARCSEC):
    """Add a Gaussian through astropy's angles, which share nothing with our projection."""

    def added(leg):
        distance = SkyCoord(leg.ra_deg, leg.dec_deg, unit="deg").separation(position).arcsec
        return leg.signal_jy_beam + peak_jy_beam * np.exp(-0.5 * (distance / sigma_arcsec) ** 2)

    return with_signal(timelines, added)


def assert_same_run(one, other):
    for name in ("image", "error", "naive", "offsets", "draws"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)
    assert one.chains.keys() == other.chains.keys()
    for name, values in one.chains.items():
        np.testing.assert_array_equal(values, other.chains[name], err_msg=name)
