"""An estimate of the sky measured from its local floor, and the rings that dip below that floor."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from spiremap.core.grid import hartley, smoothed
from spiremap.core.precision import Landscape

_FLOOR_BOX_FWHM = 6.0
_TROUGH_WINDOW_FWHM = 2.0
_TROUGH_SHARE = 0.03  # of the flux near by, from which the limit of `most_spread` binds
_SPREAD_OVER_BRIGHTNESS = 0.3
_POSITIVE_STEPS = 10


class Brightness(NamedTuple):
    above: np.ndarray  # (ny, nx): the sky less its floor
    pedestal: float  # a small part of the typical `above`, and of the noise
    noise: float  # of the mean over a beam
    landscape: Landscape

    @classmethod
    def of(cls, modes: np.ndarray, landscape: Landscape) -> "Brightness":
        """The floor follows the darkest beam near by, as the data do not set a zero level."""
        covered, fwhm = landscape.covered(), landscape.fwhm_pixels
        blurred, box = hartley(landscape.blur * modes), int(_FLOOR_BOX_FWHM * fwhm) | 1
        nearest = ndimage.distance_transform_edt(~covered, return_indices=True)[1]
        floor = ndimage.minimum_filter(blurred[tuple(nearest)], box, mode="nearest")
        floor = ndimage.uniform_filter(floor, box, mode="nearest")
        noise = landscape.typical_weight**-0.5 / fwhm
        pedestal = float(np.percentile((blurred - floor)[covered], 20) + noise) / 2
        # Away from the data the estimate is an extrapolation, so a typical value takes its place.
        above, near = smoothed(hartley(modes), 0.08 * fwhm) - floor, landscape.near_data()
        above = near * above + (1 - near) * np.median(above[covered])
        return cls(above, pedestal, noise, landscape)

    def troughs(self) -> np.ndarray:
        """How far the well-covered sky lies below what its floor and the noise can explain."""
        depth = np.maximum(-self.above - 3 * (self.pedestal + self.noise), 0)
        return depth * self.landscape.covered()

    def ringing(self) -> float:
        """The flux missing in troughs over the flux above the floor, where the data are good."""
        covered = self.landscape.covered()
        return float(
            self.troughs()[covered].mean() / (abs(self.above[covered].mean()) + self.noise)
        )

    def most_spread(self) -> np.ndarray:
        """A limit on the sky's unresolved rms, which binds only near troughs.

        Those are rings, as round a source that is narrower than the beam assumed. A positive sky
        cannot vary by more than a part of its own brightness.
        """
        fwhm, least = self.landscape.fwhm_pixels, self.pedestal + self.noise

        def seen(image: np.ndarray) -> np.ndarray:
            return np.maximum(smoothed(image, fwhm / 2.355), 0.1 * least)

        # Cutting off the troughs leaves the crests, which Richardson-Lucy steps then remove.
        target, positive = seen(self.above + least), np.maximum(self.above, 0) + least
        for _ in range(_POSITIVE_STEPS):
            positive *= smoothed(target / seen(positive), fwhm / 2.355)
        window = _TROUGH_WINDOW_FWHM * fwhm
        share = smoothed(self.troughs(), window) / smoothed(positive, window)
        slack = 1 + (_TROUGH_SHARE / np.maximum(share, 1e-6)) ** 2
        return _SPREAD_OVER_BRIGHTNESS * slack * np.maximum(positive, least)
