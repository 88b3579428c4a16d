"""A check of a FITS file's structure, for the damage on which astropy would never return."""

import io

from astropy.io import fits

_MOST = 999  # columns or axes, by the standard
_MOST_EXTENSIONS = 10_000


def require_sound_layout(file: io.BufferedIOBase) -> None:
    """Raise a ValueError unless each extension's sizes are possible. The file is used up."""
    with fits.open(file, memmap=False, disable_image_compression=True) as hdus:
        for number, hdu in enumerate(hdus):  # which reads the next only when it is asked for
            if number > _MOST_EXTENSIONS:
                raise ValueError(f"over {_MOST_EXTENSIONS:,} extensions")
            if hasattr(hdu, "fileinfo") and hdu.fileinfo()["datSpan"] < 0:
                raise ValueError(f"extension {number} has a negative size")
            is_table = isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
            if is_table and max(hdu.header.get(key, 0) for key in ("TFIELDS", "ZNAXIS")) > _MOST:
                raise ValueError(f"extension {number} has over {_MOST} columns or axes")
