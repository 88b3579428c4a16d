"""The preconditioner that is measured from draws."""

import jax
import numpy as np

from spiremap.core.compilation import jit
from spiremap.core.grid import Grid, hartley, resized
from spiremap.solve.frame import Frame

SHAPE = (32, 32)


def test_it_conditions_two_coupled_fields_under_an_uneven_weight(float64):
    f, size = Grid(SHAPE, 1.0).radial_frequency, 2 * np.prod(SHAPE)
    root = 300 * np.exp(2 * np.cos(np.pi * np.arange(32) / 16)) + np.zeros(SHAPE)
    units = np.eye(size).reshape(-1, 2, *SHAPE)
    seen = root * hartley(np.exp(-60 * f**2) * (units[:, 0] + 3 * units[:, 1]))
    rows = np.hstack([each.reshape(size, -1) for each in (seen, 100 * (f + 0.02) ** 1.5 * units)])
    draws = (rows @ np.random.default_rng(0).normal(size=(rows.shape[1], 8))).T
    frame = jit(Frame.measured)(draws.reshape(8, 2, *SHAPE), np.zeros((8, 0, 8, 8)))
    each_unit = jax.vmap(lambda frame, unit: frame.apply(unit, np.zeros((0, 8, 8)))[0], (None, 0))
    inverse = np.asarray(jit(each_unit)(frame, units)).reshape(size, size)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9 * inverse.max())
    half, precision = np.linalg.cholesky(inverse), rows @ rows.T
    diagonal = np.diag(precision) ** -0.5
    plain, ours = (
        np.divide(*np.linalg.eigvalsh(each)[[-1, 0]])
        for each in (diagonal[:, None] * precision * diagonal, half.T @ precision @ half)
    )
    assert ours < plain / 100


def test_resized_modes_are_those_of_the_same_image():
    def wave(size):
        y, x = np.indices((size, 2 * size)) / size
        return 1 + np.sin(2 * np.pi * (3 * y - x) + 1)

    for size in (8, 20):
        np.testing.assert_allclose(
            hartley(resized(hartley(wave(12)), wave(size).shape)), wave(size)
        )
