"""Train the learnt prior on procedural skies, and write its weights.

python -m training [--steps N] [--output FILE] [--start FILE]
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import optax

from spiremap.core.pytrees import stack
from spiremap.priors.adaptive import network, stage
from training.examples import Example, draw_skies, observe, survey_field
from training.objective import Scores, loss

_BATCH, _SKIES_PER_STEP = 4, 2  # a sky takes far less time to draw than to learn from
_RECENT_SKIES = 100  # the rest of a batch comes from these, observed anew
_SURVEY_CHANCE = 0.7  # that a batch's last example is a crowded field
_HELD_OUT, _REPORTS = 96, 4
_RATE, _WARM_UP, _DECAY = 1.2e-3, 0.02, 0.9  # the last two are shares of the steps
_WEIGHT_DECAY = 0.02
_AVERAGING = 0.005  # the weights kept are a running mean, which has less of the steps' noise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=8000)
    parser.add_argument(
        "--output", type=Path, default=Path(network.__file__).parent / "weights.npz"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    parser.add_argument("--rate", type=float, default=_RATE, help="of learning, at its highest")
    parser.add_argument("--held-out", type=int, default=_HELD_OUT, help="skies to score on")
    given, began = parser.parse_args(), time.monotonic()
    held_out, random = np.random.default_rng(2**32), np.random.default_rng(given.seed)
    checks = [observe(held_out, sky) for sky in draw_skies(held_out, given.held_out)]

    def rate(step: jax.Array) -> jax.Array:
        done = (step + 1) / given.steps
        return given.rate * jax.numpy.minimum(done / _WARM_UP, (1 - done) / _DECAY).clip(0, 1)

    optimiser = optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1.0),
        optax.contrib.muon(rate, weight_decay=_WEIGHT_DECAY),
    )

    @jax.jit
    def step(weights: dict, state: optax.OptState, batch: Example) -> tuple[dict, tuple, Scores]:
        gradient, scores = jax.grad(loss, has_aux=True)(weights, batch)
        change, state = optimiser.update(gradient, state, weights)
        return optax.apply_updates(weights, change), state, scores

    weights = network.initial_weights(random, stage.INPUTS, stage.OUTPUTS)
    if given.start:
        weights |= {name: each.astype("float32") for name, each in np.load(given.start).items()}
    state = optimiser.init(weights)
    average, blend = weights, jax.jit(optax.incremental_update)
    skies = draw_skies(random, _BATCH)
    for number in range(1, given.steps + 1):
        skies = np.concatenate([draw_skies(random, _SKIES_PER_STEP), skies[:_RECENT_SKIES]])
        chosen = [*range(_SKIES_PER_STEP), *random.integers(len(skies), size=_BATCH)][:_BATCH]
        batch = [observe(random, skies[i]) for i in chosen[:-1]]
        crowded = random.random() < _SURVEY_CHANCE
        batch.append(survey_field(random) if crowded else observe(random, skies[chosen[-1]]))
        weights, state, _ = step(weights, state, stack(batch))
        average = blend(weights, average, _AVERAGING)
        if number % max(given.steps // _REPORTS, 1) == 0 or number in (1, given.steps):
            batches = (stack(checks[i : i + _BATCH]) for i in range(0, len(checks), _BATCH))
            scores = stack([step(average, state, each)[2] for each in batches])
            error, _, surprise, within = (np.mean(each, axis=(0, 1)) for each in scores)
            print(
                f"{number} steps, {time.monotonic() - began:.0f} s: log error {error:.3f}, "
                f"surprise {surprise:.3f}, within 1 sigma {np.round(within, 2)}",
                flush=True,
            )
            np.savez(given.output, **{name: np.float16(each) for name, each in average.items()})


if __name__ == "__main__":
    main()
