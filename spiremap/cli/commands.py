"""The `spiremap` command: a thin layer on the Python calls."""

import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import spiremap
from spiremap.api.mapmaking import make_map
from spiremap.cli.arguments import make_parser
from spiremap.cli.cache import keep_compilations
from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning
from spiremap.core.parameters import Gaussian, Uniform
from spiremap.files.atomic import atomic_write, check_writable
from spiremap.files.checkpoint import read_checkpoint
from spiremap.files.inputs import describe, read_bands
from spiremap.pipeline.mapping import memory_needed_gib
from spiremap.pipeline.settings import Settings
from spiremap.pipeline.survey.mapping import made_in_tiles
from spiremap.pipeline.telescope import NoBeamError
from spiremap.results.result import load
from spiremap.simulator.scoring import score
from spiremap.simulator.simulation import simulate


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(make_parser().parse_args(arguments))
    command = _COMMANDS[options.pop("command")]
    if command in (_map, _demo) and not options.pop("no_cache", False):
        keep_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpiremapWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            command(**options)
        except SpiremapError as error:
            _say(f"error: {error}")
            return 1
        except MemoryError:
            _say("error: out of memory; `spiremap info` estimates what a run needs")
            return 1
        except KeyboardInterrupt:
            resumable = command is _map and "no_checkpoint" not in options
            _say("interrupted" + ("; add --resume to go on" if resumable else ""))
            return 130
    return 0


def _say(message: str) -> None:
    print("spiremap: " + " ".join(message.splitlines()), file=sys.stderr)


def _map(
    inputs: list[str],
    output: Path,
    band: str | None = None,
    overwrite: bool = False,
    resume: bool = False,
    no_checkpoint: bool = False,
    quiet: bool = False,
    error: list[str] | None = None,
    **options: Any,
) -> None:
    if resume and no_checkpoint:
        raise InputError("--resume cannot go with --no-checkpoint")
    if os.path.isdir(output):
        raise InputError(f"{output}: is a folder; give the name of a file to write")
    options = _with_priors(Namespace(**options))
    bands = read_bands(inputs, band, error)
    paths = {
        name: output if len(bands) == 1 else _named(output, f"_{name or 'other'}") for name in bands
    }
    checkpoints = {name: _named(path, "", ".checkpoint.npz") for name, path in paths.items()}
    # A resumed run may replace the map that its own checkpoint stands beside, and no other file.
    replace = {
        name: overwrite or (resume and _is_map_of(paths[name], checkpoints[name])) for name in bands
    }
    for name, path in paths.items():
        check_writable(path, replace[name])
    for name, data in bands.items():
        checkpoint = None if no_checkpoint else checkpoints[name]
        result = make_map(
            data,
            checkpoint=checkpoint,
            resume=resume,
            overwrite=overwrite,
            progress=not quiet,
            **options,
        )
        # Of a tiled run, the digest is known only now.
        if replace[name] and not overwrite and "tiles" in result.settings:
            digest = _settings_of(paths[name]).get("data_digest")
            replace[name] = digest == result.settings["data_digest"]
        try:
            result.save(paths[name], overwrite=replace[name])
        except SpiremapError as failure:
            kept = "; the run is in its checkpoint: make room and add --resume"
            raise SpiremapError(
                f"{failure}{kept if checkpoint and checkpoint.exists() else ''}"
            ) from None
        if not quiet:
            print(f"{result.summary()}\nwrote {paths[name]}")


def _with_priors(options: Namespace) -> dict[str, Any]:
    """Turn the flags that give priors into the arguments of `make_map`."""
    given = vars(options)
    for flag, argument, prior in (
        ("eta_prior", "fit_beam", Gaussian),
        ("eta_range", "fit_beam", Uniform),
        ("time_constant_range", "time_constant", Uniform),
    ):
        if flag in given:
            given[argument] = prior(*given.pop(flag))
    return given | {"fixed": dict(given.get("fixed", ()))}


def _named(path: Path, tag: str, suffix: str | None = None) -> Path:
    """`path` with `tag` before its FITS suffix, which `suffix` replaces if given."""
    name = path.name
    own = next((s for s in (".fits.gz", ".fits", ".fit") if name.lower().endswith(s)), "")
    stem, own = name[: len(name) - len(own)], name[len(name) - len(own) :]
    return path.parent / (stem + tag + (own if suffix is None else suffix))


def _is_map_of(path: Path, checkpoint: Path) -> bool:
    """Whether `path` may hold a map of the data that `checkpoint` was made from."""
    if made_in_tiles(checkpoint):  # each tile's checkpoint has a digest of its own
        return "tiles" in _settings_of(path)
    if not (os.path.exists(path) and os.path.exists(checkpoint)):
        return False
    digest = read_checkpoint(checkpoint).record["identity"]["data"]
    return bool(_settings_of(path).get("data_digest") == digest)


def _settings_of(path: Path) -> dict[str, Any]:
    """Empty if the file is no result."""
    try:
        return load(path).settings
    except SpiremapError:
        return {}


def _info(
    inputs: list[str],
    band: str | None = None,
    beam: str = Settings.beam,
    error: list[str] | None = None,
) -> None:
    for data in read_bands(inputs, band, error).values():
        print(describe(data))
        try:
            memory = f"about {memory_needed_gib(data, beam):.1f} GiB for a default run"
        except NoBeamError:
            memory = "depends on the beam, which the data do not state; give --beam"
        print(f"  {'memory':<14}{memory}")


def _report(result: Path, output: Path | None = None, overwrite: bool = False) -> None:
    output = output or _named(result, "", ".html")
    check_writable(output, overwrite)
    spiremap.write_report(load(result), output, overwrite)
    print(f"wrote {output}")


def _simulate(output: Path, overwrite: bool = False, **options: Any) -> None:
    simulation = simulate(flaws=dict(options.pop("flaws", ())), **options)
    simulation.save(output, overwrite)
    print(f"{describe(simulation.timelines)}\nwrote {output}")


def _demo(output: Path = Path("demo"), overwrite: bool = False) -> None:
    paths = output / "demo.fits", output / "demo.png"
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{output}: {error.strerror}") from None
    for path in paths:
        check_writable(path, overwrite)
    simulation = simulate("small")
    result = make_map(simulation.timelines, quick=True)
    result.save(paths[0], overwrite)
    with atomic_write(paths[1], overwrite) as file:
        spiremap.figures.maps(result, simulation).savefig(file, format="png", dpi=110)
    naive, ours = (
        score(m, None, result.wcs, simulation).error for m in (result.naive, result.image)
    )
    print(result.summary())
    print(f"squared error over the simulated sky's variance: naive {naive:.3f}, ours {ours:.3f}")
    print(f"wrote {paths[0]} and {paths[1]}")


_COMMANDS: dict[str, Callable[..., None]] = {
    "map": _map,
    "info": _info,
    "report": _report,
    "simulate": _simulate,
    "demo": _demo,
}
