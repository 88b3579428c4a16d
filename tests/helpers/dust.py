"""A small simulated cloud, and its fit."""

import dataclasses
import functools

from benchmarks.dust import scores, true_dust
from spiremap import Maps, fit_dust, simulate

QUICK = {"resolution": 12, "quick": True, "progress": False}


@functools.cache
def cloud(size_arcmin=5):
    return simulate("dust", size_arcmin=size_arcmin, seed=21)


@functools.cache
def galaxy(seed=21):
    return simulate("galaxy", size_arcmin=10, seed=seed)


def altered(maps, band=None, **changes):
    made = dataclasses.replace(maps.maps[0], **changes)
    return Maps(maps.band if band is None else band, (made,))


def lowered(maps, level_mjy_sr=0.0, header=False):
    """Less this level, and with or without a header that states Planck's."""
    provenance = maps.maps[0].provenance._replace(on_planck_level=header)
    return altered(maps, image=maps.maps[0].image - level_mjy_sr, provenance=provenance)


@functools.cache
def fitted():
    return fit_dust(cloud().maps, **QUICK)


def scored(result, sky):
    true = true_dust(sky.column, sky.temperature, sky.wcs, result.settings["resolution"])
    return scores(result, true, sky.wcs, sky.scored)
