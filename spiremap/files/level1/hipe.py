"""FITS products as the Herschel pipeline writes them.

astropy parses the headers and the columns' formats. The rows are viewed as NumPy records, as its
own tables take three times as long to read, and seven to write, with hundreds of channels.
"""

import functools
import io
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.io import fits

from spiremap.files.images.header import mended
from spiremap.files.layout import headers
from spiremap.files.scaling import scaled


class Table:
    """A binary table. Column names are in upper case."""

    def __init__(self, cards: dict[str, Any], data: bytes) -> None:
        numbers = range(1, cards["TFIELDS"] + 1)
        names = [text(cards.get(f"TTYPE{n}")).upper() for n in numbers]
        row = np.dtype([(str(n), _dtype(text(cards[f"TFORM{n}"]).upper())) for n in numbers])
        if row.itemsize != cards["NAXIS1"]:
            raise ValueError("a table's columns do not add up to its rows")
        self.rows, self.columns = cards["NAXIS2"], dict(zip(names, numbers, strict=True))
        self._cards, self._counts = cards, Counter(names)
        self._records = np.ndarray(self.rows, row, data)

    def unit(self, name: str) -> str:
        """The unit of a column as written, or ""."""
        return text(self._card("TUNIT", name, ""))

    def is_logical(self, name: str) -> bool:
        return text(self._card("TFORM", name, "")).upper().endswith("L")

    def values(self, name: str) -> np.ndarray:
        """(rows,) float64 values of a column, scaled, with NaN for nulls."""
        raw = self._raw(name)
        scale, zero = float(self._card("TSCAL", name, 1)), float(self._card("TZERO", name, 0))
        values = scaled(raw == ord("T") if self.is_logical(name) else raw, scale, zero)
        values[raw == self._card("TNULL", name, np.nan)] = np.nan
        return values

    def bits(self, name: str) -> np.ndarray:
        """(rows,) uint64 bits of a column, of which float64 would keep only the top 53."""
        raw = self._raw(name)
        if raw.dtype != ">i8" or self._card("TSCAL", name, 1) != 1:
            return self.values(name).astype(np.int64).astype(np.uint64)
        return raw.astype(np.uint64) + np.uint64(int(self._card("TZERO", name, 0)) % 2**64)

    def _card(self, key: str, name: str, default: object) -> Any:
        return self._cards.get(f"{key}{self.columns[name]}", default)

    def _raw(self, name: str) -> np.ndarray:
        raw = self._records[str(self.columns[name])]
        if raw.dtype.kind not in "iuf" or raw.ndim != 1 or self._counts[name] > 1:
            raise ValueError(f"column {name} is not one number per row")
        return raw


@dataclass
class Product:
    """One file: its metadata and extensions, by lower-case name, and the tables asked for."""

    metadata: dict[str, object] = field(default_factory=dict)
    extensions: list[str] = field(default_factory=list)
    tables: dict[str, Table] = field(default_factory=dict)
    is_map: bool = False


def text(value: object) -> str:
    """A header string without its padding and the continuation mark that HIPE can leave."""
    return "" if value is None else str(value).strip().removesuffix("&").strip()


def read_product(content: bytes, wanted: Collection[str]) -> Product:
    """Read a file to its end, keeping the `wanted` tables. A map is left once it is known.

    Raises
    ------
    ValueError, KeyError, TypeError, astropy.io.fits.VerifyError
        If the file is cut or malformed; the caller knows what to call it.
    """
    file, product = io.BytesIO(content), Product()
    for number, header in enumerate(headers(file)):
        cards = {key.upper(): value for key, value, _ in mended(header)}
        name = text(cards.get("EXTNAME")).lower() if number else "image"
        if number:
            product.extensions.append(name)
        else:
            product.metadata = _metadata(cards)
        is_table = text(cards.get("XTENSION")).upper() == "BINTABLE" and "ZIMAGE" not in cards
        if name == "image" and header.data_size and not is_table and not product.tables:
            product.is_map = True
            break
        if is_table and name in wanted:
            if name in product.tables:
                raise ValueError(f"two tables are named {name}")
            if len(data := file.read(header.data_size_padded)) < header.data_size_padded:
                raise ValueError("it ends early")
            product.tables[name] = Table(cards, data)
    return product


@functools.cache
def _dtype(form: str) -> np.dtype:
    return fits.ColDefs([fits.Column("values", form, ascii=False)]).dtype[0].newbyteorder(">")


def _metadata(cards: dict[str, Any]) -> dict[str, object]:
    """Values by keyword, and by the long names that `key.KEYWORD` cards give them."""
    values = {key.lower(): None if value == "" else value for key, value in cards.items()}
    names = {text(name).lower(): key[4:] for key, name in values.items() if key.startswith("key.")}
    return values | {name: values.get(key, "unreadable") for name, key in names.items()}
