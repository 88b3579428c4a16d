"""Memory that has been freed but is still the process's."""

import contextlib
import ctypes


def trim_heap() -> None:
    """Return freed memory to the system, if the C library is GNU's.

    That library keeps each thread's freed arrays for that thread alone. A run's phases use
    different threads, so on a large field a third of its memory would lie idle.
    """
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
