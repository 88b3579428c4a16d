"""The draw, on a model of two fields and two kinds of data, against dense algebra."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

from spiremap.solve.draw import Conditional, minimise

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.anyjax]
RANDOM = np.random.default_rng(0)
A, R = RANDOM.normal(size=(7, 5)), RANDOM.normal(size=(6, 5))
Y, M, WEIGHT = RANDOM.normal(size=7), RANDOM.normal(size=5), RANDOM.uniform(1, 4, 7)
Q = A.T * WEIGHT @ A + R.T @ R
MEAN = np.linalg.solve(Q, A.T * WEIGHT @ Y + R.T @ R @ M)


def solved(count, **flags):
    def fields(v):
        return {"column": v[:4].reshape(2, 2), "temperature": v[4:]}

    def bands(v):
        return v[:3], v[3:]

    def flat(tree):
        return ravel_pytree(tree)[0]

    def perturbations(key):
        normal = jax.random.normal(key, (13,))
        return bands(WEIGHT**0.5 * normal[:7]), normal[7:]

    conditional = Conditional(
        data=bands(Y),
        centre=fields(M),
        forward=lambda x: bands(A @ flat(x)),
        weigh=lambda r: bands(WEIGHT * flat(r)),
        whiten=lambda x: R @ flat(x),
        precondition=lambda x: x,
        perturbations=perturbations,
    )

    def one(key):
        found = minimise(key, conditional, fields(0 * M), 1e-16, 100, **flags)
        return flat(found.x), found.info.converged

    found, converged = jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), count))
    assert converged.all()
    return np.asarray(found)


def test_the_mean_and_the_fluctuation_add_up_to_the_draw():
    np.testing.assert_allclose(solved(2, perturb=False), [MEAN] * 2, atol=1e-7)
    np.testing.assert_allclose(solved(2, data=False) + MEAN, solved(2), atol=1e-7)


def test_a_batch_has_the_exact_mean_and_covariance():
    count = 4000
    scores = (solved(count) - MEAN) @ np.linalg.cholesky(Q)
    assert 1e-3 < stats.chi2.sf(count * np.sum(scores.mean(axis=0) ** 2), 5) < 1 - 1e-3
    miss = count / 2 * np.sum((scores.T @ scores / count - np.eye(5)) ** 2)
    assert 1e-3 < stats.chi2.sf(miss, 15) < 1 - 1e-3
