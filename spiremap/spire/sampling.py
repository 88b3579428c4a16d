"""How SPIRE samples the sky: the scales by which its timelines are screened."""

from spiremap.spire.bands import BANDS

BAND_NAMES = tuple(BANDS)
NOMINAL_RATE_HZ = 18.6

MIN_SPEED_ARCSEC_S = 5.0  # the archive map-maker's minVel
FAST_SCAN_ARCSEC_S = 60.0  # the faster of the two scan speeds
JITTER_ARCSEC = 10.0  # several times the pointing error, so a larger step is a jump

STRAY_GAP_DEG = 1 / 6  # more than the array's diagonal, so no scan leaves such a ring empty
FIELD_GAP_DEG = 0.5  # the tiles of a mosaic lie closer
SAME_PLACE_DEG = 1e-6  # far less than one sample's step
