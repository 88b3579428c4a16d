"""Whether a map draws round galaxies as threads: the shapes of its brightest islands.

    python -m benchmarks.islands MAP.fits CASE

A CASE is the folder, as `spiremap simulate` writes it, whose data the map was made from.
"""

import argparse

import numpy as np
from scipy import ndimage

import spiremap
from benchmarks.cases import load_case
from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.core.wcs import pixel_arcsec
from spiremap.simulator.scoring import on_truth_grid

_BRIGHTEST_SHARE, _FEWEST_PIXELS, _TRUTH_FWHM_ARCSEC = 0.1, 20, 14.0


def axis_ratio(image: np.ndarray, scored: np.ndarray) -> float:
    """The median over the islands in the brightest tenth, from their pixels' second moments."""
    bright = scored & (image > np.quantile(image[scored], 1 - _BRIGHTEST_SHARE))
    islands = ndimage.value_indices(ndimage.label(bright)[0], ignore_value=0).values()
    moments = [np.linalg.eigvalsh(np.cov(at)) for at in islands if len(at[0]) >= _FEWEST_PIXELS]
    return float(np.median([np.sqrt(most / least) for least, most in moments]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map")
    parser.add_argument("case")
    given = parser.parse_args()
    result, case = spiremap.load(given.map), load_case(given.case)
    sigma_pixels = _TRUTH_FWHM_ARCSEC / FWHM_PER_SIGMA / pixel_arcsec(case.wcs)
    images = {
        "the map": on_truth_grid(result.image, result.wcs, case),
        f'the truth in a {_TRUTH_FWHM_ARCSEC:g}" beam': ndimage.gaussian_filter(
            case.truth, sigma_pixels
        ),
    }
    for name, image in images.items():
        print(f"Median axis ratio of {name}: {axis_ratio(image, case.scored):.2f}")


if __name__ == "__main__":
    main()
