"""Choose among maps of one band, so that no sample counts twice."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from spiremap.core.errors import warn
from spiremap.core.wcs import world_to_pixel
from spiremap.data.maps import Maps, SkyMap, digest, gather, outline
from spiremap.files.cards import earliest
from spiremap.files.images.maps import MapFile
from spiremap.spire.level2 import MAPPERS

# Tiles cut from one observation share a margin; two reductions of it share most of their area.
_SHARED_AREA = 0.25
# A change of unit or zero level leaves only float32's rounding; independent noise is far above.
_RESCALED_RESIDUAL = 1e-5


def independent_maps(bands: Mapping[str, Sequence[MapFile]]) -> dict[str, Maps]:
    """One reduction of each set of samples, by one map-maker in all bands if there is one."""
    made = [{file.product.mapper for file in files} - {""} for files in bands.values()]
    shared = set(MAPPERS).intersection(*filter(None, made))
    return {band: _independent(band, files, shared) for band, files in bands.items()}


def _independent(band: str, files: Sequence[MapFile], mappers: Collection[str]) -> Maps:
    """The preferred reduction of each set of samples, with a warning for each one left out."""
    digests = {file: digest(file.sky_map) for file in files}
    kept: list[MapFile] = []
    for file in sorted(files, key=lambda file: (_preference(file, mappers), digests[file])):
        if any(digests[file] == digests[other] for other in kept):
            continue
        if better := next((other for other in kept if _share_samples(file, other)), None):
            warn(
                f"{file.sky_map.origin}: left out, as another reduction of the samples in "
                f"{better.sky_map.origin}; to use it, give it alone"
            )
        else:
            kept.append(file)
    target = ", ".join(sorted({file.target for file in kept} - {""}))
    obs_ids = tuple(sorted({obs_id for file in kept for obs_id in file.obs_ids}))
    maps = gather(band, [file.sky_map for file in kept], target, obs_ids)
    return replace(maps, date_obs=earliest(file.date_obs for file in kept))


def _preference(file: MapFile, mappers: Collection[str]) -> tuple[int, ...]:
    """A sort key, lowest for the best map.

    In order of weight: maps that are fixed on the sky, those that keep extended emission,
    those made by one of `mappers`, the deepest, and those that have a noise image.
    """
    product, sky_map = file.product, file.sky_map
    depth = -product.level, -len(file.obs_ids)
    noise = sky_map.error is None, sky_map.coverage is None
    extended = product.is_high_pass, not product.is_extended, product.mapper not in mappers
    return product.is_moving, *extended, *depth, (*MAPPERS, "").index(product.mapper), *noise


def _share_samples(one: MapFile, other: MapFile) -> bool:
    maps = one.sky_map, other.sky_map
    lower, higher = sorted((one, other), key=lambda file: file.product.level)
    # A combined product that does not list its observations may hold any single one.
    may_hold = higher.product.is_combined and len(higher.obs_ids) < 2
    if one.obs_ids & other.obs_ids or may_hold and 0 < lower.product.level < higher.product.level:
        return max(_share_inside(*maps), _share_inside(*maps[::-1])) > _SHARED_AREA
    return one.same_grid(other) and _is_rescaled(*maps)


def _share_inside(one: SkyMap, other: SkyMap) -> float:
    """The share of one map's data that falls on the other's."""
    with warnings.catch_warnings(action="ignore"):  # inverting a distortion fails far away
        where = np.rint(world_to_pixel(other.wcs, *outline(one)))
    inside = ((where >= 0) & (where < np.array(other.image.shape)[:, None])).all(axis=0)
    return float(np.isfinite(other.image[tuple(where[:, inside].astype(int))]).sum() / inside.size)


def _is_rescaled(one: SkyMap, other: SkyMap) -> bool:
    """Whether two maps on one grid differ only by a factor and a constant."""
    both = np.isfinite(one.image) & np.isfinite(other.image)
    a, b = one.image[both], other.image[both]
    if a.size < 3 or not np.ptp(a) or not np.ptp(b):
        return False
    return bool(1 - np.corrcoef(a, b)[0, 1] ** 2 < _RESCALED_RESIDUAL**2)
