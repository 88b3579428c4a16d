"""What spiremap raises and warns with."""

import warnings


class SpiremapError(Exception):
    """A failure the user can act on; the message is one line with the cause."""


class InputError(SpiremapError, ValueError):
    """A file, an array or a setting that cannot be used."""


class TooLargeError(InputError):
    """A run that would not fit in memory, refused before it starts."""


class SolverError(SpiremapError, RuntimeError):
    """Conjugate gradients missed their tolerance, so there is no valid map."""


class SpiremapWarning(UserWarning):
    """The result stands, with a caveat."""


def warn(message: str) -> None:
    """Give a `SpiremapWarning`."""
    warnings.warn(message, SpiremapWarning, stacklevel=2)


def printable(text: object) -> str:
    """`text` on one line, with control characters escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
