"""A small simulated cloud, and its fit."""

import functools

import spiremap
from benchmarks.dust import scores, true_dust

QUICK = {"resolution": 12, "quick": True, "progress": False}


@functools.cache
def cloud(size_arcmin=5):
    return spiremap.simulate("dust", size_arcmin=size_arcmin, seed=21)


@functools.cache
def fitted():
    return spiremap.fit_dust(cloud().maps, **QUICK)


def scored(result, sky):
    true = true_dust(sky.column, sky.temperature, sky.wcs, result.settings["resolution"])
    return scores(result, true, sky.wcs, sky.scored)
