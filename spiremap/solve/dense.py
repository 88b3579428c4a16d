"""Inverting many small matrices on the host."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import DTypeLike
from scipy import linalg

from spiremap.core.pytrees import usable_cores

_MOST_THREADS = 8  # beyond this they wait for memory and for the interpreter
_BLOCK = 128
_RIDGE_EPS, _LEAST_RIDGE = 10, 1e-13  # keep an inverse positive once it is rounded


def inverse(matrix: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """In `dtype`, of a positive-definite matrix given by its lower triangle, which is changed."""
    rounded: np.dtype = np.dtype(dtype)
    ridge = max(_RIDGE_EPS * float(np.finfo(rounded).eps), _LEAST_RIDGE)
    while True:
        np.einsum("ii->i", matrix)[:] *= 1 + ridge
        try:
            factor = np.linalg.cholesky(matrix)  # SciPy's would hold up the other threads
            break
        except np.linalg.LinAlgError:  # rounding in the matrix itself has outweighed the ridge
            if (ridge := 10 * ridge) > 1:
                raise
    return _from_factor(factor.astype(rounded, copy=False))


def _from_factor(lower: np.ndarray) -> np.ndarray:
    """``(L L^T)^-1``, over L. By products of blocks, it takes half the time of LAPACK's `potri`."""
    starts, trtri = range(0, len(lower), _BLOCK), linalg.get_lapack_funcs("trtri", [lower])
    for i in starts:
        own = slice(i, i + _BLOCK)
        lower[own, own] = trtri(lower[own, own].T)[0].T
        row = -lower[own, own] @ lower[own, :i]
        for j in range(0, i, _BLOCK):
            lower[own, j : j + _BLOCK] = row[:, j:] @ lower[j:i, j : j + _BLOCK]
    for i in starts:
        own = slice(i, i + _BLOCK)
        column = lower[i:, own]
        lower[own, :i] = column.T @ lower[i:, :i]
        lower[own, own] = column.T @ column
        lower[:i, own] = lower[own, :i].T
    return lower


def in_threads(work: Callable[[int], None], count: int) -> None:
    """Call `work` on each number below `count`."""
    with ThreadPoolExecutor(min(_MOST_THREADS, usable_cores())) as pool:
        list(pool.map(work, range(count)))
