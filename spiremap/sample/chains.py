"""Running chains in chunks."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from spiremap.core.heap import trim_heap
from spiremap.core.metropolis import LONGEST_STEP_SIZE, rescaled
from spiremap.core.pytrees import Array, stack, take, to_host
from spiremap.observations.noise import NoiseState, factorised
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.criterion import DRAW, MEAN, Job, require_converged
from spiremap.sample.devices import Stream, key_for
from spiremap.sample.diagnostics import Convergence
from spiremap.sample.state import Info, Model, Skies, State, ThetaInfo
from spiremap.sample.sweep import CHUNK, Schedule
from spiremap.sample.workspace import Fit, Workspace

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


class Chains(NamedTuple):
    """All that the chains have produced so far. The sums are on the devices while they run."""

    state: State  # with the chain as first axis
    sweeps: np.int64
    warm: np.bool_  # warm-up is over
    traces: dict[str, np.ndarray]  # (chain, draw, ...)
    kept: Unknowns  # (draws, ...): the first draws, of each chain in turn
    kept_index: np.ndarray  # (draws, 2): their chain and draw
    sum_of_means: Unknowns = None  # see `Workspace.summed`
    sums: Unknowns = None  # (2, ...): of the draws' first and second powers

    @property
    def draws(self) -> int:
        """Per chain."""
        return self.traces["gamma"].shape[1] if self.traces else 0

    @property
    def sky_draws(self) -> int:
        """Of all the chains together."""
        return int(np.count_nonzero(self.traces.get("cg_steps", ())))


class _Sweeps(NamedTuple):
    """A chunk of all the chains. The skies are on the devices; the rest is (chain, sweep, ...)."""

    last: State  # (chain, ...)
    draws: list[Skies]  # in that order
    means: list[Skies]  # as many, or one for each equal share of them
    theta: np.ndarray
    noise: NoiseState
    info: Info


def first_state(fit: Fit) -> State:
    return State(fit.theta, fit.noise, fit.mean, fit.mean, np.float64(LONGEST_STEP_SIZE))


class Sampler:
    """The chains of one fit."""

    def __init__(self, workspace: Workspace, fit: Fit, seed: int) -> None:
        self.workspace, self.fit, self.seed = workspace, fit, seed
        chains = range(workspace.devices.chains)
        self.keys = np.stack([key_for(seed, Stream.CHAIN, chain) for chain in chains])
        self.space = workspace.space(fit)
        self.problem, self.factors = workspace.update(fit), workspace.factors(fit)
        self.solver = workspace.solver(fit)
        trim_heap()

    @property
    def model(self) -> Model:
        return Model(self.problem, self.solver, self.fit.tuning)

    def solve(self, jobs: list[Job], *keep: Any) -> list[Any]:
        """`Workspace.solve`, under the fitted noise."""
        return self.workspace.solve(jobs, self.solver, self.factors, *keep)

    def begin(self) -> Chains:
        """Chains that start far apart, on opposite sides of the fit."""
        fit, count = self.fit, len(self.keys)
        if self.problem.sky.linear:  # any other is drawn about its mode
            job = Job(self.keys[0], fit.theta, fit.mean, MEAN)
            sky, offsets = to_host(self.solve([job], lambda found, offsets: (found.x, offsets))[0])
            fit = fit._replace(mean=sky, noise=fit.noise._replace(offsets=offsets))
        random = np.random.default_rng(key_for(self.seed, Stream.STARTING_POINTS))

        def scattered(theta: Array, scale: Array) -> np.ndarray:
            signs = random.choice([-1, 1], (-(-count // 2), len(theta)))
            steps = _START_SIGMA * np.concatenate([signs, -signs])[:count] @ scale.T
            return theta + np.clip(steps, -_FARTHEST_START, _FARTHEST_START)

        state = stack([first_state(fit)] * count)
        state = state._replace(
            theta=scattered(fit.theta, fit.tuning.scale),
            noise=state.noise._replace(theta=scattered(fit.noise.theta, fit.tuning.noise_scale)),
        )
        kept = take(stack([fit.mean]), slice(0))
        return Chains(state, np.int64(0), np.False_, {}, kept, np.zeros((0, 2), int))

    def advance(self, chains: Chains, rule: StoppingRule) -> Iterator[Chains]:
        """The chains after each further chunk, until they meet the rule or its cap."""
        if not self.space.names:  # nothing is tuned, and the first sky forgets the start
            chains = chains._replace(warm=np.True_)
        while not self.finished(chains, rule):
            new = self._quick_chunk(chains) if rule.quick else self._chunk(chains, rule)
            for solves in filter(None, (new.info.theta.solves, new.info.sky)):
                require_converged(solves)
            if chains.warm or rule.quick:
                chains = self._absorb(chains, new, rule.keep_draws)
            sweeps = chains.sweeps + new.theta.shape[1]
            warm = chains.warm or rule.quick
            warm = warm or self._tune(new.info.theta) or sweeps >= _MOST_WARM_UP
            chains = chains._replace(state=new.last, sweeps=sweeps, warm=np.bool_(warm))
            del new
            yield chains

    def finished(self, chains: Chains, rule: StoppingRule) -> bool:
        if not chains.draws or len(chains.kept_index) < rule.keep_draws:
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
        return Convergence.of({name: values[name] for name in self.problem.sampled})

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
            saving = chains.sky_draws >= wanted and len(chains.kept_index) >= rule.keep_draws
            saving &= chains.draws < _THINNED_SHARE * rule.max_draws
        return Schedule(chains.sweeps, ~chains.warm, np.int64(_FULL_EVERY if saving else 1))

    def _chunk(self, chains: Chains, rule: StoppingRule) -> _Sweeps:
        workspace, schedule = self.workspace, self._schedule(chains, rule)
        groups = workspace.devices.run_chunk(self.keys, chains.state, self.model, schedule)
        small = to_host([(last, all.theta, all.noise, info) for last, all, info in groups])
        last, theta, noise, info = jax.tree.map(lambda *leaves: np.concatenate(leaves), *small)
        draws = [Skies(each.states.theta, each.states.sky) for each in groups]
        means = [Skies(each.states.theta, each.states.mean) for each in groups]
        if not self.space.names:
            # Only the noise moves, and the mean hardly depends on it: once a chunk is enough.
            def mean(chain: int) -> Skies:
                state = take(last, chain)
                factors = factorised(self.problem.noise, state.noise)
                job = Job(self.keys[chain], state.theta, state.mean, MEAN)
                return Skies(state.theta, workspace.solve([job], self.solver, factors)[0].x)

            means = workspace.devices.map(mean, range(len(self.keys)))
            last = last._replace(mean=stack(to_host([each.sky for each in means])))
        return _Sweeps(last, draws, means, theta, noise, info)

    def _quick_chunk(self, chains: Chains) -> _Sweeps:
        """Independent draws at the fitted hyperparameters, laid out as a chunk of sweeps."""
        fit, shape = self.fit, (len(self.keys), _QUICK_DRAWS)
        mean = self.workspace.devices.put(take(chains.state.mean, 0))
        sweeps, jobs = int(chains.sweeps), []
        for number, (chain, draw) in enumerate(np.ndindex(shape)):
            key = key_for(self.seed, Stream.QUICK_DRAW, sweeps, number)
            error = self.workspace.error(fit, (sweeps + draw) * shape[0] + chain)  # as in `kept`
            jobs.append(Job(key, fit.theta, mean, DRAW, error=error))
        found = self.solve(jobs, lambda found, offsets: (found.x, offsets, found.info))
        no_move = ThetaInfo(1.0, np.zeros((2, 0)), 0, None)
        small = [(fit.theta, fit.noise._replace(offsets=o), Info(no_move, i)) for _, o, i in found]
        theta, noise, info = jax.tree.map(
            lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), stack(to_host(small))
        )
        last = chains.state._replace(
            theta=theta[:, -1],
            noise=take(noise, np.s_[:, -1]),
            sky=stack(to_host([sky for sky, *_ in found[_QUICK_DRAWS - 1 :: _QUICK_DRAWS]])),
        )
        draws = [Skies(fit.theta, sky) for sky, *_ in found]
        return _Sweeps(last, draws, [Skies(fit.theta, mean)], theta, noise, info)

    def _absorb(self, chains: Chains, new: _Sweeps, keep_draws: int) -> Chains:
        fresh = new.info.sky.steps > 0
        shares = fresh.reshape(sum(int(np.prod(m.theta.shape[:-1])) for m in new.means), -1)
        sum_of_means, sums = self.workspace.summed(
            self.fit,
            (chains.sum_of_means, chains.sums),
            (new.means, new.draws),
            (shares.sum(axis=1, dtype=float), fresh.ravel().astype(float)),
        )
        if (room := keep_draws - len(chains.kept_index)) > 0:
            index = np.argwhere(fresh.T)[:room, ::-1]
            skies = take(Skies.joined(to_host(new.draws)), index @ np.array([fresh.shape[1], 1]))
            added = self.workspace.recorded(self.fit, skies), index + np.array([0, chains.draws])
            kept, kept_index = jax.tree.map(
                lambda *both: np.concatenate(both), (chains.kept, chains.kept_index), added
            )
            chains = chains._replace(kept=kept, kept_index=kept_index)

        traces: dict[str, Any] = {
            "theta": new.theta,
            "noise_theta": new.noise.theta,
            "gamma": new.noise.gamma,
            "offsets": self.workspace.likelihood.noise.channel_offsets(to_host(new.noise.offsets)),
            "cg_steps": new.info.sky.steps,
            "sweep_steps": new.info.sky.steps + np.asarray(new.info.theta.steps),
            "acceptance": np.asarray(new.info.theta.acceptance),
        }
        old = chains.traces
        traces = {k: np.concatenate([old.get(k, v[:, :0]), v], axis=1) for k, v in traces.items()}
        return chains._replace(traces=traces, sum_of_means=sum_of_means, sums=sums)
