"""Train the learnt prior, and write its weights.

    python -m training --dust FOLDER [--start WEIGHTS]

`make weights` gives the options that make the weights that ship. A run that was stopped goes on
from its checkpoint.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from spiremap.core.pytrees import stack
from spiremap.files.atomic import atomic_write
from spiremap.priors.adaptive import network, stage
from training import bank
from training.examples import observe
from training.objective import Scores, loss

_RATE, _WEIGHT_DECAY = 8e-4, 0.02
_WARM_UP_STEPS, _DECAY = 20, 0.6  # the last is a share of the steps
_CHECKPOINT_S = 60
_RECORDED = "steps", "batch", "skies", "rate", "seed"  # a checkpoint serves only the same run


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    shipped = Path(network.__file__).parent / "weights.npz"
    parser.add_argument("--dust", type=Path, help="a folder of real PACS maps")
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--output", type=Path, default=shipped)
    parser.add_argument("--checkpoint", type=Path, default=Path("training.checkpoint.npz"))
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--skies", type=int, default=4000, help="to draw; 0.1 MB each")
    parser.add_argument("--held-out", type=int, default=8, help="batches of each kind to score on")
    parser.add_argument("--score-every", type=int, default=2000, help="steps")
    parser.add_argument("--rate", type=float, default=_RATE, help="of learning, at its highest")
    parser.add_argument("--seed", type=int, default=0)
    return parser.parse_args()


def main() -> None:
    given, began = options(), time.monotonic()
    dust, other_dust = bank.read_dust(given.dust) if given.dust else ([], [])
    held_out = given.held_out * given.batch
    kinds = {"procedural": bank.draw(2**32, held_out, [])}
    for name, images in (("trained dust", dust), ("held-out dust", other_dust)):
        kinds |= {name: bank.draw(2**32, held_out, images, 1)} if images else {}
    skies = jnp.concatenate([bank.draw(given.seed, given.skies, dust), *kinds.values()])

    clipping = optax.chain(optax.zero_nans(), optax.clip_by_global_norm(1.0))
    optimiser = optax.chain(clipping, optax.contrib.muon(1.0, weight_decay=_WEIGHT_DECAY))

    @jax.jit
    def step(
        state: Any, skies: jax.Array, seed: np.ndarray, chosen: np.ndarray, rate: float
    ) -> tuple[Any, Scores]:
        batch = jax.vmap(observe, (0, None, 0))(jax.random.split(seed, given.batch), skies, chosen)
        gradient, scores = jax.grad(loss, has_aux=True)(state[0], batch)
        change, moments = optimiser.update(gradient, state[1], state[0])
        return (optax.tree.add_scale(state[0], rate, change), moments), scores

    def report(number: int) -> None:
        for kind, name in enumerate(kinds):
            own = given.skies + kind * held_out + np.arange(held_out).reshape(-1, given.batch)
            found = [step(state, skies, np.uint32([0, i]), b, 0.0)[1] for i, b in enumerate(own)]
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
        chosen = random.integers(given.skies, size=given.batch)
        seed = random.integers(2**32, size=2, dtype="u4")
        share = min(number / _WARM_UP_STEPS, (1 - number / given.steps) / _DECAY, 1.0)
        state, _ = jax.block_until_ready(step(state, skies, seed, chosen, given.rate * share))
        if number % given.score_every == 0 or number == given.steps:
            report(number)
        if time.monotonic() - saved > _CHECKPOINT_S or number % given.score_every == 0:
            with atomic_write(given.checkpoint, overwrite=True) as file:
                np.savez(file, *jax.tree.leaves(state), done=number, record=record_text)
            saved = time.monotonic()
    with atomic_write(given.output, overwrite=True) as file:
        np.savez(file, **{name: np.float16(each) for name, each in state[0].items()})
    given.checkpoint.unlink(missing_ok=True)


def first_weights(start: Path | None, seed: int) -> network.Weights:
    """Random, or those of a network that may have fewer inputs and outputs; new ones do nothing."""
    weights = network.initial_weights(np.random.default_rng(seed), stage.INPUTS, stage.OUTPUTS)
    if start is None:
        return weights
    # The first layer's rows, and the last one's columns, are those of four pixels in turn.
    for name, each in np.load(start).items():
        blocks = {"down0": (4, -1, each.shape[-1]), "up0": (len(each), 4, -1), "up0.bias": (4, -1)}
        old, shape = each.reshape(blocks.get(name, each.shape)), weights[name].shape
        new = np.zeros(shape, "float32").reshape(blocks.get(name, shape))
        new[tuple(map(slice, old.shape))] = old
        weights[name] = new.reshape(shape)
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
