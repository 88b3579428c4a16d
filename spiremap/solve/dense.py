"""Inverting many small matrices on the host."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from spiremap.core.pytrees import usable_cores

_MOST_THREADS = 8  # beyond this they wait for memory and for the interpreter
_RIDGE_EPS, _LEAST_RIDGE = 10, 1e-13  # keep an inverse positive once it is rounded


def inverse(matrix: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """Of a positive-definite float64 matrix, whose diagonal is changed; fit to round to `dtype`."""
    rounded: np.dtype = np.dtype(dtype)
    np.einsum("ii->i", matrix)[:] *= 1 + max(_RIDGE_EPS * np.finfo(rounded).eps, _LEAST_RIDGE)
    factor = np.linalg.cholesky(matrix).T  # SciPy's would hold up the other threads
    upper = linalg.lapack.dpotri(factor, overwrite_c=True)[0]
    full = upper + upper.T
    np.einsum("ii->i", full)[:] /= 2
    return full


def in_threads(work: Callable[[int], None], count: int) -> None:
    """Call `work` on each number below `count`."""
    with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as pool:
        list(pool.map(work, range(count)))
