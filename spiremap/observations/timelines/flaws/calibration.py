"""Gains, beam widths and shifts: few parameters, each nearly linear given the sky.

With m the blurred sky, a detector of gain g and width w, whose sources lie off by s, records

    g w^2 m(r - s; w) ~ m + m log g + (2 m + dm/dlog w) log w - s . grad m

Each `Family` of parameters has a Gaussian prior whose scale is set by the evidence, so it vanishes
where the data do not show it. Each also averages to zero over the samples, which keeps the input's
flux scale and astrometry.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from spiremap.core.grid import FWHM_PER_SIGMA
from spiremap.observations.timelines.flaws.derivatives import Derivatives
from spiremap.observations.timelines.lines import Lines

GAIN, WIDTH, NORTH, WEST, PLUS, CROSS = range(6)  # the templates; the last two are ellipticities
_EVIDENCE_STEPS = 12
_LEAST_SCALE = 1e-4  # of a family's widest prior; a scale this small means no such flaw


class Family(NamedTuple):
    """Parameters under one prior: one for each member and template."""

    templates: tuple[int, ...]
    member: np.ndarray  # (lines,)
    pool: np.ndarray  # (members,): the parameters of a pool average to zero
    widest: float  # of the prior: beyond it the model is no longer nearly linear

    @property
    def size(self) -> int:
        return len(self.pool) * len(self.templates)


class Estimates(NamedTuple):
    """By the name of each `Family`; arrays are (members, templates)."""

    values: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray]
    scales: Mapping[str, float]  # of the priors


class Calibration:
    """The families that these lines can have."""

    def __init__(self, lines: Lines, fwhm_arcsec: float) -> None:
        self.sigma_arcsec, self.lines = fwhm_arcsec / FWHM_PER_SIGMA, len(lines.good)
        self.samples = lines.good.sum(axis=1)
        of_leg, detectors = lines.observation_of_leg, np.zeros(len(lines.names), int)
        observation, observations = of_leg[lines.leg], np.zeros(of_leg.max() + 1, int)
        shift, farthest = (NORTH, WEST), fwhm_arcsec / 5
        self.families = {
            "gain": Family((GAIN,), lines.detector, detectors, 0.3),
            "width": Family((WIDTH,), lines.detector, detectors, 0.1),
            "detector_shift": Family(shift, lines.detector, detectors, farthest),
            "leg_shift": Family(shift, lines.leg, of_leg, farthest),
            "observation_shift": Family(shift, observation, observations, farthest),
            "observation_ellipticity": Family((PLUS, CROSS), observation, observations, 0.2),
        }

    def zeros(self) -> Estimates:
        zeros = {k: np.zeros((len(f.pool), len(f.templates))) for k, f in self.families.items()}
        return Estimates(zeros, zeros, dict.fromkeys(zeros, 0.0))

    def templates(self, m: Derivatives) -> list[np.ndarray]:
        """What each kind of parameter adds to the timelines, to first order."""
        half = self.sigma_arcsec**2 / 2
        return [m.value, 2 * m.value + m.width, -m.y, -m.x, half * (m.yy - m.xx), 2 * half * m.xy]

    def by_line(self, found: Estimates) -> np.ndarray:
        """(6, lines): each line's total on each template."""
        total = np.zeros((CROSS + 1, self.lines))
        for name, family in self.families.items():
            total[list(family.templates)] += found.values[name][family.member].T
        return total

    def departure(self, found: Estimates, m: Derivatives) -> np.ndarray:
        """(lines, samples): what this instrument records, less what the ideal one does."""
        gain, width, dy, dx, plus, cross = self.by_line(found).astype(m.value.dtype)[..., None]
        half = self.sigma_arcsec**2 / 2
        change = width * m.width - dy * m.y - dx * m.x + (dy * dx + 2 * half * cross) * m.xy
        change += (dy**2 / 2 + half * plus) * m.yy + (dx**2 / 2 - half * plus) * m.xx
        area = np.expm1(gain + 2 * width)
        return area * m.value + (1 + area) * change

    def refit(self, found: Estimates, gram: np.ndarray, score: np.ndarray) -> Estimates:
        """A Gauss-Newton step, from each line's ``T^T N^-1 T`` and ``T^T N^-1 r``.

        `gram` is (lines, 6, 6) and `score` (lines, 6), with r the residual under `found`.
        """
        design, centre = self._design()
        score = score + np.einsum("lij,jl->li", gram, self.by_line(found))
        blocks = sparse.bsr_array((gram, np.arange(self.lines), np.arange(self.lines + 1)))
        # A change common to all lines can be absorbed by the sky, so it is integrated out. It
        # would otherwise bias the parameters of detectors that only graze the field.
        cross = design.T @ gram.reshape(-1, gram.shape[-1])
        shared = cross @ np.linalg.pinv(gram.sum(axis=0), hermitian=True)
        hessian = centre.T @ (design.T @ blocks @ design - shared @ cross.T) @ centre
        score = centre.T @ (design.T @ score.ravel() - shared @ score.sum(axis=0))
        family = np.repeat(np.arange(len(self.families)), [f.size for f in self.families.values()])
        widest = np.array([each.widest for each in self.families.values()])
        scales = widest
        for _ in range(_EVIDENCE_STEPS):
            # MacKay's update: the squared parameters over the number that the data set.
            prior = scales[family]
            inverse = linalg.inv(prior[:, None] * hessian * prior + np.eye(len(prior)))
            mean = prior * (inverse @ (prior * score))
            informed = np.bincount(family, 1 - np.diag(inverse))
            used, scales = scales, np.sqrt(np.bincount(family, mean**2) / (informed + 1e-12))
            scales = np.clip(scales, _LEAST_SCALE * widest, widest)
        error = prior * np.sqrt(abs(np.sum(centre @ inverse * centre, axis=1)))
        values, errors = (
            {
                name: flat[family == i].reshape(len(each.pool), -1)
                for i, (name, each) in enumerate(self.families.items())
            }
            for flat in (centre @ mean, error)
        )
        return Estimates(values, errors, dict(zip(self.families, used, strict=True)))

    def _design(self) -> tuple[sparse.csr_array, np.ndarray]:
        """From all the parameters to (lines * 6), and the projection that centres the pools."""
        columns, centres = [], []
        for family in self.families.values():
            count = len(family.templates)
            members = sparse.eye_array(len(family.pool), format="csr")[family.member]
            columns.append(sparse.kron(members, np.eye(CROSS + 1)[:, family.templates]))
            shares = (family.pool[:, None] == family.pool) * (self.samples @ members)
            centred = np.eye(len(shares)) - shares / shares.sum(axis=1, keepdims=True)
            centres.append(np.kron(centred, np.eye(count)))
        return sparse.hstack(columns, format="csr"), linalg.block_diag(*centres)
