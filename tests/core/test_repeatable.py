import jax
import numpy as np
import pytest

from spiremap.core.pytrees import adjoint
from spiremap.core.repeatable import exactly_summed

pytestmark = pytest.mark.usefixtures("float64")


@jax.jit
def sums(places, terms):
    return adjoint(lambda a: exactly_summed(lambda b: b[places], a), np.zeros(9))(terms)


@pytest.mark.anyjax
@pytest.mark.parametrize("size", [0, 1e-12, 1e9])
def test_the_adjoint_is_right_and_does_not_depend_on_the_order_of_its_terms(size):
    random = np.random.default_rng(0)
    places, terms = random.integers(9, size=900), size * random.standard_t(2, 900)
    order, found = random.permutation(900), sums(places, terms)
    np.testing.assert_allclose(found, np.bincount(places, terms), atol=1e-11 * abs(terms).max())
    np.testing.assert_array_equal(sums(places[order], terms[order]), found)
