"""Read an image of a FITS file, wherever the file keeps it: for maps, skies, beams, templates."""

import functools
import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from spiremap.core.errors import InputError, SpiremapWarning
from spiremap.data.bands import spelt, wavelength_um
from spiremap.files.discover import decompressed
from spiremap.files.images.header import card_text, mended, readable_cards, stated_instrument
from spiremap.files.images.vocabulary import CONTENT_KEYS, PLANE_KEY, meaning
from spiremap.files.images.wcs_cards import celestial_axis_numbers, grid_cards
from spiremap.files.layout import headers
from spiremap.files.scaling import scaled

_BEAM_KEYS = ("BMAJ", "BMIN", "BPA")
_LAST_SERIAL = 20  # a suffix up to this numbers the extensions; a larger one is in microns
_WCS_KEYS = re.compile(r"(C(TYPE|UNIT|RVAL|RPIX|DELT|ROTA)|PC|CD|PV|PS)[0-9].*|[AB]P?_.*|L..POLE")


class FitsImage:
    """One image extension of an open file, or one named `plane` of a cube.

    Attributes
    ----------
    own_header : fits.Header
        Its readable cards.
    header : fits.Header
        Those, and what it inherits from the primary header.
    meaning : Meaning
        What it holds, by its name or by a card such as BTYPE.
    shape : (rows, columns)
        Along its two celestial axes, or else its first two long ones.
    """

    def __init__(self, hdus: fits.HDUList, index: int, label: str, plane: int | None = None):
        self.label, self._hdus, self._hdu = label, hdus, hdus[index]
        self.own_header, self._plane = readable_cards(self._hdu.header), plane
        self._primary = readable_cards(hdus[0].header) if index else self.own_header
        self.header = _inherit(self.own_header, self._primary) if index else self.own_header
        self._lengths = dict(enumerate(self._hdu.shape[::-1], 1))
        sky = [axis for axis in celestial_axis_numbers(self.header) if axis in self._lengths]
        self.has_sky_axes = len(sky) == 2
        long_first = sorted(self._lengths, key=lambda axis: self._lengths[axis] == 1)
        first, second = sky if self.has_sky_axes else sorted(long_first[:2])
        self._axes = first, second
        self.shape = self._lengths[second], self._lengths[first]
        depth = np.prod(self._hdu.shape) // np.prod(self.shape)
        self.is_plane = min(self.shape) > 1 and (depth == 1 or plane is not None)
        keys = {int(found[1]): key for key in self.header if (found := PLANE_KEY.fullmatch(key))}
        names = [card_text(self.header, keys[number]) for number in sorted(keys)]
        self.planes = names[:depth] if depth > 1 and self._axes == (1, 2) else []
        self.name = card_text(self.own_header, "EXTNAME") if plane is None else names[plane]
        said = (meaning(card_text(self.own_header, key)) for key in CONTENT_KEYS if plane is None)
        self.meaning = meaning(self.name)
        for each in said:
            if not each.suffix and not each.may_be_sky:
                self.meaning = self.meaning._replace(role=each.role)
                break
        suffix = spelt(self.meaning.suffix, stated_instrument(self.header))
        is_band = (wavelength_um(suffix) or 0) > _LAST_SERIAL * suffix.isdecimal()
        self.suffix_band = suffix if is_band else ""

    def pixels(self) -> np.ndarray:
        """(rows, columns) float64 values, scaled, with NaN for BLANK."""
        if not self.is_plane:
            kind = "a cube" if sum(n > 1 for n in self._hdu.shape) > 2 else "an array"
            raise InputError(
                f"{self.label}: holds no two-dimensional image of the sky, but {kind} of shape "
                f"{self._hdu.shape}; save one plane of it, or its sum"
            )
        stored = self._hdu.data.reshape(-1, *self.shape)[self._plane or 0]
        header = self._hdu.header
        # Scaled here, since astropy heeds BLANK neither in unsigned integers nor if it is 0.
        values = scaled(stored, float(header.get("BSCALE", 1)), float(header.get("BZERO", 0)))
        if stored.dtype.kind in "iu" and isinstance(header.get("BLANK"), int):
            values[stored == header["BLANK"]] = np.nan
        return values

    @functools.cached_property
    def wcs_header(self) -> fits.Header:
        """The cards that `wcs` is made from."""
        return grid_cards(self.header, self._primary, self._axes, self.label)

    @functools.cached_property
    def wcs(self) -> WCS:
        """Of the two axes, in the frame that the file states; it need not be celestial."""
        header = self.wcs_header
        try:
            wcs = WCS(header, self._hdus, naxis=list(self._axes))
            wcs.wcs.set()
        except Exception as error:  # wcslib raises several unrelated types.
            cause = _one_line(str(error).strip().rpartition("\n")[2])
            raise InputError(f"{self.label}: its WCS cannot be used: {cause}") from error
        wcs.pixel_shape = self.shape[::-1]
        return wcs


@contextmanager
def open_fits(
    source: str | os.PathLike[str] | bytes, label: str = "", do_not_scale_image_data: bool = True
) -> Iterator[fits.HDUList]:
    """Open a file, or its content, turning any failure to read it into one line."""
    label = label or str(source)
    try:
        with (
            warnings.catch_warnings(record=True, action="ignore") as said,
            _binary(source) as raw,
        ):
            warnings.simplefilter("always", SpiremapWarning)
            file = decompressed(raw)
            count = sum(1 for _ in headers(file))
            file.seek(0)
            with fits.open(
                file, memmap=False, do_not_scale_image_data=do_not_scale_image_data
            ) as hdus:
                for hdu in hdus:  # card by card, as astropy's check of a whole HDU reads EXTNAME
                    list(mended(hdu.header))
                if len(hdus) < count:
                    raise ValueError(f"extension {len(hdus)} cannot be read")
                yield hdus
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{label}: no such file") from None
    except Exception as error:  # A damaged file fails in astropy, gzip or zlib, in many ways.
        raise InputError(
            f"{label}: not a readable image or table: not a FITS file, or a cut or corrupt one "
            f"({_one_line(str(error))})"
        ) from error
    for warning in said:
        warnings.warn(warning.message, stacklevel=3)


def all_images(hdus: fits.HDUList, label: str, role: str = "sky") -> list[FitsImage]:
    """The images of two axes or more, the one most likely to have this `role` first."""
    images = []
    for index, hdu in enumerate(hdus):
        if hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape) > 0:
            whole = FitsImage(hdus, index, label)
            planes = [FitsImage(hdus, index, label, n) for n in range(len(whole.planes))]
            images += planes or [whole]

    def rank(image: FitsImage) -> tuple[bool, ...]:
        said = image.meaning
        is_plain = not said.suffix or bool(image.suffix_band)
        named = (not (said.role == each and is_plain) for each in (role, "sky"))
        return *named, not said.may_be_sky, not image.has_sky_axes, not image.is_plane

    return sorted(images, key=rank)


def main_image(hdus: fits.HDUList, label: str, role: str = "sky") -> FitsImage:
    """The image named for this `role`; else the first that is no error or coverage map."""
    for image in all_images(hdus, label, role):
        return image
    raise InputError(f"{label}: holds no two-dimensional image")


def _binary(source: str | os.PathLike[str] | bytes) -> IO[bytes]:
    # Opened here, because astropy would fetch a name that looks like a URL.
    return (
        io.BytesIO(source) if isinstance(source, bytes) else open(os.path.expanduser(source), "rb")
    )


def _inherit(own: fits.Header, primary: fits.Header) -> fits.Header:
    """The image's cards, and the primary header's on all that the image leaves unsaid."""
    unsaid = {key for key in primary if own.get(key) == "" and not _WCS_KEYS.fullmatch(key)}
    own = fits.Header([card for card in own.cards if card.keyword not in unsaid])
    # A grid or a beam is taken whole or not at all, and a grid only if it is no other image's.
    takes_grid = not primary.get("NAXIS") and not any(map(_WCS_KEYS.fullmatch, own))
    header = fits.Header([card for card in primary.cards if card.keyword == "HISTORY"])
    header.extend(own.cards, strip=False, end=True)
    for card in primary.cards:
        key = card.keyword
        if key in own or key in ("HISTORY", "COMMENT", "") or key.startswith("NAXIS"):
            continue
        if _WCS_KEYS.fullmatch(key) and not takes_grid or key in _BEAM_KEYS and "BMAJ" in own:
            continue
        if key not in ("RADESYS", "RADECSYS", "EQUINOX", "EPOCH"):  # see `grid_cards`
            header.append(card, end=True)
    return header


def _one_line(text: str) -> str:
    return " ".join(text.split())[:160]
