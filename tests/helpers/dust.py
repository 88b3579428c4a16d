"""A small simulated cloud, and its fit."""

import functools

from benchmarks.dust import scores, true_dust
from spiremap import fit_dust, simulate

QUICK = {"resolution": 12, "quick": True, "progress": False}


@functools.cache
def cloud(size_arcmin=5):
    return simulate("dust", size_arcmin=size_arcmin, seed=21)


@functools.cache
def fitted():
    return fit_dust(cloud().maps, **QUICK)


def scored(result, sky):
    true = true_dust(sky.column, sky.temperature, sky.wcs, result.settings["resolution"])
    return scores(result, true, sky.wcs, sky.scored)
