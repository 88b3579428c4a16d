"""Running the command, and stopping a run."""

from spiremap.cli import commands as cli
from spiremap.sample.progress import Progress


def run(*arguments):
    try:
        return cli.main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code


def refusal(capsys, *arguments):
    capsys.readouterr()
    assert run(*arguments) in (1, 2)
    out, err = capsys.readouterr()
    assert not out and len(err.splitlines()) == 1 and "error: " in err
    return err


def interrupt(patch, after):
    """Press Ctrl-C once this many chunks are done."""
    chunks = iter(range(1, 1000))

    def chunk(*_):
        if next(chunks) == after:
            raise KeyboardInterrupt

    patch.setattr(Progress, "chunk", chunk)
