"""Time, memory and seams of large maps at 250 um, made in tiles with --quick.

    python -m benchmarks.survey [--square-degrees AREA...] [--tile ARCMIN]

The input is a simulated map of Gaussian cirrus in 6" pixels, with white noise.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits

from benchmarks.cases import markdown
from benchmarks.processes import run_command
from spiremap.core.beams import host_transfer
from spiremap.core.grid import Grid, hartley
from spiremap.pipeline.memory import GIB
from spiremap.spire.bands import BANDS
from spiremap.spire.beams import spire_beam

_PIXEL_ARCSEC, _SLOPE, _SIGNAL_TO_NOISE = 6.0, -2.9, 30.0
_OUTER_SCALE_ARCSEC = 1200.0  # so that a larger map is more of the same sky


def write_cirrus(path: Path, square_degrees: float) -> None:
    side = round(3600 * square_degrees**0.5 / _PIXEL_ARCSEC)
    grid, random = Grid((side, side), _PIXEL_ARCSEC), np.random.default_rng(0)
    amplitude = np.hypot(grid.radial_frequency, 1 / _OUTER_SCALE_ARCSEC) ** (_SLOPE / 2)
    window = np.outer(*(np.sinc(_PIXEL_ARCSEC * f) for f in grid.frequencies))
    blur = window * host_transfer(spire_beam(BANDS["PSW"]), *grid.frequencies)
    image = hartley(blur * amplitude * random.normal(size=grid.shape))
    image = _SIGNAL_TO_NOISE * image / image.std() + random.normal(size=grid.shape)
    cards = {"INSTRUME": "SPIRE", "DETECTOR": "PSW", "BUNIT": "MJy/sr"}
    for axis, kind, value, sign in ((1, "RA---TAN", 150.0, -1), (2, "DEC--TAN", 30.0, 1)):
        cards |= {f"CTYPE{axis}": kind, f"CRVAL{axis}": value, f"CRPIX{axis}": side / 2}
        cards[f"CDELT{axis}"] = sign * _PIXEL_ARCSEC / 3600
    fits.writeto(path, image.astype(np.float32), fits.Header(cards))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--square-degrees", nargs="+", type=float, default=[1.1, 10])
    parser.add_argument("--tile", default="33")
    given, rows = parser.parse_args(), []
    for area in given.square_degrees:
        with tempfile.TemporaryDirectory() as folder:
            source, output = Path(folder, "in.fits"), Path(folder, "out.fits")
            write_cirrus(source, area)
            words = [source, "--quick", "--tile", given.tile, "--no-checkpoint", "-o", output]
            seconds, peak_bytes = run_command(words)
            tiles = fits.getdata(output, "tiles")
        figures = seconds, seconds / area
        rows.append([f"{area:g}", str(len(tiles)), *(f"{each:.0f}" for each in figures)])
        rows[-1] += [f"{peak_bytes / GIB:.1f}", f"{tiles['seam'].max():.2f}"]
        print(*rows[-1], flush=True)
    header = ["Square degrees", "Tiles", "Seconds", "per square degree", "Peak GiB"]
    print(markdown([*header, "Worst seam over `error`"], rows))


if __name__ == "__main__":
    main()
