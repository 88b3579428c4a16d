"""Map a tiny simulation on several devices; test_devices.py runs this in its own processes.

Arguments: an output folder, then either layouts such as 2x1 (chains by line shards) or
``process NUMBER PORT TASK`` or ``invert``.
"""

import dataclasses
import functools
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import spiremap
from spiremap.core.plane import TangentPlane
from spiremap.pipeline.rendering import Footprint
from spiremap.pipeline.survey.shares import joint_footprint
from spiremap.sample import devices as module


def run(folder, name, devices, **options):
    """Save a map, and the shares of the timelines and of the chains that one device held."""
    shares = {}
    all_chains = module.all_chains

    def watched(mesh):
        def chunk(keys, states, model, *others):
            found = all_chains(mesh)(keys, states, model, *others)
            problem = model.problem
            for label, array in [
                ("data", problem.data),
                ("pointing", problem.forward.pointing.by_row),
                ("gram", problem.noise.drift.gram),
                ("chains", found.states.sky.modes),
            ]:
                shares[label + "_share"] = len(array.addressable_shards[0].data) / len(array)
            return found

        return chunk

    timelines = spiremap.simulate(
        "prior", band="PLW", size_arcmin=3, beam="gaussian", knee=0.1, seed=1
    ).timelines
    module.all_chains = watched
    try:
        result = spiremap.make_map(
            timelines,
            beam="gaussian",
            prior="gradient",
            pixel=10,
            max_draws=10,
            precision="float64",
            devices=devices,
            **options,
        )
    finally:
        module.all_chains = all_chains
    maps = {"image": result.image, "error": result.error, "offsets": result.offsets}
    np.savez(folder / f"{name}.npz", **maps, **result.chains, **shares)


def invert(folder):
    """Save one inversion as made on one device and on two."""
    data = np.random.default_rng(0).normal(size=(12, 12)).cumsum(axis=0).cumsum(axis=1)

    def smear(image):
        return image + jax.numpy.roll(image, 1, 0) / 2

    data = np.asarray(smear(data)) + np.random.default_rng(1).normal(0, 3, data.shape)
    for count in (1, 2):
        options = {"prior": "gradient", "max_draws": 10, "devices": jax.devices()[:count]}
        found = spiremap.invert(smear, data, data.shape, **options)
        saved = {"image": found.image, "error": found.error, "device": found.diagnostics["device"]}
        np.savez(folder / f"invert{count}.npz", **saved, **found.chains)


def shared_task(folder, task, number):
    """This process's part. Where the lines are split, every solve talks across the processes."""
    by_process, name = np.reshape(jax.devices(), (2, 2)), f"{task}{number}"
    if task in ("lines", "chains"):
        rows = by_process.T if task == "lines" else by_process
        return run(folder, name, rows.tolist(), checkpoint=folder / f"{name}.run.npz")
    if task == "legs":
        return own_legs(folder, number, list(by_process[:, 0]))
    options = {"beam": "gaussian", "noise": "white", "pixel": 10}
    if task == "adaptive":
        data = spiremap.simulate("filaments", band="PLW", size_arcmin=4, beam="gaussian").timelines
        options |= {"max_draws": 10, "precision": "float32", "devices": [list(by_process[:, 0])]}
    else:
        sky = spiremap.simulate("prior", band="PSW", size_arcmin=5, beam="gaussian")
        middle = np.array(sky.truth.shape) // 2
        like = sky.wcs[middle[0] - 20 :: 4, middle[1] - 80 :: 4], (10, 40)
        data, options = sky.maps, options | {"pixel": None, "like": like, "tile": 2.5}
        options |= {"prior": "gradient", "quick": True, "devices": list(by_process[:, 0])}
        options["checkpoint"] = folder / f"run{number}.npz"
    result = spiremap.make_map(data, **options)
    contrast = result.diagnostics.get("roughness_contrast", 1)
    np.savez(folder / f"{name}.npz", image=result.image, error=result.error, contrast=contrast)


def own_legs(folder, number, devices):
    """Each process has the legs of one scan direction; then the same tiles from all the legs."""
    sky = spiremap.simulate("prior", band="PSW", size_arcmin=5, beam="gaussian")
    middle, legs = np.array(sky.truth.shape) // 2, sky.timelines.legs
    like = sky.wcs[middle[0] - 20 :: 4, middle[1] - 80 :: 4], (10, 40)
    options = {"beam": "gaussian", "noise": "white", "prior": "gradient", "quick": True}
    options |= {"like": like, "tile": 2.5, "devices": devices}
    half = len(legs) // 2
    own = dataclasses.replace(sky.timelines, legs=legs[half:] if number else legs[:half])
    shared = spiremap.make_map(own, own_legs=True, **options)
    whole = spiremap.make_map(sky.timelines, **options)
    apart = Footprint(TangentPlane(150.0, 30.0 + number), np.array([-60.0, 60]), np.zeros(2), 18.0)
    refusals = []
    twice = dataclasses.replace(legs[0], signal_jy_beam=legs[0].signal_jy_beam.round(2))
    for change in ({"legs": (twice,)}, {"unit": "K" if number else "Jy/beam"}):
        with pytest.raises(spiremap.InputError) as refusal:
            spiremap.make_map(dataclasses.replace(own, **change), own_legs=True, **options)
        refusals.append(str(refusal.value))
    np.savez(
        folder / f"legs{number}.npz",
        images=[shared.image, whole.image],
        samples=[shared.tiles["samples"], whole.tiles["samples"]],
        error=whole.error,
        digest=shared.settings["data_digest"],
        refusals=refusals,
        span_arcsec=np.ptp(joint_footprint(apart).y_arcsec),
    )


def join_on_loopback(number, port):
    from jaxlib import _jax

    # JAX has no setting for the address on which gloo listens.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        f"127.0.0.1:{port}",
        num_processes=2,
        process_id=number,
        coordinator_bind_address=f"127.0.0.1:{port}",
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )


def main(folder, *arguments):
    folder = Path(folder)
    jax.config.update("jax_platforms", "cpu")
    if arguments[0] == "process":
        number, port = map(int, arguments[1:3])
        jax.config.update("jax_num_cpu_devices", 2)
        join_on_loopback(number, port)
        shared_task(folder, arguments[3], number)
        return
    jax.config.update("jax_num_cpu_devices", 4)
    if arguments[0] == "invert":
        invert(folder)
        return
    for layout in arguments:
        rows, columns = map(int, layout.split("x"))
        run(folder, layout, np.reshape(jax.devices()[: rows * columns], (rows, columns)).tolist())


if __name__ == "__main__":
    main(*sys.argv[1:])
