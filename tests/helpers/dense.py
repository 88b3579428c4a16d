"""A small problem's posterior by dense linear algebra, with the noise written out afresh."""

from dataclasses import replace

import jax
import numpy as np
from scipy import fft, linalg, optimize, stats

from spiremap.imaging.problem import Sky


def line_covariances(noise, values, gamma, rate_hz, samples=None):
    """(lines, samples, samples), flagged samples included; any padding follows the `samples`."""
    more = noise.good.shape[1] - (samples := samples or noise.good.shape[1])
    power = np.ones(samples)
    if noise.drift is not None:
        order = 1 + np.flatnonzero(np.any(noise.drift.cosines, axis=0))
        power[order] += (order * rate_hz / (2 * samples) / values["knee"]) ** values["noise_slope"]
    cosines = fft.dct(np.eye(samples), norm="ortho", axis=0)
    excess = 1 / np.where(noise.weight > 0, noise.weight, 1) - 1
    stationary = linalg.block_diag((cosines.T * power) @ cosines, np.eye(more))
    covariances = stationary + excess[:, None] * np.eye(samples + more)
    return covariances / gamma[noise.detector, None, None]


def offset_columns(noise):
    """(lines, samples, offsets): which samples each offset adds to."""
    if noise.group is None:
        return np.zeros((*noise.good.shape, 0))
    return (noise.group[:, None] == np.unique(noise.group))[:, None] + 0.0 * noise.good[..., None]


@jax.jit
def _sky_columns(problem, values, basis):
    return jax.vmap(problem.operator(values), out_axes=-1)(basis)


class Dense:
    """The unknowns are the modes, the sources' fluxes and shifts, and the offsets, in that order.

    With offsets the sky's mean is left out. A point is theta, then the drift's theta, then the
    log of each detector's precision.
    """

    def __init__(self, problem, rate_hz=10.0):
        self.problem, self.rate_hz, (modes, amplitudes) = problem, rate_hz, problem.empty_sky()
        self.first = int(problem.noise.group is not None)
        unit = np.eye(modes.size + amplitudes.size)[self.first :]
        self.basis = Sky(
            unit[:, : modes.size].reshape(len(unit), *modes.shape),
            unit[:, modes.size :].reshape(len(unit), *amplitudes.shape),
        )
        self.shape = np.eye(modes.size)
        if problem.prior.local is not None:
            whiten = problem.prior.local.whitener(1.0)
            fields = [whiten(u.reshape(modes.shape)) for u in self.shape]
            fields = np.reshape(fields, (modes.size, -1))
            self.shape = fields @ fields.T
        if problem.sources is not None:
            self.problem = problem.under(problem.prior, replace(problem.sources, exponent=0.0))

    def split(self, point):
        sizes = len(self.problem.space.names), len(self.problem.noise.space.names)
        return np.split(point, np.cumsum(sizes))

    def values(self, point):
        theta, drift_theta, _ = self.split(point)
        return self.problem.space.values(theta) | self.problem.noise.space.values(drift_theta)

    def columns(self, point):
        sky = np.asarray(_sky_columns(self.problem, self.values(point), self.basis))
        return np.concatenate([sky, offset_columns(self.problem.noise)], axis=-1)

    def covariances(self, point):
        gamma = np.exp(self.split(point)[2])
        return line_covariances(self.problem.noise, self.values(point), gamma, self.rate_hz)

    def conditional(self, point):
        """The unknowns' mean, the Cholesky factor of their precision, and the log evidence."""
        problem, good = self.problem, self.problem.noise.good[..., None]
        covariances = self.covariances(point) * good * good.swapaxes(1, 2)
        noise_factor = np.linalg.cholesky(covariances + (1 - good) * np.eye(good.shape[1]))
        both = good * np.concatenate([self.columns(point), problem.data[..., None]], axis=-1)
        both = np.concatenate(np.linalg.inv(noise_factor) @ both)
        products = both.T @ both
        precision, projected, square = products[:-1, :-1], products[-1, :-1], products[-1, -1]
        root = problem.prior.root(self.values(point), problem.fourier).ravel()
        prior = (root[:, None] * self.shape * root)[self.first :, self.first :]
        precision[: len(prior), : len(prior)] += prior
        if problem.prior.mean is not None:
            centre = problem.prior.mean.ravel()[self.first :]
            projected[: len(prior)] += prior @ centre
            square += centre @ prior @ centre
        factor = linalg.cholesky(precision, lower=True)
        mean = linalg.cho_solve((factor, True), projected)
        volume = np.log(root[1:]).sum() - np.log(np.diag(factor)).sum()
        volume -= np.log(np.diagonal(noise_factor, axis1=1, axis2=2)).sum()
        return mean, factor, volume - (square - projected @ mean) / 2

    def log_prior(self, point):
        *thetas, log_gamma = self.split(point)
        shape, rate = self.problem.noise.gamma_prior
        log_prior = np.sum(shape * log_gamma - rate * np.exp(log_gamma))
        for space, theta in zip(
            (self.problem.space, self.problem.noise.space), thetas, strict=True
        ):
            share = 1 / (1 + np.exp(-theta))
            gaussian = (space.low + share * (space.high - space.low) - space.mean) / space.std
            log_prior += np.sum(np.log(share * (1 - share)) - gaussian**2 / 2)
        return log_prior

    def energy(self, point):
        """Minus the log posterior density of a point."""
        return -self.log_prior(point) - self.conditional(point)[2]

    def gradient(self, point, step=1e-4):
        steps = step * np.eye(len(point))
        return np.array([self.energy(point + s) - self.energy(point - s) for s in steps]) / (
            2 * step
        )

    def peak(self, start):
        """The most probable point, and the Hessian there."""
        best = optimize.minimize(self.energy, start, method="L-BFGS-B", tol=1e-5).x
        here = self.gradient(best)
        return best, np.array(
            [self.gradient(best + s) - here for s in 0.01 * np.eye(len(best))]
        ) / 0.01

    def quadrature(self, around, count=1024):
        """Points, a draw of the unknowns at each, and weights that integrate the posterior.

        The draws `around` only place the points, whose density the weights divide out.
        """
        cube = stats.qmc.Sobol(around.shape[1], seed=0).random(count)
        scores = stats.t.ppf(cube, 6)
        factor = np.linalg.cholesky(np.cov(around.T))
        points = around.mean(axis=0) + scores @ factor.T
        log_weights, draws = -stats.t.logpdf(scores, 6).sum(axis=1), []
        random = np.random.default_rng(0)
        for i, point in enumerate(points):
            mean, factor, log_evidence = self.conditional(point)
            log_weights[i] += log_evidence + self.log_prior(point)
            draws.append(mean + linalg.solve_triangular(factor.T, random.normal(size=len(mean))))
        weights = np.exp(log_weights - log_weights.max())
        return points, np.array(draws), weights / weights.sum()
