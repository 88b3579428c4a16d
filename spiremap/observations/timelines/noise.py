"""The noise of timelines: white with a precision per detector, plus offsets, plus a drift."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy import optimize

from spiremap.core.compilation import jit
from spiremap.core.metropolis import Energy, curvature_scale, guided_walk
from spiremap.core.parameters import Space
from spiremap.core.pytrees import Array, Values, cast, static, to_host, two_keys
from spiremap.observations.noise import Noise, NoiseState, draw_precision, factorised
from spiremap.observations.timelines.drift import Drift, DriftBasis, Projection
from spiremap.observations.timelines.lines import Lines

OFFSETS = ("leg", "detector", "none")
_LEAST_FREEDOM = 4  # a packed line has more, so only dropped data bring a detector below it
_EVEN_WEIGHT = 0.1  # below it the cosines are far from orthogonal, and the rough energy is poor
_ORTHOGONAL = 0.01  # in `Projection.overlap`: about what flags on a tenth of the samples give
_WALK_STEPS = (2, 4, 16)  # by `LineNoise._overlap_grade`
_SEARCH = {"fatol": 0.3, "xatol": np.inf, "maxfev": 80}  # to within a standard deviation


class LineFactors(NamedTuple):
    """N^-1 before the offsets are integrated out; see `DriftBasis`."""

    precision: Array  # (lines,)
    deviation: Array | None  # (lines, modes)
    covariance: Array | None  # (lines, modes, modes)
    flat: Array  # (lines, samples): the weight of each sample in its offset


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LineNoise(Noise):
    """Which samples count, who recorded them and what they share.

    Offsets and drifts are integrated out. Flagged samples have zero weight, and are not filled in.
    """

    weight: Array  # (lines, samples): 0 if flagged, else the white noise's share of the variance
    detector: Array  # (lines,)
    group: Array | None  # (lines,): lines of one group share an offset
    freedom: Array  # (detectors,): samples less offsets
    guess: Array  # (detectors,): of the precisions
    gamma_prior: Array  # shape and rate of each precision's prior; zeros are Jeffreys'
    drift: DriftBasis | None
    drift_space: Space
    known: bool = static()  # the precisions are fixed at their guess
    offset_per_line: bool = static()

    @classmethod
    def build(
        cls,
        lines: Lines,
        guess: np.ndarray,
        offsets: str,
        drift: Drift | None,
        fixed: Mapping[str, float],
        known: bool = False,
        dtype: DTypeLike = float,
    ) -> "LineNoise":
        """In NumPy; see `DriftBasis.build`. `fixed` may name the drift's parameters."""
        mask, group = lines.good * 1.0, offset_groups(lines.detector, offsets)
        parameters = {} if drift is None else drift.parameters
        return cls(
            weight=mask,
            detector=lines.detector,
            group=group,
            freedom=_freedom(mask, lines.detector, group),
            guess=guess,
            gamma_prior=np.zeros(2),
            drift=None if drift is None else DriftBasis.build(drift, mask, lines.rate_hz, dtype),
            drift_space=Space.of({name: fixed.get(name, p) for name, p in parameters.items()}),
            known=known,
            offset_per_line=offsets == "leg",
        )

    def weighted(self, weight: np.ndarray) -> "LineNoise":
        """This NumPy noise model with other weights."""
        detector, group = to_host((self.detector, self.group))
        drift = None if self.drift is None else self.drift.on(weight)
        freedom = _freedom(1.0 * (weight > 0), detector, group)
        return dataclasses.replace(self, weight=weight, freedom=freedom, drift=drift)

    @property
    def good(self) -> Array:
        return (self.weight > 0).astype(self.weight.dtype)

    @property
    def space(self) -> Space:
        return self.drift_space

    @property
    def free_level(self) -> bool:
        return self.group is not None

    @property
    def sampled(self) -> bool:
        return not self.known

    def start(self) -> NoiseState:
        return NoiseState(self.guess, self.space.start(), np.zeros(len(self.weight)))

    def weights(self, gamma: np.ndarray) -> np.ndarray:
        return np.asarray(self.weight) * gamma[self.detector, None]

    def exposure(self, gamma: np.ndarray) -> np.ndarray | None:
        good = np.asarray(self.good)
        return None if np.array_equal(good, self.weight) else good * gamma[self.detector, None]

    def loosened(self, gamma: np.ndarray, factor: np.ndarray) -> "LineNoise":
        """On the host, with each sample's variance multiplied by its `factor`."""
        return self.weighted(np.asarray(self.weight) / factor)

    def levelled(self, factors: LineFactors, residual: Array) -> Array:
        """r less its offsets and drifts."""
        weight = factors.precision[:, None] * self.weight
        return self.weigh(factors, residual) / jnp.where(weight > 0, weight, 1)

    def factorise(self, state: NoiseState) -> LineFactors:
        precision = state.gamma[self.detector].astype(self.weight.dtype)
        if self.drift is None:
            return LineFactors(precision, None, None, self.weight)
        deviation = self.drift.deviation(self.space.values(state.theta, self.weight.dtype))
        covariance = self.drift.covariance(deviation)
        return LineFactors(precision, deviation, covariance, self._undrift(covariance, self.weight))

    def weigh(self, factors: LineFactors, residual: Array) -> Array:
        return self.weigh_by_line(factors, residual)[0]

    def weigh_by_line(self, factors: LineFactors, residual: Array) -> tuple[Array, Array]:
        """N^-1 r, and each line's chi-square."""
        # Offsets can dwarf the noise, so the mean is subtracted before any sum of squares.
        residual = residual - self._level(residual, self.weight)[:, None]
        weighed = self._undrift(factors.covariance, self.weight * residual)
        if self.drift is not None:
            weighed -= factors.flat * self._level(residual, factors.flat)[:, None]
        weighed *= factors.precision[:, None]
        return weighed, jnp.sum(weighed * residual, axis=1)

    def chi_square(self, factors: LineFactors, residual: Array) -> Array:
        return jnp.sum(self.weigh_by_line(factors, residual)[1], dtype=jnp.float64)

    def perturbation(self, key: Array, factors: LineFactors) -> Array:
        (lines, samples), drift = self.weight.shape, self.drift
        modes = 0 if drift is None else drift.cosines.shape[1]
        normal = jax.random.normal(key, (lines, samples + modes), self.weight.dtype)
        noise = normal[:, :samples] / jnp.sqrt(jnp.where(self.weight > 0, self.weight, 1))
        if drift is not None and factors.deviation is not None:
            noise += (factors.deviation * normal[:, samples:]) @ drift.cosines.T
        return self.weigh(factors, noise / jnp.sqrt(factors.precision)[:, None])

    def draw(
        self, key: Array, state: NoiseState, proposal: Array, residual: Array
    ) -> tuple[NoiseState, LineFactors]:
        """Metropolis steps on the drift's spectrum, then for each detector d

        gamma_d ~ Gamma((samples - offsets) / 2, rate = r^T N^-1 r / 2 at gamma = 1)
        """
        drift_key, gamma_key = two_keys(key)
        residual = residual - state.offsets[:, None]
        if self.drift is not None and self.space.names:
            seen = self._project(state.gamma, residual)
            exact, rough = (
                self._posterior(misfit, seen)
                for misfit in (self.drift.energy, self.drift.rough_energy)
            )
            steps = jnp.array(_WALK_STEPS)[self._overlap_grade(seen)]
            theta = guided_walk(drift_key, exact, rough, state.theta, proposal, steps)
            state = state._replace(theta=theta)
        factors = self.factorise(state._replace(gamma=jnp.ones_like(state.gamma)))
        if self.sampled:
            state = state._replace(gamma=draw_precision(gamma_key, *self._sums(factors, residual)))
        return state, factors._replace(precision=state.gamma[self.detector].astype(residual.dtype))

    def draw_offsets(self, key: Array, factors: LineFactors, residual: Array) -> Array:
        """``o ~ N(1^T N^-1 r / 1^T N^-1 1, 1 / 1^T N^-1 1)`` over each group, given by line."""
        if self.group is None:
            return jnp.zeros_like(factors.precision)
        precision = factors.precision * self._pooled(jnp.sum(factors.flat, axis=1))
        normal = jax.random.normal(key, precision.shape, precision.dtype)[self.group]
        scatter = normal / jnp.sqrt(jnp.maximum(precision, 1e-20))
        return self._level(residual, factors.flat) + scatter

    def channel_offsets(self, offsets: np.ndarray) -> np.ndarray:
        own = self.detector[:, None] == np.arange(len(self.guess))
        samples = np.sum(self.good, axis=1)[:, None] * own
        return offsets @ (samples / np.maximum(samples.sum(axis=0), 1))

    def fit(
        self, state: NoiseState, proposal: np.ndarray, residual: Array
    ) -> tuple[NoiseState, np.ndarray]:
        if self.space.names:
            seen, grade = _projected(self, factorised(self, state), state.gamma, residual)

            def energy(theta: np.ndarray, exact: bool = True) -> float:
                return float(to_host(_drift_energy(self, seen, theta, exact)))

            simplex = state.theta + np.vstack([np.zeros(len(state.theta)), 2 * proposal.T])
            options = _SEARCH | {"initial_simplex": simplex}
            exact = bool(to_host(grade))  # else only the last step needs to be
            best = optimize.minimize(energy, state.theta, exact, "Nelder-Mead", options=options).x
            proposal = curvature_scale(energy, best, proposal)
            # Where the simplex stops depends on rounding; a Newton step removes most of that.
            slope = [(energy(best + step) - energy(best - step)) / 2 for step in proposal.T]
            state = state._replace(theta=min(best, best - proposal @ slope, key=energy))
        if self.sampled:
            factors = factorised(self, state._replace(gamma=np.ones_like(state.gamma)))
            freedom, chi_square = to_host(_sums(self, factors, residual))
            state = state._replace(gamma=freedom / np.maximum(chi_square, 1e-30))
        return state, proposal

    def residual_statistics(
        self, state: NoiseState, residual: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """By detector: the rms of a draw's residuals over the noise, and their lag-one correlation.

        Offsets and drifts are taken out first, and the correlation that this causes is allowed for.
        """
        factors = factorised(self, state)
        weighed = cast(to_host(weigh(self, factors, residual)), np.float64)
        weight, detector = to_host((self.weight, self.detector))
        good = weight > 0
        weighed = weighed / np.sqrt(state.gamma[detector, None] * np.where(good, weight, 1))
        lost = np.full(len(good), float(self.free_level))
        if self.drift is not None:
            lost += np.einsum("lij,lij->l", *to_host((factors.covariance, self.drift.gram)))
        absorbed = np.bincount(detector, lost * good.any(axis=1))
        squares = np.bincount(detector, np.sum(weighed**2, axis=1))
        products = np.bincount(detector, np.sum(weighed[:, 1:] * weighed[:, :-1], axis=1))
        samples = np.bincount(detector, good.sum(axis=1))
        squares[samples == 0] = np.nan
        return np.sqrt(squares / np.maximum(samples - absorbed, 1)), (products + absorbed) / squares

    def _sums(self, unit_factors: LineFactors, residual: Array) -> tuple[Array, Array]:
        """Each detector's degrees of freedom and chi-square, with its prior's."""
        by_line = self.weigh_by_line(unit_factors, residual)[1].astype(jnp.float64)
        chi_square = self._by_detector(by_line)
        # A detector with almost no data gets a weak prior at its guess, which keeps gamma finite.
        added = jnp.where(self.freedom < _LEAST_FREEDOM, _LEAST_FREEDOM, 0)
        freedom, chi_square = self.freedom + added, chi_square + added / self.guess
        return freedom + 2 * self.gamma_prior[0], chi_square + 2 * self.gamma_prior[1]

    def _pooled(self, by_line: Array) -> Array:
        """Give each line the total of its offset group."""
        return by_line if self.offset_per_line else self._by_detector(by_line)[self.detector]

    def _by_detector(self, by_line: Array) -> jax.Array:
        own = self.detector == jnp.arange(len(self.guess))[:, None]
        return jnp.sum(jnp.where(own, by_line, 0), axis=1)

    def _level(self, samples: Array, weight: Array) -> Array:
        """Weighted mean of each line's offset group, (lines,); zero if there are no offsets."""
        if self.group is None:
            return jnp.zeros_like(samples[:, 0])
        total = self._pooled(jnp.sum(weight, axis=1))
        return self._pooled(jnp.sum(weight * samples, axis=1)) / jnp.where(total > 0, total, 1)

    def _undrift(self, covariance: Array | None, samples: Array) -> Array:
        if covariance is None or self.drift is None:
            return samples
        return samples - self.weight * self.drift.explained(covariance, samples)

    def _project(self, gamma: Array, residual: Array) -> Projection:
        """A residual, less its offsets, projected on the drift's cosines."""
        assert self.drift is not None
        on_cosines, gram = (self.weight * residual) @ self.drift.cosines, self.drift.gram
        if self.offset_per_line:
            # On a short line the cosines look like an offset, and holding it would pin them down.
            flat = self.weight @ self.drift.cosines
            share = flat / jnp.maximum(jnp.sum(self.weight, axis=1, keepdims=True), 1e-20)
            on_cosines -= share * jnp.sum(self.weight * residual, axis=1, keepdims=True)
            gram -= share[:, :, None] * flat[:, None, :]
        scale = jnp.sqrt(gamma[self.detector]).astype(on_cosines.dtype)
        return Projection(scale[:, None] * on_cosines, gram)

    def _overlap_grade(self, seen: Projection) -> Array:
        """0 if the cosines are orthogonal, as the rough energy assumes; 1 if not; 2 if far off."""
        uneven = jnp.any((self.weight > 0) & (self.weight < _EVEN_WEIGHT))
        return jnp.where(uneven, 2, seen.overlap > _ORTHOGONAL)

    def _posterior(self, misfit: Callable[[Values, Projection], Array], seen: Projection) -> Energy:
        space, dtype = self.space, self.weight.dtype
        return lambda theta: misfit(space.values(theta, dtype), seen) + space.energy(theta)


def offset_groups(detector: np.ndarray, offsets: str) -> np.ndarray | None:
    """A number for each line, the same for lines that share an offset; None if there are none."""
    by_leg = np.arange(len(detector), dtype=np.int32)
    return {"leg": by_leg, "detector": detector, "none": None}[offsets]


def _freedom(mask: np.ndarray, detector: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    freedom = np.bincount(detector, mask.sum(axis=1))
    if group is not None:
        used = np.flatnonzero(mask.any(axis=1))
        first = used[np.unique(group[used], return_index=True)[1]]
        freedom -= np.bincount(detector[first], minlength=len(freedom))
    return freedom


weigh, _sums = jit(LineNoise.weigh), jit(LineNoise._sums)


@jit
def _projected(
    noise: LineNoise, factors: LineFactors, gamma: Array, residual: Array
) -> tuple[Projection, Array]:
    seen = noise._project(gamma, residual - noise._level(residual, factors.flat)[:, None])
    return seen, noise._overlap_grade(seen)


@jit
def _drift_energy(noise: LineNoise, seen: Projection, theta: Array, exact: bool) -> Array:
    assert noise.drift is not None
    misfits = noise.drift.energy, noise.drift.rough_energy
    return jax.lax.cond(exact, *(noise._posterior(each, seen) for each in misfits), theta)
