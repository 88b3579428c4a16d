"""The bands of a field in, maps of column density and temperature out."""

import dataclasses
import itertools
import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.units import Quantity
from astropy.wcs import WCS

from spiremap.core.checks import count, number, positive
from spiremap.core.errors import InputError, warn
from spiremap.core.greybody import BETA, OPACITY_AT_UM, OPACITY_CM2_G
from spiremap.core.threads import numerics
from spiremap.data.bands import band_label, same_band
from spiremap.data.maps import Maps
from spiremap.data.timelines import Timelines
from spiremap.dust.bands import SHORTEST_UM, Input, Stated, band_um, inputs_of, require_overlap
from spiremap.dust.field import DustField
from spiremap.dust.model import NUDGE
from spiremap.dust.observed import PIXELS_PER_FWHM, grid_for
from spiremap.dust.products import dust_result
from spiremap.files.discover import Inputs
from spiremap.files.images.objects import as_maps
from spiremap.files.inputs import Bands, read, read_together
from spiremap.pipeline import memory
from spiremap.pipeline.output import Like, Path
from spiremap.pipeline.settings import FRAME, beam_name
from spiremap.pipeline.survey.layout import USUAL_SIDE_FWHM
from spiremap.pipeline.survey.runner import Run
from spiremap.results.dust import GAS_TO_DUST, DustResult
from spiremap.sample.devices import Devices
from spiremap.spire.bands import BANDS

_QUICK_DRAWS, _DRAWS, _KEPT_DRAWS = 16, 64, 32  # a mass's error is then good to an eighth
_BETA_RANGE, _OPACITY_RANGE_CM2_G = (0.0, 4.0), (1e-4, 1e3)
_WAVELENGTH_RANGE_UM = (10.0, 1e4)
_LIKELIER_OF_DUST_CM2_G = 1.0  # at 300 um: ten times the usual opacity of gas and dust


def fit_dust(
    maps: Any,
    *,
    band: Bands = None,
    beam: Mapping[str, Path | float | Quantity] | None = None,
    error: Inputs | None = None,
    zero_level: Mapping[str, str | float | Quantity] | str | float | Quantity | None = None,
    filtered: Mapping[str, float | Quantity] | float | Quantity | None = None,
    resolution: float | Quantity | None = None,
    beta: float | str = BETA,
    opacity: float | Quantity = OPACITY_CM2_G,
    dust_opacity: float | Quantity | None = None,
    opacity_wavelength: float | Quantity | None = None,
    gas_to_dust: float = GAS_TO_DUST,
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
        As in `read`. A list names each input in turn; one `band` names the file that states none.
    beam : mapping, optional
        By band, as in `make_map`. A band that is not Herschel's needs one, unless it states it.
    zero_level : str, float, Quantity or mapping, optional
        For all bands, or by band; the key "all" stands for the others. "planck"; "subtracted", if
        the sky has been taken off; what a map reads where there is no dust, in MJy/sr; or
        "unknown". By default a level is known only if a header states Planck's.
    filtered : float, Quantity or mapping, optional
        Likewise: the widest structure in arcsec that a filtered map keeps, or 0 for all. By default
        it follows from the kind of map.
    resolution : float or Quantity, optional
        Give the maps through a round Gaussian of this FWHM in arcsec.
    beta : float or "fit"
        The opacity goes as frequency to this power, over the whole field.
    opacity : float or Quantity
        In cm^2 per gram of gas and dust. The default, at 300 um, is the Gould Belt survey's.
    dust_opacity : float or Quantity, optional
        In place of `opacity`: in cm^2 per gram of dust alone. It needs `opacity_wavelength`.
        DustPedia's is ``dust_opacity=6.4, opacity_wavelength=250, beta=1.79``.
    opacity_wavelength : float or Quantity, optional
        In microns, or a frequency: where the opacity has that value, also if `beta` is fitted.
    gas_to_dust : float
        The mass of gas and dust over that of the dust.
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
    gas_to_dust = number("gas_to_dust", gas_to_dust, "", 1, 1e6)
    at_stated_um, stated_um = _stated_opacity(
        opacity, dust_opacity, opacity_wavelength, gas_to_dust
    )
    opacity = at_stated_um * (stated_um / OPACITY_AT_UM) ** (BETA if index is None else index)
    fwhm = None if resolution is None else positive("resolution", resolution, "arcsec")
    side_arcmin = None if tile is None else positive("tile", tile, "arcmin")
    if resume and not checkpoint:
        raise InputError("resume needs the path of a checkpoint")
    mesh, seed, given = Devices(2, devices), count("seed", seed, 0), _bands_of(maps, band, error)
    stated = _stated(given, beam, zero_level, filtered)
    given, left_out = _chosen(given, with_70um)
    require_overlap(given)
    run = Run("dust", seed, mesh, checkpoint or None, resume, overwrite, progress, side_arcmin)
    settings = {"resolution": fwhm, "beta": "fit" if fitted else index, "opacity": opacity}
    settings |= {"opacity_wavelength": stated_um, "gas_to_dust": gas_to_dust}
    settings |= {"quick": bool(quick), "seed": seed, "left_out": left_out}
    with numerics():
        inputs = inputs_of(given, stated)
        _require_room_for(draws, inputs, run)
        field = DustField(inputs, stated, index, opacity, draws, kept, run)
        result = dust_result(field, field.output(pixel, frame, like, fwhm), settings)
    if fitted and stated_um != OPACITY_AT_UM:
        result = _pivoted(result, field)
    result.diagnostics.update(device=str(mesh), seconds=time.monotonic() - began)
    if result.verdict.grade == "poor":
        warn(str(result.verdict))
    return result


def usual_draws(quick: bool) -> tuple[int, int]:
    """How many are made, and kept."""
    return (_QUICK_DRAWS, _QUICK_DRAWS) if quick else (_DRAWS, _KEPT_DRAWS)


def _stated_opacity(
    opacity: Any, dust_opacity: Any, wavelength: Any, gas_to_dust: float
) -> tuple[float, float]:
    """In cm^2 per gram of gas and dust, and the microns at which it holds."""
    total = number("opacity", opacity, "cm2/g", *_OPACITY_RANGE_CM2_G)
    with u.set_enabled_equivalencies(u.spectral()):
        um = OPACITY_AT_UM if wavelength is None else wavelength
        um = number("opacity_wavelength", um, "um", *_WAVELENGTH_RANGE_UM)
    if dust_opacity is None:
        if total * (um / OPACITY_AT_UM) ** BETA > _LIKELIER_OF_DUST_CM2_G:
            warn(
                f"an opacity of {total:g} cm2/g is taken per gram of gas and dust; if it is per "
                "gram of dust, give it as --dust-opacity (dust_opacity=)"
            )
        return total, um
    if total != OPACITY_CM2_G:
        raise InputError("give opacity, per gram of gas and dust, or dust_opacity, but not both")
    if wavelength is None:
        raise InputError(
            "an opacity of dust needs its wavelength; give --opacity-wavelength "
            "(opacity_wavelength=), such as 250 for DustPedia's"
        )
    return number("dust_opacity", dust_opacity, "cm2/g", *_OPACITY_RANGE_CM2_G) / gas_to_dust, um


def _pivoted(result: DustResult, field: DustField) -> DustResult:
    """With the opacity held at the user's wavelength as beta varies; the fit held it at 300 um.

    The data fix column times opacity, so this only scales the column, and moves its common error.
    """
    lever = math.log(result.settings["opacity_wavelength"] / OPACITY_AT_UM)
    found = field.calibration
    factor = math.exp(lever * (found.best.beta - BETA))
    common = found.common[:, 0] - lever * (found.nudged.beta - found.best.beta) / NUDGE
    error = math.sqrt(np.mean(common**2) + found.zero_levels.planck_error**2)
    return dataclasses.replace(
        result,
        column=result.column / factor,
        column_error=result.column_error / factor,
        # Rounded as in the file.
        draws=None if result.draws is None else (result.draws / factor).astype("f4").astype(float),
        settings=result.settings | {"opacity": result.settings["opacity"] * factor},
        diagnostics=result.diagnostics | {"common_column_error": error},
    )


def _require_room_for(draws: int, inputs: Sequence[Input], run: Run) -> None:
    """Before the calibration, which takes time for each draw. Even a tile holds all of them."""
    fwhm_arcsec = min(each.fwhm_arcsec for each in inputs)
    step_arcsec = fwhm_arcsec / PIXELS_PER_FWHM
    side_arcsec = 60 * run.tile_arcmin if run.tile_arcmin else USUAL_SIDE_FWHM * fwhm_arcsec
    modes = math.prod(np.minimum(grid_for(inputs, step_arcsec).shape, side_arcsec // step_arcsec))
    needed = memory.dust_costs(draws).draws_mode * modes
    memory.require_room({"draws": needed, "chains": 0.0}, run.devices)


def _bands_of(maps: Any, band: Bands, error: Inputs | None) -> list[Timelines | Maps]:
    """One for each band."""
    if isinstance(maps, Mapping):
        found = [_named(each, band_label(name)) for name, each in maps.items()]
    else:
        is_list = isinstance(maps, list | tuple) and not any(isinstance(m, WCS) for m in maps)
        items = list(maps) if is_list or hasattr(maps, "__next__") else [maps]
        is_path = [isinstance(each, str | os.PathLike) for each in items]
        paths, names = list(itertools.compress(items, is_path)), [""] * len(items)
        if isinstance(band, list | tuple) and len(band) == len(items):
            names, band = [*map(band_label, band)], list(itertools.compress(band, is_path))
        found = [_named(items[i], names[i]) for i, path in enumerate(is_path) if not path]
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


def _stated(
    given: Sequence[Timelines | Maps], beams: Any, zero_levels: Any, filters: Any
) -> dict[str, Stated]:
    """What the user says of each band, checked."""

    def by_band(what: str, values: Any, checked: Callable[[Any], Any]) -> dict[str, Any]:
        values = dict(values) if isinstance(values, Mapping) else {"all": values}
        rest = values.pop("all", None)
        found = dict.fromkeys((each.band for each in given), rest)
        found |= {_band_meant(what, band_label(name), given): v for name, v in values.items()}
        return {name: None if value is None else checked(value) for name, value in found.items()}

    if not isinstance(beams, Mapping | None):
        raise InputError(f"beam must map bands to beams, such as {{'850um': 14}}, not {beams!r}")
    parts = (
        by_band("a beam", beams, beam_name),
        by_band("a zero level", zero_levels, _zero_level),
        by_band("a filter", filters, lambda each: number("filtered", each, "arcsec", 0, 1e5)),
    )
    return {name: Stated(*(part[name] for part in parts)) for name in parts[0]}


def _zero_level(value: Any) -> float | str:
    words: dict[str, float | str] = {"planck": "planck", "unknown": "unknown", "subtracted": 0.0}
    if isinstance(value, str) and value.strip().lower() in words:
        return words[value.strip().lower()]
    return number(
        "zero_level, unless it is planck, subtracted or unknown,", value, "MJy/sr", -1e9, 1e9
    )


def _band_meant(what: str, label: str, given: Sequence[Timelines | Maps]) -> str:
    """The band of that name; or else, if it is a bare wavelength, the only band that has it."""
    meant = [each.band for each in given if each.band.lower() == label.lower()]
    if not meant and label not in BANDS:
        meant = [each.band for each in given if same_band(f"{band_um(each):g}um", label)]
    if len(meant) != 1:
        fault = f"may be {' or '.join(meant)}" if meant else "is not among the bands"
        names = ", ".join(each.band for each in given)
        raise InputError(f"{what} is given for {label}, which {fault}; name one of {names}")
    return meant[0]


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
