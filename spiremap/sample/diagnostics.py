"""Whether the chains have run long enough."""

from typing import NamedTuple

import numpy as np

MAX_RHAT = 1.05  # about what two agreeing chains show at an effective sample size of 40


class Convergence(NamedTuple):
    """Effective sample size and split R-hat of each sampled parameter."""

    ess: dict[str, float]
    rhat: dict[str, float]

    @classmethod
    def of(cls, chains: dict[str, np.ndarray]) -> "Convergence":
        """From (chain, draw) arrays. A chain that never moves gives NaN, which never passes."""
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        ess, rhat = {}, {}
        with np.errstate(all="ignore"):
            for name, draws in chains.items():
                draws = (draws - draws.mean()) / draws.std()
                size = float(effective_sample_size(draws))
                # Overshooting moves can anticorrelate draws; that is not counted as extra ones.
                ess[name] = float(draws.size) if size < 0 else float(np.minimum(size, draws.size))
                rhat[name] = float(split_gelman_rubin(draws))
        return cls(ess, rhat)

    @property
    def min_ess(self) -> float:
        return float(np.min(list(self.ess.values())))

    @property
    def max_rhat(self) -> float:
        return float(np.max(list(self.rhat.values())))

    def reached(self, min_ess: float) -> bool:
        return self.min_ess >= min_ess and self.max_rhat <= MAX_RHAT
