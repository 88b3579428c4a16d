"""Small maps with known pixels and positions, and their FITS files."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits

from tests.helpers.level1_files import to_bytes

SHAPE = (20, 24)
CENTRE = SkyCoord(150, 30, unit="deg")
STEP = 6 / 3600


def pixels(seed=0):
    return np.random.default_rng(seed).normal(5, 1, SHAPE)


def header(**cards):
    """A north-up grid in MJy/sr whose middle is `CENTRE`; None removes a card."""
    usual = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 30.0}
    usual |= {"CRPIX1": 12.5, "CRPIX2": 10.5, "CDELT1": -STEP, "CDELT2": STEP, "BUNIT": "MJy/sr"}
    return fits.Header([item for item in (usual | cards).items() if item[1] is not None])


def plain(data=None, *others, **cards):
    """The bytes of a file with the image in its primary HDU."""
    return to_bytes(fits.PrimaryHDU(pixels() if data is None else data, header(**cards)), *others)


def archive_map(seed=0, unit="MJy/sr", grid=None, **cards):
    """The bytes of a map laid out as the archive's."""
    usual = {"INSTRUME": "SPIRE", "DETECTOR": "PSW", "OBS_ID": 1, "TYPE": "PXMP", "LEVEL": "20"}
    primary = fits.PrimaryHDU(header=fits.Header(usual | {"OBJECT": "star"} | cards))
    image = fits.ImageHDU(pixels(seed), header(BUNIT=unit, **grid or {}), name="image")
    return to_bytes(primary, image)


PLATE = {  # as in the Digitized Sky Survey
    **{"PLTRAH": 10, "PLTRAM": 0, "PLTRAS": 0.0, "PLTDECSN": "+", "PLTDECD": 30, "PLTDECM": 0},
    **{"PLTDECS": 0.0, "CNPIX1": 7000, "CNPIX2": 7000, "XPIXELSZ": 25.0, "YPIXELSZ": 25.0},
    **{"PPO3": 175e3, "PPO6": 175e3, "AMDX1": 67.0, "AMDX2": 0.1, "AMDY1": 67.0, "AMDY2": 0.1},
}
