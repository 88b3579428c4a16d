"""Maps whose pixels are made from formulae that share nothing with the model."""

import numpy as np
from astropy import units as u
from astropy.wcs import WCS

from spiremap.core.plane import ARCSEC_PER_RADIAN
from tests.helpers.fields import CENTRE

FWHM, PIXEL, SIDE = 20.0, 6.0, 44
JY_PER_PEAK = np.pi / np.log(16) * FWHM**2 * 1e6 / ARCSEC_PER_RADIAN**2  # for 1 MJy/sr
QUICK = {"beam": FWHM, "quick": True, "progress": False}
STATIONARY = QUICK | {"prior": "gradient"}


def grid(pixel=PIXEL, side=SIDE, turn_deg=0.0, parity=-1, galactic=False, projection="TAN"):
    wcs, centre = WCS(naxis=2), (CENTRE.galactic if galactic else CENTRE).spherical
    wcs.wcs.ctype = [f"{a}-{projection}" for a in (("RA--", "DEC-"), ("GLON", "GLAT"))[galactic]]
    wcs.wcs.crval, wcs.wcs.crpix = [centre.lon.deg, centre.lat.deg], [(side + 1) / 2] * 2
    cos, sin = np.cos(np.radians(turn_deg)), np.sin(np.radians(turn_deg))
    wcs.wcs.cd = pixel / 3600 * np.array([[cos, -sin], [sin, cos]]) * [parity, 1]
    wcs.array_shape = side, side
    return wcs


def at(east_arcsec, north_arcsec):
    return CENTRE.spherical_offsets_by(east_arcsec * u.arcsec, north_arcsec * u.arcsec)


def blobs(wcs, *listed):
    """The mean over each pixel of Gaussians: (position, peak, FWHM in arcsec)."""
    side = wcs.array_shape[0]
    sky = wcs.pixel_to_world(*(np.indices((4 * side,) * 2)[::-1] + 0.5) / 4 - 0.5).icrs
    fine = sum(
        peak * 0.5 ** (2 * sky.separation(where).arcsec / fwhm) ** 2 for where, peak, fwhm in listed
    )
    return fine.reshape(side, 4, side, 4).mean(axis=(1, 3))


def noise(seed, side=SIDE):
    return np.random.default_rng(seed).normal(size=(side, side))


def quantity(image, wcs):
    return image * u.MJy / u.sr, wcs


def distance_arcsec(result, where):
    return result.wcs.array_index_to_world(*np.indices(result.image.shape)).separation(where).arcsec
