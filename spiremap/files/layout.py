"""Walk the headers of a FITS file, and refuse the impossible sizes on which astropy hangs."""

import os
import warnings
from collections.abc import Iterator
from typing import IO

from astropy.io import fits

_MOST = 999  # columns or axes, by the standard


def headers(file: IO[bytes]) -> Iterator[fits.Header]:
    """Each header in turn, with `file` at the start of its data. A ValueError if it is unsound."""
    while not file.tell() or file.read(8) == b"XTENSION" and file.seek(-8, os.SEEK_CUR):
        try:
            with warnings.catch_warnings(action="ignore"):
                header = fits.Header.fromfile(file)
            counts = [header.get(key, 0) for key in ("NAXIS", "TFIELDS", "ZNAXIS")]
            if max(counts) > _MOST or (size := header.data_size) < 0:
                raise ValueError("an extension has an impossible size")
            start = file.tell()
            yield header
            file.seek(start + size - 1)
        except (OSError, EOFError, KeyError, TypeError, OverflowError, fits.VerifyError) as error:
            raise ValueError(f"a header cannot be read: {error}") from None
        if not file.read(1):
            raise ValueError("it ends early")
        file.read(header.data_size_padded - size)
