"""The command's cache of compiled code. The Python calls leave JAX's settings to their caller."""

import os
import sys
from pathlib import Path

import jax

_SLOW_COMPILATION_S = 0.1  # anything quicker is not worth a file
_MOST_BYTES = 2**30  # what was used least lately goes first


def keep_compilations() -> None:
    """Keep compiled code in the user's cache folder, if it is writable and JAX has no other."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = _user_cache() / "spiremap"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what it holds is run as code
        # JAX stops storing in a bounded cache if an entry lacks its file of last use, as those
        # of earlier releases do. An empty file marks the entry as the oldest.
        for entry in folder.glob("*-cache"):
            if not (used := folder / f"{entry.name.removesuffix('cache')}atime").exists():
                used.touch()
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _SLOW_COMPILATION_S)


def _user_cache() -> Path:
    stated = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA", "")
    if os.path.isabs(stated):
        return Path(stated)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
