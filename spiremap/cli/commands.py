"""The `spiremap` command: a thin layer on the Python calls."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from astropy.table import vstack

import spiremap
from spiremap.api.dust import fit_dust, usual_draws
from spiremap.api.injection import inject
from spiremap.api.mapmaking import make_map
from spiremap.cli.arguments import make_parser
from spiremap.cli.cache import keep_compilations
from spiremap.cli.describe import describe
from spiremap.cli.outputs import named, protect, result_at, save
from spiremap.core.errors import InputError, SpiremapError, SpiremapWarning, printable
from spiremap.core.parameters import Gaussian, Uniform
from spiremap.files.atomic import atomic_write, check_writable, make_folder
from spiremap.files.checkpoint import read_arrays
from spiremap.files.discover import input_paths
from spiremap.files.fields import fields_of
from spiremap.files.inputs import read_bands
from spiremap.files.truth_file import CASE_FILES
from spiremap.pipeline.mapping import memory_needed_gib
from spiremap.pipeline.survey.runner import made_in_tiles
from spiremap.pipeline.telescope import NoBeamError
from spiremap.results.dust import DustResult
from spiremap.results.loading import load
from spiremap.results.result import Result
from spiremap.simulator.dust import DustSimulation
from spiremap.simulator.scoring import score
from spiremap.simulator.simulation import simulate

_CLOSED_PIPE = 141  # as the shell reports a death by SIGPIPE


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(make_parser().parse_args(arguments))
    command = _COMMANDS[options.pop("command")]
    if command in (_map, _dust, _inject, _demo) and not options.pop("no_cache", False):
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
            resumable = command in (_map, _dust) and "no_checkpoint" not in options
            _say("interrupted" + ("; add --resume to go on" if resumable else ""))
            return 130
    return 0


def _say(message: str) -> None:
    print("spiremap: " + " ".join(message.splitlines()), file=sys.stderr)


def _map(inputs: list[str], output: str, **options: Any) -> None:
    """Map the inputs. If the output is a folder, map each field there, even if others fail."""
    folder = Path(output).expanduser()
    if not (output.endswith(("/", os.sep)) or folder.is_dir()):
        return _map_field(inputs, Path(output), **options)
    if "error" in options or len(options.get("band", ())) > 1:
        raise InputError(f"{output}: is a folder for many fields; give one --band, and no --error")
    fields, failed = fields_of(input_paths(inputs), folder), 0
    protect([folder / f"{name}.fits" for name in fields], inputs)
    make_folder(folder)
    for name, paths in fields.items():
        try:
            _map_field([*map(str, paths)], folder / f"{name}.fits", **options)
        except SpiremapError as error:
            _say(f"error: {error}")
            failed += 1
    if failed:
        raise SpiremapError(f"{failed} of {len(fields)} fields were not mapped")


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
    options = _with_priors(options)
    bands = read_bands(inputs, band, error)
    paths = {
        name: output if len(bands) == 1 else named(output, f"_{name or 'other'}") for name in bands
    }
    checkpoints = {name: _checkpoint_for(at, resume, no_checkpoint) for name, at in paths.items()}
    earlier_maps = {name: result_at(path) if resume else None for name, path in paths.items()}
    # A resumed run may replace the map that its own checkpoint stands beside, and no other file.
    replace = {
        name: overwrite or _is_map_of(earlier_maps[name], checkpoints[name]) for name in bands
    }
    protect(paths.values(), [*inputs, *(error or ()), options.get("beam"), options.get("like")])
    for name, path in paths.items():
        check_writable(path, replace[name])
    asked_draws, reports = options.pop("keep_draws", 0), []
    for name, data in bands.items():
        path, checkpoint, earlier = paths[name], checkpoints[name], earlier_maps[name]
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
        save(result, path, replace[name], bool(earlier), checkpoint)
        reports.append(f"{result.summary()}\nwrote {path}")
    if not quiet:  # last, so that a closed pipe costs no map
        print("\n".join(reports))


def _dust(
    inputs: list[str],
    output: Path,
    overwrite: bool = False,
    resume: bool = False,
    no_checkpoint: bool = False,
    quiet: bool = False,
    beam: Sequence[tuple[str, str]] = (),
    **options: Any,
) -> None:
    checkpoint = _checkpoint_for(output, resume, no_checkpoint)
    protect(
        [output], [*inputs, *options.get("error", ()), *dict(beam).values(), options.get("like")]
    )
    earlier = result_at(output) if resume else None
    check_writable(output, overwrite or isinstance(earlier, DustResult))
    if earlier and earlier.draws is not None:
        usual = usual_draws(options.get("quick", False))[1]
        options["keep_draws"] = max(options.get("keep_draws", usual), len(earlier.draws))
    options |= {"checkpoint": checkpoint, "resume": resume, "overwrite": overwrite}
    options |= {key: dict(options[key]) for key in ("zero_level", "filtered") if key in options}
    result = fit_dust(inputs, beam=dict(beam), progress=not quiet, **options)
    # A resumed run may replace the maps that it improves on, and no other file.
    same = (
        earlier
        and all(
            earlier.settings[key] == result.settings[key] for key in ("data_digest", "resolution")
        )
        and float(earlier.diagnostics["draws"] or 0) <= result.diagnostics["draws"]
    )
    save(result, output, overwrite or bool(same), bool(earlier), checkpoint)
    if not quiet:
        print(f"{result.summary()}\nwrote {output}")


def _checkpoint_for(output: Path, resume: bool, no_checkpoint: bool) -> Path | None:
    if resume and no_checkpoint:
        raise InputError("--resume cannot go with --no-checkpoint")
    return None if no_checkpoint else named(output, "", ".checkpoint.npz")


def _with_priors(given: dict[str, Any]) -> dict[str, Any]:
    """Turn the flags that give priors into the arguments of `make_map`."""
    for flag, argument, prior in (
        ("eta_prior", "fit_beam", Gaussian),
        ("eta_range", "fit_beam", Uniform),
        ("time_constant_range", "time_constant", Uniform),
    ):
        if flag in given:
            given[argument] = prior(*given.pop(flag))
    return given | {"fixed": dict(given.get("fixed", ()))}


def _is_map_of(result: Result | DustResult | None, checkpoint: Path | None) -> bool:
    """Whether it may be a map of the data that `checkpoint` was made from."""
    if not (isinstance(result, Result) and checkpoint):
        return False
    if made_in_tiles(checkpoint):  # each tile's checkpoint has a digest of its own
        return "tiles" in result.settings
    digest = os.path.exists(checkpoint) and read_arrays(checkpoint)[0]["identity"]["data"]
    return bool(result.settings.get("data_digest") == digest)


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
        protect([output], [*inputs, *(error or ()), options.get("beam")])
        check_writable(output, overwrite)
    options, tables = _with_priors(options), []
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
    output = output or named(result, "", ".html")
    protect([output], [result])
    check_writable(output, overwrite)
    spiremap.write_report(load(result), output, overwrite)
    print(f"wrote {output}")


def _simulate(output: Path, overwrite: bool = False, **options: Any) -> None:
    written = [output / name for name in CASE_FILES]
    protect(written, [options.get("sky"), options.get("beam")])
    simulation = simulate(flaws=dict(options.pop("flaws", ())), **options)
    simulation.save(output, overwrite)
    data = simulation.maps if isinstance(simulation, DustSimulation) else [simulation.timelines]
    print(*map(describe, data), f"wrote {output}", sep="\n")


def _demo(output: Path = Path("demo"), overwrite: bool = False) -> None:
    paths = output / "demo.fits", output / "demo.png"
    make_folder(output)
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
    "dust": _dust,
    "inject": _inject,
    "info": _info,
    "report": _report,
    "simulate": _simulate,
    "demo": _demo,
}
