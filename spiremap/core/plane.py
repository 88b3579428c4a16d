"""The flat patch of sky on which maps are made."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

ARCSEC_PER_RADIAN = 180 * 3600 / np.pi


@dataclass(frozen=True)
class TangentPlane:
    """Gnomonic projection about an ICRS position, in NumPy float64.

    y points north and x west, so an array indexed ``[y, x]`` is a usual FITS image
    (CDELT1 < 0, LONPOLE 180).
    """

    ra_deg: float
    dec_deg: float

    @classmethod
    def around(cls, ra_deg: ArrayLike, dec_deg: ArrayLike) -> "TangentPlane":
        """The plane at the mean direction of the finite positions given."""
        ra, dec = _radians(ra_deg), _radians(dec_deg)
        finite = np.isfinite(ra) & np.isfinite(dec)
        ra, dec = ra[finite], dec[finite]
        cos_dec = np.cos(dec)
        a, b, c = cos_dec @ np.cos(ra), cos_dec @ np.sin(ra), np.sin(dec).sum()
        return cls(
            float(np.degrees(np.arctan2(b, a)) % 360),
            float(np.degrees(np.arctan2(c, np.hypot(a, b)))),
        )

    def project(self, ra_deg: ArrayLike, dec_deg: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Offsets ``(y, x)`` in arcsec; NaN on the far hemisphere, which has no image."""
        ra, dec = _radians(ra_deg) - np.radians(self.ra_deg), _radians(dec_deg)
        sin0, cos0 = np.sin(np.radians(self.dec_deg)), np.cos(np.radians(self.dec_deg))
        sin_dec, cos_dec = np.sin(dec), np.cos(dec)
        meridian = cos_dec * np.cos(ra)
        depth = sin0 * sin_dec + cos0 * meridian
        scale = ARCSEC_PER_RADIAN / np.where(depth > 0, depth, np.nan)
        return scale * (cos0 * sin_dec - sin0 * meridian), -scale * cos_dec * np.sin(ra)

    def deproject(self, y_arcsec: ArrayLike, x_arcsec: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Positions ``(ra, dec)`` in degrees, with ra between 0 and 360."""
        north = np.asarray(y_arcsec, np.float64) / ARCSEC_PER_RADIAN
        east = -np.asarray(x_arcsec, np.float64) / ARCSEC_PER_RADIAN
        sin0, cos0 = np.sin(np.radians(self.dec_deg)), np.cos(np.radians(self.dec_deg))
        meridian = cos0 - north * sin0
        ra = self.ra_deg + np.degrees(np.arctan2(east, meridian))
        return ra % 360, np.degrees(np.arctan2(sin0 + north * cos0, np.hypot(east, meridian)))


def _radians(degrees: ArrayLike) -> np.ndarray:
    return np.radians(np.asarray(degrees, np.float64))
