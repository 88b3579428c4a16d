"""Running chains in chunks, and the running sums that stand in for their maps."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from spiremap.core.errors import SpiremapWarning
from spiremap.core.grid import hartley
from spiremap.core.metropolis import LONGEST_REACH, rescaled
from spiremap.core.pytrees import Array, to_host
from spiremap.observations.timelines.noise import Metric
from spiremap.sample.criterion import Task, require_converged
from spiremap.sample.devices import key_for
from spiremap.sample.diagnostics import Convergence
from spiremap.sample.problem import Problem, Sky
from spiremap.sample.sweep import CHUNK, Info, State, draw_offsets
from spiremap.sample.workspace import Fit, Workspace, jitted_solve
from spiremap.solve.cg import CGInfo

_QUICK_DRAWS = 8  # per chain and chunk
_MOST_WARM_UP = 10 * CHUNK
_START_SIGMA = 2.5  # of the proposal, which is about 1.4 times narrower than the posterior


class Goal(NamedTuple):
    """When to stop, and what to keep."""

    min_ess: float
    max_draws: int  # per chain
    keep_draws: int
    quick: bool  # hold the hyperparameters at the fit


class Run(NamedTuple):
    """All that the chains have produced so far, as NumPy arrays."""

    state: State  # with the chain as first axis
    sweeps: np.int64
    warm: np.bool_  # warm-up is over
    traces: dict[str, np.ndarray]  # (chain, draw, ...)
    sum_of_means: Sky  # modes and fluxes
    sums: Sky  # (2, ...): first and second powers of the pixels, less the fit's, and of the fluxes
    kept: Sky  # (draws, ...): modes and fluxes of the first draws
    kept_index: np.ndarray  # (draws, 2): their chain and draw

    @property
    def draws(self) -> int:
        """Per chain."""
        return self.traces["gamma"].shape[1] if self.traces else 0


class Sampler:
    """The chains of one fit. `pixel_window` (ny, nx) smooths the modes to the output's pixels."""

    def __init__(
        self, workspace: Workspace, fit: Fit, chains: int, seed: int, pixel_window: np.ndarray
    ) -> None:
        self.workspace, self.fit, self.seed, self.pixel_window = workspace, fit, seed, pixel_window
        self.keys = np.stack([key_for(seed, 1, chain) for chain in range(chains)])
        self.space = workspace.space(fit)
        self.problem, self.metric = workspace.update(fit)
        self.landscape = workspace.landscape(fit)
        self.solver = workspace.solver(fit, self.landscape)

    def begin(self) -> Run:
        """Chains that start far apart, on opposite sides of the fit."""
        fit, chains = self.fit, len(self.keys)
        sky, offsets, _ = self._solve(self.keys[0], fit.mean, self.metric, perturb=False)
        random = np.random.default_rng(key_for(self.seed, 2))

        def scattered(theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
            signs = random.choice([-1, 1], (-(-chains // 2), len(theta)))
            steps = _START_SIGMA * np.concatenate([signs, -signs])[:chains] @ scale.T
            return theta + np.clip(steps, -1, 1)

        state = State(fit.theta, fit.drift_theta, fit.gamma, offsets, sky, sky, LONGEST_REACH)
        state = jax.tree.map(lambda leaf: np.stack([leaf] * chains), state)._replace(
            theta=scattered(fit.theta, fit.tuning.scale),
            drift_theta=scattered(fit.drift_theta, fit.tuning.drift_scale),
        )
        sums = jax.tree.map(lambda leaf: np.zeros((2, *leaf.shape)), sky)
        kept = jax.tree.map(lambda leaf: leaf[None][:0], sky)
        means = jax.tree.map(lambda leaf: np.zeros(leaf.shape), sky)
        return Run(state, np.int64(0), np.False_, {}, means, sums, kept, np.zeros((0, 2), int))

    def advance(self, run: Run, goal: Goal) -> Iterator[Run]:
        """The run after each further chunk, until it meets the goal or its cap."""
        while not self.finished(run, goal):
            states, info = self._quick_chunk(run) if goal.quick else self._chunk(run)
            require_converged(info.solves)
            if run.warm or goal.quick:
                run = self._absorb(run, states, info, goal.keep_draws)
            sweeps = run.sweeps + info.acceptance.shape[1]
            warm = np.bool_(run.warm or goal.quick or self._tune(info) or sweeps >= _MOST_WARM_UP)
            state = jax.tree.map(lambda leaf: leaf[:, -1].copy(), states)
            run = run._replace(state=state, sweeps=sweeps, warm=warm)
            yield run

    def finished(self, run: Run, goal: Goal) -> bool:
        if not run.draws or len(run.kept.modes) < goal.keep_draws:
            return False
        return (
            goal.quick or run.draws >= goal.max_draws or self.convergence(run).reached(goal.min_ess)
        )

    def parameters(self, run: Run) -> dict[str, np.ndarray]:
        """The (chain, draw) values of every scalar parameter, fixed ones too."""
        host, traces = self.workspace.host, run.traces
        values = self.space.values(traces["theta"]) | host.drift_space.values(traces["drift_theta"])
        values["gamma_n"] = traces["gamma"].mean(axis=-1)
        return {name: v + np.zeros(traces["gamma"].shape[:2]) for name, v in values.items()}

    @property
    def sampled(self) -> list[str]:
        """Names of the scalar parameters that are free."""
        host = self.workspace.host
        return [*self.space.names, *host.drift_space.names] + ["gamma_n"] * host.noise.sampled

    def convergence(self, run: Run) -> Convergence:
        values = self.parameters(run)
        return Convergence.of({name: values[name] for name in self.sampled})

    def _tune(self, info: Info) -> bool:
        """Correct the proposal's shape after a chunk of warm-up. True if that can now end."""
        if not self.space.names:
            return True
        scale, right = rescaled(self.fit.tuning.scale, np.concatenate(info.secant))
        self.fit = self.fit._replace(tuning=self.fit.tuning._replace(scale=scale))
        return right and info.acceptance.mean(axis=1).min() > 0.45

    def _chunk(self, run: Run) -> tuple[State, Info]:
        arguments = self.problem, self.solver, self.fit.tuning, run.state, run.sweeps, ~run.warm
        states, info = self.workspace.devices.run_chunk(self.keys, *arguments)
        if self.space.names:
            return states, info

        # Only the noise moves, and the mean hardly depends on it: once a chunk is enough.
        def mean(chain: int) -> Sky:
            state = jax.tree.map(lambda leaf: leaf[chain, -1], states)
            metric = self.workspace.metric(state.drift_theta, state.gamma)
            return self._solve(self.keys[chain], state.mean, metric, perturb=False)[0]

        def repeat(*leaves: np.ndarray) -> np.ndarray:
            return np.repeat(np.stack(leaves)[:, None], CHUNK, axis=1)

        means = self.workspace.devices.map(mean, range(len(self.keys)))
        return states._replace(mean=jax.tree.map(repeat, *means)), info

    def _quick_chunk(self, run: Run) -> tuple[State, Info]:
        """Independent draws at the fitted hyperparameters, laid out as a chunk of sweeps."""
        fit, chains = self.fit, len(self.keys)
        state = jax.tree.map(lambda leaf: leaf[0], run.state)

        def draw(number: int) -> tuple[State, Info]:
            key = key_for(self.seed, 3, int(run.sweeps), number)
            sky, offsets, solve = self._solve(key, state.mean, self.metric, perturb=True)
            drawn = State(
                fit.theta, fit.drift_theta, fit.gamma, offsets, sky, state.mean, state.reach
            )
            return drawn, Info(np.float64(1), jax.tree.map(np.atleast_1d, solve), np.zeros((2, 0)))

        def stack(*leaves: np.ndarray) -> np.ndarray:
            return np.stack(leaves).reshape(chains, _QUICK_DRAWS, *np.shape(leaves[0]))

        return jax.tree.map(stack, *self.workspace.devices.map(draw, range(chains * _QUICK_DRAWS)))

    def _solve(
        self, key: np.ndarray, start: Sky, metric: Metric, perturb: bool
    ) -> tuple[Sky, np.ndarray, CGInfo]:
        problem, task = self.problem, Task(True, perturb, perturb, False, np.float64(1))
        solved = jitted_solve(key, problem, self.solver, self.fit.theta, metric, start, task)
        offsets = _offsets(key[::-1], problem, metric, solved.model)
        sky, offsets, info = to_host((solved.sky, offsets, solved.info))
        require_converged(info)
        return sky, offsets, info

    def _absorb(self, run: Run, states: State, info: Info, keep_draws: int) -> Run:
        host, sky, mean = self.workspace.host, states.sky, states.mean
        if host.sources is not None:
            gain = to_host(self.problem.sources).gain(self.space.values(states.theta))
            gain = np.asarray(gain)[..., None, None]
            sky, mean = (Sky(each.modes, each.amplitudes * gain) for each in (sky, mean))
        pixels = hartley(
            (sky.modes - self.fit.mean.modes) * self.pixel_window.astype(sky.modes.dtype)
        )

        def add(sums: np.ndarray, draws: np.ndarray) -> np.ndarray:
            draws = draws.astype(np.float64)
            return sums + np.stack([draws.sum(axis=(0, 1)), (draws**2).sum(axis=(0, 1))])

        def keep(kept: np.ndarray, draws: np.ndarray) -> np.ndarray:
            draws = np.concatenate(draws.swapaxes(0, 1))
            return np.concatenate([kept, draws[: max(0, keep_draws - len(kept))]])

        # A detector's offset is the mean over its samples.
        samples = np.sum(host.noise.good * ~self.fit.glitches, axis=1)
        share = samples[:, None] * (host.noise.detector[:, None] == np.arange(len(self.fit.gamma)))
        new = {
            "theta": states.theta,
            "drift_theta": states.drift_theta,
            "gamma": states.gamma,
            "offsets": states.offsets @ (share / share.sum(axis=0)),
            "cg_steps": info.solves.steps[..., -1],
            "sweep_steps": info.solves.steps.sum(axis=-1),
            "acceptance": info.acceptance,
        }
        return run._replace(
            traces={
                k: np.concatenate([run.traces.get(k, v[:, :0]), v], axis=1) for k, v in new.items()
            },
            sum_of_means=jax.tree.map(
                lambda total, m: total + m.sum((0, 1), float), run.sum_of_means, mean
            ),
            sums=jax.tree.map(add, run.sums, sky._replace(modes=pixels)),
            kept=jax.tree.map(keep, run.kept, sky),
            kept_index=keep(
                run.kept_index,
                np.indices(info.acceptance.shape).transpose(1, 2, 0) + [0, run.draws],
            ),
        )


def warn_unless_converged(diagnostics: Mapping[str, Any], goal: Goal) -> None:
    if not diagnostics.get("converged", True):
        warnings.warn(
            f"the chains reached their cap of {goal.max_draws} draws before converging (effective "
            f"sample size {diagnostics['min_ess']:.0f} of {goal.min_ess:g}, R-hat "
            f"{diagnostics['max_rhat']:.3f}); use a larger max_draws (--max-draws)",
            SpiremapWarning,
            stacklevel=3,
        )


@jax.jit
def _offsets(key: Array, problem: Problem, metric: Metric, model: Array) -> Array:
    return draw_offsets(key, problem, metric, problem.data - model)
