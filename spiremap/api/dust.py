"""The bands of a field in, maps of column density and temperature out."""

import dataclasses
import os
import time
from collections.abc import Mapping, Sequence
from typing import Any

from astropy.units import Quantity
from astropy.wcs import WCS

from spiremap.core.checks import count, number, positive
from spiremap.core.errors import InputError, warn
from spiremap.core.greybody import BETA, OPACITY_CM2_G
from spiremap.core.threads import numerics
from spiremap.data.bands import band_label, same_band
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.dust.bands import SHORTEST_UM, band_um, inputs_of, require_overlap
from spiremap.dust.field import DustField
from spiremap.dust.products import dust_result
from spiremap.files.discover import Inputs
from spiremap.files.images.objects import as_maps
from spiremap.files.inputs import Bands, read, read_together
from spiremap.pipeline.output import Like, Path
from spiremap.pipeline.settings import FRAME, beam_name
from spiremap.pipeline.survey.runner import Run
from spiremap.results.dust import DustResult
from spiremap.sample.devices import Devices

_QUICK_DRAWS, _DRAWS, _KEPT_DRAWS = 16, 64, 32  # a mass's error is then good to an eighth
_BETA_RANGE, _OPACITY_RANGE_CM2_G = (0.0, 4.0), (1e-4, 1e3)


def fit_dust(
    maps: Any,
    *,
    band: Bands = None,
    beam: Mapping[str, Path | float | Quantity] | None = None,
    error: Inputs | None = None,
    resolution: float | Quantity | None = None,
    beta: float | str = BETA,
    opacity: float | Quantity = OPACITY_CM2_G,
    with_70um: bool = False,
    pixel: float | Quantity | None = None,
    frame: str = FRAME,
    like: Like = None,
    quick: bool = False,
    keep_draws: int | None = None,
    seed: int = 0,
    tile: float | Quantity | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> DustResult:
    """Infer the dust's column density and temperature, with errors, from all bands at once.

    Parameters
    ----------
    maps : path, list or mapping
        Two bands or more of one field, each on its own grid: files, folders or archives, and what
        `make_map` takes. The keys of a mapping name the bands of its values.
    band, error : optional
        For the files, as in `read`. One `band` names the file that states none.
    beam : mapping, optional
        By band, as in `make_map`. A band that is not Herschel's needs one, unless it states it.
    resolution : float or Quantity, optional
        Give the maps through a round Gaussian of this FWHM in arcsec.
    beta : float or "fit"
        The opacity goes as frequency to this power, over the whole field.
    opacity : float or Quantity
        At 300 um, in cm^2 per gram of gas and dust. The default is the Gould Belt survey's.
    with_70um : bool
        Also fit bands under 90 um, which one temperature does not explain.
    pixel, frame, like : optional
        As in `make_map`. The default pixel is about a quarter of the narrowest beam.
    quick : bool
        Take 16 draws for the errors, in place of 64.
    keep_draws : int, optional
        For `DustResult.mass`. By default 32, or all of a quick run's.
    seed, tile, devices, checkpoint, resume, overwrite, progress : optional
        As in `make_map`. Tiles share one calibration, and each is fitted on one device.
    """
    began, (draws, kept) = time.monotonic(), usual_draws(quick)
    kept = kept if keep_draws is None else count("keep_draws", keep_draws, 0)
    draws = max(draws, kept)
    fitted = isinstance(beta, str) and beta.strip().lower() == "fit"
    index = None if fitted else number("beta, unless it is 'fit',", beta, "", *_BETA_RANGE)
    opacity = number("opacity", opacity, "cm2/g", *_OPACITY_RANGE_CM2_G)
    fwhm = None if resolution is None else positive("resolution", resolution, "arcsec")
    side_arcmin = None if tile is None else positive("tile", tile, "arcmin")
    if resume and not checkpoint:
        raise InputError("resume needs the path of a checkpoint")
    mesh, seed, given = Devices(2, devices), count("seed", seed, 0), _bands_of(maps, band, error)
    beams = _beams_of({} if beam is None else beam, given)
    given, left_out = _chosen(given, with_70um)
    require_overlap(given)
    run = Run("dust", seed, mesh, checkpoint or None, resume, overwrite, progress, side_arcmin)
    settings = {"resolution": fwhm, "beta": "fit" if fitted else index, "opacity": opacity}
    settings |= {"quick": bool(quick), "seed": seed, "left_out": left_out}
    with numerics():
        field = DustField(inputs_of(given, beams), beams, index, opacity, draws, kept, run)
        result = dust_result(field, field.output(pixel, frame, like, fwhm), settings)
    result.diagnostics.update(device=str(mesh), seconds=time.monotonic() - began)
    if result.verdict.grade == "poor":
        warn(str(result.verdict))
    return result


def usual_draws(quick: bool) -> tuple[int, int]:
    """How many are made, and kept."""
    return (_QUICK_DRAWS, _QUICK_DRAWS) if quick else (_DRAWS, _KEPT_DRAWS)


def _bands_of(maps: Any, band: Bands, error: Inputs | None) -> list[Timelines | Maps]:
    """One for each band."""
    if isinstance(maps, Mapping):
        found = [_named(each, band_label(name)) for name, each in maps.items()]
    else:
        is_list = isinstance(maps, list | tuple) and not any(isinstance(m, WCS) for m in maps)
        items = list(maps) if is_list or hasattr(maps, "__next__") else [maps]
        paths = [each for each in items if isinstance(each, str | os.PathLike)]
        found = [_named(each, "") for each in items if not isinstance(each, str | os.PathLike)]
        found += read_together(paths, band, error) if paths else []
    groups: dict[str, list[Any]] = {}
    for each in found:
        band_um(each)
        groups.setdefault(each.band, []).append(each)
    for name, group in groups.items():
        if len(group) > 1 and any(isinstance(each, Timelines) for each in group):
            raise InputError(f"{name} is given twice; read its timelines in one call, without maps")
    return [group[0] if len(group) == 1 else as_maps(group) for group in groups.values()]


def _named(value: Any, band: str) -> Timelines | Maps:
    if isinstance(value, str | os.PathLike):
        return read(value, band)
    data = value if isinstance(value, Timelines) else as_maps(value)
    if band and data.band and not same_band(band, data.band):
        raise InputError(f"the data given as {band} state that they are {data.band}")
    return dataclasses.replace(data, band=data.band or band)


def _beams_of(beams: Any, given: Sequence[Timelines | Maps]) -> dict[str, str]:
    if not isinstance(beams, Mapping):
        raise InputError(f"beam must map bands to beams, such as {{'850um': 14}}, not {beams!r}")
    found: dict[str, str | None] = {}
    for name, beam in beams.items():
        if not (own := [each.band for each in given if same_band(each.band, band_label(name))]):
            raise InputError(f"a beam is given for {name}, which is not among the bands")
        found |= dict.fromkeys(own, beam_name(beam))
    return {name: beam for name, beam in found.items() if beam}


def _chosen(given: list[Timelines | Maps], with_70um: bool) -> tuple[list[Timelines | Maps], str]:
    """The bands to fit, and the names of the others."""
    used = [each for each in given if with_70um or band_um(each) >= SHORTEST_UM]
    short = ", ".join(each.band for each in given if each not in used)
    reason = f"{short} is left out unless --with-70um (with_70um=True) is given"
    if len({round(band_um(each)) for each in used}) < 2:
        held = f"only {', '.join(each.band for each in used)}" if used else "none"
        raise InputError(
            f"a temperature needs two bands or more, and the input has {held}"
            + f"; {reason}" * bool(short)
        )
    if short:
        warn(f"{reason}: one temperature does not explain it")
    return used, short
