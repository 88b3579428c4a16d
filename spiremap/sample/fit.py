"""The one way from a problem to draws of its posterior."""

import dataclasses
from typing import Any, NamedTuple, Protocol

from spiremap.core.pytrees import to_host
from spiremap.observations.base import Plan
from spiremap.sample.chains import Chains, Sampler, StoppingRule
from spiremap.sample.devices import Devices
from spiremap.sample.mode import stepped
from spiremap.sample.progress import Progress
from spiremap.sample.workspace import Fit, Workspace


class Snapshot(NamedTuple):
    """All that is needed to go on with a run."""

    plan: Plan
    fit: Fit
    chains: Chains | None  # None on the way to the mode


class Store(Protocol):
    """Where a run keeps its checkpoint."""

    def load(self, prior: Any, unknowns: type) -> Snapshot | None:
        """What to go on from, if anything, for this unfitted prior and this type of x."""

    def save(self, snapshot: Snapshot, finished: bool) -> None: ...


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """How to sample."""

    rule: StoppingRule
    seed: int
    devices: Devices
    store: Store | None = None


def fit(
    workspace: Workspace, start: Fit, chains: Chains | None, options: Options, report: Progress
) -> tuple[Sampler, Chains, StoppingRule]:
    """Draw the sky, from this `start` and any `chains` so far. Also gives the rule that they met.

    A sky that is not linear first steps to its mode. The chains then run in chunks: of Gibbs
    sweeps if the noise or any parameter is free, and else of independent draws.
    """

    def keep(fitted: Fit, chains: Chains | None, finished: bool) -> None:
        if options.store is not None:
            snapshot = Snapshot(workspace.plan, fitted, to_host(chains))
            if options.devices.first in options.devices.local:
                options.store.save(snapshot, finished)

    while start.rounds < workspace.rounds:
        keep(start := stepped(workspace, start), None, finished=False)
        report(f"step {start.rounds} of {workspace.rounds} to the most probable sky")
    sampler = Sampler(workspace, start, options.seed)
    chains = chains or sampler.begin()
    rule = options.rule._replace(
        quick=options.rule.quick or not sampler.problem.sampled,
        keep_draws=max(options.rule.keep_draws, len(chains.kept_index)),
    )
    keep(start, chains, sampler.finished(chains, rule))
    for chains in sampler.advance(chains, rule):  # noqa: B020
        keep(sampler.fit, chains, sampler.finished(chains, rule))
        report.chunk(sampler, chains, rule)
    return sampler, to_host(chains), rule
