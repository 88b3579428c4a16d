"""Remake the figures of the docs, into benchmarks/out/COMMIT/.

    python -m benchmarks [STEP...] [--data FOLDER]

A step that has its table there is not run again, so an interrupted run goes on where it stopped.
Steps that need outside files take them from the folders under --data, and are skipped without.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent.parent
_THREE_SKIES = " ".join(
    f"gallery/{name}.fits" for name in ("fil8_higal", "w5_wise12", "m42_halpha")
)
_AGAINST_LUCY = "--only richardson-lucy spiremap"
# The module and its arguments. A word with a slash is a pattern under --data.
STEPS = {
    "real": "real fields/",
    "one-colour": "real fields/ --one-colour",
    "injection": "injection fields/[AC]*_500.fits* --band PLW",
    "gallery": "gallery gallery/*.fits",
    "nifty": f"accuracy {_THREE_SKIES} --size 10 {_AGAINST_LUCY} nifty nifty-exp",
    "presets": f"accuracy cirrus filaments nebula {_AGAINST_LUCY} destriper wiener",
    "blurred": f"accuracy m74/*.fits* --size 12 --brightness 2130 {_AGAINST_LUCY}",
    **{f"star-{um}": f"epochs star/{um}/*.fits* --star 17.4335 35.6202" for um in (250, 350, 500)},
    "star-pacs": "star star/160/*.fits*",
    "dust-cases": "dust cases",
    "dust-fields": "dust fields fields/ --picture NGC7538",
    "dust-mcmc": "dust_mcmc",
    "galaxies": "galaxies galaxies/ --picture NGC0891",
    "galaxies-simulated": "galaxies",
    "flaws": "flaws",
    "calibration": "calibration",
    "calibration-default": "calibration --default-model --problems 50 --draws 50 --thin 10",
    "cuqipy": "cuqi_peer",
    "paper": "paper",
    "beams": "fit_beams --spire beams/",
    "beams-pacs": "fit_beams --pacs gamma-dra/*.fits*",
    "m74": "picture m74/*.fits* m74 --arcmin 10",
    "ic443": "picture ic443/*.fits* ic443 --beam 162 --resolution 162 --linear 0.5",
    # These are timed, so nothing else may run beside them.
    "speed": "speed paper cirrus --skip fit-beam quick",
    "devices": "devices",
    "scaling": "scaling --sizes 20 40 60 --repeats 10",
    "scaling-bright": "scaling --sky bright --sizes 20 30 --repeats",
    "survey": "survey",
}
_CODE = ("spiremap", "benchmarks")


def commit() -> str:
    """The last that changed the code, so that a change to the docs starts nothing again."""

    def git(*words: str) -> str:
        command = ["git", *words, "--", *_CODE]
        return subprocess.check_output(command, cwd=CHECKOUT, text=True).strip()

    try:
        return git("log", "-1", "--format=%h") + "-dirty" * bool(git("status", "--porcelain"))
    except (OSError, subprocess.CalledProcessError):
        return "no-commit"


def with_files(words: list[str], data: Path | None) -> list[str] | None:
    """None if a pattern finds nothing."""
    found = [sorted(data.glob(w) if data else []) if "/" in w else [w] for w in words]
    return [str(each) for group in found for each in group] if all(found) else None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=", ".join(STEPS))
    parser.add_argument("--data", type=lambda text: Path(text).expanduser().resolve())
    given, name, failed = parser.parse_args(), commit(), []
    if unknown := set(given.steps) - set(STEPS):
        parser.error(f"no step {min(unknown)}; choose from {', '.join(STEPS)}")
    folder = CHECKOUT / "benchmarks/out" / name
    folder.mkdir(parents=True, exist_ok=True)
    for step in given.steps or STEPS:
        table, words = folder / f"{step}.md", with_files(STEPS[step].split(), given.data)
        if words is None:
            print(f"{step}: skipped, as it needs files under --data: {STEPS[step]}")
            continue
        if not table.exists():
            print(f"{step}: running", flush=True)
            command = [sys.executable, "-m", f"benchmarks.{words[0]}", *words[1:]]
            environment = os.environ | {"SPIREMAP_BENCHMARKS_OUT": str(folder)}
            done = subprocess.run(
                command, cwd=CHECKOUT, env=environment, stdout=subprocess.PIPE, text=True
            )
            if done.returncode:
                failed.append(step)
                continue
            table.write_text(f"Commit {name}: `benchmarks.{STEPS[step]}`\n\n{done.stdout}")
        print(table.read_text())
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
