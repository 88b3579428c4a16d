"""The `spiremap` command: a thin layer on the Python calls."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from astropy.table import vstack

import spiremap
from spiremap.api.injection import inject
from spiremap.api.mapmaking import make_map
from spiremap.cli.arguments import make_parser
from spiremap.cli.cache import keep_compilations
from spiremap.cli.describe import describe
from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning, printable
from spiremap.core.parameters import Gaussian, Uniform
from spiremap.files.atomic import ExistsError, atomic_write, check_writable
from spiremap.files.checkpoint import read_checkpoint
from spiremap.files.discover import files_under, input_paths
from spiremap.files.fields import fields_of
from spiremap.files.inputs import read_bands
from spiremap.files.truth_file import CASE_FILES
from spiremap.pipeline.mapping import memory_needed_gib
from spiremap.pipeline.survey.mapping import made_in_tiles
from spiremap.pipeline.telescope import NoBeamError
from spiremap.results.result import Result, load
from spiremap.simulator.scoring import score
from spiremap.simulator.simulation import simulate

_CLOSED_PIPE = 141  # as the shell reports a death by SIGPIPE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(make_parser().parse_args(arguments))
    command = _COMMANDS[options.pop("command")]
    if command in (_map, _inject, _demo) and not options.pop("no_cache", False):
        keep_compilations()
    with warnings.catch_warnings():
        warnings.simplefilter("default", SpiremapWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            command(**options)
            sys.stdout.flush()
        except BrokenPipeError:  # Python flushes once more as it exits
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _CLOSED_PIPE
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


def _map(inputs: list[str], output: str, **options: Any) -> None:
    """If the output is a folder, each field goes to a file there, whatever befalls the others."""
    folder = Path(output).expanduser()
    if not (output.endswith(("/", os.sep)) or folder.is_dir()):
        return _map_field(inputs, Path(output), **options)
    if "error" in options or len(options.get("band", ())) > 1:
        raise InputError(f"{output}: is a folder for many fields; give one --band, and no --error")
    fields, failed = fields_of(input_paths(inputs), folder), 0
    _protect([folder / f"{name}.fits" for name in fields], inputs)
    _make_folder(folder)
    for name, paths in fields.items():
        try:
            _map_field([*map(str, paths)], folder / f"{name}.fits", **options)
        except SpiremapError as error:
            _say(f"error: {error}")
            failed += 1
    if failed:
        raise SpiremapError(f"{failed} of {len(fields)} fields were not mapped")


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None


def _map_field(
    inputs: list[str],
    output: Path,
    band: list[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    no_checkpoint: bool = False,
    quiet: bool = False,
    error: list[str] | None = None,
    **options: Any,
) -> None:
    if resume and no_checkpoint:
        raise InputError("--resume cannot go with --no-checkpoint")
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
    _protect(paths.values(), [*inputs, *(error or ()), options.get("beam"), options.get("like")])
    for name, path in paths.items():
        check_writable(path, replace[name])
    asked_draws, reports = options.pop("keep_draws", 0), []
    for name, data in bands.items():
        path, checkpoint = paths[name], None if no_checkpoint else checkpoints[name]
        earlier = _result_at(path) if resume else None
        held = 0 if earlier is None or earlier.draws is None else len(earlier.draws)
        result = make_map(
            data,
            checkpoint=checkpoint,
            resume=resume,
            overwrite=overwrite,
            progress=not quiet,
            keep_draws=max(asked_draws, held) if held else asked_draws,
            **options,
        )
        # Of a tiled run, the digest is known only now.
        if earlier and not overwrite and "tiles" in result.settings:
            replace[name] = earlier.settings["data_digest"] == result.settings["data_digest"]
        try:
            result.save(path, overwrite=replace[name])
        except SpiremapError as failure:
            advice = "make room and add --resume"
            if isinstance(failure, ExistsError):
                advice = "add --resume --overwrite to put it in that file's place"
                if not earlier:
                    failure = ExistsError(f"{path}: another run wrote it while this one was going")
            kept = f"; this run is in its checkpoint: {advice}"
            raise SpiremapError(
                f"{failure}{kept if checkpoint and checkpoint.exists() else ''}"
            ) from None
        reports.append(f"{result.summary()}\nwrote {path}")
    if not quiet:  # last, so that a closed pipe costs no map
        print("\n".join(reports))


def _protect(outputs: Iterable[Path], inputs: Iterable[object]) -> None:
    """Refuse an output that is an input under any name. A result in an input folder is none."""
    named = [path for each in inputs if each for path in input_paths(str(each)) if path.exists()]
    for output in filter(Path.exists, map(Path.expanduser, outputs)):
        for path in named:
            is_there = any(each.exists() and each.samefile(output) for each in files_under(path))
            if is_there and not (path.is_dir() and _result_at(output)):
                raise InputError(f"{output}: is an input of this command; write to another name")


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
    if not (result := _result_at(path)):
        return False
    if made_in_tiles(checkpoint):  # each tile's checkpoint has a digest of its own
        return "tiles" in result.settings
    digest = os.path.exists(checkpoint) and read_checkpoint(checkpoint).record["identity"]["data"]
    return bool(result.settings.get("data_digest") == digest)


def _result_at(path: Path) -> Result | None:
    try:
        return load(path)
    except SpiremapError:
        return None


def _inject(
    inputs: list[str],
    band: list[str] | None = None,
    error: list[str] | None = None,
    output: Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> None:
    if output:
        _protect([output], [*inputs, *(error or ()), options.get("beam")])
        check_writable(output, overwrite)
    options, tables = _with_priors(Namespace(**options)), []
    for name, data in read_bands(inputs, band, error).items():
        tables.append(inject(data, progress=not quiet, **options))
        tables[-1].add_column(name, 0, "band")
    table = vstack(tables, metadata_conflicts="silent")
    if output:
        text = io.StringIO()
        table.write(text, format="ascii.ecsv")
        with atomic_write(output, overwrite) as file:
            file.write(text.getvalue().encode())
    print(*map(printable, table.pformat(-1, -1)), sep="\n")


def _info(
    inputs: list[str],
    band: list[str] | None = None,
    beam: str | None = None,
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
    _protect([output], [result])
    check_writable(output, overwrite)
    spiremap.write_report(load(result), output, overwrite)
    print(f"wrote {output}")


def _simulate(output: Path, overwrite: bool = False, **options: Any) -> None:
    written = [output / name for name in CASE_FILES]
    _protect(written, [options.get("sky"), options.get("beam")])
    simulation = simulate(flaws=dict(options.pop("flaws", ())), **options)
    simulation.save(output, overwrite)
    print(f"{describe(simulation.timelines)}\nwrote {output}")


def _demo(output: Path = Path("demo"), overwrite: bool = False) -> None:
    paths = output / "demo.fits", output / "demo.png"
    _make_folder(output)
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
    "inject": _inject,
    "info": _info,
    "report": _report,
    "simulate": _simulate,
    "demo": _demo,
}
