"""A real star against the built-in beam of its band: its width and its shape.

python -m benchmarks.star MAP.fits...
"""

import argparse
from pathlib import Path

import numpy as np

import spiremap
from benchmarks.cases import markdown
from spiremap.core.beams import fwhm_arcsec
from spiremap.observations.maps.peaks import measure_peaks
from spiremap.pipeline.from_maps import MapDataset
from spiremap.pipeline.settings import Settings


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("maps", type=Path, nargs="+", help="in each, the star is the highest peak")
    rows = []
    for path in parser.parse_args(arguments).maps:
        data = spiremap.read(path)
        (pixels,) = MapDataset(data, Settings()).observation.maps
        peaks = measure_peaks(pixels.image, pixels.variance.white)
        width = np.sqrt(1 + peaks.size[0])
        figures = (
            f"{width:.3f} +- {peaks.errors[0, 0] / 2:.3f}",
            f"{np.exp(np.hypot(*peaks.oval[0])):.2f}",
        )
        rows.append([path.name, data.band, f"{fwhm_arcsec(pixels.image.beam):.1f}", *figures])
    print(markdown(["Map", "Band", 'Beam (")', "The star's width over it", "Axis ratio"], rows))


if __name__ == "__main__":
    main()
