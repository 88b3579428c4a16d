"""The injection test: what becomes of points that are added to one's own data."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table, vstack
from numpy.typing import ArrayLike

from spiremap.api.mapmaking import MapLike, make_map
from spiremap.core.checks import count
from spiremap.core.errors import InputError
from spiremap.data.timelines import Timelines
from spiremap.files.cards import resolution_arcsec
from spiremap.files.images.objects import as_maps
from spiremap.files.result_file import column_units
from spiremap.pipeline import injection
from spiremap.pipeline.mapping import dataset_of
from spiremap.pipeline.settings import FRAME, Settings, beam_name
from spiremap.results.record import flux_per_arcsec2

_DRAWS = 16  # for the apertures' errors
_NOT_OPTIONS = ("checkpoint", "resume", "unit", "keep_draws", "time_constant", "own_legs")


def inject(
    data: Timelines | MapLike | Sequence[MapLike],
    fluxes: ArrayLike | u.Quantity,
    *,
    points: int = 10,
    **options: Any,
) -> Table:
    """Add points to the data, map them with and without, and tabulate what is recovered.

    The points are five beams apart, and have the beam that the map assumes. Each flux gets a map
    of its own, or more if one has no room for its points.

    Parameters
    ----------
    data : Timelines, Maps, NDData or (array, WCS)
        As for `make_map`. They are not changed.
    fluxes : sequence of float, or Quantity
        In Jy, or in a carried unit times arcsec^2. They may be negative.
    points : int
        Of each flux, at least.
    **options
        Of `make_map`, such as `resolution` or `point_sources`. Runs are `quick` by default.

    Returns
    -------
    astropy.table.Table
        A row for each `flux`, with the number of `points`. `recovered`, `scatter` and `error` are
        the mean, the deviation and the median stated error of what a point adds within 1.25 beams.
        `width` is its median FWHM. With a `resolution`, `peak` is its median peak over the true
        one. `within_3` is the share whose flux, and any peak, are within three errors.
        `completeness` is the share that `point_sources` lists; without that, the share that make
        the highest peak within a beam, and add over three errors.
    """
    each = recoveries(data, fluxes, points, options)
    rows = []
    for own in each.group_by("flux").groups:
        flux = own["flux"][0]
        row = {"flux": flux, "points": len(own), "recovered": np.mean(own["recovered"])}
        row |= {"scatter": np.std(own["recovered"]), "error": np.median(own["error"])}
        row["width"] = np.median(own["width"])
        within = abs(own["recovered"] - flux) < 3 * own["error"]
        if "peak" in own.colnames:
            row["peak"] = np.median(own["peak"]) / flux
            within &= abs(own["peak"] - flux) < 3 * own["peak_error"]
        rows.append(row | {"within_3": np.mean(within), "completeness": np.mean(own["found"])})
    units = dict.fromkeys(("flux", "recovered", "scatter", "error"), each["flux"].unit)
    table = Table(rows, units=units | {"width": "arcsec"}, meta=each.meta)
    for name in table.colnames[2:]:
        table[name].format = ".3g"
    return table


def recoveries(data: Any, fluxes: Any, points: int, options: dict[str, Any]) -> Table:
    """A row for each point; see `injection.recovered`."""
    if refused := [name for name in _NOT_OPTIONS if options.get(name)]:
        raise InputError(f"an injection test takes no {refused[0]}")
    data = data if isinstance(data, Timelines) else as_maps(data)
    points = count("points", points, 1)
    options = {"quick": True} | options | {"keep_draws": _DRAWS}
    given = {f.name: options[f.name] for f in dataclasses.fields(Settings) if options.get(f.name)}
    given["beam"] = beam_name(options.get("beam"))
    dataset = dataset_of(data, Settings(**given))
    unit = column_units({"sky_unit": dataset.sky_unit})["sources"]["flux"]
    fluxes = _checked_fluxes(fluxes, unit)
    plain = make_map(data, **options)
    options["resolution"] = resolution_arcsec(plain.settings)
    options |= {"like": (plain.wcs, plain.image.shape), "pixel": None, "frame": FRAME}
    random = np.random.default_rng(options.get("seed", 0))
    found: list[Table] = []
    for flux in fluxes:  # each in maps of its own, as bright points would loosen the prior for all
        done = 0
        while done < points:
            where = injection.places(plain, random)
            own, done = np.full(len(where), flux), done + len(where)
            richer = injection.with_points(data, dataset, where, own / flux_per_arcsec2(plain))
            found.append(injection.recovered(plain, make_map(richer, **options), where, own))
    table = vstack(found)
    table["flux"].unit = u.Unit(unit, parse_strict="silent")
    table.meta["resolution_arcsec"] = options["resolution"]
    return table


def _checked_fluxes(fluxes: Any, unit: str) -> np.ndarray:
    try:
        plain = fluxes.to_value(unit) if isinstance(fluxes, u.Quantity) else fluxes
        plain = np.unique(np.asarray(plain, float))
    except (TypeError, ValueError):
        plain = np.zeros(0)
    if not (len(plain) and np.isfinite(plain).all() and plain.all()):
        raise InputError(f"fluxes must be one or more finite numbers of {unit}, and not zero")
    return plain
