"""Running chains in chunks, and the running sums that stand in for their maps."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import hartley
from spiremap.core.heap import trim_heap
from spiremap.core.metropolis import LONGEST_STEP_SIZE, rescaled
from spiremap.core.pytrees import Array, cast, stack, take, to_host
from spiremap.observations.noise import Factors, Noise, factorised
from spiremap.sample.criterion import (
    DRAW,
    MEAN,
    Criterion,
    batched_solve,
    jitted_solve,
    require_converged,
)
from spiremap.sample.devices import Stream, key_for
from spiremap.sample.diagnostics import Convergence
from spiremap.sample.problem import Sky
from spiremap.sample.state import Info, Model, State, ThetaInfo
from spiremap.sample.sweep import CHUNK, Schedule
from spiremap.sample.warm_start import whole_sky
from spiremap.sample.workspace import Fit, Workspace
from spiremap.solve.cg import CGInfo

_QUICK_DRAWS = 8  # per chain and chunk; smoothed, they give an error map good to a tenth
_MOST_WARM_UP = 10 * CHUNK
_WARM_ACCEPTANCE = 0.45  # in the worst chain; below it the step size is still falling
_START_SIGMA = 2.5  # of the proposal, which is about 1.4 times narrower than the posterior
_FARTHEST_START = 1  # in the logistic coordinates, which keeps a loose parameter off its bounds
_FEWEST_SKY_DRAWS = 100  # before any sweep goes without one, however low `min_ess`
_FULL_EVERY = 5  # sweeps; more would gain little, and lose where the noise is tied to the sky
_DRAWS_PER_ESS = 3  # a run that needs more may be waiting for such noise
_THINNED_SHARE = 0.25  # of `max_draws`; the rest is for noise that is tied to the sky


class StoppingRule(NamedTuple):
    """When to stop, and what to keep."""

    min_ess: float
    max_draws: int  # per chain
    keep_draws: int = 0
    quick: bool = False  # hold the hyperparameters at the fit


class View(NamedTuple):
    """The linear function of the sky whose variance is summed, pixel by pixel."""

    transfer: np.ndarray  # (ny, nx), on the modes
    sigma_pixels: float = 0.0  # of a Gaussian in `transfer`; with one, point sources are in view


class Chains(NamedTuple):
    """All that the chains have produced so far, as NumPy arrays."""

    state: State  # with the chain as first axis
    sweeps: np.int64
    warm: np.bool_  # warm-up is over
    traces: dict[str, np.ndarray]  # (chain, draw, ...)
    sum_of_means: Sky  # modes and fluxes
    sums: Sky  # (2, ...): first and second powers of the view, less the fit's, and of the fluxes
    kept: Sky  # (draws, ...): modes and fluxes of the first draws
    kept_index: np.ndarray  # (draws, 2): their chain and draw

    @property
    def draws(self) -> int:
        """Per chain."""
        return self.traces["gamma"].shape[1] if self.traces else 0

    @property
    def sky_draws(self) -> int:
        """Of all the chains together."""
        return int(np.count_nonzero(self.traces.get("cg_steps", ())))


class Sampler:
    """The chains of one fit."""

    def __init__(self, workspace: Workspace, fit: Fit, chains: int, seed: int, view: View) -> None:
        self.workspace, self.fit, self.seed, self.view = workspace, fit, seed, view
        self.keys = np.stack([key_for(seed, Stream.CHAIN, chain) for chain in range(chains)])
        self.space = workspace.space(fit)
        self.problem, self.factors = workspace.update(fit)
        self.precision = workspace.precision(fit)
        self.solver = workspace.solver(fit, self.precision)
        trim_heap()

    @property
    def model(self) -> Model:
        return Model(self.problem, self.solver, self.fit.tuning)

    @property
    def sampled(self) -> list[str]:
        """Names of the scalar parameters that are free."""
        noise = self.workspace.host.noise
        return [*self.space.names, *noise.space.names] + ["gamma_n"] * noise.sampled

    def begin(self) -> Chains:
        """Chains that start far apart, on opposite sides of the fit."""
        fit, count = self.fit, len(self.keys)
        state, _ = self._at_the_fit(self.keys[:1], fit.mean, self.factors, MEAN)[0]
        random, sky = np.random.default_rng(key_for(self.seed, Stream.STARTING_POINTS)), state.sky

        def scattered(theta: Array, scale: Array) -> np.ndarray:
            signs = random.choice([-1, 1], (-(-count // 2), len(theta)))
            steps = _START_SIGMA * np.concatenate([signs, -signs])[:count] @ scale.T
            return theta + np.clip(steps, -_FARTHEST_START, _FARTHEST_START)

        state = stack([state._replace(mean=sky)] * count)
        state = state._replace(
            theta=scattered(fit.theta, fit.tuning.scale),
            noise=state.noise._replace(theta=scattered(fit.noise.theta, fit.tuning.noise_scale)),
        )
        sums = jax.tree.map(lambda leaf: np.zeros((2, *leaf.shape)), sky)
        kept = take(stack([sky]), slice(0))
        index = np.zeros((0, 2), int)
        return Chains(state, np.int64(0), np.False_, {}, take(sums, 0), sums, kept, index)

    def advance(self, chains: Chains, rule: StoppingRule) -> Iterator[Chains]:
        """The chains after each further chunk, until they meet the rule or its cap."""
        if not self.space.names:  # nothing is tuned, and the first sky forgets the start
            chains = chains._replace(warm=np.True_)
        while not self.finished(chains, rule):
            states, info = self._quick_chunk(chains) if rule.quick else self._chunk(chains, rule)
            for solves in filter(None, (info.theta.solves, info.sky)):
                require_converged(solves)
            if chains.warm or rule.quick:
                chains = self._absorb(chains, states, info, rule.keep_draws)
            sweeps = chains.sweeps + info.sky.steps.shape[1]
            warm = chains.warm or rule.quick or self._tune(info.theta) or sweeps >= _MOST_WARM_UP
            state = jax.tree.map(np.copy, take(states, np.s_[:, -1]))
            chains = chains._replace(state=state, sweeps=sweeps, warm=np.bool_(warm))
            yield chains

    def finished(self, chains: Chains, rule: StoppingRule) -> bool:
        if not chains.draws or len(chains.kept.modes) < rule.keep_draws:
            return False
        capped = chains.draws >= rule.max_draws
        return rule.quick or capped or self.convergence(chains).reached(rule.min_ess)

    def parameters(self, chains: Chains) -> dict[str, np.ndarray]:
        """The (chain, draw) values of every scalar parameter, fixed ones too."""
        noise, traces = self.workspace.host.noise, chains.traces
        values = self.space.values(traces["theta"]) | noise.space.values(traces["noise_theta"])
        values["gamma_n"] = traces["gamma"].mean(axis=-1)
        return {name: v + np.zeros(traces["gamma"].shape[:2]) for name, v in values.items()}

    def convergence(self, chains: Chains) -> Convergence:
        values = self.parameters(chains)
        return Convergence.of({name: values[name] for name in self.sampled})

    def _tune(self, info: ThetaInfo) -> bool:
        """Correct the proposal's shape after a chunk of warm-up. True if that can now end."""
        scale, right = rescaled(np.asarray(self.fit.tuning.scale), np.concatenate(info.secant))
        self.fit = self.fit._replace(tuning=self.fit.tuning._replace(scale=scale))
        return right and np.mean(info.acceptance, axis=1).min() > _WARM_ACCEPTANCE

    def _schedule(self, chains: Chains, rule: StoppingRule) -> Schedule:
        """Most sweeps save solves, until the run is so long that the noise may need them."""
        wanted = max(rule.min_ess, _FEWEST_SKY_DRAWS)
        if self.space.names:
            saving = not self.problem.holds and chains.sky_draws < _DRAWS_PER_ESS * wanted
        else:
            saving = chains.sky_draws >= wanted and len(chains.kept.modes) >= rule.keep_draws
            saving &= chains.draws < _THINNED_SHARE * rule.max_draws
        return Schedule(chains.sweeps, ~chains.warm, np.int64(_FULL_EVERY if saving else 1))

    def _chunk(self, chains: Chains, rule: StoppingRule) -> tuple[State, Info]:
        devices, schedule = self.workspace.devices, self._schedule(chains, rule)
        states, info = devices.run_chunk(self.keys, chains.state, self.model, schedule)
        if self.space.names:
            return states, info

        # Only the noise moves, and the mean hardly depends on it: once a chunk is enough.
        def means(chain: int) -> Sky:
            state = take(states, (chain, -1))
            factors = factorised(self.problem.noise, state.noise)
            mean = self._at_the_fit(self.keys[[chain]], state.mean, factors, MEAN)[0][0].sky
            return stack([mean] * CHUNK)

        return states._replace(mean=stack(devices.map(means, range(len(self.keys))))), info

    def _quick_chunk(self, chains: Chains) -> tuple[State, Info]:
        """Independent draws at the fitted hyperparameters, laid out as a chunk of sweeps."""
        mean, shape = take(chains.state.mean, 0), (len(self.keys), _QUICK_DRAWS)

        devices, count = self.workspace.devices, shape[0] * shape[1]
        keys = [key_for(self.seed, Stream.QUICK_DRAW, int(chains.sweeps), n) for n in range(count)]
        batches = np.split(np.stack(keys), count // devices.batch(count, mean.modes.size))

        def draw(batch: np.ndarray) -> list[tuple[State, Info]]:
            no_move = ThetaInfo(1.0, np.zeros((2, 0)), 0, None)
            found = self._at_the_fit(batch, mean, self.factors, DRAW)
            return [(state, Info(no_move, solve)) for state, solve in found]

        draws = stack([each for batch in devices.map(draw, batches) for each in batch])
        return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), draws)

    def _at_the_fit(
        self, keys: np.ndarray, mean: Sky, factors: Factors, criterion: Criterion
    ) -> list[tuple[State, CGInfo]]:
        """For each key, a state with the fitted parameters and a sky solved for from `mean`."""
        fit, problem = self.fit, self.problem
        # A lone solve shares the warm start's compiled code.
        solve, draw_offsets, given = (
            (batched_solve, _batched_offsets, keys)
            if len(keys) > 1
            else (jitted_solve, _offsets, keys[0])
        )
        solved = solve(given, problem, self.solver, fit.theta, factors, mean, criterion)
        offsets = draw_offsets(~given, problem.noise, factors, problem.data, solved.model)
        found = to_host((solved.x, offsets, solved.info))
        require_converged(found[2])
        return [
            (State(fit.theta, fit.noise._replace(offsets=own), sky, mean, LONGEST_STEP_SIZE), info)
            for sky, own, info in (
                take(found, i if len(keys) > 1 else ...) for i in range(len(keys))
            )
        ]

    def _viewed(self, states: State) -> np.ndarray:
        """The view of each sky of a chunk, less that of the fit: (chain, sweep, ny, nx)."""
        modes = np.array(states.sky.modes)
        if self.view.sigma_pixels and len(self.fit.anchors):
            for at in np.ndindex(modes.shape[:2]):
                modes[at] = to_host(whole_sky(self.problem, *take((states.theta, states.sky), at)))
            modes -= to_host(whole_sky(self.problem, self.fit.theta, self.fit.mean))
        else:
            modes -= self.fit.mean.modes
        return hartley(modes * cast(self.view.transfer, modes.dtype))

    def _absorb(self, chains: Chains, states: State, info: Info, keep_draws: int) -> Chains:
        fresh = np.s_[:] if info.sky.steps.all() else np.flatnonzero(info.sky.steps[0])
        drawn = take(states, np.s_[:, fresh])
        sky, mean = drawn.sky, drawn.mean
        if self.problem.sources is not None:
            gain = to_host(self.problem.sources).gain(self.space.values(drawn.theta))
            gain = np.asarray(gain)[..., None, None]
            sky, mean = (Sky(each.modes, each.amplitudes * gain) for each in (sky, mean))

        def add(sums: np.ndarray, draws: np.ndarray) -> np.ndarray:
            squares = np.einsum("cs...,cs...->...", draws, draws, dtype=float)
            return sums + np.stack([draws.sum((0, 1), float), squares])

        def keep(kept: np.ndarray, draws: np.ndarray) -> np.ndarray:
            if len(kept) >= keep_draws:
                return kept
            return np.concatenate([kept, *draws.swapaxes(0, 1)])[:keep_draws]

        noise, offsets = self.workspace.likelihood.noise, np.asarray(states.noise.offsets)
        new = {
            "theta": states.theta,
            "noise_theta": states.noise.theta,
            "gamma": states.noise.gamma,
            "offsets": noise.channel_offsets(offsets),
            "cg_steps": info.sky.steps,
            "sweep_steps": info.sky.steps + np.asarray(info.theta.steps),
            "acceptance": np.asarray(info.theta.acceptance),
        }
        old, index = chains.traces, np.indices(info.sky.steps.shape).transpose(1, 2, 0)
        return chains._replace(
            traces={k: np.concatenate([old.get(k, v[:, :0]), v], axis=1) for k, v in new.items()},
            sum_of_means=jax.tree.map(
                lambda total, m: total + m.sum((0, 1), float), chains.sum_of_means, mean
            ),
            sums=jax.tree.map(add, chains.sums, sky._replace(modes=self._viewed(drawn))),
            kept=jax.tree.map(keep, chains.kept, sky),
            kept_index=keep(chains.kept_index, index[:, fresh] + [0, chains.draws]),
        )


def _draw_offsets(key: Array, noise: Noise, factors: Factors, data: Array, model: Array) -> Array:
    return noise.draw_offsets(key, factors, data - model)


_offsets = jit(_draw_offsets)
_batched_offsets = jit(jax.vmap(_draw_offsets, (0, None, None, None, 0)))
