"""The host's side of a problem: what is fitted and then held, and the solves that follow."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, Tree, cast, stack, to_host
from spiremap.observations.base import Nuisances, Plan
from spiremap.observations.noise import NO_STATE, Factors, NoiseState, factorised
from spiremap.priors.sky_model import Unknowns
from spiremap.sample.criterion import Job, Solver, require_converged, solve_together
from spiremap.sample.devices import Devices
from spiremap.sample.problem import Problem
from spiremap.sample.state import Skies, Tuning
from spiremap.solve.draw import Minimum


class Fit(NamedTuple):
    """What is settled before the first draw, in NumPy. From it a run can be rebuilt exactly."""

    mean: Unknowns  # the estimate of x
    prior: Any  # with the `fitted` and `restored` of a `Prior`
    nuisances: Nuisances
    theta: np.ndarray = np.zeros(0)
    noise: NoiseState = NO_STATE
    tuning: Tuning = Tuning(np.zeros((0, 0)), np.zeros((0, 0)), np.float64(1))
    anchors: np.ndarray = np.zeros((0, 2))  # of any sources, in fractional pixels
    source_exponent: np.float64 = np.float64(0)  # how their fluxes follow the beam's width
    settled: np.bool_ = np.True_  # the warm start ended of itself, not at its cap of rounds
    rounds: int = 0  # Gauss-Newton steps taken; see `sample.mode`
    last_gain: float = np.inf  # by which the last of them lowered the energy


class Workspace:
    """Keeps a problem on the devices in step with a `Fit`.

    Each kind of sky inherits from this class, and writes `update` and `solver`. One that is not
    linear also gives `rounds`, and may write `refitted`.
    """

    rounds = 0  # Gauss-Newton steps to the mode

    def __init__(self, plan: Plan, host: Any, devices: Devices, lines: int | None = None) -> None:
        """`host` is the problem in NumPy, with nothing fitted. Devices may share its `lines`."""
        self.plan, self.host, self.devices, self._lines = plan, host, devices, lines
        self.likelihood = host.likelihood  # on the host, with the latest nuisances
        self._factorised: tuple[Any, Any, Factors] = None, None, None
        self.problem = self.put(host)

    def update(self, fit: Fit) -> Problem:
        """The problem on the devices, for this fit. It is kept as `problem`."""
        raise NotImplementedError

    def solver(self, fit: Fit) -> Solver:
        """With a preconditioner for the problem as last updated."""
        raise NotImplementedError

    def refitted(self, fit: Fit) -> Fit:
        """Before each Gauss-Newton step: with the prior and nuisances that suit the estimate."""
        return fit

    def error(self, fit: Fit, draw: int) -> Any:
        """What this independent draw adds to the data, for what is held but is not known."""
        return None

    def summed(self, fit: Fit, totals: Any, skies: Any, weights: Any) -> tuple[Any, Any]:
        """The sums of `Chains`, with a chunk added. Each argument is a pair: means, then draws."""
        return totals

    def recorded(self, fit: Fit, draws: Skies) -> Unknowns:
        """What is kept of draws on the host."""
        return draws.sky

    def space(self, fit: Fit) -> Space:
        """What the `theta` of this fit stands for."""
        return self.host.space

    def factors(self, fit: Fit) -> Factors:
        """Of the noise of the problem as last updated, on the devices."""
        noise, state, _ = self._factorised
        if noise is not self.problem.noise or state is not fit.noise:
            noise, state = self.problem.noise, fit.noise
            self._factorised = noise, state, factorised(noise, state)
        return self._factorised[2]

    def solve(
        self,
        jobs: Sequence[Job],
        solver: Solver,
        factors: Factors,
        keep: Callable[[Minimum, Array], Any] = lambda found, offsets: found,
    ) -> list[Any]:
        """What to `keep` of each job's minimum and offsets, for the problem as last updated."""
        problem = self.problem
        size = self.devices.batch(
            sum(a.size for a in jax.tree.leaves((problem.data, jobs[0].start)))
        )

        def solved(batch: Sequence[Job]) -> list[Any]:
            # With one size of batch, one compilation serves the whole run.
            full = self.devices.put([*batch, *[batch[0]] * (size - len(batch))])
            found = solve_together(full, problem, solver, factors)[: len(batch)]
            require_converged(stack(to_host([each.info for each, _ in found])))
            return [keep(*each) for each in found]

        batches = [jobs[i : i + size] for i in range(0, len(jobs), size)]
        return [each for batch in self.devices.map(solved, batches) for each in batch]

    def put(self, tree: Tree) -> Tree:
        """On the devices, in the working precision."""
        return self.devices.put(cast(tree, self.plan.precision, keep=Space), self._lines)
