"""The parts of the preconditioner against dense matrices."""

import jax
import numpy as np
import pytest
from scipy import ndimage

from spiremap.core.compilation import jit
from spiremap.core.grid import Grid, from_half_spectrum, hartley, to_half_spectrum
from spiremap.core.precision import ApproximatePrecision
from spiremap.core.roughness import Roughness
from spiremap.solve import blocks
from spiremap.solve.outline import Outline
from spiremap.solve.patches import Patches
from spiremap.solve.preconditioner import Layout, factorise
from spiremap.solve.projection import Projection
from spiremap.solve.tiles import Tiling, plan_tiles

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = [(20, 24), (21, 25)]


def tiling_of(shape, tile):
    return Tiling.of(shape, tile, 4, 0.29, 1000, 2)


def outline(shape, **others):
    random, frequency = np.random.default_rng(0), Grid(shape, 1.0).radial_frequency
    fields = ndimage.gaussian_filter(random.normal(size=(4, *shape)), (0, 1, 1), mode="wrap")
    local = Roughness(np.exp(3 * fields[0]))
    weight, blur = 100 * np.exp(fields[1]), np.exp(-30 * frequency**2)
    return ApproximatePrecision(weight, blur, frequency**1.5, local, **others)


def matrix_of(operator, shape):
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.reshape(jax.jit(jax.vmap(operator))(basis), (len(basis), -1)).T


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


def test_a_block_inverts_the_data_and_the_prior():
    shape = SHAPES[1]
    precision, tiling = outline(shape), tiling_of(shape, 99)
    waves = hartley(np.eye(np.prod(shape))[tiling.low].reshape(-1, *shape))

    def products(field, images):
        return np.einsum("ayx,yx,byx->ab", images, field, images, optimize=True)

    slopes = (
        np.fft.ifft2(np.fft.fft2(waves) * 1j * f / np.maximum(precision.frequency, 1e-9)).real
        for f in np.meshgrid(*Grid(shape, 1.0).frequencies, indexing="ij")
    )
    prior = sum(products(precision.scale**-2, each) for each in slopes)
    blur, root = (each.ravel()[tiling.low] for each in (precision.blur, precision.root))
    exact = np.outer(blur, blur) * products(precision.weight, waves) + np.outer(root, root) * prior
    (found,) = jit(blocks.invert_tiles)(tiling, Outline.of(precision, "float64"))
    np.testing.assert_allclose(found @ exact, np.eye(len(exact)), atol=1e-7)


def test_stripes_are_integrated_out_whether_weak_or_strong():
    rows, power = np.random.default_rng(0).normal(size=(60, 90)), np.geomspace(30, 0.1, 60)
    matrix = rows @ rows.T
    for own in (power * (np.arange(60) < 10), power):
        exact = np.linalg.inv(np.linalg.inv(matrix) + np.diag(own / 7))
        np.testing.assert_allclose(jit(blocks.with_stripes)(matrix, own, 7.0), exact, atol=1e-9)


def test_a_patch_inverts_the_problem_on_its_pixels():
    """On a grid so small that each patch's halo holds all of it."""
    shape = (17, 21)
    precision = outline(shape)
    patches = jit(Patches.build)(Outline.of(precision, "float64"))
    whiten, units = precision.local.whitener(precision.root), np.eye(17 * 21).reshape(-1, *shape)
    seen = precision.weight**0.5 * hartley(precision.blur * hartley(units))
    rows = np.hstack([np.stack([whiten(each) for each in hartley(units)]), seen[:, None]])
    exact = np.tensordot(rows, rows, [(1, 2, 3)] * 2)
    number, total = np.arange(17 * 21).reshape(shape), np.zeros_like(exact)
    for row, column in np.ndindex(2, 3):
        own = number[5 * row :, 5 * column :][:10, :10].ravel()
        total[np.ix_(own, own)] += np.linalg.inv(exact[np.ix_(own, own)]) / 3
    np.testing.assert_allclose(matrix_of(patches.apply, shape), total, atol=1e-7 * total.max())


def test_the_preconditioner_is_symmetric_and_positive():
    shape = SHAPES[0]
    precision, tiling = outline(shape, stripes=lambda f: (0.1 / f) ** 2), tiling_of(shape, 12)
    layout = Layout(tiling, tiling_of(shape, 99), Projection.build(tiling, shape, 0.45))
    built = factorise(layout, Outline.of(precision, "float64"))
    matrix = matrix_of(built.at(precision.root), shape)
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-10 * abs(matrix).max())
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_the_tiles_follow_neither_the_sky_nor_a_small_change_of_the_beam():
    frequency, plans = Grid((96, 96), 1.0).radial_frequency, set()
    for fwhm, weight in [(6.0, 1e-4), (6.2, 1e-2), (6.5, 3.0)]:
        blur = np.exp(-(np.pi**2) / np.log(16) * (fwhm * frequency) ** 2)
        plans.add(plan_tiles(ApproximatePrecision(weight + 0 * blur, blur, frequency**1.5, None)))
    assert len(plans) == 1
