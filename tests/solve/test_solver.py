"""The parts of the preconditioner against dense matrices."""

import jax
import numpy as np
import pytest
from scipy import ndimage

from spiremap.core.grid import Grid, from_half_spectrum, hartley, to_half_spectrum
from spiremap.core.precision import ApproximatePrecision
from spiremap.priors.adaptive.roughness import Roughness
from spiremap.solve import blocks
from spiremap.solve.dense import inverse
from spiremap.solve.preconditioner import Preconditioner
from spiremap.solve.projection import Projection
from spiremap.solve.tiles import Tiling, _along_axis, coarse_tiling

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = [(20, 24), (21, 25)]


def tiling_of(shape, tile):
    (rows, down), (columns, across) = (_along_axis(size, tile, 4) for size in shape)
    low = np.flatnonzero(Grid((len(down), len(across)), 1.0).radial_frequency < 0.3)
    return Tiling(rows, columns, np.outer(down, across), low)


def outline(shape, ridges=False, **others):
    random, frequency = np.random.default_rng(0), Grid(shape, 1.0).radial_frequency
    fields = ndimage.gaussian_filter(random.normal(size=(4, *shape)), (0, 1, 1), mode="wrap")
    local = Roughness(np.exp(3 * fields[0]), 3 * fields[2:] if ridges else None)
    weight, blur = 100 * np.exp(fields[1]), np.exp(-30 * frequency**2)
    return ApproximatePrecision(weight, blur, frequency**1.5, local, **others)


def matrix_of(operator, shape):
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.reshape(jax.jit(jax.vmap(operator))(basis), (len(basis), -1)).T


@pytest.mark.parametrize("size", [1, 128, 300])
@pytest.mark.parametrize("dtype, tolerance", [(np.float32, 1e-3), (np.float64, 1e-10)])
def test_the_inverse_needs_only_a_lower_triangle(size, dtype, tolerance):
    rows = np.random.default_rng(0).normal(size=(size, 2 * size))
    found = inverse(np.tril(rows @ rows.T), dtype)
    assert found.dtype == dtype and np.array_equal(found, found.T)
    np.testing.assert_allclose(found @ rows @ rows.T, np.eye(size), atol=tolerance)


def test_a_matrix_that_rounding_has_made_indefinite_gets_a_positive_inverse():
    rows = np.random.default_rng(0).normal(size=(200, 50))
    matrix = rows @ rows.T - 1e-3 * np.eye(200)
    assert np.linalg.eigvalsh(inverse(matrix, np.float32).astype(float)).min() > 0
    with pytest.raises(np.linalg.LinAlgError):
        inverse(-matrix, np.float32)


@pytest.mark.parametrize("shape", SHAPES)
def test_modes_and_the_half_spectrum_hold_the_same_image(shape):
    image = np.random.default_rng(0).normal(size=shape)
    np.testing.assert_allclose(to_half_spectrum(hartley(image)), np.fft.rfft2(image), atol=1e-10)
    np.testing.assert_allclose(hartley(from_half_spectrum(np.fft.rfft2(image), shape)), image)


@pytest.mark.parametrize("shape, tile, highest", [(SHAPES[0], 12, 0.5), (SHAPES[1], 13, 0.25)])
def test_the_projection_gives_the_low_modes_of_the_windowed_tiles(shape, tile, highest):
    modes, tiling = np.random.default_rng(0).normal(size=shape), tiling_of(shape, tile)
    fy, fx = Grid(shape, 1.0).frequencies
    long_waves = modes * (np.maximum(abs(fy[:, None]), abs(fx)) <= highest)
    tiles = hartley(tiling.window * tiling.cut(hartley(long_waves)))
    found = jax.jit(Projection.build(tiling, shape, highest).apply)(modes)
    np.testing.assert_allclose(found, tiles.reshape(len(tiles), -1)[:, tiling.low], atol=1e-12)


@pytest.mark.parametrize("ridges", [False, True])
@pytest.mark.parametrize("stripes", [None, lambda f: (0.1 / f) ** 2, lambda f: 3 + 0 * f])
def test_a_block_inverts_the_data_the_stripes_and_the_prior(ridges, stripes):
    shape = SHAPES[1]
    precision = outline(shape, ridges, stripes=stripes)
    tiling = coarse_tiling(shape)
    tiling = tiling._replace(low=np.flatnonzero(precision.frequency < 0.3))
    waves = hartley(np.eye(np.prod(shape))[tiling.low].reshape(-1, *shape))

    def products(left, field, right):
        return np.einsum("ayx,yx,byx->ab", left, field, right, optimize=True)

    data = products(waves, precision.weight, waves)
    striped, of_stripes = blocks._stripes(tiling, precision)
    assert bool(len(striped)) == bool(stripes)
    inner = data[np.ix_(striped, striped)] + np.diag(of_stripes)
    data -= data[:, striped] @ np.linalg.solve(inner, data[striped])
    fy, fx = np.meshgrid(*Grid(shape, 1.0).frequencies, indexing="ij")
    y, x = (
        np.fft.ifft2(np.fft.fft2(waves) * 1j * f / np.maximum(precision.frequency, 1e-9)).real
        for f in (fy, fx)
    )
    yy, xx, xy = precision.local.stiffness()
    prior = products(y, yy, y) + products(x, xx, x) + products(y, xy, x) + products(x, xy, y)
    blur, root = (each.ravel()[tiling.low] for each in (precision.blur, precision.root))
    exact = np.outer(blur, blur) * data + np.outer(root, root) * prior
    (found,) = blocks.invert_tiles(tiling, precision, np.float64)
    np.testing.assert_allclose(found @ exact, np.eye(len(exact)), atol=1e-7)


def test_the_preconditioner_is_symmetric_and_positive():
    shape = SHAPES[0]
    precision = outline(shape)
    built = Preconditioner.build(tiling_of(shape, 12), precision, np.float64)
    matrix = matrix_of(built.at(precision.root), shape)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10 * abs(matrix).max())
    assert np.linalg.eigvalsh(matrix).min() > 0
