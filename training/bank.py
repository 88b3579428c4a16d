"""The skies to learn from, drawn once."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

import spiremap
from spiremap.core.images import fill_from_nearest
from training.skies import Skies

SIZE = 80  # pixels of an example: 13 beams. A sky has twice as many along each side
CROWDED_EVERY = 8  # skies: a field of faint galaxies, like most of the real sky
_DUST_SHARE = 0.25
_HELD_OUT_EVERY = 3  # fields, in the order of their names


def read_dust(folder: Path) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The PACS maps of the fields to train on, and of those held out, each made positive.

    Files are named FIELD_*_70.fits and FIELD_*_160.fits, and may be compressed.
    """
    paths = sorted(path for band in (70, 160) for path in folder.glob(f"*_{band}.fits*"))
    if not paths:
        raise SystemExit(f"{folder} holds no files named like FIELD_Herschel_70.fits")
    held_out = sorted({path.name.split("_")[0] for path in paths})[::_HELD_OUT_EVERY]
    print("Held out:", *held_out, flush=True)
    found: tuple[list[np.ndarray], list[np.ndarray]] = [], []
    for path in paths:
        band = path.name.rpartition("_")[2].split(".")[0]
        image = spiremap.read(path, f"{band}um").maps[0].image
        image = fill_from_nearest(image, ~np.isfinite(image))
        # PACS has no zero level, so one is put a little below the faintest areas.
        low, middle = np.percentile(image, (2, 50))
        height = (image - low) / (middle - low)
        found[path.name.split("_")[0] in held_out].append(np.logaddexp(0, 4 * height + 1))
    return found


def draw(
    seed: int, count: int, dust: Sequence[np.ndarray], dust_share: float = _DUST_SHARE
) -> np.ndarray:
    """(count, 2 SIZE, 2 SIZE) skies, of which a share are pieces of the `dust`, if there is any."""
    skies, found = Skies(np.random.default_rng(seed), 2 * SIZE), list[np.ndarray]()
    while len(found) < count:
        if len(found) % CROWDED_EVERY == 0 and dust_share < 1:
            sky = skies.crowd()
        else:
            sky = skies.dust(dust) if dust and skies.random.random() < dust_share else skies.sky()
        if np.isfinite(sky).all() and sky.std() > 0.5:
            found.append(sky.astype(np.float32))
    return np.array(found)
