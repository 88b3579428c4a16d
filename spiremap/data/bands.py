"""The names of bands."""

import re

from spiremap.core.errors import InputError
from spiremap.spire import pacs
from spiremap.spire.sampling import BAND_NAMES


def band_name(band: str) -> str:
    """A SPIRE band's name in upper case, or an InputError."""
    if not isinstance(band, str) or band.upper() not in BAND_NAMES:
        raise InputError(f"unknown band {band!r}; choose from {', '.join(BAND_NAMES)}")
    return band.upper()


def band_label(band: str | None) -> str:
    """A Herschel band's name, or the label of any other band, which goes into file names."""
    if band is None:
        return ""
    if not isinstance(band, str) or not re.fullmatch(r"(\w[\w.+-]*)?", band, re.ASCII):
        raise InputError(
            f"unknown band {band!r}; give {', '.join(BAND_NAMES)}, or a label such as 160um"
        )
    known = {name.lower(): name for name in (*BAND_NAMES, *pacs.BANDS)}
    return known.get(band.lower(), band)
