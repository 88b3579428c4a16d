"""Progress lines on standard error."""

import math
import sys
import time

import jax

from spiremap.sample.chains import Chains, Sampler, StoppingRule

_LOG_INTERVAL_S = 5.0  # keeps a batch job's log short


class Progress:
    """One line rewritten in place on a terminal or in a notebook; a line now and then in a log."""

    def __init__(self, label: str, shown: bool) -> None:
        self.label, self.shown = label, shown and jax.process_index() == 0
        self.in_place = sys.stderr.isatty() or "ipykernel" in sys.modules
        self.began, self._last, self._width = time.monotonic(), -_LOG_INTERVAL_S, 0

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    def __call__(self, message: str) -> None:
        if not self.shown:
            return
        line = f"{self.label} [{self.seconds:4.0f} s] {message}".lstrip()
        if self.in_place:
            print("\r" + line.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(line)
        elif self.seconds - self._last >= _LOG_INTERVAL_S:
            print(line, file=sys.stderr, flush=True)
            self._last = self.seconds

    def chunk(self, sampler: Sampler, chains: Chains, rule: StoppingRule) -> None:
        if not chains.draws:
            self(f"warm-up, {chains.sweeps} sweeps")
        elif rule.quick:
            self(f"{chains.draws * len(sampler.keys)} draws")
        elif self.shown:
            found = sampler.convergence(chains)
            state = (
                f"effective sample size {found.min_ess:.0f} of {rule.min_ess:g}, "
                f"R-hat {found.max_rhat:.3f}"
            )
            known = math.isfinite(found.min_ess + found.max_rhat)
            self(f"{chains.draws} draws per chain, {state if known else 'not yet mixing'}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._width:
            print(file=sys.stderr)
