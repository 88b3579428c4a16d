import jax
import numpy as np
import pytest
from jax import lax

from spiremap.core.matrices import for_each, inverse

pytestmark = pytest.mark.usefixtures("float64")

inverted = jax.jit(inverse, static_argnums=1)


@pytest.mark.parametrize("dtype, tolerance", [(np.float32, 1e-3), (np.float64, 1e-10)])
def test_the_inverse_needs_only_a_lower_triangle(dtype, tolerance):
    rows = np.random.default_rng(0).normal(size=(200, 400))
    found = np.asarray(inverted(np.tril(rows @ rows.T), dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found @ rows @ rows.T, np.eye(200), atol=tolerance)


def test_a_matrix_that_rounding_has_made_indefinite_gets_a_positive_inverse():
    rows = np.random.default_rng(0).normal(size=(200, 50))
    matrix = rows @ rows.T - 1e-3 * np.eye(200)
    assert np.linalg.eigvalsh(np.asarray(inverted(matrix, np.float32), float)).min() > 0
    assert np.isnan(inverted(-matrix, np.float32)).any()


@pytest.mark.parametrize("at_once", [None, 1, 3, 7])
def test_a_gpus_batches_leave_out_nothing(monkeypatch, at_once):
    monkeypatch.setattr(lax, "platform_dependent", lambda *given, cpu, default: default(*given))
    values = np.arange(14.0).reshape(7, 2)
    found = jax.jit(lambda a: for_each(lambda v, w: (v * w, v.sum()), a, a, at_once=at_once))(
        values
    )
    np.testing.assert_array_equal(found[0], values**2)
    np.testing.assert_array_equal(found[1], values.sum(axis=1))
