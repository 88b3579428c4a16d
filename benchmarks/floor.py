"""The floor under a sweep's time: the FFTs of its CG steps, and nothing else."""

import time

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from spiremap.core.threads import numerics
from spiremap.sample.criterion import DRAW, Job, solve

_REPEATS = 200


def looped_ffts(jaxpr, in_loop=False):
    """The FFT equations inside while loops, of which a solve has one with FFTs: the CG."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "fft" and in_loop:
            yield equation
        inners = jaxprs_in_params(equation.params)
        if equation.primitive.name == "custom_linear_solve":  # it holds four versions and runs one
            inners = [equation.params["jaxprs"].solve.jaxpr]
        for inner in inners:
            yield from looped_ffts(inner, in_loop or equation.primitive.name == "while")


def step_over_ffts(sampler, draws=16):
    """The time of a quick run's draws, over that of the FFTs in their CG steps."""
    fit, devices = sampler.fit, sampler.workspace.devices
    jobs = [Job(np.uint32([0, i]), fit.theta, fit.mean, DRAW) for i in range(draws)]
    with numerics():
        began = time.perf_counter()
        steps = sum(map(int, sampler.solve(jobs, lambda found, _: found.info.steps)))
        seconds = time.perf_counter() - began
    batch = devices.batch(sampler.problem.data.size + fit.mean.modes.size)
    return seconds / steps / time_ffts(sampler, None if devices.threaded else batch)[1]


def time_ffts(sampler, chains=None):
    """The FFT calls in one CG step, and their seconds per step with the chains side by side."""
    fit, devices, chains = sampler.fit, sampler.workspace.devices, chains or len(sampler.keys)
    job = Job(sampler.keys[0], fit.theta, fit.mean, DRAW)
    given = job, sampler.problem, sampler.solver, sampler.factors
    # As in the sampler: a thread for each chain on a CPU, one batch elsewhere.
    threads, batch = (chains, ()) if devices.threaded else (1, (chains,))
    with numerics():
        ffts = list(looped_ffts(jax.make_jaxpr(solve)(*given).jaxpr))
        random, inputs = np.random.default_rng(0), [each.invars[0].aval for each in ffts]
        arrays = [random.normal(size=batch + a.shape).astype(a.dtype) for a in inputs]
        arrays = jax.device_put(arrays, devices.first)

        @jax.jit
        def step(arrays):
            return [f.primitive.bind(a, **f.params) for f, a in zip(ffts, arrays, strict=True)]

        def repeat(_):
            for _ in range(_REPEATS):
                latest = step(arrays)
            jax.block_until_ready(latest)

        devices.map(repeat, range(threads))
        began = time.perf_counter()
        devices.map(repeat, range(threads))
        return len(ffts), (time.perf_counter() - began) / (_REPEATS * chains)
