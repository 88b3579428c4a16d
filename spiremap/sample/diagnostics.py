"""Whether the chains have run long enough."""

from typing import NamedTuple

import numpy as np
from scipy import special

MAX_RHAT = 1.05  # about what two agreeing chains show at an effective sample size of 40


class Convergence(NamedTuple):
    """Effective sample size and R-hat of each sampled parameter.

    Both are of the draws' normal scores, so heavy tails hide nothing. R-hat is the larger of the
    split R-hats of the draws and of their distances from the median, which shows unequal widths.
    """

    ess: dict[str, float]
    rhat: dict[str, float]

    @classmethod
    def of(cls, chains: dict[str, np.ndarray]) -> "Convergence":
        """From (chain, draw) arrays. A frozen chain or a negative size gives NaN, which fails."""
        from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

        ess, rhat = {}, {}
        with np.errstate(all="ignore"):
            for name, draws in chains.items():
                bulk, folded = map(_normal_scores, (draws, abs(draws - np.median(draws))))
                size = float(effective_sample_size(bulk))
                # Overshooting moves can anticorrelate draws; that is not counted as extra ones.
                ess[name] = float(min(size, draws.size)) if size > 0 else np.nan
                rhat[name] = float(np.max([split_gelman_rubin(each) for each in (bulk, folded)]))
                if not all(np.ptp(half, axis=1).all() for half in np.array_split(draws, 2, axis=1)):
                    ess[name] = rhat[name] = np.nan
        return cls(ess, rhat)

    @property
    def min_ess(self) -> float:
        return float(np.min(list(self.ess.values())))

    @property
    def max_rhat(self) -> float:
        return float(np.max(list(self.rhat.values())))

    def reached(self, min_ess: float) -> bool:
        return self.min_ess >= min_ess and self.max_rhat <= MAX_RHAT


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.stats import rankdata  # like numpyro, slow to import and of no use to a quick run

    ranks = rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
