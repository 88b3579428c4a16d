"""Compiling for a run, where the compiler's own time matters as much as the code's."""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from spiremap.core.threads import in_thread, numerics, usable_cores

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

# Our time goes to FFTs and to products with matrices, which gain little from these emitters, or
# from a level of optimisation above 1.
_BRIEF_ON_CPU = {"xla_cpu_use_fusion_emitters": False}
# XLA threads a large FFT or not as its tasks happen to fall, and the two round differently.
_REPEATABLE_ON_CPU = {"xla_cpu_multi_thread_eigen": False}
# Timing the kernels of every product takes longer than a run, and their choice would vary.
_BRIEF_ON_GPU = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
_PADDING_RATIO = 2 ** (1 / 8)  # wastes 4% of an axis on average


class jit(Generic[Arguments, Returned]):  # noqa: N801
    """`jax.jit` for calls from the host; it compiles sooner, and repeats bit for bit."""

    def __init__(self, function: Callable[Arguments, Returned]) -> None:
        functools.update_wrapper(self, function)

        @functools.cache  # at the first call, as asking for the backend starts it
        def jitted(platform: str, optimised: bool) -> Any:
            return jax.jit(function, compiler_options=_options(platform, optimised))

        self._jitted = jitted

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        return self._for(arguments, keywords)(*arguments, **keywords)

    def compile_ahead(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        """Start compiling for arguments like these on a spare core; a call then waits for that."""
        jitted, device = self._for(arguments, keywords), _default_device()
        like, named = jax.tree.map(_without_values, (arguments, keywords))

        def work() -> None:
            with numerics(worker=True), jax.default_device(device):
                jitted.lower(*like, **named).compile()

        if usable_cores() > 1:
            in_thread(work)

    def _for(self, *arguments: Any) -> Any:
        optimised = not jax.config.read("jax_disable_most_optimizations")
        return self._jitted(_platform(arguments), optimised)


def rounded_up(size: float, ratio: float) -> float:
    """The next power of `ratio`. Code compiled for arrays of that size serves others near it."""
    return float(ratio ** np.ceil(np.log(size) / np.log(ratio) - 1e-9))


def padded_length(count: int) -> int:
    """The length to which an axis of the data is padded, for that reason."""
    return int(rounded_up(count, _PADDING_RATIO) + 1e-6)


def _platform(arguments: Any) -> str:
    """Where a call will run: beside its arguments, or else on the default device."""
    for leaf in jax.tree.leaves(arguments):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform
    default = _default_device() or jax.default_backend()
    return default if isinstance(default, str) else default.platform


def _default_device() -> Any:
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def _without_values(leaf: Any) -> Any:
    """So that a compilation keeps no large array alive."""
    if not isinstance(leaf, jax.Array):
        return leaf
    sharding = leaf.sharding if leaf.committed else None
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding, weak_type=leaf.weak_type)


@functools.cache
def _options(platform: str, optimised: bool) -> dict[str, Any]:
    level = {"xla_backend_optimization_level": int(optimised)}
    by_platform = {"cpu": _BRIEF_ON_CPU | _REPEATABLE_ON_CPU | level, "gpu": _BRIEF_ON_GPU}
    wanted: dict[str, Any] = by_platform.get(platform, {})
    return wanted if _are_known(wanted) else {k: v for k, v in wanted.items() if _are_known({k: v})}


def _are_known(options: dict[str, Any]) -> bool:
    """XLA's options come and go between versions."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
