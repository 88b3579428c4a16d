"""Train the learnt prior, and write its weights.

    python -m training --dust FOLDER [--start WEIGHTS]

`make weights` gives the options that make the weights that ship. A run that was stopped goes on
from its checkpoint.
"""

import argparse
import functools
import json
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spiremap.core.pytrees import stack
from spiremap.core.threads import usable_cores
from spiremap.files.atomic import atomic_write
from spiremap.priors.adaptive import network, stage
from training import bank
from training.examples import observe
from training.objective import Scores, loss

_RATE, _WEIGHT_DECAY = 8e-4, 0.02
_WARM_UP_STEPS, _DECAY = 20, 0.8  # the last is a share of the steps
# A faint field's gradient can be thirty times the median, and mostly noise. Clipping each at the
# median speeds the learning, but makes light of rare misses, so the limit rises as the rate falls.
_USUAL_GRADIENT, _LARGEST_GRADIENT = 10.0, 80.0
# A run from earlier weights ends this far along the way from them. The last of the way fits the
# examples a little better, and whole simulated observations worse.
_SHARE_OF_THE_WAY = 0.75
_CHECKPOINT_S = 60
_RECORDED = "steps", "batch", "skies", "rate", "seed"  # a checkpoint serves only the same run


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    shipped = Path(network.__file__).parent / "weights.npz"
    parser.add_argument("--dust", type=Path, help="a folder of real PACS maps")
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--output", type=Path, default=shipped)
    parser.add_argument("--checkpoint", type=Path, default=Path("training.checkpoint.npz"))
    parser.add_argument("--steps", type=int, default=11000)
    parser.add_argument("--batch", type=int, default=8)
    parser.add_argument("--skies", type=int, default=10000, help="to draw; 0.1 MB each")
    parser.add_argument("--held-out", type=int, default=12, help="batches of each kind to score on")
    parser.add_argument("--score-every", type=int, default=1000, help="steps")
    parser.add_argument("--rate", type=float, default=_RATE, help="of learning, at its highest")
    parser.add_argument("--seed", type=int, default=3)
    return parser.parse_args()


def main() -> None:
    given, began, cores = options(), time.monotonic(), ThreadPoolExecutor(usable_cores())
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # or the threads would take turns
    dust, other_dust = bank.read_dust(given.dust) if given.dust else ([], [])
    held_out = given.held_out * given.batch
    kinds = {"procedural": bank.draw(2**32, held_out, [])}
    for name, images in (("trained dust", dust), ("held-out dust", other_dust)):
        kinds |= {name: bank.draw(2**32, held_out, images, 1)} if images else {}
    skies = jnp.concatenate([bank.draw(given.seed, given.skies, dust), *kinds.values()])

    optimiser = optax.contrib.muon(1.0, weight_decay=_WEIGHT_DECAY)

    @jax.jit
    def descend(state: Any, gradients: list[network.Weights], rate: float) -> Any:
        gradient = jax.tree.map(lambda *each: jnp.concatenate(each).mean(axis=0), *gradients)
        change, moments = optimiser.update(gradient, state[1], state[0])
        return optax.tree.add_scale(state[0], rate, change), moments

    def tried(
        weights: network.Weights, limit: float, random: np.random.Generator, chosen: np.ndarray
    ) -> Any:
        """The gradients and the scores. A core takes one example at a time, to fit its cache."""
        size = 1 if jax.default_backend() == "cpu" else given.batch
        seeds = random.integers(2**32, size=(len(chosen), 2), dtype="u4")
        run = functools.partial(gradients_of, weights, skies, limit)
        return zip(
            *cores.map(run, seeds.reshape(-1, size, 2), chosen.reshape(-1, size)), strict=True
        )

    def report(number: int) -> None:
        for kind, name in enumerate(kinds):
            own = given.skies + kind * held_out + np.arange(held_out)
            _, found = tried(state[0], _USUAL_GRADIENT, np.random.default_rng(0), own)
            took = time.monotonic() - began
            print(f"{took:.0f} s, {number} steps, {name}: {said(found)}", flush=True)

    weights = first_weights(given.start, given.seed)
    record = {name: vars(given)[name] for name in _RECORDED} | {"dust": len(dust)}
    record_text = json.dumps(record | {"start": bool(given.start)})
    done, state = resumed(given.checkpoint, record_text, (weights, optimiser.init(weights)))
    report(done)
    saved = time.monotonic()
    for number in range(done + 1, given.steps + 1):
        random = np.random.default_rng([given.seed, number])
        share = min(number / _WARM_UP_STEPS, (1 - number / given.steps) / _DECAY, 1.0)
        limit = _USUAL_GRADIENT / max(share**2, _USUAL_GRADIENT / _LARGEST_GRADIENT)
        gradients, _ = tried(
            state[0], limit, random, random.integers(given.skies, size=given.batch)
        )
        state = jax.block_until_ready(descend(state, gradients, given.rate * share))
        if number % given.score_every == 0 or number == given.steps:
            report(number)
        if time.monotonic() - saved > _CHECKPOINT_S or number % given.score_every == 0:
            with atomic_write(given.checkpoint, overwrite=True) as file:
                np.savez(file, *jax.tree.leaves(state), done=number, record=record_text)
            saved = time.monotonic()
    if given.start:
        state = optax.incremental_update(state[0], weights, _SHARE_OF_THE_WAY), state[1]
        report(given.steps)
    with atomic_write(given.output, overwrite=True) as file:
        np.savez(file, **{name: np.float16(each) for name, each in state[0].items()})
    given.checkpoint.unlink(missing_ok=True)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0))
def gradients_of(
    weights: network.Weights, skies: jax.Array, limit: float, seed: jax.Array, number: jax.Array
) -> tuple[Any, Scores]:
    """Of each example, with a norm of at most `limit`."""
    gradient, scores = jax.grad(loss, has_aux=True)(weights, observe(seed, skies, number))
    clipping = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(limit))
    return clipping.update(gradient, clipping.init(weights))[0], scores


def first_weights(start: Path | None, seed: int) -> network.Weights:
    """Random ones, or those of `start`, which may be a narrower network.

    New channels are random, and do not yet act on the old. Layers of zeros are drawn afresh, as two
    in a row would never get a gradient.
    """
    weights = network.initial_weights(np.random.default_rng(seed), stage.INPUTS, stage.OUTPUTS)
    for name, old in (np.load(start) if start else {}).items():
        rows = 4 if name.startswith("down") else 9 if name.endswith(("first", "second")) else 1
        columns = 4 if name.startswith("up") else 1
        new, old = (
            each.reshape(rows if each.ndim == 2 else 1, -1, columns, each.shape[-1] // columns)
            for each in (weights[name], old)
        )
        if old.any():
            new[..., : old.shape[3]] = 0
            new[:, : old.shape[1], :, : old.shape[3]] = old
    return weights


def resumed(path: Path, record: str, first: Any) -> tuple[int, Any]:
    """The steps done, and the state after them."""
    if not path.exists():
        return 0, first
    with np.load(path) as file:
        if file["record"] != record:
            raise SystemExit(f"{path} is of another run, {file['record']}; delete it to start anew")
        leaves, structure = jax.tree.flatten(first)
        return int(file["done"]), structure.unflatten(file[f"arr_{i}"] for i in range(len(leaves)))


def said(batches: list[Scores]) -> str:
    *means, within, points = (np.mean(each, axis=(0, 1)) for each in stack(batches))
    names = (name.replace("_", " ") for name in Scores._fields)
    figures = ", ".join(f"{name} {value:.4f}" for name, value in zip(names, means, strict=False))
    covered = points[0] / max(points[1], 1e-9)
    return f"{figures}, within 1 {np.round(within, 2)}, points within 3 {covered:.2f}"


if __name__ == "__main__":
    main()
