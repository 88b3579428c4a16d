"""The flags of the `spiremap` command. Those not given take the defaults of the Python calls."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from spiremap._version import __version__
from spiremap.core.greybody import BETA, OPACITY_AT_UM, OPACITY_CM2_G
from spiremap.observations.timelines.drift import DRIFTS
from spiremap.observations.timelines.noise import OFFSETS
from spiremap.pipeline.settings import (
    ETA_PRIOR,
    FRAME,
    MAX_DRAWS,
    MIN_ESS,
    PRECISIONS,
    Settings,
)
from spiremap.priors import PRIORS
from spiremap.results.dust import GAS_TO_DUST
from spiremap.simulator.flaws import NAMED, Flaws
from spiremap.simulator.presets import PRESETS
from spiremap.spire.bands import BANDS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="spiremap", description="Deconvolved sky maps with error bars.")
    parser.add_argument("--version", action="version", version=f"spiremap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + "."
        )
        if name in ("map", "dust", "inject", "info"):
            _add_inputs(added, beam_by_band=name == "dust")
        if name != "info":
            added.add_argument("--overwrite", action="store_true", help="replace existing files")
        return added

    _add_map(command("map", "make a deconvolved map with error bars"))
    _add_dust(command("dust", "fit column density and temperature to all the bands at once"))
    _add_inject(command("inject", "add points to the data, and tabulate what the map recovers"))
    command("info", "list what the input holds, and the memory a run would need")
    report = command("report", "write a one-page HTML report of a map")
    report.add_argument("result", type=Path, metavar="MAP.fits")
    report.add_argument("-o", "--output", type=Path, metavar="PAGE.html", help="default: MAP.html")
    _add_simulate(command("simulate", "write simulated Level-1 legs, their map and their truth"))
    demo = command("demo", "simulate a small field, map it and draw the result")
    demo.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="default: demo")
    return parser


def _add_inputs(parser: argparse.ArgumentParser, beam_by_band: bool) -> None:
    add = parser.add_argument
    kinds = "maps, Level-1 files or tables of timelines; or folders or archives of them"
    add("inputs", nargs="+", metavar="INPUT", help=kinds)
    bands = "such as PSW, PMW, PLW, 70um, 100um or 160um; once, or once for each input"
    add("--band", action="append", help=f"{bands}; default: every band present")
    beams = (
        "a Gaussian's FWHM in arcsec, a FITS image of the beam, or Herschel's: spire, pacs or "
        "gaussian; default: the one that a map states, or else the band's"
    )
    if beam_by_band:
        add("--beam", action="append", type=_band_beam, metavar="BAND=BEAM", help=beams)
    else:
        add("--beam", help=beams)
    errors = "a map's one-sigma errors; repeat it for each map"
    add("--error", action="append", metavar="ERROR.fits", help=errors)


def _add_map(parser: argparse.ArgumentParser) -> None:
    several = "several bands go to OUT_PSW.fits and so on; FOLDER/ maps each field on its own"
    parser.add_argument("-o", "--output", required=True, metavar="OUT.fits", help=several)
    _add_model(parser)
    add = _add_output(parser, "an eighth to a twelfth of the beam")
    add("--unit", help="MJy/sr (default), Jy/beam, Jy/pixel, ...")
    add("--keep-draws", type=int, metavar="N", help="store N posterior maps, for photometry")
    add = _add_run(parser, "hold the hyperparameters at their fit; a few draws")
    add("--min-ess", type=float, metavar="N", help=f"effective sample size to reach ({MIN_ESS})")
    add("--max-draws", type=int, metavar="N", help=f"cap on the draws of each chain ({MAX_DRAWS})")
    add("--chains", type=int, metavar="N", help=f"default: {Settings.chains}")
    add("--precision", choices=PRECISIONS, help=f"default: {Settings.precision}")


def _add_dust(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DUST.fits")
    add: Callable[..., object] = parser.add_argument_group("model").add_argument
    add(
        "--resolution",
        type=float,
        metavar="ARCSEC",
        help="give the maps in a Gaussian of this FWHM",
    )
    add("--beta", type=_number_or_word, help=f"the opacity's index, or fit (default: {BETA:g})")
    add("--with-70um", action="store_true", help="also fit 70 um, which one temperature does not")
    add(
        "--zero-level",
        type=_for_band,
        action="append",
        metavar="[BAND=]LEVEL",
        help="planck, subtracted, unknown, or what a map reads without dust, in MJy/sr",
    )
    add(
        "--filtered",
        type=_for_band,
        action="append",
        metavar="[BAND=]ARCSEC",
        help="the widest structure that a filtered map keeps; 0 for all",
    )
    example = "DustPedia's is --dust-opacity 6.4 --opacity-wavelength 250 --beta 1.79"
    group = parser.add_argument_group("opacity", example)
    add = group.add_mutually_exclusive_group().add_argument
    add(
        "--opacity",
        type=float,
        metavar="CM2_G",
        help=f"per gram of gas and dust (default: {OPACITY_CM2_G:g})",
    )
    add("--dust-opacity", type=float, metavar="CM2_G", help="per gram of dust alone")
    add = group.add_argument
    add(
        "--opacity-wavelength",
        type=float,
        metavar="UM",
        help=f"needed for --dust-opacity; for --opacity the default is {OPACITY_AT_UM:g}",
    )
    add("--gas-to-dust", type=float, metavar="RATIO", help=f"by mass (default: {GAS_TO_DUST:g})")
    add = _add_output(parser, "a quarter of the narrowest beam")
    add("--keep-draws", type=int, metavar="N", help="posterior maps to store, for masses (32)")
    _add_run(parser, "take fewer draws for the errors")


def _add_output(parser: argparse.ArgumentParser, pixel: str) -> Callable[..., object]:
    """Returns what adds more to the group, as does `_add_run`."""
    add = parser.add_argument_group("output").add_argument
    add("--pixel", type=float, metavar="ARCSEC", help=f"default: {pixel}")
    add("--frame", type=str.lower, choices=("icrs", "galactic"), help=f"default: {FRAME}")
    add("--like", metavar="MAP.fits", help="use this image's grid")
    return add


def _add_run(parser: argparse.ArgumentParser, quick: str) -> Callable[..., object]:
    add = parser.add_argument_group("run").add_argument
    add("--quick", action="store_true", help=quick)
    add("--seed", type=int, metavar="N", help=f"default: {Settings.seed}")
    add("--tile", type=float, metavar="ARCMIN", help="map in tiles (default: if memory is short)")
    add("--no-cache", action="store_true", help="keep no compiled code for the next run")
    add("--resume", action="store_true", help="go on from the checkpoint beside the output")
    add("--no-checkpoint", action="store_true", help="write no checkpoint")
    add("--quiet", action="store_true", help="print only warnings and errors")
    return add


def _add_model(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    add = model.add_argument
    add(
        "--resolution",
        type=_number_or_word,
        metavar="ARCSEC",
        help="give the sky in a Gaussian of this FWHM; auto: the finest that all sources have",
    )
    add("--prior", choices=PRIORS, help=f"default: {Settings.prior}")
    add("--noise", choices=DRIFTS, help=f"default: {Settings.noise}")
    add(
        "--offsets",
        choices=OFFSETS,
        help="one per detector and leg (default), per detector, or none",
    )
    add("--point-sources", action="store_true", help="find point sources and model them as points")
    add("--fit-beam", action="store_true", help="sample the beam's width, eta")
    add(
        "--no-calibration",
        dest="calibrate",
        action="store_false",
        help="take the detectors and the pointing as ideal, and drop only glitches",
    )
    add(
        "--turn-beam",
        action="store_true",
        help="the --beam image is in the array's frame: turn it with the observation",
    )
    pair: dict[str, Any] = {"type": float, "nargs": 2}
    add = model.add_mutually_exclusive_group().add_argument
    add(
        "--eta-prior",
        metavar=("MEAN", "STD"),
        help=f"fit eta under this Gaussian ({ETA_PRIOR.mean:g} {ETA_PRIOR.std:g})",
        **pair,
    )
    add("--eta-range", metavar=("LOW", "HIGH"), help="fit eta under a uniform prior", **pair)
    add = model.add_mutually_exclusive_group().add_argument
    add(
        "--time-constant",
        type=float,
        metavar="SECONDS",
        help="apply the time response (default: off)",
    )
    add(
        "--time-constant-range",
        metavar=("LOW", "HIGH"),
        help="fit it under a uniform prior",
        **pair,
    )
    model.add_argument(
        "--fix",
        dest="fixed",
        action="append",
        type=_assignment,
        metavar="NAME=VALUE",
        help="hold a parameter, such as gamma_x=0.01; may be repeated",
    )


def _add_inject(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--flux",
        dest="fluxes",
        type=float,
        nargs="+",
        action="extend",
        required=True,
        metavar="JY",
        help="of the points to add",
    )
    add("--points", type=int, metavar="N", help="of each flux, at least (default: 10)")
    add("-o", "--output", type=Path, metavar="TABLE.ecsv", help="also write the table")
    add("--seed", type=int, metavar="N", help=f"default: {Settings.seed}")
    add("--quiet", action="store_true", help="report no progress")
    _add_model(parser)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    skies = (
        f"a FITS image; one of {', '.join(PRESETS)}; or dust or galaxy, for maps in several bands"
    )
    add("sky", nargs="?", default="cirrus", help=skies)
    add("-o", "--output", type=Path, required=True, metavar="FOLDER")
    add("--band", type=str.upper, choices=BANDS, help="default: PMW")
    add("--size", dest="size_arcmin", type=float, metavar="ARCMIN", help="side of the field")
    add("--beam", help="spire, gaussian, or a FITS image of the beam")
    add("--eta", type=float, help="width of the beam in arcsec per metre (2.96e4)")
    add("--time-constant", type=float, metavar="SECONDS", help="of the bolometers; 0 is off")
    add("--brightness", type=float, metavar="MJY_SR", help="standard deviation of the sky")
    add("--noise", type=float, metavar="JY_BEAM", help="white noise per sample")
    add("--knee", type=float, metavar="HZ", help="of the 1/f noise (default: none)")
    add("--glitches", type=float, metavar="SHARE", help="of the samples hit by unflagged glitches")
    add("--seed", type=int, metavar="N", help="default: 0")
    add(
        "--flaw",
        dest="flaws",
        action="extend",
        type=_flaws,
        metavar="NAME=SIZE",
        help=f"flight, or one of {', '.join(Flaws._fields)}; may be repeated",
    )


def _band_beam(text: str) -> tuple[str, str]:
    band, _, beam = map(str.strip, text.partition("="))
    if not (band and beam):
        raise argparse.ArgumentTypeError(f"expected BAND=BEAM, such as 850um=14, not {text!r}")
    return band, beam


def _for_band(text: str) -> tuple[str, float | str]:
    band, _, value = text.rpartition("=")
    return band or "all", _number_or_word(value)


def _number_or_word(text: str) -> float | str:
    """A wrong word is refused with the rest of the settings."""
    try:
        return float(text)
    except ValueError:
        return text


def _flaws(text: str) -> list[tuple[str, float]]:
    named = NAMED.get(text.strip().lower())
    if named is not None:
        return list(named._asdict().items())
    name, size = _assignment(text)
    return [(name.lower().replace("-", "_"), size)]


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None
